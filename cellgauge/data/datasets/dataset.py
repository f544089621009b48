"""A folder of ageing cells, with the SOH and SOC that models are trained and scored against."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.datasets.charges import soc_of_charges
from cellgauge.data.datasets.cycles import (
    Capacities,
    Phase,
    cycle_numbers,
    find_phases,
    measure_capacities,
    reference_soc,
)
from cellgauge.data.datasets.folders import CellLog, read_cells
from cellgauge.data.datasets.labels import LABEL_FILE, Labels, by_cycle, interpolate_capacity, listed_labels
from cellgauge.data.datasets.omissions import HIGHEST_LABEL, name_cycles, overlong_rows, stray_labels, unknown_cycles
from cellgauge.data.datasets.peers import judged_by_peers
from cellgauge.data.datasets.survey import longest_flow_ah
from cellgauge.data.log import Log
from cellgauge.data.options import OptionsSource, read_options
from cellgauge.data.screening import SampleLimits, Screened, screen_log
from cellgauge.errors import CellgaugeError, notice

_Made = TypeVar("_Made")
MOST_NOTICES = 10
INCIDENTAL_DISCHARGE = 0.05
"""A log that gives back less than this share of its charge, as to warm the battery, is one of charges."""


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
    omissions
        What of this cell was left out, and why.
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
    omissions: tuple[str, ...] = ()

    @cached_property
    def has_discharges(self) -> bool:
        """False for a log of charges alone."""
        return _has_discharges(self.phases)

    @property
    def scored_kind(self) -> str:
        """The phases by which a life is followed: its discharges, or else its charges."""
        return "discharge" if self.has_discharges else "charge"


@dataclass(frozen=True, eq=False)
class Dataset:
    """Labelled cells of one type, sorted by name, and the limits that their samples were screened with.

    `omissions` names each file, cell or stretch that was left out, with the cause.
    """

    cells: dict[str, LabelledCell]
    limits: SampleLimits
    rated_capacity_ah: float
    omissions: tuple[str, ...] = ()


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

    A file or cell that cannot be used is left out with a warning. If half of them are so, the cause is an error.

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
    unusable: list[CellgaugeError] = []
    sources = read_cells(folder, reading, unusable)
    labels = listed_labels(folder, sources, reading)

    def limits_of(names: Iterable[str]) -> SampleLimits:
        if limits is None:
            return SampleLimits.from_logs([sources[name].log for name in names], rated_capacity_ah, gap_s)
        return limits if gap_s is None else replace(limits, gap_s=gap_s)

    def screen(name: str) -> Screened:
        return _screen_cell(sources[name], found, rated_capacity_ah)

    def label(name: str) -> LabelledCell:
        listed = labels.get(name)
        return _label_cell(sources[name], screened[name], phases[name], listed, rated_capacity_ah, reading.cutoff_v)

    found = limits_of(sources)
    screened = _usable(screen, sources, unusable)
    if len(screened) < len(sources):  # a cell in other units has spoilt the limits
        found = limits_of(screened)
        screened = _usable(screen, screened, unusable)
    phases = judged_by_peers({name: find_phases(own, rated_capacity_ah) for name, own in screened.items()}, screened)
    cells = _usable(label, screened, unusable)
    _check_rated(str(folder), rated_capacity_ah, max(cell.capacities.capacity_ah.max() for cell in cells.values()), 2.5)
    omissions = [f"Left out: {error}" for error in unusable]
    omissions += [f"{name}: {omission}." for name, cell in cells.items() for omission in cell.omissions]
    for omission in omissions[:MOST_NOTICES]:
        notice(omission)
    if len(omissions) > MOST_NOTICES:
        notice(f"{len(omissions) - MOST_NOTICES} more parts of {folder} were left out. The report of train names all.")
    return Dataset(cells, found, rated_capacity_ah, tuple(omissions))


def _usable(make: Callable[[str], _Made], names: Iterable[str], unusable: list[CellgaugeError]) -> dict[str, _Made]:
    """What can be made of each cell. A fault that half of the cells share is the dataset's, and is raised."""
    made, errors = {}, []
    for name in names:
        try:
            made[name] = make(name)
        except CellgaugeError as error:
            errors.append(error)
    if len(errors) >= len(made):
        raise errors[0]
    unusable += errors
    return made


def _screen_cell(source: CellLog, limits: SampleLimits, rated_capacity_ah: float) -> Screened:
    screened = screen_log(source.log, limits)
    if len(screened.log) == 0:
        raise CellgaugeError(
            f"{source.place} has no believable sample. Check that it is one cell's log, in volts and amperes."
        )
    # Phases are found with thresholds that scale with the rated capacity, so a gross error must be caught first.
    _check_rated(source.place, rated_capacity_ah, longest_flow_ah(screened), tolerance=30)
    return screened


def _label_cell(
    source: CellLog,
    screened: Screened,
    phases: list[Phase],
    listed: Labels | None,
    rated_capacity_ah: float,
    cutoff_v: float | None,
) -> LabelledCell:
    log, place, omissions = source.log, source.place, []
    cycle = cycle_numbers(screened, phases)
    if listed is None:
        capacities = measure_capacities(screened, phases, cycle, cutoff_v or source.cutoff_v)
    else:
        capacities = by_cycle(listed, screened.log, cycle, place)
    _check_labels(place, capacities, rated_capacity_ah, phases)
    if (stray := stray_labels(capacities, rated_capacity_ah)).any():
        omissions.append(
            f"the capacity of {name_cycles(capacities.cycle[stray])} is far from the others, and is not used"
        )
        capacities = Capacities(capacities.cycle[~stray], capacities.capacity_ah[~stray])
    capacity_ah = interpolate_capacity(capacities, cycle)
    if np.isnan(capacity_ah).all():
        raise CellgaugeError(
            f"{place} has cycles {cycle.min():g} to {cycle.max():g}, but {LABEL_FILE} labels cycles "
            f"{capacities.cycle[0]:g} to {capacities.cycle[-1]:g}. Number them alike."
        )
    if (overlong := overlong_rows(phases, capacity_ah)).any():
        omissions.append(f"more charge flows than the cell holds in {name_cycles(cycle[overlong])}, so it is not used")
        capacity_ah[overlong] = np.nan
        if not any(phase.kind != "rest" and np.isfinite(capacity_ah[phase.start]) for phase in phases):
            raise CellgaugeError(
                f"{place} moves more charge than its capacity of {capacities.capacity_ah.max():.3g} Ah in every "
                f"labelled cycle. Check its rows in {LABEL_FILE}, and the unit of its current."
            )
    soc = (reference_soc if _has_discharges(phases) else soc_of_charges)(screened, capacity_ah, phases)
    soh = capacity_ah / rated_capacity_ah
    omissions += unknown_cycles(cycle, soh, soc)
    return LabelledCell(log.name, log, screened, source.sha256, cycle, soh, soc, phases, capacities, tuple(omissions))


def _has_discharges(phases: Sequence[Phase]) -> bool:
    charged_ah, drawn_ah = (
        sum(abs(phase.charge_ah) for phase in phases if phase.kind == kind) for kind in ("charge", "discharge")
    )
    return drawn_ah > INCIDENTAL_DISCHARGE * charged_ah


def _check_rated(place: str, rated_capacity_ah: float, seen_ah: float, tolerance: float) -> None:
    if seen_ah == 0 or 1 / tolerance <= rated_capacity_ah / seen_ah <= tolerance:
        return
    if 200 <= rated_capacity_ah / seen_ah <= 5000:
        remedy = f"It looks like mAh: give it in Ah, as {rated_capacity_ah / 1000:g}."
    else:
        remedy = "Give one cell's rated capacity in Ah, and check that the logs are in amperes and seconds."
    raise CellgaugeError(
        f"The rated capacity is {rated_capacity_ah:g} Ah, but the cells of {place} hold about {seen_ah:.3g} Ah. "
        + remedy
    )


def _check_labels(place: str, capacities: Capacities, rated_capacity_ah: float, phases: Sequence[Phase]) -> None:
    if all(phase.kind == "rest" for phase in phases):
        raise CellgaugeError(f"{place} has no charge or discharge. Check its column of current, and that one's unit.")
    if len(capacities.cycle) == 0:
        lack = (
            "no discharge from full to empty" if _has_discharges(phases) else "only charges, and no discharge from full"
        )
        raise CellgaugeError(
            f"{place} has {lack} to measure capacity from. Check that positive current charges, or list the cell's "
            f"capacities in {LABEL_FILE} (cell,cycle,capacity_ah or cell,date,capacity_ah)."
        )
    if (usual_ah := float(np.median(capacities.capacity_ah))) > 100 * rated_capacity_ah:
        raise CellgaugeError(
            f"{LABEL_FILE} gives {place} a capacity of {usual_ah:g} Ah, against a rated {rated_capacity_ah:g} Ah. "
            "It looks like mAh: divide capacity_ah by 1000."
        )
    _check_rated(place, rated_capacity_ah, max(usual_ah, rated_capacity_ah), tolerance=HIGHEST_LABEL)
