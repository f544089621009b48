"""A folder of ageing cells, with the SOH and SOC that models are trained and scored against."""

import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.datasets.cycles import (
    Capacities,
    Phase,
    cycle_numbers,
    find_phases,
    measure_capacities,
    reference_soc,
)
from cellgauge.data.datasets.folders import CellLog, read_cells
from cellgauge.data.datasets.labels import LABEL_FILE, interpolate_capacity, listed_labels
from cellgauge.data.datasets.survey import longest_flow_ah
from cellgauge.data.log import Log
from cellgauge.data.options import OptionsSource, read_options
from cellgauge.data.screening import SampleLimits, Screened, screen_log
from cellgauge.errors import CellgaugeError


@dataclass(frozen=True, eq=False)
class LabelledCell:
    """One cell's life.

    Attributes
    ----------
    log, screened
        All rows, and the accepted ones.
    sha256
        The hash of the cell's files, end to end in name order, or of its rows if it shares a file with other cells.
    cycle, soh, soc
        One value per accepted sample. SOH and SOC are NaN where they cannot be known.
    phases
        Charges, discharges and rests, in rows of the accepted samples.
    capacities
        The labels that were listed or measured. `soh` is interpolated between them.
    """

    name: str
    log: Log
    screened: Screened
    sha256: str
    cycle: Floats
    soh: Floats
    soc: Floats
    phases: list[Phase]
    capacities: Capacities


@dataclass(frozen=True, eq=False)
class Dataset:
    """Labelled cells of one type, sorted by name, and the limits that their samples were screened with."""

    cells: dict[str, LabelledCell]
    limits: SampleLimits
    rated_capacity_ah: float


def read_dataset(
    folder: str | os.PathLike[str],
    rated_capacity_ah: float,
    *,
    limits: SampleLimits | None = None,
    gap_s: float | None = None,
    options: OptionsSource = None,
    **settings: Any,
) -> Dataset:
    """Read a folder with one log, or one sub-folder of logs, per cell, or a table of cells with an ID column.

    Parameters
    ----------
    folder
        If it holds a ``capacity.csv``, that gives the labels. Other cells' capacity is measured from full discharges.
    rated_capacity_ah
        The capacity at which SOH is 1.
    limits
        What counts as a believable sample. By default they are set from the logs.
    gap_s
        The longest step that is integrated, in place of the one in the limits.
    options, **settings
        How to read the files, as for `read_log`.
    """
    folder = Path(folder)
    if not 0 < rated_capacity_ah < math.inf:
        raise CellgaugeError(f"The rated capacity is {rated_capacity_ah:g}. Give a positive number of Ah, such as 2.5.")
    if gap_s is not None and not gap_s > 0:
        raise CellgaugeError(f"The gap limit is {gap_s:g}. Give a positive number of seconds.")
    reading = read_options(options, **settings)
    sources = read_cells(folder, reading)
    labels = listed_labels(folder, sources, reading)
    logs = {name: source.log for name, source in sources.items()}
    if limits is None:
        limits = SampleLimits.from_logs(list(logs.values()), rated_capacity_ah, gap_s)
    elif gap_s is not None:
        limits = replace(limits, gap_s=gap_s)
    screened = {name: screen_log(log, limits) for name, log in logs.items()}
    # Phases are found with thresholds that scale with the rated capacity, so a gross error must be caught first.
    _check_rated(folder, rated_capacity_ah, max(map(longest_flow_ah, screened.values())), tolerance=30)
    cells = {
        name: _label_cell(source, screened[name], labels.get(name), rated_capacity_ah, reading.cutoff_v)
        for name, source in sources.items()
    }
    _check_labels(folder, cells, labels, rated_capacity_ah)
    return Dataset(cells, limits, rated_capacity_ah)


def _label_cell(
    source: CellLog, screened: Screened, listed: Capacities | None, rated_capacity_ah: float, cutoff_v: float | None
) -> LabelledCell:
    log, place = source.log, source.place
    if len(screened.log) == 0:
        raise CellgaugeError(
            f"{place} has no believable sample. Check that it is one cell's log, in volts and amperes."
        )
    phases = find_phases(screened, rated_capacity_ah)
    cycle = cycle_numbers(screened, phases)
    capacities = listed or measure_capacities(screened, phases, cycle, cutoff_v or source.cutoff_v)
    if len(capacities.cycle) == 0:
        raise CellgaugeError(
            f"{place} has no discharge from full to empty to measure capacity from. Check that positive current "
            f"charges, or list the cell's capacities in {LABEL_FILE} (cell,cycle,capacity_ah)."
        )
    capacity_ah = interpolate_capacity(capacities, cycle)
    if np.isnan(capacity_ah).all():
        raise CellgaugeError(
            f"{place} has cycles {cycle.min():g} to {cycle.max():g}, but {LABEL_FILE} labels cycles "
            f"{capacities.cycle[0]:g} to {capacities.cycle[-1]:g}. Number them alike."
        )
    soc = reference_soc(screened, capacity_ah, phases)
    return LabelledCell(
        log.name, log, screened, source.sha256, cycle, capacity_ah / rated_capacity_ah, soc, phases, capacities
    )


def _check_rated(folder: Path, rated_capacity_ah: float, seen_ah: float, tolerance: float) -> None:
    if seen_ah == 0 or 1 / tolerance <= rated_capacity_ah / seen_ah <= tolerance:
        return
    if 200 <= rated_capacity_ah / seen_ah <= 5000:
        remedy = f"It looks like mAh: give it in Ah, as {rated_capacity_ah / 1000:g}."
    else:
        remedy = "Give one cell's rated capacity in Ah, and check that the logs are in amperes and seconds."
    raise CellgaugeError(
        f"The rated capacity is {rated_capacity_ah:g} Ah, but the cells in {folder} hold about {seen_ah:.3g} Ah. "
        + remedy
    )


def _check_labels(
    folder: Path, cells: dict[str, LabelledCell], labels: dict[str, Capacities], rated_capacity_ah: float
) -> None:
    for name, capacities in labels.items():
        if (largest_ah := capacities.capacity_ah.max()) > 100 * rated_capacity_ah:
            raise CellgaugeError(
                f"{folder / LABEL_FILE} gives {name} a capacity of {largest_ah:g} Ah, against a rated "
                f"{rated_capacity_ah:g} Ah. It looks like mAh: divide capacity_ah by 1000."
            )
    largest_ah = max(cell.capacities.capacity_ah.max() for cell in cells.values())
    _check_rated(folder, rated_capacity_ah, largest_ah, tolerance=2.5)
