"""Result tables: one file per log, written in pieces and put in place only when whole."""

import hashlib
import os
import re
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cellgauge.data.read import log_name
from cellgauge.errors import CellgaugeError

SUMMARY_FOLDER = "_fleet"
"""Within a folder of results. No cell's results get this name, and Parquet readers pass over a leading underscore."""


def result_paths(
    logs: Sequence[Path], out: Path, extension: str, names: Sequence[str] = (), files: Sequence[Path] = ()
) -> list[Path]:
    """Where each log's result goes. Two results never share a path, and none replaces a log.

    Logs that are folders come with the `names` of all results, and the `files` that are read.
    """
    if out.exists() and not out.is_dir():
        raise CellgaugeError(f"{out} is a file. Give --out a folder.")
    inputs = {identity for log in files or logs if (identity := _identity(log))}
    sources: dict[str, Path] = {}
    paths = [out / f"{name}.{extension}" for name in names or map(log_name, logs)]
    for log, path in zip(logs, paths, strict=True):
        name = path.name.casefold()  # some file systems ignore case
        if name in sources:
            raise CellgaugeError(f"{sources[name]} and {log} would both be written to {path}. Rename one of them.")
        if _identity(path) in inputs:
            raise CellgaugeError(f"The result would overwrite the input {path}. Give --out another folder.")
        sources[name] = log
    return paths


def file_name(name: str) -> str:
    """A user's text as a file name that is safe on any system. If it had to change, a hash keeps it distinct."""
    safe = re.sub(r"[^\w.+-]|^[.+-]", "_", name).encode()[:100].decode(errors="ignore")
    if safe == name and not re.match(rf"({SUMMARY_FOLDER}|con|prn|aux|nul|com\d|lpt\d|)(\.|$)", name, re.IGNORECASE):
        return name
    return f"{safe.replace('.', '_')}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def check_result_file(path: Path, inputs: Sequence[Path], option: str) -> None:
    """Raise now, before the work, if a file cannot be written here or would replace an input."""
    if (identity := _identity(path)) and identity in map(_identity, inputs):
        raise CellgaugeError(f"{path} is an input, and would be overwritten. Give {option} another path.")
    if path.is_dir():
        raise CellgaugeError(f"{path} is a folder. Give {option} the name of a file.")
    parent = next(parent for parent in path.absolute().parents if parent.exists())
    if not (parent.is_dir() and os.access(parent, os.W_OK)):
        raise CellgaugeError(
            f"{path} cannot be made, as {parent} is not a writable folder. Give {option} another path."
        )


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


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
    buffer = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, buffer])


@contextmanager
def whole_file(path: Path, option: str) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` when the block ends. An earlier file stays if the block fails."""
    partial = path.with_name(f".{_mark(path)}.{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise CellgaugeError(
            f"{path} cannot be written ({error.strerror or error}). Give {option} another place."
        ) from error


def remove_partials(paths: Sequence[Path]) -> None:
    """Delete the scratch files that killed processes left while writing these files."""
    finished = {(path.parent, _mark(path)) for path in paths}
    for folder in {path.parent for path in paths}:
        for partial in folder.glob(".*.partial"):
            if (folder, partial.name.split(".")[1]) in finished:
                with suppress(OSError):
                    partial.unlink()


def _mark(path: Path) -> str:
    return hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]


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
