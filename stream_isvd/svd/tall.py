"""Dense products with one long side, a block of rows at a time so that they need no tall temporaries."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from stream_isvd.arrays import Indices, Matrix
from stream_isvd.svd.threads import in_parallel

BLOCK_ROWS = 8192
# OpenBLAS multiplies a tile this small without first repacking it, which is up to twice as fast.
TILE_ROWS = 128
# Outgrowing a buffer means copying it, which would hold up the stream.
ROOM, ROOM_BYTES = 15, 1 << 30

Mapper: TypeAlias = Callable[[Callable[[slice], Any], list[slice]], Iterable[Any]]


def blocks(length: int) -> list[slice]:
    return [slice(start, min(start + BLOCK_ROWS, length)) for start in range(0, length, BLOCK_ROWS)]


def allocate(length: int, width: int, dtype: DTypeLike) -> Matrix:
    """Zeros for a factor, with room behind them to grow into. Pages that are never written take no memory."""
    room = max(length // 2, min(ROOM * length, ROOM_BYTES // (max(width, 1) * np.dtype(dtype).itemsize)))
    return np.zeros((length + room, width), dtype)[:length]


def lengthened(x: Matrix, length: int) -> Matrix | None:
    """X with zero rows after it, if `allocate` left it room for them."""
    buffer = x.base
    if not (isinstance(buffer, np.ndarray) and len(x) <= length <= len(buffer)):
        return None
    is_head = x.shape[1:] == buffer.shape[1:] and x.flags.c_contiguous and x.strides == buffer.strides
    return buffer[:length] if is_head else None


def output(factor: Matrix | None, length: int, width: int, dtype: DTypeLike) -> Matrix:
    """Where a product goes: over `factor`, into its successor if the width changes, or into scratch."""
    if factor is None:
        return np.empty((length, width), dtype)
    return factor if factor.shape[1] == width else allocate(length, width, dtype)


def noise(length: int, width: int, dtype: DTypeLike, rng: np.random.Generator) -> Matrix:
    """Random starting vectors. Uniform ones serve as well as Gaussian, and are quicker to draw."""
    x: Matrix = rng.random((length, width), dtype=np.float32).astype(dtype, copy=False)
    x -= 0.5
    return x


def put(x: Matrix, rows: Indices, values: Matrix) -> None:
    """X[rows] ← values. Moving each row as one record is a third quicker than indexing."""
    if x.shape[1] and x.flags.c_contiguous:
        record = np.dtype((np.void, x.shape[1] * x.itemsize))
        x.view(record).put(rows, np.ascontiguousarray(values, x.dtype).view(record))
    else:
        x[rows] = values


def product(x: Matrix, t: Matrix, out: Matrix | None = None) -> Matrix:
    """X T, on this thread."""
    t, whole = np.ascontiguousarray(t, x.dtype), len(x) - len(x) % TILE_ROWS
    out = np.empty((len(x), t.shape[1]), x.dtype) if out is None else out
    if whole:
        np.matmul(_tiles(x[:whole]), t, out=_tiles(out[:whole]))
    np.matmul(x[whole:], t, out=out[whole:])
    return out


def cross(x: Matrix, y: Matrix) -> Matrix:
    """XᵀY in float64, on this thread."""
    whole = 0 if x is y else len(x) - len(x) % TILE_ROWS  # XᵀX has a routine of its own, at half the cost
    total: Matrix = (x[whole:].T @ y[whole:]).astype(np.float64)
    if whole:
        total += (_tiles(x[:whole]).mT @ _tiles(y[:whole])).sum(axis=0)
    return total


def inner(x: Matrix, y: Matrix, run: Mapper = in_parallel) -> Matrix:
    """XᵀY, summed in float64."""

    def part(rows: slice) -> Matrix:
        block = x[rows]
        return cross(block, block if x is y else y[rows])

    return sum(run(part, blocks(len(x))), np.zeros((x.shape[1], y.shape[1])))


def times(x: Matrix, t: Matrix, out: Matrix | None = None, run: Mapper = in_parallel) -> Matrix:
    """X T. `out` may be X itself."""
    out = output(out, len(x), t.shape[1], x.dtype)
    list(run(lambda rows: product(x[rows], t, out[rows]), blocks(len(x))))
    return out


def deflate(x: Matrix, basis: Matrix) -> None:
    """Remove from X, in place, its part in the span of an orthonormal basis."""
    inside = inner(x, basis).T

    def part(rows: slice) -> None:
        x[rows] -= product(basis[rows], inside)

    list(in_parallel(part, blocks(len(x))))


def _tiles(x: Matrix) -> Matrix:
    return x.reshape(len(x) // TILE_ROWS, TILE_ROWS, x.shape[1])
