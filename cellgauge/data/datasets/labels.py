"""Capacity labels: the file that lists them, and the cycles in between."""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.datasets.cycles import Capacities
from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.names import CHARGE_UNITS, COUNT_UNITS
from cellgauge.data.tables.opening import TableSource
from cellgauge.data.tables.small_table import Column, read_table
from cellgauge.data.tables.text import text_blocks
from cellgauge.errors import CellgaugeError, notice

LABEL_FILE = "capacity.csv"
_COLUMNS = {
    "cell": Column(("cell", "cell id", "cell name", "battery", "battery id"), text=True),
    "cycle": Column(("cycle", "cycle count", "cycle index", "cycle number"), COUNT_UNITS),
    "capacity_ah": Column(("capacity", "discharge capacity"), CHARGE_UNITS),
}
_CODE_PAGES = ("cp932", "gb18030", "cp950", "cp949", "cp1250", "cp1251", "cp1253", "cp1254")
"""What spreadsheets save CSV in, outside western Europe and America."""
HELD_CYCLES = 2
"""The first and last labels also stand for this many cycles beyond them."""


def read_labels(
    source: TableSource, options: ReadOptions | None = None, unnamed: str | None = None
) -> dict[str, Capacities]:
    """Read each cell's listed capacities. A row whose capacity is blank or NaN is no label.

    With `unnamed`, a table without a cell column is that one cell's.
    """
    table = read_table(source, _COLUMNS | {"cell": replace(_COLUMNS["cell"], required=unnamed is None)}, options)
    cells = table.texts.get("cell") or [unnamed or ""] * len(table.numbers["cycle"])
    readings, blanks = defaultdict(list), 0
    rows = zip(cells, table.numbers["cycle"], table.numbers["capacity_ah"], strict=True)
    for row, (cell, cycle, capacity_ah) in enumerate(rows):
        if math.isnan(capacity_ah):
            blanks += 1
        elif cell and math.isfinite(cycle) and 0 < capacity_ah < math.inf:
            readings[cell].append((cycle, capacity_ah))
        else:
            raise CellgaugeError(
                f"{table.place(row)}: a label needs a cell, a cycle and a positive capacity. Correct or remove it."
            )
    if blanks:
        notice(f"{table.source}: rows without a capacity were left out ({blanks}).")
    return {cell: Capacities.from_readings(*zip(*pairs, strict=True)) for cell, pairs in readings.items()}


def listed_labels(folder: Path, cells: Collection[str], options: ReadOptions) -> dict[str, Capacities]:
    """The labels that a dataset's capacity.csv, if it has one, gives for these cells."""
    beside = folder if folder.is_dir() else folder.parent
    path = next((path for path in sorted(beside.iterdir()) if path.name.lower() == LABEL_FILE), None)
    if path is None:
        return {}
    encoding = options.encoding or _encoding_by_names(path, cells)
    listed = read_labels(path, ReadOptions(encoding=encoding, decimal=options.decimal))
    labels = {name: capacities for name in cells if (capacities := _labels_of(name, listed, cells))}
    if not labels:
        raise CellgaugeError(f"{path} names none of the cells. Use these names in its cell column: {', '.join(cells)}.")
    if unlisted := [name for name in cells if name not in labels]:
        notice(f"{path} does not list {', '.join(unlisted)}, so their capacity is measured from full discharges.")
    return labels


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
