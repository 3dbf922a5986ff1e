"""Drift control: when to read the gauge, and refining until it is satisfied."""

from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from stream_isvd.arrays import Vector
from stream_isvd.model.options import Tuning
from stream_isvd.svd.gauge import Reading, read_gauge, steps_to_see
from stream_isvd.svd.operator import Operator
from stream_isvd.svd.orthogonal import Triplets
from stream_isvd.svd.refine import chebyshev_roots, refine

# Bounds on the share of the matrix's energy that changes between two readings.
MIN_STRIDE, MAX_STRIDE = 0.03, 0.25
QUICK_STEPS = 2
# However loose the limit, the quality that a snapshot reports must be right to about this.
RESOLUTION = 0.0075
# The gauge misses a share of what drift there is, so a limit past this one calls for a finer resolution.
LOOSE = 0.025
# The misfit's usual share of the drift, rounded up.
MISFIT_SHARE = 1 / 3
MAX_ROUNDS = 30
MAX_DEGREE = 3
FLOAT32_LINES, FLOAT32_SPREAD = 20_000, 300


def tracked_rank(tuning: Tuning) -> int:
    """Spare directions let a rising one gather weight before it is published, and speed up refinement."""
    return tuning.rank + max(tuning.rank // 8, 8) if tuning.refine else tuning.rank


def storage(tuning: Tuning, shape: tuple[int, int], sigma: Vector) -> type[np.floating[Any]]:
    """float32 halves a large model's memory and time, and drift control mends its rounding.

    It cannot hold singular values that are far apart.
    """
    narrow = not len(sigma) or sigma[0] < FLOAT32_SPREAD * sigma[: tuning.rank][-1]
    return np.float32 if tuning.refine and sum(shape) >= FLOAT32_LINES and narrow else np.float64


@dataclass
class Treatment:
    """What a checkup found and did."""

    found: float = 1.0  # the drift before
    left: float = 1.0  # the drift after
    gauge_seconds: float = 0.0
    refine_seconds: list[float] = field(default_factory=list)


def treat(
    a: Operator, model: Triplets, tuning: Tuning, rng: np.random.Generator, *, thorough: bool, force: bool
) -> tuple[Triplets, Treatment]:
    """Refine the model, in place, until its drift is within the limit. `force` refines at least once."""
    done, width = Treatment(), tracked_rank(tuning)

    # Several directions may be missing, so look for one that costs half of the limit.
    resolution = min(tuning.max_drift / 2, RESOLUTION * LOOSE / max(tuning.max_drift, LOOSE))

    def read(enough: float) -> Reading:
        start = perf_counter()
        steps = steps_to_see(resolution, model.sigma[: tuning.rank], a.shape[1]) if thorough else QUICK_STEPS
        reading = read_gauge(a, model, tuning.rank, steps, rng, enough, tuning.max_drift)
        done.gauge_seconds += perf_counter() - start
        done.left = reading.drift
        return reading

    # The misfit is the cheap part of a reading. If it is large, the rest would only confirm it.
    enough = MISFIT_SHARE * tuning.max_drift
    first = reading = read(0.0 if force else enough)
    needed = force or first.partial or first.drift > tuning.max_drift
    done.found = first.drift
    while needed and len(done.refine_seconds) < MAX_ROUNDS:
        start = perf_counter()
        # A reading costs as much as a step, so take more steps from afar, and when one did not settle it.
        distance = int(reading.drift / (enough or 1e-9)).bit_length() if reading.partial else 0
        degree = len(done.refine_seconds) + distance
        probes = reading.probes[:, : max(width - min(len(model.sigma), tuning.rank), 1)]
        model = refine(a, model, probes, width, chebyshev_roots(min(degree, MAX_DEGREE)), rng)
        done.refine_seconds.append(perf_counter() - start)
        reading = read(np.inf)
        needed = reading.drift > tuning.max_drift
    if first.partial and reading.captured > 0:
        done.found = float(np.clip(1 - (1 - reading.drift) * first.captured / reading.captured, 0, 1))
    return model, done


@dataclass
class Wear:
    """The change since the last reading. It goes by weight, since repeats add that faster than events."""

    energy: float = 0.0  # ‖A‖² at that reading
    changed: float = 0.0
    stride: float = MIN_STRIDE
    _share: float = 0.0
    _drift: float = 0.0

    @property
    def due(self) -> bool:
        return self.changed > self.stride * self.energy

    def record(self, old: Vector, new: Vector, forgotten: float, elapsed: float) -> None:
        decay = 4.0**-elapsed
        moved = float(np.maximum(np.abs(new**2 - old**2), (new - old) ** 2).sum())
        self.energy, self.changed = self.energy * decay, self.changed * decay + moved + forgotten

    def begin_reading(self) -> None:
        self._share, self.changed = self.changed / self.energy if self.energy else 0.0, 0.0

    def end_reading(self, energy: float, treatment: Treatment | None, max_drift: float) -> None:
        """Aim the next reading at the moment when drift, rising as it just did, would reach the limit."""
        self.energy = energy
        if treatment:
            if self._share >= MIN_STRIDE:
                rise = max(treatment.found - self._drift, 1e-9) / self._share
                self.stride = float(np.clip(max_drift / rise, MIN_STRIDE, MAX_STRIDE))
            self._drift = treatment.left
