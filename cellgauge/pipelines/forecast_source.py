"""Each cell's capacity by cycle, from a capacity table, a log or a dataset folder."""

import math
import os
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from cellgauge.data.columns import NotALogError
from cellgauge.data.cycles import Capacities, cycle_numbers, find_phases, measure_capacities
from cellgauge.data.dataset import _listed_labels, _longest_flow_ah
from cellgauge.data.folders import read_cells
from cellgauge.data.labels import _COLUMNS
from cellgauge.data.log import Log
from cellgauge.data.options import ReadOptions
from cellgauge.data.read import log_name, read_log
from cellgauge.data.screening import SampleLimits, screen_log
from cellgauge.data.tables import SmallTable, read_table
from cellgauge.errors import CellgaugeError, notice

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Log"
TABLE_COLUMNS = _COLUMNS | {"cell": replace(_COLUMNS["cell"], required=False)}


def read_capacities(source: Source, cell: str | None = None) -> dict[str, Capacities]:
    """The capacities of every cell in the source, or of the named one. What has no current or voltage is a table."""
    if isinstance(source, str | os.PathLike):
        return _read_path(Path(source), cell)
    try:
        log = read_log(source)
    except NotALogError:
        assert not isinstance(source, Log)
        return _by_cell(_frame_table(source), "DataFrame", "cell", cell)
    return {name: _measure(log, "The log") for name in _choose([log.name], cell, "The log")}


def _read_path(path: Path, cell: str | None) -> dict[str, Capacities]:
    if not path.exists():
        raise CellgaugeError(f"{path} does not exist. Give a capacity table, a log or a dataset folder.")
    options = ReadOptions(cell=cell)
    try:
        logs = read_cells(path, options)
    except NotALogError:
        return _by_cell(read_table(path, TABLE_COLUMNS), str(path), log_name(path), cell)
    listed = _listed_labels(path, logs, options) if path.is_dir() else {}
    return {name: listed.get(name) or _measure(read.log, read.place, read.cutoff_v) for name, read in logs.items()}


def _frame_table(frame: "pd.DataFrame") -> SmallTable:
    try:
        numbers = {name: frame[name].to_numpy(float, na_value=np.nan) for name in ("cycle", "capacity_ah")}
    except (KeyError, TypeError, ValueError) as error:
        raise CellgaugeError(
            "The DataFrame is neither a log nor a capacity table. Give it numbers in columns cycle and capacity_ah."
        ) from error
    texts = {"cell": frame["cell"].astype("string").fillna("").tolist()} if "cell" in frame else {}
    return SmallTable(numbers, texts, {}, lambda row: f"DataFrame, row {frame.index[row]}")


def _by_cell(table: SmallTable, place: str, unnamed: str, cell: str | None) -> dict[str, Capacities]:
    cycles, capacities_ah = table.numbers["cycle"], table.numbers["capacity_ah"]
    names = table.texts.get("cell", [unnamed] * len(cycles))
    rows = defaultdict(list)
    for row in np.flatnonzero(~np.isnan(capacities_ah)).tolist():
        if not (names[row] and math.isfinite(cycles[row]) and 0 < capacities_ah[row] < math.inf):
            raise CellgaugeError(
                f"{table.place(row)}: a reading needs its cell, a cycle and a positive capacity. Correct or remove it."
            )
        rows[names[row]].append((cycles[row], capacities_ah[row]))
    if not rows:
        raise CellgaugeError(f"{place} lists no capacity. Give it a row for each measured cycle.")
    if blanks := np.isnan(capacities_ah).sum():
        notice(f"{place}: rows without a capacity were left out ({blanks}).")
    return {name: Capacities.from_readings(*zip(*rows[name], strict=True)) for name in _choose(rows, cell, place)}


def _choose(names: Collection[str], cell: str | None, place: str) -> list[str]:
    if cell is not None and cell not in names:
        raise CellgaugeError(f"{place} has no cell {cell}. Choose from: {', '.join(names)}.")
    return list(names) if cell is None else [cell]


def _measure(log: Log, place: str, cutoff_v: float | None = None) -> Capacities:
    """Measure the full discharges. Thresholds scale with the log's own charge, as there may be no rated capacity."""
    currents_a = np.abs(log.current_a[np.isfinite(log.time_s + log.current_a + log.voltage_v)])
    if currents_a.any():
        one_hour_ah = float(np.quantile(currents_a[currents_a > 0], 0.9))
        screened = screen_log(log, SampleLimits.from_logs([log], one_hour_ah))
        if len(screened.log) and (rough_ah := _longest_flow_ah(screened)):
            phases = find_phases(screened, rough_ah)
            capacities = measure_capacities(screened, phases, cycle_numbers(screened, phases), cutoff_v)
            if len(capacities.cycle):
                return capacities
    raise CellgaugeError(
        f"{place} has no discharge from full to empty to measure capacity from. Check that positive current "
        "charges, or give a table of cell,cycle,capacity_ah."
    )
