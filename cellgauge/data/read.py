"""Read a log from a file or a DataFrame."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cellgauge.data.log import Log
from cellgauge.data.logs.formats import BDF_NAMES
from cellgauge.data.options import OptionsSource, read_options
from cellgauge.errors import CellgaugeError

if TYPE_CHECKING:
    import pandas as pd

    from cellgauge.data.logs.log_reader import LogReader

LOG_EXTENSIONS = (
    *(".bdf", ".csv", ".tsv", ".txt", ".dat", ".log", ".mpt", ".gz", ".parquet", ".pq"),
    *(".xls", ".xlsx", ".xlsm", ".xlsb", ".ods", ".mat", ".nda", ".ndax"),
)


def log_name(path: str | os.PathLike[str]) -> str:
    """A file's name without its known extensions: ``B0005.bdf.parquet`` gives ``B0005``."""
    name = Path(Path(path).name)
    while name.suffix.lower() in LOG_EXTENSIONS and name.stem.strip("."):
        name = Path(name.stem)
    return name.name


def read_log(
    source: "str | os.PathLike[str] | pd.DataFrame | Log",
    *,
    require_voltage: bool = True,
    options: OptionsSource = None,
    **settings: Any,
) -> Log:
    """Read one cell's measurements. Faulty rows are kept, and named in a warning.

    Parameters
    ----------
    source
        A cycler's export, a logger's table or a Battery Data Format file, recognised by its content; a DataFrame with
        such columns or with the log's own (``current_a``); or a `Log`, which is returned as it is.
    require_voltage
        False accepts a load profile without a voltage column, and fills the voltage with NaN.
    options
        `ReadOptions`, or a TOML file of them.
    **settings
        Single options, such as ``units={"current": "mA"}`` or ``sign="discharge-positive"``.

    Raises
    ------
    CellgaugeError
        If the file is missing, damaged, empty or ambiguous, lacks a required column, or holds several cells.

    Warns
    -----
    CellgaugeWarning
        For each correction, each line that was left out, each reading that is missing or that physics makes
        doubtful, and each option that has no effect.
    """
    if isinstance(source, Log):
        return source
    chunks = list(stream_log(source, require_voltage=require_voltage, options=options, **settings))
    return join_logs(chunks, chunks[0].name)


def stream_log(
    source: "str | os.PathLike[str] | pd.DataFrame",
    *,
    require_voltage: bool = True,
    options: OptionsSource = None,
    **settings: Any,
) -> Iterator[Log]:
    """Read a file as `read_log` does, but as consecutive chunks, in memory that does not grow with its length."""
    yield from one_cell(open_log(source, require_voltage=require_voltage, options=read_options(options, **settings)))


def one_cell(reader: "LogReader") -> Iterator[Log]:
    """A reader's chunks, unless they are of several cells."""
    cell = None
    for chunk in reader.chunks():
        if cell not in (None, chunk.name):
            raise CellgaugeError(
                f"{reader.table.source} holds several cells, among them {cell} and {chunk.name}, in column "
                f"{reader.sources['cell'].label!r}. Choose one with --cell NAME."
            )
        cell = chunk.name
        yield chunk if cell == reader.name or reader.options.cell else replace(chunk, name=reader.name)


def open_log(
    source: "str | os.PathLike[str] | pd.DataFrame",
    *,
    require_voltage: bool = True,
    options: OptionsSource = None,
    name: str | None = None,
    carried: Mapping[str, int] | None = None,
) -> "LogReader":
    """Open a source that may hold many cells. Without an ID column its cell has `name`, or else the file's."""
    from cellgauge.data.logs.log_reader import LogReader  # Arrow is slow to import, and live use reads no files

    name = name or (log_name(source) if isinstance(source, str | os.PathLike) else "log")
    return LogReader(source, name, read_options(options), require_voltage, carried or {})


def logs_by_cell(chunks: Iterable[Log]) -> dict[str, Log]:
    """Gather a reader's chunks into one log per cell."""
    parts = defaultdict(list)
    for chunk in chunks:
        parts[chunk.name].append(chunk)
    return {name: join_logs(logs, name) for name, logs in parts.items()}


def join_logs(logs: Sequence[Log], name: str) -> Log:
    """Put logs end to end. A column that only some of them have is NaN in the others."""
    if len(logs) == 1:
        return replace(logs[0], name=name)
    present = [field for field in BDF_NAMES if any(getattr(log, field) is not None for log in logs)]
    columns = {
        field: np.concatenate([log.columns().get(field, np.broadcast_to(np.nan, len(log))) for log in logs])
        for field in present
    }
    return Log(**columns, name=name)
