"""Events as columns, and the record of an event that was set aside."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from stream_isvd.arrays import Indices, Vector
from stream_isvd.buffers import to_arrow


@dataclass(frozen=True)
class Events:
    """Valid events in stream order.

    `rows` and `columns` are Arrow string arrays. They hold a null only in a forget: forgetting a user
    leaves the column null, forgetting an item leaves the row null, and a node stands in both.
    `values` are finite, `times` are Unix seconds or NaN, and `ops` are `Op` codes.
    """

    rows: pa.StringArray
    columns: pa.StringArray
    values: Vector
    times: Vector
    ops: NDArray[np.int8]

    def __len__(self) -> int:
        return len(self.ops)

    def __getitem__(self, part: slice) -> "Events":
        return Events(
            self.rows[part], self.columns[part], self.values[part], self.times[part], self.ops[part]
        )

    def take(self, at: Indices) -> "Events":
        rows, columns = (ids.take(to_arrow(at)) for ids in (self.rows, self.columns))
        return Events(rows, columns, self.values[at], self.times[at], self.ops[at])

    @classmethod
    def empty(cls) -> Self:
        ids = pa.nulls(0, pa.string())
        return cls(ids, ids, np.empty(0), np.empty(0), np.empty(0, np.int8))

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        if len(parts) <= 1:
            return parts[0] if parts else cls.empty()
        return cls(
            pa.concat_arrays([part.rows for part in parts]),
            pa.concat_arrays([part.columns for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.times for part in parts]),
            np.concatenate([part.ops for part in parts]),
        )


@dataclass(frozen=True)
class Rejected:
    """A record that is not a valid event.

    `raw` is None for a tombstone. `origin` is `topic[partition]@offset` or `file:line`. `code` comes from a
    small fixed set, so it is safe as a metric label; `reason` is the sentence for a person.
    """

    raw: bytes | None
    origin: str
    code: str
    reason: str
