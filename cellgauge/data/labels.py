"""Capacity labels: the file that lists them, and the cycles in between."""

import csv
import math
from collections import defaultdict
from pathlib import Path

import numpy as np

from cellgauge.data.cycles import Capacities
from cellgauge.data.log import Floats
from cellgauge.errors import CellgaugeError, notice

LABEL_FILE = "capacity.csv"
LABEL_COLUMNS = ("cell", "cycle", "capacity_ah")
HELD_CYCLES = 2
"""The first and last labels also stand for this many cycles beyond them."""


def read_labels(path: Path) -> dict[str, Capacities]:
    """Read each cell's listed capacities. A row whose capacity is blank or NaN is no label."""
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            lines = [[text.strip() for text in line] for line in csv.reader(file)]
    except (OSError, UnicodeError, csv.Error) as error:
        raise CellgaugeError(f"{path} cannot be read ({error}). Save it as CSV in UTF-8.") from error
    header = [name.casefold() for name in lines[0]] if lines else []
    if missing := [name for name in LABEL_COLUMNS if name not in header]:
        raise CellgaugeError(f"{path} has no column {' or '.join(missing)}. Start it with {','.join(LABEL_COLUMNS)}.")
    readings, blanks = defaultdict(list), 0
    for number, line in enumerate(lines[1:], start=2):
        if not any(line):
            continue
        row = dict(zip(header, line, strict=False))
        if row.get("capacity_ah", "").casefold() in ("", "nan"):
            blanks += 1
        else:
            readings[row.get("cell", "")].append(_parse_label(row, f"{path}, line {number}"))
    if blanks:
        notice(f"{path}: rows without a capacity were left out ({blanks}).")
    return {cell: Capacities.from_readings(*zip(*pairs, strict=True)) for cell, pairs in readings.items()}


def _parse_label(row: dict[str, str], place: str) -> tuple[float, float]:
    try:
        cycle, capacity_ah = float(row.get("cycle", "")), float(row["capacity_ah"])
    except ValueError:
        cycle = capacity_ah = math.nan
    if not (math.isfinite(cycle) and 0 < capacity_ah < math.inf):
        raise CellgaugeError(f"{place}: cycle must be a number and capacity_ah a positive one. Correct or remove it.")
    return cycle, capacity_ah


def interpolate_capacity(capacities: Capacities, cycle: Floats) -> Floats:
    """The capacity at each of the given cycles, or NaN well outside the labelled ones."""
    covered = (cycle >= capacities.cycle[0] - HELD_CYCLES) & (cycle <= capacities.cycle[-1] + HELD_CYCLES)
    return np.where(covered, np.interp(cycle, capacities.cycle, capacities.capacity_ah), np.nan)
