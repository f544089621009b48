"""A folder of ageing cells, with the SOH and SOC that models are trained and scored against."""

import hashlib
import math
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from cellgauge.data.cycles import (
    Capacities,
    Phase,
    cycle_numbers,
    find_phases,
    measure_capacities,
    reference_soc,
    step_charge_ah,
)
from cellgauge.data.labels import LABEL_FILE, interpolate_capacity, read_labels
from cellgauge.data.log import Floats, Log
from cellgauge.data.read import LOG_EXTENSIONS, join_logs, log_name, read_log
from cellgauge.data.screening import SampleLimits, Screened, screen_log
from cellgauge.errors import CellgaugeError, notice


@dataclass(frozen=True, eq=False)
class Cell:
    """One cell's life.

    Attributes
    ----------
    log, screened
        All rows, and the accepted ones.
    sha256
        The hash of the cell's files, end to end in name order.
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

    cells: dict[str, Cell]
    limits: SampleLimits
    rated_capacity_ah: float
    label_source: Literal["capacity.csv", "measured", "mixed"]


def read_dataset(
    folder: str | os.PathLike[str],
    rated_capacity_ah: float,
    *,
    limits: SampleLimits | None = None,
    gap_s: float | None = None,
) -> Dataset:
    """Read a folder with one log, or one sub-folder of logs, per cell.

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
    """
    folder = Path(folder)
    if not 0 < rated_capacity_ah < math.inf:
        raise CellgaugeError(f"The rated capacity is {rated_capacity_ah:g}. Give a positive number of Ah, such as 2.5.")
    if gap_s is not None and not gap_s > 0:
        raise CellgaugeError(f"The gap limit is {gap_s:g}. Give a positive number of seconds.")
    files = _find_cells(folder)
    labels = _listed_labels(folder / LABEL_FILE, files)
    logs = {name: _read_cell_log(name, paths) for name, paths in files.items()}
    limits = limits or SampleLimits.from_logs(list(logs.values()), rated_capacity_ah, gap_s)
    limits = replace(limits, gap_s=gap_s or limits.gap_s)
    screened = {name: screen_log(log, limits) for name, log in logs.items()}
    # Phases are found with thresholds that scale with the rated capacity, so a gross error must be caught first.
    _check_rated(folder, rated_capacity_ah, max(map(_longest_flow_ah, screened.values())), tolerance=30)
    cells = {
        name: _label_cell(files[name], logs[name], screened[name], labels.get(name), rated_capacity_ah)
        for name in files
    }
    _check_labels(folder, cells, labels, rated_capacity_ah)
    if not labels:
        return Dataset(cells, limits, rated_capacity_ah, "measured")
    return Dataset(cells, limits, rated_capacity_ah, "capacity.csv" if len(labels) == len(cells) else "mixed")


def _find_cells(folder: Path) -> dict[str, list[Path]]:
    if not folder.is_dir():
        problem = "is not a folder" if folder.exists() else "does not exist"
        raise CellgaugeError(f"{folder} {problem}. Give a folder with one log, or one sub-folder of logs, per cell.")
    cells: dict[str, list[Path]] = {}
    for entry in _entries(folder):
        name, paths = (entry.name, _entries(entry)) if entry.is_dir() else (log_name(entry), [entry])
        logs = [path for path in paths if path.suffix.lower() in LOG_EXTENSIONS and path.name != LABEL_FILE]
        if logs and name in cells:
            raise CellgaugeError(f"{cells[name][0]} and {entry} are both cell {name}. Remove or rename one of them.")
        if logs:
            cells[name] = logs
    if not cells:
        raise CellgaugeError(f"{folder} holds no logs. Put one CSV or Parquet log, or one sub-folder, per cell in it.")
    return dict(sorted(cells.items()))


def _entries(folder: Path) -> list[Path]:
    """What a folder visibly holds, with `part2` before `part10`."""
    try:
        visible = [path for path in folder.iterdir() if not path.name.startswith(".")]
    except OSError as error:
        raise CellgaugeError(f"{folder} cannot be listed ({error.strerror}). Check its permissions.") from error
    return sorted(visible, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name))


def _listed_labels(path: Path, cells: Collection[str]) -> dict[str, Capacities]:
    if not path.exists():
        return {}
    labels = read_labels(path)
    if not any(name in labels for name in cells):
        raise CellgaugeError(f"{path} names none of the cells. Use these names in its cell column: {', '.join(cells)}.")
    if unlisted := [name for name in cells if name not in labels]:
        notice(f"{path} does not list {', '.join(unlisted)}, so their capacity is measured from full discharges.")
    return {name: labels[name] for name in cells if name in labels}


def _read_cell_log(name: str, paths: Sequence[Path]) -> Log:
    """Join a cell's files by their wall clocks, or else by name. Screening takes a restarted clock for a gap."""
    logs = [read_log(path) for path in paths]
    for path, log in zip(paths, logs, strict=True):
        if not np.isfinite(log.time_s + log.current_a + log.voltage_v).any():
            raise CellgaugeError(
                f"{path} has no row with a time, a current and a voltage. Remove it or export it again."
            )
    starts = [np.fmin.reduce(log.unix_time_s) if log.unix_time_s is not None else np.nan for log in logs]
    if np.isfinite(starts).all():
        logs = [logs[index] for index in np.argsort(starts, kind="stable")]
    for index in range(1, len(logs)):
        logs[index] = _continue_cycles(logs[index - 1], logs[index])
    return join_logs(logs, name)


def _continue_cycles(earlier: Log, log: Log) -> Log:
    """Number a file's cycles on from the file before it, if the cycler started counting again."""
    if earlier.cycle is None or log.cycle is None:
        return log
    last, first = np.fmax.reduce(earlier.cycle), np.fmin.reduce(log.cycle)
    restarted = first < last or (first == last and first <= 1 and log.time_s[0] < earlier.time_s[-1])
    return replace(log, cycle=log.cycle + last + 1 - first) if restarted else log


def _label_cell(
    paths: Sequence[Path], log: Log, screened: Screened, listed: Capacities | None, rated_capacity_ah: float
) -> Cell:
    place = paths[0] if len(paths) == 1 else paths[0].parent
    if len(screened.log) == 0:
        raise CellgaugeError(
            f"{place} has no believable sample. Check that it is one cell's log, in volts and amperes."
        )
    phases = find_phases(screened, rated_capacity_ah)
    cycle = cycle_numbers(screened, phases)
    capacities = listed or measure_capacities(screened, phases, cycle)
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
    return Cell(
        log.name, log, screened, _sha256(paths), cycle, capacity_ah / rated_capacity_ah, soc, phases, capacities
    )


def _sha256(paths: Sequence[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
    return digest.hexdigest()


def _longest_flow_ah(screened: Screened) -> float:
    """The most charge that flowed without a change of sign: a rough capacity that needs no threshold."""
    step_ah = step_charge_ah(screened)
    flow = np.cumsum(np.diff(step_ah > 0, prepend=False))
    return float(np.abs(np.bincount(flow, step_ah)).max(initial=0.0))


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
    folder: Path, cells: dict[str, Cell], labels: dict[str, Capacities], rated_capacity_ah: float
) -> None:
    for name, capacities in labels.items():
        if (largest_ah := capacities.capacity_ah.max()) > 100 * rated_capacity_ah:
            raise CellgaugeError(
                f"{folder / LABEL_FILE} gives {name} a capacity of {largest_ah:g} Ah, against a rated "
                f"{rated_capacity_ah:g} Ah. It looks like mAh: divide capacity_ah by 1000."
            )
    largest_ah = max(cell.capacities.capacity_ah.max() for cell in cells.values())
    _check_rated(folder, rated_capacity_ah, largest_ah, tolerance=2.5)
