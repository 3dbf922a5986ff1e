"""A matrix of singular vectors, held as tall × small so that rotating it never touches its rows.

With its frozen view, it is the only code that knows how the rows are stored, and so the seam for sharding.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from stream_isvd.arrays import Indices, Matrix, Vector
from stream_isvd.svd import small, tall
from stream_isvd.svd.frozen import FrozenFactor
from stream_isvd.svd.sparse import Vectors


@dataclass(frozen=True)
class Precision:
    """How far rounding may be amplified in one storage type."""

    max_condition: float  # of U″, before a reset
    safe: float  # a squared length, relative to what it was subtracted from, that can be trusted


PRECISIONS: dict[np.dtype[Any], Precision] = {
    np.dtype(np.float64): Precision(max_condition=1e3, safe=1e-4),
    np.dtype(np.float32): Precision(max_condition=30, safe=1e-2),
}
# An inverse that is kept up by products gathers their rounding, so it is made afresh after this many.
MAX_UNDOS = 16


@dataclass(frozen=True)
class Addition:
    """U[rows] += block·mix, after the rotation."""

    vectors: Vectors
    mix: Matrix

    @property
    def rows(self) -> Indices:
        return self.vectors.rows


@dataclass(frozen=True)
class Rewrite:
    """U′[rows] ← after, ahead of the rotation. `before` spares a frozen view a second gather."""

    rows: Indices
    before: Matrix
    after: Matrix


@dataclass(frozen=True)
class Move:
    """U ← U·rotation, with a change to some rows. Every update has this form."""

    rotation: Matrix
    change: Addition | Rewrite | None = None
    undo: Matrix | None = None  # the rotation's inverse, if the caller has it, which spares inverting U″

    @property
    def touched(self) -> int:
        return len(self.change.rows) if self.change else 0


@dataclass
class Resets:
    causes: Counter[str] = field(default_factory=Counter)
    seconds: float = 0.0


class Factor:
    """U = U′U″ with orthonormal columns."""

    def __init__(self, vectors: Matrix) -> None:
        """Take ownership of `vectors`, and of the room behind them if they came from `tall.allocate`."""
        self._tall = vectors
        self.small: Matrix = np.eye(vectors.shape[1])
        self.inverse: Matrix = self.small
        self._frozen: FrozenFactor | None = None
        self._spare: Matrix | None = None
        self._undos = 0
        self.condition = 1.0
        self.resets = Resets()

    def __len__(self) -> int:
        return len(self._tall)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._tall.dtype

    @property
    def precision(self) -> Precision:
        return PRECISIONS[self.dtype]

    @property
    def bytes_to_thaw(self) -> int:
        """The further memory that a copy would take."""
        return max(self._tall.nbytes - (0 if self._spare is None else self._spare.nbytes), 0)

    def take(self, rows: Indices) -> Matrix:
        """U[rows], in O(k²) a row."""
        return tall.product(self.take_unrotated(rows), self.small)

    def take_unrotated(self, rows: Indices) -> Matrix:
        """A copy of U′[rows]."""
        return self._tall.take(rows, axis=0)

    def project(self, vectors: Vectors) -> Matrix:
        """UᵀB. The sparse product goes first, so a touched row costs O(k)."""
        inside: Matrix = (vectors.block.T @ self.take_unrotated(vectors.rows) @ self.small).T
        return inside

    def times(self, x: Vector) -> Vector:
        """U x, in one pass over the rows."""
        product = self.small @ x
        unit = np.abs(product).max(initial=0) or 1.0  # keeps any scale within float32's range
        result: Vector = np.multiply(self._tall @ (product / unit).astype(self.dtype), unit, dtype=np.float64)
        return result

    def to_array(self) -> Matrix:
        return tall.times(self._tall, self.small, run=map)

    def freeze(self) -> FrozenFactor:
        """An earlier frozen view must have been thawed by now."""
        self._frozen, self._spare = FrozenFactor(self._tall, self.small, self._spare), None
        return self._frozen

    def recycle(self, used: "Factor | Matrix") -> None:
        """Keep a thawed copy, or a factor that this one replaces, for the next thaw to overwrite.

        Memory that is new to the process costs a page fault, which can be several times the copying.
        """
        self._spare = used._tall if isinstance(used, Factor) else used

    def grow(self, length: int) -> None:
        """Append zero rows, in amortised constant time each."""
        if length <= len(self):
            return
        grown = tall.lengthened(self._tall, length)
        if grown is None:
            grown = tall.allocate(length, self._tall.shape[1], self.dtype)
            grown[: len(self)] = self._tall
        self._tall = grown

    def clear(self, rows: Indices) -> None:
        """U[rows] ← 0. A move that restores orthonormality must follow."""
        self._add(rows, -self.take_unrotated(rows))

    def move(self, move: Move) -> None:
        """U″ ← U″T and U′[rows] += X U″⁻¹, or a reset if U″T cannot safely be inverted."""
        self.small = self.small @ move.rotation
        self._invert(move.undo)
        added = move.change if isinstance(move.change, Addition) else None
        if isinstance(move.change, Rewrite):
            self._write(move.change)
        if self.condition > self.precision.max_condition:
            self.reset("conditioning" if len(self.small) == self.small.shape[1] else "rank", added)
        elif added:
            self._add(added.rows, added.vectors.times(added.mix @ self.inverse))

    def reset(self, cause: str, pending: Addition | None = None, dtype: DTypeLike | None = None) -> None:
        """U′ ← U′U″ and U″ ← I: the one operation that costs time in proportion to the rows."""
        start = perf_counter()
        shared = self._frozen is not None and self._frozen.shares(self._tall)
        out = (
            tall.allocate(len(self), self.small.shape[1], dtype or self.dtype)
            if shared or dtype
            else self._tall
        )
        self._tall = tall.times(self._tall, self.small, out, run=map)
        if pending:
            self._add(pending.rows, pending.vectors.times(pending.mix))
        # (UᵀU)^-½ is the identity but for the rounding since the last reset, which it removes.
        self.small = small.inverse_root(tall.inner(self._tall, self._tall, run=map))
        self._invert()
        self.resets.causes[cause] += 1
        self.resets.seconds += perf_counter() - start

    def _invert(self, undo: Matrix | None = None) -> None:
        """The condition number is in root-mean-square norms, and also counts a drift in scale."""
        if undo is not None and self._undos < MAX_UNDOS:
            self.inverse, self._undos = undo @ self.inverse, self._undos + 1
        else:
            try:
                self.inverse, self._undos = np.linalg.inv(self.small), 0
            except np.linalg.LinAlgError:  # singular, or not square
                self.condition = np.inf
                return
        sizes = [math.sqrt(np.vdot(x, x) / max(len(x), 1)) for x in (self.small, self.inverse)]
        self.condition = max(sizes[0], 1) * max(sizes[1], 1) if math.isfinite(sizes[1]) else np.inf

    def _add(self, rows: Indices, change: Matrix) -> None:
        """Overwrites `change`."""
        before = self.take_unrotated(rows)
        change += before
        self._write(Rewrite(rows, before, change))

    def _write(self, rewrite: Rewrite) -> None:
        if self._frozen is not None and self._frozen.shares(self._tall):
            self._frozen.remember(rewrite.rows, rewrite.before)
        tall.put(self._tall, rewrite.rows, rewrite.after)
