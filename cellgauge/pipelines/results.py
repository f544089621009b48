"""Result tables: one file per log, written in pieces and put in place only when whole."""

import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa

from cellgauge.data.read import log_name
from cellgauge.errors import CellgaugeError


def result_paths(logs: Sequence[Path], out: Path, extension: str) -> list[Path]:
    """Where each log's result goes. Two results never share a path, and none replaces a log."""
    if out.exists() and not out.is_dir():
        raise CellgaugeError(f"{out} is a file. Give --out a folder.")
    inputs = {identity for log in logs if (identity := _identity(log))}
    sources: dict[str, Path] = {}
    paths = [out / f"{log_name(log)}.{extension}" for log in logs]
    for log, path in zip(logs, paths, strict=True):
        name = path.name.casefold()  # some file systems ignore case
        if name in sources:
            raise CellgaugeError(f"{sources[name]} and {log} would both be written to {path}. Rename one of them.")
        if _identity(path) in inputs:
            raise CellgaugeError(f"The result would overwrite the input {path}. Give --out another folder.")
        sources[name] = log
    return paths


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


@contextmanager
def result_writer(path: Path, schema: pa.Schema) -> Iterator[Callable[[pa.RecordBatch], None]]:
    """Yield a function that appends rows to a CSV or Parquet file. An earlier file stays if the block fails."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with pa.OSFile(os.fspath(partial), "wb") as file, _open_writer(file, path.suffix, schema) as writer:
                yield writer.write_batch
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise CellgaugeError(
            f"{path} cannot be written ({error.strerror or error}). Give --out another folder."
        ) from error


def _open_writer(file: pa.NativeFile, suffix: str, schema: pa.Schema) -> "pa.ipc.RecordBatchWriter":
    if suffix == ".parquet":
        from pyarrow.parquet import ParquetWriter

        repeating = [field.name for field in schema if not pa.types.is_floating(field.type)]
        return ParquetWriter(file, schema, use_dictionary=repeating, write_statistics=["time_s"])
    from pyarrow.csv import CSVWriter, WriteOptions

    file.write((",".join(schema.names) + "\n").encode())
    return CSVWriter(file, schema, write_options=WriteOptions(include_header=False, quoting_style="none"))
