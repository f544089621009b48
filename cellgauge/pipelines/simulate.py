"""The simulation job: run a bundle's cell, or a pack of them, open loop from each log's load."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cellgauge._types import Floats
from cellgauge.bundle.bundle import Bundle, load
from cellgauge.cell import simulate as open_loop
from cellgauge.cell.ageing import aged
from cellgauge.cell.layout import PackLayout
from cellgauge.cell.model import CellModel
from cellgauge.cell.pack import Pack, PackSimulation, Spread, simulate_pack
from cellgauge.data.log import Log
from cellgauge.data.options import OptionsSource
from cellgauge.data.pack_log import read_power_log
from cellgauge.data.read import log_name, read_log
from cellgauge.data.screening import BAD_SAMPLE, GAP, OUT_OF_RANGE
from cellgauge.errors import CellgaugeError, notice
from cellgauge.estimators.soh.tracker import HIGHEST_SOH, LOWEST_SOH
from cellgauge.pipelines.files.outputs import result_paths
from cellgauge.pipelines.files.results import record_batch, result_writer

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("time_s", "voltage_v", "soc", "temperature_c")
GROUP_COLUMNS = ("voltage_v", "temperature_c", "soc")

_FLAG_NOTICES = {
    BAD_SAMPLE: "has an unusable time or current, and the last result is repeated",
    GAP: "has a gap in time, and the cell is taken to rest through it",
    OUT_OF_RANGE: "drives the cell past empty or full, where the model is only a guess",
}


@dataclass(frozen=True)
class Scenario:
    """What is simulated, whatever the log. `simulate` describes the fields."""

    initial_soc: float
    ambient_c: float | None = None
    predict_temperature: bool = False
    soh: float | None = None
    layout: PackLayout = field(default_factory=PackLayout)
    spread: Spread = field(default_factory=Spread)
    power_column: str | None = None
    groups: bool = False

    def __post_init__(self) -> None:
        if self.layout.cells == 1 and self.spread != Spread(seed=self.spread.seed):
            raise CellgaugeError("A spread is between the cells of a pack. Give its layout too, such as --pack 14s6p.")


@dataclass(frozen=True)
class SimulationSummary:
    """How a log's simulation went. The voltage's error is None for a log without a voltage."""

    name: str
    rows: int
    final_soc: float
    min_voltage_v: float
    max_voltage_v: float
    max_temperature_c: float
    voltage_rmse_mv: float | None


def simulate(
    bundle: Bundle | str | os.PathLike[str],
    log: "Log | pd.DataFrame | str | os.PathLike[str]",
    initial_soc: float,
    *,
    ambient_c: float | None = None,
    predict_temperature: bool = False,
    soh: float | None = None,
    pack: str | None = None,
    soc_spread: float = 0.0,
    capacity_spread: float = 0.0,
    resistance_spread: float = 0.0,
    seed: int = 0,
    power_column: str | None = None,
    groups: bool = False,
    options: OptionsSource = None,
) -> "pd.DataFrame":
    """Predict the voltage, SOC and temperature of a cell or a pack that starts at rest, from a log's current.

    Parameters
    ----------
    bundle
        A bundle, or what `cellgauge.load` takes.
    log
        Time and current, and optionally temperatures. A voltage column is neither needed nor used.
    initial_soc
        SOC at the first row, from 0 to 1.
    ambient_c
        By default the log's ambient column, or else its first surface reading.
    predict_temperature
        Predict the temperature even though the log has a surface reading. A log without one is always predicted, if the
        bundle has a thermal model.
    soh
        The cell's capacity over the rated one. By default the cell is the bundle's healthiest.
    pack
        A layout such as ``14s6p``. The log's load is then the pack's, and the temperature is its hottest cell's.
    soc_spread, capacity_spread, resistance_spread, seed
        Standard deviations between the pack's cells, as fractions, and the seed that draws them.
    power_column
        The name of a column of W or kW, positive on charge, to follow instead of a current.
    groups
        Add each series group's voltage, temperature and SOC. `estimate_pack` reads such a table as it is.
    options
        How to read the log, as for `read_log`.

    Returns
    -------
    DataFrame
        ``time_s``, ``voltage_v``, ``soc`` and ``temperature_c`` for each row of the log. With `power_column` or
        `groups`, ``current_a`` follows.
    """
    import pandas as pd  # slow to import, and the command does without it

    bundle = bundle if isinstance(bundle, Bundle) else load(bundle)
    layout = PackLayout() if pack is None else PackLayout.parse(str(pack))
    spread = Spread(soc_spread, capacity_spread, resistance_spread, seed)
    scenario = Scenario(initial_soc, ambient_c, predict_temperature, soh, layout, spread, power_column, groups)
    result = _run(bundle, cell_at(bundle, soh), _read(log, scenario, options), scenario)
    return pd.DataFrame(_columns(result, scenario), index=log.index if isinstance(log, pd.DataFrame) else None)


def simulate_logs(
    bundle: Bundle, logs: Sequence[Path], out: Path, scenario: Scenario, options: OptionsSource = None
) -> Iterator[SimulationSummary | CellgaugeError]:
    """Simulate each log into a CSV file. A bad log yields its error, and does not stop the others."""
    model, paths = cell_at(bundle, scenario.soh), result_paths(logs, out, "csv")
    # A bad option is one mistake, not one per log, so the options are tried at rest first.
    at_rest = Log(np.zeros(1), np.zeros(1), np.zeros(1), np.full(1, model.typical_temperature_c))
    _simulate(model, at_rest, scenario, None)
    for log, path in zip(logs, paths, strict=True):
        try:
            profile = _read(log, scenario, options)
            result = _run(bundle, model, profile, scenario)
            batch = record_batch(_columns(result, scenario))
            with result_writer(path, batch.schema) as write:
                write(batch)
            yield _summarise(log_name(log), profile, result)
        except CellgaugeError as error:
            yield error


def cell_at(bundle: Bundle, soh: float | None) -> CellModel:
    """The circuit of an SOH's class, with the capacity and resistances that a monitor would give it."""
    if soh is None:
        return bundle.circuits[0]
    if not LOWEST_SOH <= soh <= HIGHEST_SOH:
        raise CellgaugeError(
            f"The SOH is {soh:g}. Give a fraction from {LOWEST_SOH:g} to {HIGHEST_SOH:g}, not percent."
        )
    if len(bundle.circuits) == 1 and soh != 1:
        notice("This bundle saw no ageing, so the change of resistance with SOH is assumed, not measured.")
    classes_above = sum(soh < edge for edge in bundle.manifest.class_edges)
    circuit = bundle.circuits[min(classes_above, len(bundle.circuits) - 1)]
    return aged(circuit, soh * bundle.manifest.rated_capacity_ah)


def _read(log: "Log | pd.DataFrame | str | os.PathLike[str]", scenario: Scenario, options: OptionsSource = None) -> Log:
    if scenario.power_column is None:
        return read_log(log, require_voltage=False, options=options)
    if isinstance(log, Log):
        raise CellgaugeError("A Log has no column of power. Give the file, or a DataFrame.")
    return read_power_log(log, scenario.power_column, options)


def _simulate(model: CellModel, log: Log, scenario: Scenario, gap_s: float | None) -> open_loop.Simulation:
    start = scenario.initial_soc, scenario.ambient_c, scenario.predict_temperature, gap_s
    if scenario.layout.cells == 1 and scenario.power_column is None and not scenario.groups:
        return open_loop.simulate(model, log, *start)
    return simulate_pack(model, Pack(scenario.layout, scenario.spread), log, *start, scenario.power_column is not None)


def _run(bundle: Bundle, model: CellModel, log: Log, scenario: Scenario) -> open_loop.Simulation:
    # A profile written by hand may have a row an hour. Its steps are not gaps, so its own sampling sets the limit.
    gap_s = bundle.manifest.sample_limits.gap_s
    steps_s = np.diff(log.time_s[np.isfinite(log.time_s)])
    coarse = np.sum(steps_s > gap_s) > np.sum(steps_s > 0) / 4
    result = _simulate(model, log, scenario, None if coarse else gap_s)
    for flag, meaning in _FLAG_NOTICES.items():
        _notice_rows(log, result.flags & flag != 0, meaning)
    current_a = result.current_a if isinstance(result, PackSimulation) else log.current_a
    if scenario.power_column is not None:
        unmet = ~np.isclose(current_a * result.voltage_v, log.current_a) & (result.flags != BAD_SAMPLE)
        _notice_rows(log, unmet, "asks for more power than the cells have, and they give the most that they can")
    ranges, cell_a = bundle.manifest.ranges.pack(), current_a / scenario.layout.parallel
    beyond = (cell_a < ranges["min_current_a"]) | (cell_a > ranges["max_current_a"])
    beyond |= (result.temperature_c < ranges["min_temperature_c"]) | (
        result.temperature_c > ranges["max_temperature_c"]
    )
    _notice_rows(log, beyond & (result.flags != BAD_SAMPLE), "has a current or temperature beyond those of the fit")
    return result


def _notice_rows(log: Log, marked: np.ndarray, meaning: str) -> None:
    if marked.any():
        notice(f"{log.name} {meaning} ({marked.sum()} of {len(log)} rows, first at row {marked.argmax() + 1}).")


def _columns(result: open_loop.Simulation, scenario: Scenario) -> dict[str, Floats]:
    columns = {name: getattr(result, name) for name in COLUMNS}
    if isinstance(result, PackSimulation) and (scenario.groups or scenario.power_column is not None):
        columns["current_a"] = result.current_a
    for name in GROUP_COLUMNS if scenario.groups else ():
        for number, values in enumerate(getattr(result, f"group_{name}").T, 1):
            columns[f"group_{number}_{name}"] = values
    return columns


def _summarise(name: str, log: Log, result: open_loop.Simulation) -> SimulationSummary:
    compared = np.isfinite(log.voltage_v) & (result.flags != BAD_SAMPLE)
    errors_v = (result.voltage_v - log.voltage_v)[compared]
    return SimulationSummary(
        name=name,
        rows=len(log),
        final_soc=float(result.soc[-1]),
        min_voltage_v=float(result.voltage_v.min()),
        max_voltage_v=float(result.voltage_v.max()),
        max_temperature_c=float(result.temperature_c.max()),
        voltage_rmse_mv=1000 * float(np.sqrt(np.mean(errors_v**2))) if len(errors_v) else None,
    )
