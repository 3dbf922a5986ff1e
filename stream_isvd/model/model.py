"""The live model: the ledger and its fit, moved together one batch at a time."""

from collections import Counter
from dataclasses import dataclass
from threading import Lock
from time import perf_counter

import numpy as np

from stream_isvd.events.batch import Events
from stream_isvd.events.kinds import Kind
from stream_isvd.model.accuracy import LiveAccuracy
from stream_isvd.model.baselines import Baselines
from stream_isvd.model.change import Change
from stream_isvd.model.checkup import Checkup, FrozenSide
from stream_isvd.model.drift import Wear, storage
from stream_isvd.model.fit import Fit
from stream_isvd.model.ledger import Ledger
from stream_isvd.model.options import Meaning, Tuning
from stream_isvd.model.state import ModelState
from stream_isvd.svd.decomposition import Decomposition
from stream_isvd.svd.methods import Method


@dataclass(frozen=True)
class Applied:
    deltas: dict[str, int]  # changed entries by type
    resets: Counter[str]  # by cause
    seconds: dict[str, float]  # by stage


class Model:
    """One thread changes it. Others read it under `lock`, and so never see half a batch."""

    def __init__(self, meaning: Meaning, tuning: Tuning, state: ModelState | None = None) -> None:
        self.meaning, self.tuning = meaning, tuning
        self._method = Method(
            tuning.method, tuning.subspace, tuning.iterations, np.random.default_rng(tuning.seed or 0)
        )
        self._ledger = ledger = Ledger.restore(state) if state else Ledger(meaning)
        self._fit = (
            Fit.restore(state, tuning, self._method) if state else Fit.empty(meaning, tuning, self._method)
        )
        self.row_ids, self.column_ids, self.matrix = ledger.row_ids, ledger.column_ids, ledger.matrix
        self.events = state.events if state else 0
        self.lock = Lock()
        self.version = 0
        self.accuracy = LiveAccuracy(meaning.kind is Kind.RATINGS, tuning.rank)
        self.wear = Wear(state.energy if state else 0.0)
        self.quality = state.quality if state and state.rank == tuning.rank else None
        self._since_reset = 0
        self._checkup: Checkup | None = None
        # The event counts at which each of these last happened.
        self._skipped_at = self.events if state and state.rank != tuning.rank else -1
        self._forgot_at = self._refined_at = self._judged_at = -1

    @property
    def svd(self) -> Decomposition:
        return self._fit.svd

    @property
    def baselines(self) -> Baselines:
        return self._fit.baselines

    @property
    def behind(self) -> bool:
        """Whether the true matrix holds events that the SVD has not seen."""
        return self._skipped_at > self._refined_at

    @property
    def judged(self) -> bool:
        """Whether `quality` is a thorough reading of the model as it is now."""
        return self._judged_at == self.events

    def apply(self, events: Events, *, skip_svd: bool = False) -> Applied:
        """Take in a batch. With `skip_svd`, only a later checkup brings the SVD up to date."""
        with self.lock:
            start = perf_counter()
            change = self._ledger.record(events)
            deltas = {name: int(np.count_nonzero(mask)) for name, mask in change.by_type().items()}
            applied = Applied(deltas, Counter(), {"deltas": perf_counter() - start})
            self.events += len(events)
            self.version += 1
            if skip_svd:
                self._skipped_at, change = self.events, change.where(slice(0))
            if change.forgets:
                self._forgot_at = self.events
            if self._checkup:
                self._checkup.journal.append(change)
            self._learn(change, applied)
        return applied

    def freeze(self, *, thorough: bool, for_snapshot: bool = False, advisory: bool = False) -> Checkup:
        """Begin a checkup, at almost no cost. Pass it to `adopt` before beginning another.

        An `advisory` one leaves the live SVD, and the timing of its readings, as they would be without it.
        """
        with self.lock:
            rows, columns = (
                FrozenSide(
                    factor.freeze(),
                    ids.alive.copy(),
                    ids.all_names() if for_snapshot else [],
                    len(ids.retired),
                )
                for factor, ids in ((self.svd.u, self.row_ids), (self.svd.v, self.column_ids))
            )
            # Clearing a forgotten line leaves its pull on the others, which no snapshot may carry.
            haunted = thorough and self.tuning.refine and self._forgot_at > self._refined_at
            clock = self._ledger.clock
            self._checkup = Checkup(
                meaning=self.meaning,
                tuning=self.tuning,
                sides=(rows, columns),
                sigma=self.svd.sigma,
                baselines=self.baselines.copy(),
                runs=self.matrix.freeze(),
                epoch=self.matrix.epoch,
                count=self.matrix.count,
                renew_filter=self.matrix.filter.crowded,
                negligible=clock.negligible if clock else None,
                events=self.events,
                clock=clock.now if clock else None,
                private={"clock": clock.saved() if clock else None},
                thorough=thorough,
                force=self.behind or haunted,
                advisory=advisory,
                orthonormal=self._refined_at == self.events and not clock,
                quality=self.quality if self.judged else None,
            )
        if not advisory:
            self.wear.begin_reading()
        return self._checkup

    def adopt(self, checkup: Checkup) -> None:
        """Take over what a finished checkup made."""
        checkup.replay_journal()
        with self.lock:
            self._checkup = None
            self.version += 1
            body = checkup.runs[0]
            self.matrix.replace_frozen(body, checkup.count - len(body), checkup.filter)
            self._ledger.release(checkup.sides[0].retired, checkup.sides[1].retired)
            used = checkup.copies or self.svd
            if checkup.fit:
                self._fit, self._refined_at = checkup.fit, checkup.events
                self.svd.method = self._method
            self.svd.u.recycle(used.u)
            self.svd.v.recycle(used.v)
            if not checkup.advisory:
                self.quality = checkup.quality
                self._judged_at = checkup.events if checkup.thorough else -1
                energy = checkup.energy * 4.0 ** (checkup.epoch - self.matrix.epoch)
                self.wear.end_reading(energy, checkup.treatment, self.tuning.max_drift)
            if self._ledger.clock:
                self.svd.clear(*self._ledger.expire(checkup.expired(0), checkup.expired(1)))

    def _learn(self, change: Change, applied: Applied) -> None:
        start, svd = perf_counter(), self.svd
        forgotten = self._fit.reshape(change)
        scoring = perf_counter()
        if not self.behind:
            self.accuracy.observe(self._fit, change, (self.row_ids.alive, self.column_ids.alive))
        scoring = perf_counter() - scoring
        old, new = self._fit.centred(change)
        self.wear.record(old, new, forgotten, change.elapsed)
        self._fit.update(change, new - old)
        self._since_reset += 1
        # Beside a checkup a reset may need a third copy of the factors, and a refinement would waste it.
        if self._since_reset >= self.tuning.reset_every and not self._checkup:
            svd.reset("schedule")
            self._since_reset = 0
        if svd.u.dtype == np.float64 and storage(self.tuning, change.shape, svd.sigma) is np.float32:
            svd.reset("precision", np.float32)
        resets, learning = svd.take_resets(), perf_counter() - start - scoring
        resetting = min(resets.seconds, learning)  # the two factors' may overlap
        applied.resets.update(resets.causes)
        applied.seconds.update(accuracy=scoring, update=learning - resetting, reset=resetting)
