"""Result tables as CSV or Parquet, written in pieces."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cellgauge.pipelines.files.outputs import whole_file


def record_batch(columns: Mapping[str, "NDArray[Any] | pa.Array"]) -> pa.RecordBatch:
    """Columns of numbers as Arrow's, without a copy. Arrow's own conversion would import pandas, which is slow."""
    arrays = [values if isinstance(values, pa.Array) else _numbers(values) for values in columns.values()]
    return pa.RecordBatch.from_arrays(arrays, list(columns))


def text_column(texts: Sequence[str], choices: NDArray[np.integer]) -> pa.Array:
    """The column ``texts[choices]``, likewise without pandas."""
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    table = pa.StringArray.from_buffers(len(texts), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))
    return table.take(_numbers(choices))


def _numbers(values: NDArray[Any]) -> pa.Array:
    buffer = pa.py_buffer(
        np.packbits(values, bitorder="little") if values.dtype == bool else np.ascontiguousarray(values)
    )
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, buffer])


@contextmanager
def result_writer(path: Path, schema: pa.Schema) -> Iterator[Callable[[pa.RecordBatch], None]]:
    """Yield a function that appends rows to a CSV or Parquet file, which appears whole or not at all.

    Turning numbers into text costs as much as estimating them, so a batch is written while the caller makes the next.
    """
    pending: list[Future[None]] = []

    def append(batch: pa.RecordBatch) -> None:
        finish()
        pending.append(background.submit(writer.write_batch, batch))

    def finish() -> None:
        if pending:
            pending.pop().result()

    with (
        whole_file(path, "--out") as partial,
        pa.OSFile(os.fspath(partial), "wb") as file,
        _open_writer(file, path.suffix, schema) as writer,
        ThreadPoolExecutor(1) as background,
    ):
        yield append
        finish()


def _open_writer(file: pa.NativeFile, suffix: str, schema: pa.Schema) -> "pa.ipc.RecordBatchWriter":
    if suffix == ".parquet":
        from pyarrow.parquet import ParquetWriter

        repeating = [field.name for field in schema if not pa.types.is_floating(field.type)]
        return ParquetWriter(file, schema, use_dictionary=repeating, write_statistics=["time_s"])
    from pyarrow.csv import CSVWriter, WriteOptions

    file.write((",".join(schema.names) + "\n").encode())
    return CSVWriter(file, schema, write_options=WriteOptions(include_header=False, quoting_style="none"))
