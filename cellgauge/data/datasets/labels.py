"""Capacity labels: the file that lists them, and the cycles in between."""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cellgauge._types import Floats
from cellgauge.data.datasets.cycles import Capacities
from cellgauge.data.log import Log
from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.dates import parse_dates, possible_orders
from cellgauge.data.tables.names import CHARGE_UNITS, COUNT_UNITS
from cellgauge.data.tables.opening import TableSource
from cellgauge.data.tables.small_table import Column, SmallTable, read_table
from cellgauge.data.tables.text import text_blocks
from cellgauge.errors import CellgaugeError, notice

LABEL_FILE = "capacity.csv"
_COLUMNS = {
    "cell": Column(("cell", "cell id", "cell name", "battery", "battery id"), text=True),
    "cycle": Column(("cycle", "cycle count", "cycle index", "cycle number"), COUNT_UNITS),
    "capacity_ah": Column(("capacity", "discharge capacity"), CHARGE_UNITS),
}
_DATE = Column(("date", "date time", "datetime", "test date", "timestamp", "time"), text=True, required=False)
_CODE_PAGES = ("cp932", "gb18030", "cp950", "cp949", "cp1250", "cp1251", "cp1253", "cp1254")
"""What spreadsheets save CSV in, outside western Europe and America."""
HELD_CYCLES = 2
"""The first and last labels also stand for this many cycles beyond them."""
HELD_S = 7 * 86400.0
"""A label that is dated this far outside a log still stands for its end."""


class DatedCapacities(NamedTuple):
    """A cell's capacity at some moments, in rising order of Unix time."""

    unix_time_s: Floats
    capacity_ah: Floats


class SoleCapacity(NamedTuple):
    """The capacity of a cell that was tested once."""

    capacity_ah: Floats


Labels = Capacities | DatedCapacities | SoleCapacity
_WHEN = "does not say when each capacity was measured. Add a column 'cycle' or 'date'."


def read_labels(
    source: TableSource, options: ReadOptions | None = None, unnamed: str | None = None
) -> dict[str, Capacities]:
    """Read each cell's listed capacities by cycle. A row whose capacity is blank, NaN or 0 is no label.

    With `unnamed`, a table without a cell column is that one cell's.
    """
    table = read_table(source, _COLUMNS | {"cell": replace(_COLUMNS["cell"], required=unnamed is None)}, options)
    return _by_cell(table, table.numbers["cycle"], "a cell, a cycle", unnamed)


def _by_cell(table: SmallTable, places: Floats, wanted: str, unnamed: str | None = None) -> dict[str, Capacities]:
    cells = table.texts.get("cell") or [unnamed or ""] * len(places)
    readings, blanks = defaultdict(list), 0
    for row, (cell, place, capacity_ah) in enumerate(zip(cells, places, table.numbers["capacity_ah"], strict=True)):
        if math.isnan(capacity_ah) or capacity_ah == 0:
            blanks += 1
        elif cell and math.isfinite(place) and 0 < capacity_ah < math.inf:
            readings[cell].append((place, capacity_ah))
        else:
            raise CellgaugeError(
                f"{table.place(row)}: a label needs {wanted} and a positive capacity. Correct or remove it."
            )
    if blanks:
        notice(f"{table.source}: rows without a capacity were left out ({blanks}).")
    return {cell: Capacities.from_readings(*zip(*pairs, strict=True)) for cell, pairs in readings.items()}


def listed_labels(folder: Path, cells: Collection[str], options: ReadOptions) -> dict[str, Labels]:
    """The labels that a dataset's capacity.csv, if it has one, gives for these cells. Cycles go before dates."""
    beside = folder if folder.is_dir() else folder.parent
    path = next((path for path in sorted(beside.iterdir()) if path.name.lower() == LABEL_FILE), None)
    if path is None:
        return {}
    reading = ReadOptions(encoding=options.encoding or _encoding_by_names(path, cells), decimal=options.decimal)
    table = read_table(path, _COLUMNS | {"cycle": replace(_COLUMNS["cycle"], required=False), "date": _DATE}, reading)
    kind: Callable[[Floats, Floats], Labels]
    if "cycle" in table.numbers:
        kind, listed = Capacities, _by_cell(table, table.numbers["cycle"], "a cell, a cycle")
    elif "date" in table.texts:
        kind, listed = DatedCapacities, _by_cell(table, _unix_time_s(table, options), "a cell, a date")
    else:
        kind, listed = _sole, _by_cell(table, np.arange(len(table.texts["cell"]), dtype=float), "a cell")
        if any(len(capacities.cycle) > 1 for capacities in listed.values()):
            raise CellgaugeError(f"{path} {_WHEN}")
    labels = {name: kind(*capacities) for name in cells if (capacities := _labels_of(name, listed, cells))}
    if not labels:
        raise CellgaugeError(f"{path} names none of the cells. Use these names in its cell column: {', '.join(cells)}.")
    if unlisted := [name for name in cells if name not in labels]:
        notice(f"{path} does not list {', '.join(unlisted)}, so their capacity is measured from full discharges.")
    return labels


def _sole(rows: Floats, capacity_ah: Floats) -> SoleCapacity:
    return SoleCapacity(capacity_ah)


def _unix_time_s(table: SmallTable, options: ReadOptions) -> Floats:
    """The dates, in the logs' time zone. A day without a time stands for its noon."""
    dates = table.texts["date"]
    texts = pa.array([(date if ":" in date else f"{date} 12:00:00") if date else None for date in dates], pa.string())
    orders = [options.date_order] if options.date_order else possible_orders(max(dates), [texts])[0]
    if len(orders) > 1:
        raise CellgaugeError(
            f"{table.source}: {max(dates)!r} may have the day or the month first. Give --date-order dmy or mdy, or "
            "write the dates like 2024-01-31."
        )
    return parse_dates(texts, orders[0], options.timezone, table.place)[:, 0]


def by_cycle(labels: Labels, log: Log, cycle: Floats, place: str) -> Capacities:
    """The labels of a log whose samples are in these cycles.

    A date falls to the cycle that was under way. One before or after the log gives that end its interpolated capacity.
    """
    if isinstance(labels, Capacities):
        return labels
    if isinstance(labels, SoleCapacity):
        if np.ptp(cycle) > HELD_CYCLES:
            raise CellgaugeError(f"{place} has cycles {cycle.min():g} to {cycle.max():g}, and {LABEL_FILE} {_WHEN}")
        return Capacities(cycle[:1], labels.capacity_ah.mean(keepdims=True))
    if log.unix_time_s is None or not (known := np.isfinite(log.unix_time_s)).any():
        raise CellgaugeError(f"{LABEL_FILE} lists dates, but {place} has none. Export its dates, or label it by cycle.")
    order = np.argsort(log.unix_time_s[known], kind="stable")
    time_s, cycle = log.unix_time_s[known][order], cycle[known][order]
    if labels.unix_time_s[0] > time_s[-1] + HELD_S or labels.unix_time_s[-1] < time_s[0] - HELD_S:
        raise CellgaugeError(
            f"{place} runs from {_span(time_s)}, but {LABEL_FILE} labels it from {_span(labels.unix_time_s)}. "
            "Check the dates and --date-order."
        )
    moments_s = np.unique(np.clip(labels.unix_time_s, time_s[0], time_s[-1]))
    rows = np.searchsorted(time_s, moments_s, side="right") - 1
    return Capacities.from_readings(cycle[rows].tolist(), np.interp(moments_s, *labels).tolist())


def _span(unix_time_s: Floats) -> str:
    return " to ".join(str(np.datetime64(int(moment_s), "s").astype("M8[D]")) for moment_s in unix_time_s[[0, -1]])


def _encoding_by_names(path: Path, cells: Collection[str]) -> str | None:
    """The code page in which the file spells most of the cells' names, if that is more than it does as it is read."""
    names = [unicodedata.normalize("NFC", name) for name in cells if not name.isascii()]

    def spelled(encoding: str | None) -> int:
        try:
            text = next(text_blocks(path, encoding), b"").decode()
        except CellgaugeError:
            return 0
        return sum(name in text for name in names)

    return max((None, *_CODE_PAGES), key=spelled) if names else None


def _labels_of(name: str, listed: dict[str, Capacities], cells: Collection[str]) -> Capacities | None:
    """A cell's labels, also where they spell it in another case, or a spreadsheet has dropped its leading zeros."""

    def loose(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold().lstrip("0")

    alike = [
        found for cell, found in listed.items() if cell == name or (cell not in cells and loose(cell) == loose(name))
    ]
    return Capacities.from_readings(*np.concatenate(alike, axis=1)) if alike else None


def interpolate_capacity(capacities: Capacities, cycle: Floats) -> Floats:
    """The capacity at each of the given cycles, or NaN well outside the labelled ones."""
    covered = (cycle >= capacities.cycle[0] - HELD_CYCLES) & (cycle <= capacities.cycle[-1] + HELD_CYCLES)
    return np.where(covered, np.interp(cycle, capacities.cycle, capacities.capacity_ah), np.nan)
