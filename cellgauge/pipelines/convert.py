"""The conversion job: one cell's files as one log in the Battery Data Format."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import pyarrow as pa

from cellgauge.data.datasets.folders import log_files
from cellgauge.data.datasets.joining import join_parts
from cellgauge.data.log import Log
from cellgauge.data.logs.formats import BDF_NAMES
from cellgauge.data.options import ReadOptions
from cellgauge.data.read import log_name, read_log, stream_log
from cellgauge.pipelines.files.outputs import check_bdf_file
from cellgauge.pipelines.files.results import record_batch, result_writer


def convert_files(paths: Sequence[Path], out: Path, reading: ReadOptions) -> int:
    """Write a row per measurement, with each number at full precision. Return the number of rows."""
    files = log_files(paths)
    check_bdf_file(out, files)
    rows = 0
    with ExitStack() as stack:
        write = None
        for chunk in _chunks(files, log_name(out), reading):
            batch = _bdf_batch(chunk)
            write = write or stack.enter_context(result_writer(out, batch.schema))
            write(batch)
            rows += len(chunk)
    return rows


def _chunks(files: Sequence[Path], name: str, reading: ReadOptions) -> Iterator[Log]:
    """One file streams. Several are held in memory, to be put in order."""
    if len(files) == 1:
        return stream_log(files[0], options=reading)
    return iter([join_parts([(str(file), read_log(file, options=reading)) for file in files], name)])


def _bdf_batch(log: Log) -> pa.RecordBatch:
    return record_batch({BDF_NAMES[field][0]: values for field, values in log.columns().items()})
