"""The estimation job: stream each log through its own monitor."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cellgauge.bundle.bundle import Bundle
from cellgauge.data.read import log_name, stream_log
from cellgauge.data.screening import FLAG_NAMES
from cellgauge.errors import CellgaugeError
from cellgauge.pipelines.results import record_batch, result_paths, result_writer, text_column
from cellgauge.serving.monitor import FLAG_TEXTS, Estimate, Monitor


@dataclass(frozen=True)
class LogSummary:
    """How a log ended: with its last estimate and the number of rows under each flag, or with an error."""

    name: str
    rows: int = 0
    last: Estimate | None = None
    flagged: dict[str, int] = field(default_factory=dict)
    error: str | None = None


def estimate_logs(
    bundle: Bundle, logs: Sequence[Path], out: Path | None, file_format: str, **monitor_options: Any
) -> Iterator[LogSummary]:
    """Estimate each log as a separate cell, spread over the cores. One bad log does not stop the others."""
    Monitor(bundle, **monitor_options)  # a bad option is one mistake, not one per log
    paths = result_paths(logs, out, file_format) if out else [None] * len(logs)
    pool = ThreadPoolExecutor(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count())
    try:
        yield from pool.map(lambda log, path: estimate_log(bundle, log, path, **monitor_options), logs, paths)
    finally:
        pool.shutdown(cancel_futures=True)


def estimate_log(bundle: Bundle, log: Path, result: Path | None, **monitor_options: Any) -> LogSummary:
    """Estimate one log, in memory that does not grow with its length."""
    try:
        return _estimate(Monitor(bundle, **monitor_options), log, result)
    except CellgaugeError as error:
        return LogSummary(log_name(log), error=str(error))


def _estimate(monitor: Monitor, log: Path, result: Path | None) -> LogSummary:
    counts = np.zeros(len(FLAG_TEXTS), int)
    with ExitStack() as stack:
        write = None
        for chunk in stream_log(log):
            columns = monitor._run_columns(chunk)
            counts += np.bincount(columns["flags"], minlength=len(counts))
            batch = record_batch(columns | {"flags": text_column(FLAG_TEXTS, columns["flags"])})
            if result:
                write = write or stack.enter_context(result_writer(result, batch.schema))
                write(batch)
        flagged = {
            name: int(counts[np.arange(len(counts)) >> bit & 1 == 1].sum()) for bit, name in enumerate(FLAG_NAMES)
        }
        if flagged["bad_sample"] == counts.sum():
            raise CellgaugeError(
                f"{log} has no sample that is believable for this bundle's cell. "
                "Check that it is one cell's log, in seconds, amperes and volts."
            )
    return LogSummary(log_name(log), int(counts.sum()), Estimate(**batch[-1:].to_pylist()[0]), flagged)
