"""Each cell's capacity by cycle, from a capacity table, a log or a dataset folder."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from cellgauge.data.datasets.cycles import Capacities, cycle_numbers, find_phases
from cellgauge.data.datasets.folders import CellLog, read_cells
from cellgauge.data.datasets.labels import Labels, by_cycle, listed_labels, read_labels
from cellgauge.data.datasets.survey import survey
from cellgauge.data.log import Log
from cellgauge.data.logs.columns import NotALogError
from cellgauge.data.options import OptionsSource, ReadOptions, read_options
from cellgauge.data.read import log_name, read_log
from cellgauge.data.screening import SampleLimits, screen_log
from cellgauge.errors import CellgaugeError

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Log"


def read_capacities(source: Source, cell: str | None = None, options: OptionsSource = None) -> dict[str, Capacities]:
    """The capacities of every cell in the source, or of the named one. What has no current or voltage is a table."""
    reading = read_options(options)
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    if path and not path.exists():
        raise CellgaugeError(f"{path} does not exist. Give a capacity table, a log or a dataset folder.")
    try:
        if path:
            return _read_path(path, read_options(reading, cell=cell))
        log = read_log(source, options=reading)
    except NotALogError:
        assert not isinstance(source, Log)
        place, listed = str(path or "DataFrame"), read_labels(source, reading, log_name(path) if path else "cell")
        if not listed:
            raise CellgaugeError(f"{place} lists no capacity. Give it a row for each measured cycle.") from None
        return {name: listed[name] for name in _choose(listed, cell, place)}
    return {name: _measure(log, "The log", reading.cutoff_v) for name in _choose([log.name], cell, "The log")}


def _read_path(path: Path, options: ReadOptions) -> dict[str, Capacities]:
    logs = read_cells(path, options)
    listed = listed_labels(path, logs, options) if path.is_dir() else {}
    return {
        name: _listed(listed[name], read)
        if name in listed
        else _measure(read.log, read.place, options.cutoff_v or read.cutoff_v)
        for name, read in logs.items()
    }


def _listed(labels: Labels, read: CellLog) -> Capacities:
    if isinstance(labels, Capacities):
        return labels
    screened = screen_log(read.log, SampleLimits.from_logs([read.log], capacity_ah := labels.capacity_ah.max()))
    return by_cycle(labels, screened.log, cycle_numbers(screened, find_phases(screened, capacity_ah)), read.place)


def _choose(names: Collection[str], cell: str | None, place: str) -> list[str]:
    if cell is not None and cell not in names:
        raise CellgaugeError(f"{place} has no cell {cell}. Choose from: {', '.join(names)}.")
    return list(names) if cell is None else [cell]


def _measure(log: Log, place: str, cutoff_v: float | None) -> Capacities:
    capacities = survey(log, cutoff_v).capacities
    if len(capacities.cycle):
        return capacities
    raise CellgaugeError(
        f"{place} has no discharge from full to empty to measure capacity from. Check that positive current "
        "charges, or give a table of cell,cycle,capacity_ah."
    )
