"""The inspection job: what the readers make of each file."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.datasets.folders import log_files, notice_not_a_log
from cellgauge.data.datasets.survey import survey
from cellgauge.data.log import Log
from cellgauge.data.logs.columns import NotALogError
from cellgauge.data.options import ReadOptions
from cellgauge.data.read import logs_by_cell, open_log
from cellgauge.errors import CellgaugeError, CellgaugeWarning, notice
from cellgauge.pipelines.files.outputs import check_plot_file, whole_file

MOST_PLOTTED = 8
Extremes = tuple[float, float] | None


@dataclass(frozen=True)
class CellFacts:
    """One cell's log in figures. A row is incomplete if it lacks a time, a current or a voltage."""

    name: str
    rows: int
    incomplete_rows: int
    start: str | None
    duration_s: float
    voltage_v: Extremes
    current_a: Extremes
    temperature_c: Extremes
    cycles: int
    charged_ah: float
    discharged_ah: float
    capacities: list[dict[str, float]]


@dataclass(frozen=True)
class Inspection:
    """What was recognised, assumed and found in a file, or the error that stopped it from being read."""

    file: str
    format: str | None = None
    rows: int = 0
    columns: dict[str, dict[str, str | None]] = field(default_factory=dict)
    assumed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    cells: list[CellFacts] = field(default_factory=list)
    error: str | None = None


def inspect_files(paths: Sequence[Path], reading: ReadOptions, plot: Path | None = None) -> list[Inspection]:
    """Inspect each file, and in a folder those that `train` reads. One that is unreadable does not stop the others."""
    files = log_files(paths, sub_folders=True)
    if plot:
        check_plot_file(plot, files)
    inspections: list[Inspection] = []
    plotted: list[Log] = []
    for file in files:
        try:
            inspection, logs = _inspect(file, reading)
        except CellgaugeError as error:
            if isinstance(error, NotALogError) and file not in paths:
                notice_not_a_log(file)
                continue
            inspection, logs = Inspection(str(file), error=str(error)), []
        inspections.append(inspection)
        plotted = [*plotted, *logs][:MOST_PLOTTED] if plot else []
    if not inspections:
        raise CellgaugeError(f"{paths[0]} holds no logs. Inspect one of its files to see the columns that it has.")
    if plot and plotted:
        from cellgauge.plots.log import plot_logs  # Matplotlib is slow to import

        if sum(len(inspection.cells) for inspection in inspections) > MOST_PLOTTED:
            notice(f"{plot} shows the first {MOST_PLOTTED} logs.")
        with whole_file(plot, "--plot") as partial:
            plot_logs(plotted).savefig(partial, format=plot.suffix[1:].lower())
    return inspections


def _inspect(file: Path, reading: ReadOptions) -> tuple[Inspection, list[Log]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CellgaugeWarning)
        reader = open_log(file, require_voltage=False, options=reading)
        logs = list(logs_by_cell(reader.chunks()).values())
        if "voltage" not in reader.sources:
            notice("no column holds the voltage, so only `simulate` can use it. Name one with --column voltage=NAME.")
    units = reader.conventions.units
    columns = {
        role: {"name": source.label, "unit": units[role].symbol if role in units else None}
        for role, source in reader.sources.items()
    }
    found = [*dict.fromkeys(str(warning.message) for warning in caught if warning.category is CellgaugeWarning)]
    cells = [_facts(log, reading.cutoff_v or reader.format.cutoff_v) for log in logs]
    return Inspection(str(file), reader.format.name, sum(map(len, logs)), columns, reader.assumed, found, cells), logs


def _facts(log: Log, cutoff_v: float | None) -> CellFacts:
    found, (first_s, last_s), dates = survey(log, cutoff_v), _extremes(log.time_s) or (0, 0), _extremes(log.unix_time_s)
    return CellFacts(
        name=log.name,
        rows=len(log),
        incomplete_rows=int(np.count_nonzero(~np.isfinite([log.time_s, log.current_a, log.voltage_v]).all(axis=0))),
        start=datetime.fromtimestamp(dates[0], UTC).isoformat() if dates and 0 <= dates[0] < 1e10 else None,
        duration_s=last_s - first_s,
        voltage_v=_extremes(log.voltage_v),
        current_a=_extremes(log.current_a),
        temperature_c=_extremes(log.cell_temperature_c()),
        cycles=found.cycles,
        charged_ah=found.charged_ah,
        discharged_ah=found.discharged_ah,
        capacities=[
            {"cycle": float(cycle), "capacity_ah": float(capacity_ah)}
            for cycle, capacity_ah in zip(*found.capacities, strict=True)
        ],
    )


def _extremes(values: Floats | None) -> Extremes:
    finite = np.empty(0) if values is None else values[np.abs(values) < 1e300]
    return (float(finite.min()), float(finite.max())) if len(finite) else None
