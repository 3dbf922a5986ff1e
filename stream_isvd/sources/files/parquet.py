"""Parquet files. A field of a struct column goes by its dotted path."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stream_isvd.errors import StreamIsvdError
from stream_isvd.events.batch import Events, Rejected
from stream_isvd.events.columns import merge
from stream_isvd.events.kinds import Kind
from stream_isvd.events.rules import BadEvent, check
from stream_isvd.sources.files.cells import number
from stream_isvd.sources.files.columns import by_name
from stream_isvd.sources.files.inputs import CHUNK_BYTES, Input, truncated
from stream_isvd.sources.files.piece import Piece
from stream_isvd.sources.files.tables import table_events

BATCH_ROWS = 1 << 16


class ParquetReader:
    def __init__(self, source: Input, fields: Mapping[str, str], kind: Kind | None) -> None:
        self._source = source
        with self._explained():
            self._file = pq.ParquetFile(source.path, buffer_size=CHUNK_BYTES, pre_buffer=False)
            self._names = _flat(pa.Table.from_batches([], self._file.schema_arrow)).column_names
        self._columns = by_name(source.name, self._names, fields, kind)
        self.kind, self.shown = self._columns.layout.kind, self._columns.shown

    def describe(self) -> str:
        return f"Parquet; {self._columns.describe()}"

    def estimate(self) -> int:
        return int(self._file.metadata.num_rows)

    def pieces(self, offset: int, ahead: int) -> Iterator[Piece]:
        # Rows have no byte of their own, so the whole content comes first and the rows lie ahead of its end.
        yield from map(Piece, iter(self._source.read, b""))
        names = [None if at is None else self._names[at] for at in self._columns.at]
        wanted = [name for name in names if name is not None]
        with self._explained(), self._file:
            metadata, row = self._file.metadata, 0
            for group in range(metadata.num_row_groups):
                if row + metadata.row_group(group).num_rows <= ahead:
                    row += metadata.row_group(group).num_rows
                    continue
                for batch in self._file.iter_batches(BATCH_ROWS, [group], wanted, False):
                    table = _flat(pa.Table.from_batches([batch])).slice(max(ahead - row, 0))
                    row += len(batch)
                    if len(table):
                        columns = [None if name is None else _plain(table[name]) for name in names]
                        yield self._piece(columns, row - len(table), len(table))

    def _piece(self, columns: list[Any], first_row: int, size: int) -> Piece:
        try:
            events, doubtful = table_events(self.kind, columns, ".")
            kept = np.flatnonzero(~doubtful)
            events = events.take(kept) if len(kept) < size else events
            for ids in (events.rows, events.columns):
                ids.validate(full=True)  # nothing makes a writer keep to UTF-8
        except pa.ArrowException:
            events, kept = Events.empty(), np.empty(0, np.intp)
        layout, checked, at, rejected, rejected_at = self._columns.layout, [], [], [], []
        for index in np.delete(np.arange(size), kept).tolist():
            cells = [None if column is None else _cell(column[index]) for column in columns]
            row, column, value, time, op, node = cells
            try:
                value = number(value, ".") if isinstance(value, str) else value
                checked.append(
                    check(layout, row, column, value, time, op.lower() if isinstance(op, str) else op, node)
                )
                at.append(index)
            except BadEvent as bad:
                raw = json.dumps(
                    {name: cell for name, cell in zip(layout.names, cells, strict=True) if name}, default=str
                )
                origin = f"{self._source.name}:{first_row + index + 1}"
                rejected.append(Rejected(raw.encode(), origin, bad.code.value, bad.reason))
                rejected_at.append(index)
        events, _ = merge(events, kept, checked, at)
        return Piece(
            b"", events, np.zeros(size, np.intp), rejected, rejected_at, first_row + 1 + np.arange(size)
        )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, ValueError, KeyError) as error:
            name = self._source.name
            if "magic bytes not found" in str(error) or "smaller than" in str(error):
                raise truncated(name, "the footer that ends a Parquet file is missing") from None
            raise StreamIsvdError(
                f"{name} is damaged Parquet ({str(error)[:200]!r}). Fetch it again."
            ) from None


def _flat(table: pa.Table) -> pa.Table:
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


def _plain(column: pa.ChunkedArray) -> pa.Array:
    """One array, in a type whose values need neither a dictionary, pandas nor a time zone."""
    array = pa.concat_arrays(column.chunks)
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        return array.cast(pa.timestamp("us"), safe=False)
    return array.cast(pa.string()) if pa.types.is_string_view(array.type) else array


def _cell(scalar: pa.Scalar) -> Any:
    try:
        value = scalar.as_py()
    except (ValueError, OverflowError):  # broken UTF-8, or a date beyond the calendar
        return scalar.as_buffer().to_pybytes() if hasattr(scalar, "as_buffer") else float("inf")
    return None if isinstance(value, str) and not value else value
