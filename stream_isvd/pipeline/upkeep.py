"""Decides when the model gets a checkup or a snapshot, and runs it beside the ingest."""

import logging
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from time import monotonic

from stream_isvd.model.checkup import Checkup
from stream_isvd.model.model import Model
from stream_isvd.pipeline.memory import give_back
from stream_isvd.pipeline.metrics import Metrics
from stream_isvd.pipeline.settings import EveryEvents, MaxLatency, Settings
from stream_isvd.snapshot.store import Sealed, Store
from stream_isvd.sources.protocol import Positions

log = logging.getLogger(__name__)

# Batches that overlap a refinement are applied twice, so the ingest waits for a checkup of up to this many
# (entries + lines) × directions: a small one under a fixed policy, and a brief one in a backlog.
SMALL_WORK, BRIEF_WORK = 1_000_000, 120_000_000
# A brief one may need several rounds, or run on a slow machine. After this long the ingest goes on beside it.
PATIENCE = 0.7
# After all but a small checkup, routine ones rest for this many times as long as it took. With a backlog
# the model is out of date anyway, and the time is better spent on the events.
REST, BACKLOG_REST, LEAST_BACKLOG_REST_SECONDS = 2.0, 10.0, 2.0
BACKLOG = 20_000  # records
# However little has changed, a thorough reading comes this often, within this share of the time.
THOROUGH_INTERVAL, THOROUGH_SHARE = 5.0, 0.1


@dataclass(frozen=True)
class Progress:
    """How far the job has come. Two equal ones need only one snapshot."""

    events: int
    rejected: int
    positions: Positions


@dataclass(frozen=True)
class Running:
    checkup: Checkup
    outcome: Future[None]
    began: float
    rests: bool


class Upkeep:
    def __init__(
        self, settings: Settings, store: Store, metrics: Metrics, on_saved: Callable[[str, Positions], None]
    ) -> None:
        self._every, self._store, self._metrics = settings.snapshot_every, store, metrics
        self._on_saved = on_saved
        self._repeatable = settings.tuning.seed is not None
        self._by_the_clock = isinstance(settings.policy, MaxLatency) and not self._repeatable
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="upkeep")
        self._running: Running | None = None
        self._backlog = False
        self._saved_at = self._rested_at = monotonic()
        self._thorough_due = monotonic() + THOROUGH_INTERVAL
        self.last = Progress(0, 0, {})  # what the newest snapshot holds
        self.unsaved = True  # whether one is needed even if no record comes
        self.refinements = 0

    @property
    def busy(self) -> bool:
        return self._running is not None

    def tend(self, model: Model, progress: Progress, *, hold_off: bool, lag: int) -> None:
        """Called between batches, and when idle. With `hold_off`, only a snapshot may begin."""
        self._backlog = lag > BACKLOG
        if self._running and self._running.outcome.done():
            self._finish(model)
        if isinstance(self._every, EveryEvents):
            if progress.events // self._every.events > self.last.events // self._every.events:
                self._finish(model)
                if self._is_brief(model) and model.tuning.refine and not model.judged:
                    self._begin(model)  # so that only the writing overlaps the ingest
                    self._finish(model)
                self._begin(model, progress)
        elif not self.busy and monotonic() - self._saved_at >= self._every.seconds and self._is_new(progress):
            # The timing of this one is chance, so a repeatable run must not be steered by it.
            self._begin(model, progress, advisory=self._repeatable)
        if self.busy or hold_off:
            return
        refine, now = model.tuning.refine, monotonic()
        overdue = self._by_the_clock and now > self._thorough_due and not model.judged
        if model.behind or (refine and overdue):
            self._begin(model)
        elif (refine and model.wear.due and now >= self._rested_at) or model.matrix.tail_is_long:
            self._begin(model, thorough=False)

    def save_now(self, model: Model, progress: Progress) -> None:
        """Returns once a snapshot holds `progress`."""
        self._finish(model)
        if self._is_new(progress):
            self._begin(model, progress)
            self._finish(model)

    def close(self) -> None:
        self._worker.shutdown()

    def _is_new(self, progress: Progress) -> bool:
        return self.unsaved or progress != self.last

    def _is_alone(self, model: Model) -> bool:
        return self._repeatable or (_size(model) < SMALL_WORK and not self._by_the_clock)

    def _is_brief(self, model: Model) -> bool:
        return self._backlog and _size(model) < BRIEF_WORK and not self._is_alone(model)

    def _begin(
        self, model: Model, saving: Progress | None = None, *, thorough: bool = True, advisory: bool = False
    ) -> None:
        alone = self._is_alone(model)
        if _size(model) >= BRIEF_WORK:
            self._worker.submit(give_back)  # a checkup is the peak
        checkup = model.freeze(thorough=thorough, for_snapshot=saving is not None, advisory=advisory)
        if saving:
            self.last, self.unsaved, self._saved_at = saving, False, monotonic()
        outcome = self._worker.submit(self._work, checkup, self.last, self._store.seal() if saving else None)
        self._running = Running(checkup, outcome, monotonic(), rests=not alone)
        if alone or (self._is_brief(model) and not saving and wait([outcome], PATIENCE).done):
            self._finish(model)

    def _finish(self, model: Model) -> None:
        """Wait for the checkup in hand, and give its results to the model. Its failure is raised here."""
        if running := self._running:
            self._running = None
            running.outcome.result()
            model.adopt(running.checkup)
            if running.rests:
                took = monotonic() - running.began
                rest = max(BACKLOG_REST * took, LEAST_BACKLOG_REST_SECONDS) if self._backlog else REST * took
                self._rested_at = monotonic() + rest
            if not model.behind:
                self._metrics.latency.release()

    def _examine(self, checkup: Checkup) -> None:
        start = monotonic()
        checkup.run()
        if checkup.thorough:
            self._thorough_due = monotonic() + max(THOROUGH_INTERVAL, (monotonic() - start) / THOROUGH_SHARE)
        if treatment := checkup.treatment:
            self.refinements += len(treatment.refine_seconds)
            self._metrics.treated(treatment)
            if treatment.left > checkup.tuning.max_drift:
                log.warning("Refinement left a drift of %.2g, which is above --max-drift.", treatment.left)

    def _work(self, checkup: Checkup, progress: Progress, sealed: Sealed | None) -> None:
        self._examine(checkup)
        if sealed is not None:
            start = monotonic()
            name = self._store.save(checkup.state(), progress.positions, sealed)
            self._metrics.saved(progress.events, monotonic() - start)
            self._on_saved(name, progress.positions)
        checkup.catch_up()


def _size(model: Model) -> int:
    return (model.matrix.count + len(model.svd.u) + len(model.svd.v)) * model.svd.rank
