"""File formats as a header and batches of numbers. Nothing here knows about batteries."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from cellgauge.data.log import Floats

BATCH_ROWS = 1 << 17
BUFFER_BYTES = 1 << 20


class Table(Protocol):
    """An opened file."""

    header: list[str]

    def batches(self, columns: Sequence[str]) -> Iterator[dict[str, Floats]]:
        """Read the named columns in bounded memory."""


def open_table(path: Path) -> Table:
    """Open a file according to its content, whatever its extension."""
    with path.open("rb") as file:
        is_parquet = file.read(4) == b"PAR1"
    return ParquetTable(path) if is_parquet else CsvTable(path)


class ParquetTable:
    """A Parquet file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.header: list[str] = pyarrow.parquet.read_schema(path).names

    def batches(self, columns: Sequence[str]) -> Iterator[dict[str, Floats]]:
        # Without these settings Arrow holds whole row groups, and one row group can be the whole file.
        with pyarrow.parquet.ParquetFile(self.path, buffer_size=BUFFER_BYTES, pre_buffer=False) as file:
            yield from map(_numbers, file.iter_batches(BATCH_ROWS, columns=columns, use_threads=False))


class CsvTable:
    """Comma-separated text with one header line."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with pyarrow.csv.open_csv(path) as reader:
            self.header: list[str] = reader.schema.names

    def batches(self, columns: Sequence[str]) -> Iterator[dict[str, Floats]]:
        types = pyarrow.csv.ConvertOptions(include_columns=columns, column_types=dict.fromkeys(columns, pa.float64()))
        serial = pyarrow.csv.ReadOptions(use_threads=False)  # only then do Arrow's errors name the row
        with pyarrow.csv.open_csv(self.path, read_options=serial, convert_options=types) as reader:
            yield from map(_numbers, reader)


def _numbers(batch: pa.RecordBatch) -> dict[str, Floats]:
    return {name: _floats(batch[name], name) for name in batch.schema.names}


def _floats(column: pa.Array, name: str) -> Floats:
    """Copy a column out of Arrow, with NaN for null. Arrow's own `to_numpy` would import pandas."""
    if column.type != pa.float64():
        try:
            column = column.cast(pa.float64(), safe=False)
        except pa.ArrowException as error:
            raise pa.ArrowInvalid(f"column '{name}' holds {column.type}, not numbers") from error
    validity, data = column.buffers()
    values = np.frombuffer(data, np.float64, len(column), 8 * column.offset).copy()
    if column.null_count:
        valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[column.offset :]
        values[valid[: len(column)] == 0] = np.nan
    return values
