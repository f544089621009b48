"""Read a log from a file or a DataFrame."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cellgauge.data.columns import BDF_NAMES, match_columns
from cellgauge.data.log import Log
from cellgauge.errors import CellgaugeError

if TYPE_CHECKING:
    import pandas as pd

LOG_EXTENSIONS = (".bdf", ".csv", ".parquet")


def log_name(path: str | os.PathLike[str]) -> str:
    """A file's name without its known extensions: ``B0005.bdf.parquet`` gives ``B0005``."""
    name = Path(Path(path).name)
    while name.suffix.lower() in LOG_EXTENSIONS:
        name = Path(name.stem)
    return name.name


def read_log(source: "str | os.PathLike[str] | pd.DataFrame | Log", *, require_voltage: bool = True) -> Log:
    """Read one cell's measurements. Every row is kept, faulty or not.

    Parameters
    ----------
    source
        A Battery Data Format file (CSV or Parquet), a DataFrame, or a `Log`, which is returned as it is. Columns go by
        their BDF label (``Current / A``), their BDF name (``current_ampere``) or the log's field (``current_a``).
    require_voltage
        False accepts a load profile without a voltage column, and fills the voltage with NaN.

    Raises
    ------
    CellgaugeError
        If the file is missing, damaged or empty, or lacks a required column.
    """
    if isinstance(source, Log):
        return source
    if isinstance(source, str | os.PathLike):
        return join_logs(list(stream_log(source, require_voltage=require_voltage)), log_name(source))
    return _from_frame(source, require_voltage)


def stream_log(path: str | os.PathLike[str], *, require_voltage: bool = True) -> Iterator[Log]:
    """Read a file as `read_log` does, but as consecutive chunks, in memory that does not grow with its length."""
    from pyarrow import ArrowException  # Arrow is slow to import, and live use reads no files

    from cellgauge.data.tables import open_table

    path = Path(path)
    rows = 0
    try:
        if path.is_dir():
            raise CellgaugeError(f"{path} is a folder. Give the path of a log file.")
        if path.stat().st_size == 0:
            raise _empty(str(path))
        table = open_table(path)
        matched = match_columns(table.header, str(path), require_voltage=require_voltage)
        for batch in table.batches(list(matched.values())):
            if chunk := _assemble({field: batch[column] for field, column in matched.items()}, log_name(path)):
                rows += len(chunk)
                yield chunk
    except FileNotFoundError as error:
        raise CellgaugeError(f"{path} does not exist. Check the path.") from error
    except (OSError, UnicodeError, ArrowException) as error:
        reason = "".join(filter(str.isprintable, str(error)))[:200]
        raise CellgaugeError(f"{path} cannot be read ({reason}). Give an intact BDF file, CSV or Parquet.") from error
    if rows == 0:
        raise _empty(str(path))


def join_logs(logs: Sequence[Log], name: str) -> Log:
    """Put logs end to end. A column that only some of them have is NaN in the others."""
    present = [field for field in BDF_NAMES if any(getattr(log, field) is not None for log in logs)]
    columns = {
        field: np.concatenate([log.columns().get(field, np.broadcast_to(np.nan, len(log))) for log in logs])
        for field in present
    }
    return Log(**columns, name=name)


def _from_frame(frame: "pd.DataFrame", require_voltage: bool) -> Log:
    if not hasattr(frame, "columns"):
        raise CellgaugeError(f"A log is a path, a DataFrame or a Log, not a {type(frame).__name__}.")
    frame = frame.rename(columns=str)
    matched = match_columns(list(frame.columns), "DataFrame", require_voltage=require_voltage)
    if len(frame) == 0:
        raise _empty("DataFrame")
    return _assemble({field: frame[column].to_numpy() for field, column in matched.items()}, "log")


def _assemble(columns: dict[str, Any], name: str) -> Log:
    if "voltage_v" not in columns:
        columns["voltage_v"] = np.full(len(columns["time_s"]), np.nan)
    return Log(**columns, name=name)


def _empty(source: str) -> CellgaugeError:
    return CellgaugeError(f"{source} is empty: it holds no measurements. Give a log with at least one row.")
