"""One table for a whole fleet: a row per cell, with the weakest first and those that failed last."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from cellgauge.data.screening import FLAG_NAMES
from cellgauge.pipelines.estimate import LogSummary
from cellgauge.pipelines.files.outputs import whole_file
from cellgauge.serving.gauge.estimate import COLUMNS, Estimate, columns_of

_TYPES = {float: pa.float64(), int: pa.int64(), str: pa.string(), bool: pa.bool_()}
_COLUMNS = {
    "cell": str,
    **{name: COLUMNS[name] for name in Estimate._fields},
    "resistance_ratio": float,
    "rows": int,
    **{f"{flag}_rows": int for flag in FLAG_NAMES},
    **dict.fromkeys(("source", "result", "bundle_id", "error"), str),
    "soh_measured": bool,
}


def weakest_first(summaries: Sequence[LogSummary]) -> list[LogSummary]:
    """By SOH, then by name."""
    return sorted(summaries, key=lambda summary: (summary.last.soh if summary.last else math.inf, summary.name))


def write_summary(summaries: Sequence[LogSummary], bundle_id: str, path: Path) -> None:
    """Write the table whole or not at all, as Parquet or CSV according to the path."""
    rows = [_row(summary, bundle_id) for summary in weakest_first(summaries)]
    with whole_file(path, "--summary") as partial:
        if path.suffix.lower() == ".parquet":
            from pyarrow.parquet import write_table

            schema = pa.schema({name: _TYPES[kind] for name, kind in _COLUMNS.items()})
            write_table(pa.Table.from_pylist(rows, schema), partial)
            return
        with partial.open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, list(_COLUMNS), quoting=csv.QUOTE_NONNUMERIC)
            writer.writeheader()
            writer.writerows({name: _inert(value) for name, value in row.items()} for row in rows)


def _row(summary: LogSummary, bundle_id: str) -> dict[str, Any]:
    row: dict[str, Any] = {"cell": summary.name, "source": summary.source, "error": summary.error}
    if summary.last:
        row |= columns_of(summary.last) | {f"{flag}_rows": count for flag, count in summary.flagged.items()}
        row |= {"resistance_ratio": summary.resistance_ratio, "rows": summary.rows}
        row |= {"result": summary.result, "bundle_id": bundle_id}
    return {name: _storable(value) for name, value in row.items()}


def _storable(value: object) -> object:
    if isinstance(value, str):  # a file's name need not be valid Unicode
        return value.encode(errors="backslashreplace").decode()
    return None if isinstance(value, float) and math.isnan(value) else value


def _inert(value: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
