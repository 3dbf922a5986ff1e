"""A view of a factor that holds still."""

import numpy as np
from numpy.typing import DTypeLike

from stream_isvd.arrays import Indices, Matrix
from stream_isvd.svd import tall


class FrozenFactor:
    """A factor as it was, for another thread to copy while updates go on.

    The factor logs each row before it overwrites it, so freezing costs nothing up front.
    """

    def __init__(self, rows: Matrix, rotation: Matrix, spare: Matrix | None) -> None:
        self._rows: Matrix | None = rows
        self._rotation, self._spare = rotation, spare
        self._undo: list[tuple[Indices, Matrix]] = []

    def shares(self, rows: Matrix) -> bool:
        mine = self._rows
        return mine is not None and np.may_share_memory(mine, rows)

    def remember(self, rows: Indices, values: Matrix) -> None:
        self._undo.append((rows, values))

    def thaw(self, dtype: DTypeLike) -> Matrix:
        """U as an array of its own. Call it once."""
        assert self._rows is not None
        u = self._room(len(self._rows), self._rotation.shape[1], dtype)
        tall.times(self._rows, self._rotation, out=u)
        undo, self._rows, self._undo = self._undo[:], None, []
        for rows, values in reversed(undo):  # so that a row's oldest value stays
            known = rows < len(u)
            u[rows[known]] = values[known] @ self._rotation
        return u

    def _room(self, length: int, width: int, dtype: DTypeLike) -> Matrix:
        room, spare, self._spare = None, self._spare, None
        if spare is not None and (spare.shape[1], spare.dtype) == (width, np.dtype(dtype)):
            room = tall.lengthened(spare, length)
        return tall.allocate(length, width, dtype) if room is None else room
