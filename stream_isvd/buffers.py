"""Arrays between NumPy and Arrow, as bare buffers.

`pa.array` and `to_numpy` import pandas, which takes longer than writing a snapshot.
"""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

# Encoding holds the GIL, which the ingest needs too.
TEXTS_AT_ONCE = 4096


def to_arrow(numbers: NDArray[Any], dtype: DTypeLike | None = None) -> pa.Array:
    flat = np.ascontiguousarray(numbers, dtype).reshape(-1)
    return pa.Array.from_buffers(pa.from_numpy_dtype(flat.dtype), len(flat), [None, pa.py_buffer(flat)])


def to_numpy(numbers: pa.Array, dtype: DTypeLike) -> NDArray[Any]:
    if numbers.null_count:
        raise ValueError("it holds nulls")
    start = numbers.offset * np.dtype(dtype).itemsize
    return np.frombuffer(numbers.buffers()[1] or b"", dtype, len(numbers), start)


def to_large_text(texts: Iterable[str]) -> pa.LargeStringArray:
    rest, lengths, text = iter(texts), [np.zeros(1, np.int64)], bytearray()
    while encoded := list(map(str.encode, islice(rest, TEXTS_AT_ONCE))):
        lengths.append(np.fromiter(map(len, encoded), np.int64, len(encoded)))
        text += b"".join(encoded)
    offsets = np.concatenate(lengths).cumsum()
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(bytes(text))]
    return pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers)


def retyped(texts: pa.Array, *, large: bool) -> pa.Array:
    """The same text with 64-bit or 32-bit offsets. `cast` would load all of Arrow's compute kernels."""
    _, offsets, text = texts.buffers()
    width = np.int64 if texts.type == pa.large_string() else np.int32
    starts = np.frombuffer(offsets, width, texts.offset + len(texts) + 1)[texts.offset :]
    moved = pa.py_buffer((starts - starts[0]).astype(np.int64 if large else np.int32))
    buffers = [None, moved, text[int(starts[0]) : int(starts[-1])]]
    return pa.Array.from_buffers(pa.large_string() if large else pa.string(), len(texts), buffers)
