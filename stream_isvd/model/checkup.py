"""Work on a frozen view of the model, which may run on another thread while events go on arriving.

It merges the true matrix, judges and refines the SVD, gives the state for a snapshot, and then catches up
with what arrived meanwhile.
"""

from collections import deque
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from stream_isvd.arrays import Indices, Mask, Matrix, Vector
from stream_isvd.buffers import to_large_text
from stream_isvd.events.kinds import Kind
from stream_isvd.model.baselines import Baselines
from stream_isvd.model.change import Change, combine
from stream_isvd.model.drift import Treatment, storage, tracked_rank, treat
from stream_isvd.model.fit import Fit
from stream_isvd.model.key_filter import KeyFilter
from stream_isvd.model.matrix import Run, merge, unpack
from stream_isvd.model.options import Center, Meaning, Tuning
from stream_isvd.model.state import Entries, ModelState, Side
from stream_isvd.svd.decomposition import Decomposition
from stream_isvd.svd.frozen import FrozenFactor
from stream_isvd.svd.methods import Method
from stream_isvd.svd.operator import Operator
from stream_isvd.svd.orthogonal import Triplets, polish

CATCH_UP_ROUNDS = 4


@dataclass(frozen=True)
class FrozenSide:
    factor: FrozenFactor
    alive: Mask
    names: list[str]  # only for a snapshot
    retired: int


@dataclass
class Checkup:
    meaning: Meaning
    tuning: Tuning
    sides: tuple[FrozenSide, FrozenSide]
    sigma: Vector
    baselines: Baselines
    runs: list[Run]
    epoch: float
    count: int
    renew_filter: bool
    negligible: float | None  # entries this small have decayed to nothing
    events: int
    clock: float | None
    private: dict[str, Any]
    thorough: bool
    force: bool  # refine whatever the gauge says
    advisory: bool  # keep a refinement from the live model
    orthonormal: bool  # no update has touched the factors since a refinement
    quality: float | None  # given if it is known already, and else found by `run`
    journal: deque[Change] = field(default_factory=deque)  # what arrived since the freeze
    # The outcome.
    energy: float = 0.0
    treatment: Treatment | None = None
    filter: KeyFilter | None = None
    fit: Fit | None = None  # only if it was refined
    copies: Triplets | None = None  # the factors as thawed and refined, until `fit` takes them over
    kept: tuple[Mask, Mask] = field(init=False)
    _entries: Entries | None = None

    @property
    def refined(self) -> bool:
        return bool(self.treatment and self.treatment.refine_seconds)

    def run(self) -> None:
        shape = len(self.sides[0].alive), len(self.sides[1].alive)
        # First, because until then the live factors log each row that they overwrite.
        dtype = storage(self.tuning, shape, self.sigma)
        self.copies = Triplets(self.sides[0].factor.thaw(dtype), self.sigma, self.sides[1].factor.thaw(dtype))
        entries = self._entries = self._merge()
        treating = self.force or (self.tuning.refine and self.quality is None)
        force = (treating and self._rebase(entries, shape)) or self.force
        centred = self.baselines.centred(entries.rows, entries.columns, entries.values)
        self.energy = float(centred @ centred)
        if treating:
            a = Operator(entries.rows, entries.columns, centred, shape, dtype)
            rng = np.random.default_rng([self.tuning.seed or 0, self.events])
            self.copies, self.treatment = treat(
                a, self.copies, self.tuning, rng, thorough=self.thorough, force=force
            )
            self.quality = 1 - self.treatment.left

    def state(self) -> ModelState:
        """The frozen model with its gaps closed. `catch_up` overwrites its arrays."""
        assert self.copies is not None
        assert self._entries is not None
        entries, (rows, columns) = self._entries, self.kept
        if not (rows.all() and columns.all()):
            self.copies.u[~rows], self.copies.v[~columns] = 0, 0
            places = [(np.cumsum(kept) - 1).astype(np.int32) for kept in self.kept]
            entries = Entries(places[0][entries.rows], places[1][entries.columns], entries.values)
        model = self.copies = self.copies if self.refined or self.orthonormal else polish(self.copies)
        row_ids = to_large_text(compress(self.sides[0].names, rows.tolist()))
        shared = self.meaning.kind is Kind.EDGES
        column_ids = row_ids if shared else to_large_text(compress(self.sides[1].names, columns.tolist()))
        return ModelState(
            meaning=self.meaning,
            rank=self.tuning.rank,
            singular_values=model.sigma,
            rows=Side(row_ids, _closed(model.u, rows), self.baselines.of_rows(np.flatnonzero(rows))),
            columns=Side(
                column_ids, _closed(model.v, columns), self.baselines.of_columns(np.flatnonzero(columns))
            ),
            entries=entries,
            events=self.events,
            energy=self.energy,
            quality=self.quality,
            clock=self.clock,
            private={**self.private, "mean": self.baselines.mean},
        )

    def catch_up(self) -> None:
        """Bring a refined model almost up to date. Whoever adopts it calls `replay_journal` for the rest."""
        model, self._entries = self.copies, None
        if model and self.refined and not self.advisory:
            # `auto`, whatever the live method: a backlog of batches is too much for the others at once.
            method = Method("auto", 1, 1, np.random.default_rng(0))
            svd = Decomposition(model.u, model.sigma, model.v, tracked_rank(self.tuning), method)
            self.fit, self.copies = Fit(svd, self.baselines), None
            for _ in range(CATCH_UP_ROUNDS):
                if len(self.journal) > 1:
                    self.replay_journal()

    def replay_journal(self) -> None:
        if self.fit and self.journal:
            change = combine([self.journal.popleft() for _ in range(len(self.journal))])
            self.fit.reshape(change)
            old, new = self.fit.centred(change)
            self.fit.update(change, new - old)

    def expired(self, side: int) -> Indices:
        """Live positions whose entries have all decayed to nothing."""
        return np.flatnonzero(self.sides[side].alive & ~self.kept[side])

    def _merge(self) -> Entries:
        """Leave one run, without what was deleted, forgotten or has decayed to nothing."""
        body = merge(self.runs, self.epoch)
        self.runs[:] = [body]  # the live matrix reads this list too, and would keep the old runs alive
        rows, columns = unpack(body.keys)
        keep = ~np.isnan(body.values) if self.negligible is None else np.abs(body.values) >= self.negligible
        self.kept = self.sides[0].alive, self.sides[1].alive
        if self.sides[0].retired or self.sides[1].retired:
            keep &= self.kept[0][rows] & self.kept[1][columns]
        if not keep.all():
            body = replace(body, keys=body.keys[keep], values=body.values[keep])
            rows, columns = rows[keep], columns[keep]
        self.runs = [body]
        self.filter = KeyFilter(body.keys) if self.renew_filter else None
        if self.negligible is not None:
            used = np.zeros_like(self.kept[0]), np.zeros_like(self.kept[1])
            used[0][rows], used[1][columns] = True, True
            self.kept = (used[0] | used[1],) * 2 if self.meaning.kind is Kind.EDGES else used
        return Entries(rows, columns, body.values)

    def _rebase(self, entries: Entries, shape: tuple[int, int]) -> bool:
        """Take new baselines if the old ones have gone stale, or a refinement is coming anyway."""
        if self.meaning.center is Center.NONE:
            return False
        fresh = Baselines(self.meaning.center)
        fresh.grow(shape)
        fresh.learn(entries.rows, entries.columns, entries.values)
        old, new = (b.centred(entries.rows, entries.columns, entries.values) for b in (self.baselines, fresh))
        stale = self.force or bool(np.sum((new - old) ** 2) > self.tuning.max_drift * (new @ new))
        if stale:
            self.baselines = fresh
        return stale


def _closed(vectors: Matrix, kept: Mask) -> Matrix:
    return vectors if kept.all() else vectors[kept]
