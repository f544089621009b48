"""Any file as a header and batches of columns, and the tables whose columns already have types."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from cellgauge._types import Floats
from cellgauge.data.tables.numbers import decimal_mark, is_missing, is_number, not_a_number, parse_number
from cellgauge.data.tables.text import MOST_COLUMNS, damaged
from cellgauge.errors import CellgaugeError

BATCH_ROWS = 1 << 17
BUFFER_BYTES = 1 << 20

HeaderTest = Callable[[tuple[str, ...]], bool]
"""Tells the header from the titles and settings above it."""


class Batch(NamedTuple):
    """Consecutive rows, by column number. `place` names a row's position in the file, for messages."""

    numbers: dict[int, Floats]
    texts: dict[int, pa.Array]
    place: Callable[[int], str]


class Table(Protocol):
    """An opened file. Nothing at this level knows about batteries."""

    source: str
    """The file, as messages name it."""
    header: tuple[str, ...]
    units: dict[int, str]
    """Units that are stated apart from the names."""
    preamble: str
    """What stands above the header, or what kind of binary file it is."""

    def may_hold_words(self, column: int) -> bool:
        """Whether a word could stand in a column, even if its early values are numbers."""

    def text_example(self, column: int) -> str | None:
        """An early value of a column that holds text, or None if it holds numbers or nothing."""

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        """Read some columns as numbers and some as text, from the first row."""


def check_width(source: str, columns: int) -> None:
    """Refuse a table that is wider than any real one."""
    if columns > MOST_COLUMNS:
        raise CellgaugeError(f"{source} has {columns} columns, over the limit of {MOST_COLUMNS}. Export fewer.")


def first_text(values: Sequence[str]) -> str | None:
    """The first of a column's early values, unless most of them are numbers."""
    present = [value for value in values if not is_missing(value)][:5]
    texts = [value.strip() for value in present if not is_number(value)]
    return texts[0] if 2 * len(texts) > len(present) else None


def to_floats(column: pa.Array | pa.ChunkedArray) -> Floats:
    """Copy a numeric column out of Arrow, with NaN for null. Arrow's own `to_numpy` would import pandas."""
    if column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False)
    # Arrow's pool holds the pages that parsing has just freed. Fresh ones from the system cost more than the copy.
    values, start = np.frombuffer(pa.allocate_buffer(8 * len(column)), np.float64), 0
    for chunk in filter(len, getattr(column, "chunks", [column])):
        validity, data = chunk.buffers()
        part = values[start : start + len(chunk)]
        part[:] = np.frombuffer(data, np.float64, len(chunk), 8 * chunk.offset)
        if chunk.null_count:
            valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[chunk.offset :]
            part[valid[: len(chunk)] == 0] = np.nan
        start += len(chunk)
    return values


class MemoryTable:
    """Columns of a DataFrame, or of a binary file that is read whole."""

    def __init__(self, source: str, header: Sequence[str], columns: Sequence[Any], preamble: str = "") -> None:
        check_width(source, len(header))
        self.source, self.header, self.preamble, self._columns = source, tuple(header), preamble, columns
        self.units = {number: "s" for number, column in enumerate(columns) if column.dtype.kind == "m"}

    def may_hold_words(self, column: int) -> bool:
        return self._columns[column].dtype.kind not in "fium"

    def text_example(self, column: int) -> str | None:
        return _example(self._arrow(column)) if self.may_hold_words(column) else None

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        def floats(number: int) -> Floats:
            column = self._columns[number]
            if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
                return np.array(column, np.float64)
            return _typed_floats(self._arrow(number), self, number, 0)

        yield Batch(
            {number: floats(number) for number in numbers},
            {number: _typed_texts(self._arrow(number)) for number in texts},
            lambda row: f"{self.source}, row {row + 1}",
        )

    def _arrow(self, number: int) -> pa.Array:
        try:
            column = pa.array(self._columns[number], from_pandas=True)
        except (pa.ArrowException, OverflowError):  # a mixture of types
            column = pa.array([str(value) for value in self._columns[number]])
        return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


class ParquetTable:
    """A Parquet file, read in bounded memory."""

    preamble = ""

    def __init__(self, path: Path) -> None:
        from pyarrow.parquet import read_schema

        self.source, self._schema = str(path), read_schema(path)
        self.header: tuple[str, ...] = tuple(self._schema.names)
        check_width(self.source, len(self.header))
        self.units = {number: "s" for number, kind in enumerate(self._schema.types) if pa.types.is_duration(kind)}

    def may_hold_words(self, column: int) -> bool:
        kind = self._schema.types[column]
        return not (pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_duration(kind))

    def text_example(self, column: int) -> str | None:
        if not self.may_hold_words(column):
            return None
        return next((_example(batch.column(0)) for batch in self._read([column])), None)

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        start = 0
        for batch in self._read([*numbers, *texts]):
            yield Batch(
                {number: _typed_floats(batch[self.header[number]], self, number, start) for number in numbers},
                {number: _typed_texts(batch[self.header[number]]) for number in texts},
                lambda row, start=start: f"{self.source}, row {start + row + 1}",  # type: ignore[misc]
            )
            start += len(batch)

    def _read(self, columns: Sequence[int]) -> Iterator[pa.RecordBatch]:
        from pyarrow.parquet import ParquetFile

        names = [self.header[number] for number in columns]
        if twice := [name for name in names if self.header.count(name) > 1]:
            raise CellgaugeError(f"{self.source} has two columns named {twice[0]!r}. Keep one of them.")
        try:
            # Without these settings Arrow holds whole row groups, and one row group can be the whole file.
            with ParquetFile(self.source, buffer_size=BUFFER_BYTES, pre_buffer=False) as file:
                yield from file.iter_batches(BATCH_ROWS, columns=names, use_threads=False)
        except (OSError, ValueError, pa.ArrowException) as error:
            raise damaged(self.source, error) from error


def _example(column: pa.Array) -> str | None:
    return first_text(_typed_texts(column.drop_null()[:100]).to_pylist())


def _typed_texts(column: pa.Array) -> pa.Array:
    if pa.types.is_nested(column.type):  # such as a list of every cell's SOC, which Arrow cannot write as text
        return pa.array([f"({value})" for value in column.to_pylist()], pa.string())
    return column.cast(pa.string())


def _typed_floats(column: pa.Array, table: Table, number: int, start: int) -> Floats:
    kind = column.type
    if pa.types.is_duration(kind):
        return to_floats(column.cast(pa.int64())) / {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        return to_floats(column)
    texts = [text or "" for text in _typed_texts(column).to_pylist()]
    values, mark = np.empty(len(texts)), decimal_mark(texts, table.source) or "."
    for row, text in enumerate(texts):
        try:
            values[row] = parse_number(text, mark)
        except ValueError:
            raise not_a_number(f"{table.source}, row {start + row + 1}", table.header[number], text, mark) from None
    return values
