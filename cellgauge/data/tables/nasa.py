"""NASA's ageing set, in which each charge and discharge is a record with a clock of its own."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from cellgauge.data.tables.delimited import DelimitedTable
from cellgauge.data.tables.names import name_key
from cellgauge.data.tables.table import MemoryTable
from cellgauge.data.tables.text import text_blocks
from cellgauge.errors import CellgaugeError, notice

NASA_INDEX = "metadata.csv"
_INDEX_COLUMNS = ("type", "starttime", "batteryid", "filename", "ambienttemperature")
_SIGNALS = ("Time", "Current_measured", "Voltage_measured", "Temperature_measured")
_HEADER = (
    "Test Time / s",
    "Current / A",
    "Voltage / V",
    "Surface Temperature / degC",
    "Ambient Temperature / degC",
    "Cycle Count / 1",
    "Unix Time / s",
    "Cell ID",
)


class Operation(NamedTuple):
    """A charge or a discharge, with the columns of `_SIGNALS`."""

    cell: str
    start_s: float
    kind: str
    ambient_c: float
    signals: list[Any]


def is_nasa_index(header: tuple[str, ...]) -> bool:
    """Whether a table is the list of operations in the layout with one CSV file for each."""
    return set(_INDEX_COLUMNS) <= set(map(name_key, header))


def nasa_mat_table(path: Path, cells: Mapping[str, Any]) -> MemoryTable:
    """The operations of a MATLAB file, end to end."""
    operations = [
        Operation(
            cell,
            _start_s(record["time"]),
            record["type"],
            record["ambient_temperature"],
            [np.atleast_1d(record["data"][name]).real for name in _SIGNALS],
        )
        for cell, records in cells.items()
        for record in ([records] if isinstance(records, dict) else records)
        if record["type"] != "impedance"
    ]
    return _joined(path, operations)


def nasa_csv_table(path: Path, index: DelimitedTable) -> MemoryTable:
    """The operations that an index lists, from the files in `data` beside it."""
    *texts, ambient = (list(map(name_key, index.header)).index(name) for name in _INDEX_COLUMNS)
    operations, absent = [], []
    for batch in index.batches([ambient], texts):
        for row, (kind, start, cell, name) in enumerate(zip(*(batch.texts[n].to_pylist() for n in texts), strict=True)):
            file = path.parent / "data" / PureWindowsPath(name).name  # only the name: the index steers no path
            if (kind := kind.strip().lower()) == "impedance":
                continue
            if not file.is_file():
                absent.append(file)
                continue
            try:
                start_s = _start_s(map(float, re.split(r"[\s,]+", start.strip("[] "))))
            except (ValueError, OverflowError) as error:
                remedy = "Write it as [year month day hour minute second]."
                raise CellgaugeError(f"{batch.place(row)}: {start!r} is not a start time. {remedy}") from error
            operations.append(Operation(cell, start_s, kind, batch.numbers[ambient][row], _read_signals(file)))
    if absent:
        notice(f"{path} lists {len(absent)} files that are not there, such as {absent[0]}. They were left out.")
    return _joined(path, operations)


def _read_signals(path: Path) -> list[Any]:
    table = DelimitedTable(str(path), lambda: text_blocks(path), lambda names: _SIGNALS[1] in names, None)
    if missing := [name for name in _SIGNALS if name not in table.header]:
        raise CellgaugeError(f"{path} has no column {missing[0]}. Download the set again.")
    columns = [table.header.index(name) for name in _SIGNALS]
    batches = list(table.batches(columns))
    return [np.concatenate([np.empty(0), *(batch.numbers[column] for batch in batches)]) for column in columns]


def _start_s(date_vector: Iterable[float]) -> float:
    year, month, day, hour, minute, second = map(float, date_vector)
    return datetime(int(year), int(month), int(day), tzinfo=UTC).timestamp() + 3600 * hour + 60 * minute + second


def _joined(path: Path, operations: list[Operation]) -> MemoryTable:
    """One table in order of time. A cycle ends with each discharge."""
    if not operations:
        raise CellgaugeError(f"{path} holds no charge or discharge. Download the set again, with its data folder.")
    origins: dict[str, float] = {}
    discharges: Counter[str] = Counter()
    parts = []
    for cell, start_s, kind, ambient_c, (time_s, *readings) in sorted(operations, key=lambda entry: entry[:2]):
        elapsed_s = np.round(start_s - origins.setdefault(cell, start_s) + time_s, 6)
        ambient, cycle = (np.full(len(time_s), float(value)) for value in (ambient_c, discharges[cell] + 1))
        parts.append([elapsed_s, *readings, ambient, cycle, start_s + time_s, np.full(len(time_s), cell, object)])
        discharges[cell] += kind == "discharge"
        if len(set(map(len, parts[-1]))) > 1:
            raise CellgaugeError(f"{path}: a {kind} of {cell} has columns of unequal length. Download the set again.")
    return MemoryTable(str(path), _HEADER, [np.concatenate(column) for column in zip(*parts, strict=True)], "NASA set")
