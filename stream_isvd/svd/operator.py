"""A whole sparse matrix, laid out for products with tall dense ones on all cores."""

from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from stream_isvd.arrays import Indices, Matrix, Vector
from stream_isvd.svd import tall
from stream_isvd.svd.threads import in_parallel

# Hubs crowd together, so strips are cut by entries as well as by rows.
STRIP_ENTRIES = 1 << 17

Strips: TypeAlias = "list[tuple[slice, csr_array[Any]]]"


class Operator:
    """A ÷ `unit`, where `unit` is its largest magnitude, so that any scale fits in float32."""

    def __init__(
        self, rows: Indices, columns: Indices, values: Vector, shape: tuple[int, int], dtype: DTypeLike
    ) -> None:
        """The entries are distinct and sorted by row."""
        self.shape, self.dtype = shape, np.dtype(dtype)
        self.unit = float(max(values.max(initial=0), -values.min(initial=0))) or 1.0
        scaled = np.divide(values, self.unit, out=np.empty(len(values), dtype), casting="same_kind")
        self.energy = float(np.einsum("i,i", scaled, scaled, dtype=np.float64))
        starts = np.searchsorted(rows, np.arange(shape[0] + 1, dtype=rows.dtype))
        if len(values) < 2**31:
            starts = starts.astype(np.int32)
        a = csr_array((scaled, columns, starts), shape=shape)
        self._backward = _strips(a.T.tocsr())
        self._forward = _strips(a)

    def times(self, x: Matrix, out: Matrix | None = None) -> Matrix:
        """A X."""
        return _product(self._forward, self.shape[0], x, out)

    def transposed_times(self, y: Matrix, out: Matrix | None = None) -> Matrix:
        """AᵀY."""
        return _product(self._backward, self.shape[1], y, out)

    def shifted_gram_times(self, x: Matrix, shift: float, scratch: Matrix) -> None:
        """X ← (AᵀA - shift) X, in place."""
        y = self.times(x, scratch)

        def step(strip: "tuple[slice, csr_array[Any]]") -> None:
            rows, part = strip
            x[rows] *= -shift
            x[rows] += part @ y

        list(in_parallel(step, self._backward))


def _strips(a: "csr_array[Any]") -> Strips:
    length = a.shape[0]
    by_entries = np.searchsorted(a.indptr, np.arange(0, a.nnz, STRIP_ENTRIES))
    cuts = np.unique(np.r_[np.arange(0, length, tall.BLOCK_ROWS), by_entries, length])
    strips = []
    for start, stop in pairwise(cuts.tolist()):
        held = slice(a.indptr[start], a.indptr[stop])
        strip = csr_array((stop - start, a.shape[1]), dtype=a.dtype)
        # Given these views, the constructor would copy them.
        strip.data, strip.indices = a.data[held], a.indices[held]
        strip.indptr = a.indptr[start : stop + 1] - held.start
        strips.append((slice(start, stop), strip))
    return strips


def _product(strips: Strips, length: int, x: Matrix, out: Matrix | None) -> Matrix:
    out = tall.output(out, length, x.shape[1], x.dtype)
    x = np.ascontiguousarray(x)
    list(in_parallel(lambda strip: np.copyto(out[strip[0]], strip[1] @ x), strips))
    return out
