"""Run a cell model open loop, from a log's current."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record
from cellgauge.cell.circuit import (
    CELL_STATES,
    HYSTERESIS,
    SOC,
    advance,
    conditions_at,
    retention,
    terminal_voltage,
)
from cellgauge.cell.model import CellModel, pack_circuits
from cellgauge.cell.thermal import heat_w, warm
from cellgauge.data.log import Log
from cellgauge.data.screening import (
    BAD_SAMPLE,
    COLDEST_C,
    GAP,
    HOTTEST_C,
    OUT_OF_RANGE,
    SampleLimits,
    Screened,
    screen_log,
)
from cellgauge.errors import CellgaugeError, notice

SOC_OVERRUN = 0.05
"""SOC may pass empty or full by this much before it is flagged, since a capacity is only nominal."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """A value for every row of the log. A bad row repeats the last good one.

    `flags` holds the bits of `cellgauge.data.screening`. `out_of_range` marks a load that overran empty or full.
    """

    time_s: Floats
    voltage_v: Floats
    soc: Floats
    temperature_c: Floats
    flags: NDArray[np.uint8]


class Load(NamedTuple):
    """A log's accepted samples, and the temperatures at each."""

    screened: Screened
    ambient_c: Floats
    temperature_c: Floats
    """Only the first counts where they are predicted."""
    lump: tuple[float, float]
    """The heat capacity and thermal resistance, or NaN where temperatures are not predicted."""


def simulate(
    model: CellModel,
    log: Log,
    initial_soc: float,
    ambient_c: float | None = None,
    predict_temperature: bool = False,
    gap_s: float | None = None,
) -> Simulation:
    """Predict voltage, SOC and temperature for a cell that starts at rest. The log's voltage is never read.

    Parameters
    ----------
    ambient_c
        By default the log's ambient column, or else its first surface reading, or else the model's typical temperature.
    predict_temperature
        Use the thermal model even though the log has a surface temperature. Only its first reading is then used.
    gap_s
        The cell is taken to rest through any longer step. By default it is set from the log's sampling.
    """
    load = prepare_load(model, log, initial_soc, ambient_c, predict_temperature, gap_s)
    screened, temperature_c = load.screened, load.temperature_c
    voltage_v, soc = _run(
        pack_circuits([model])[0],
        load.lump,
        float(initial_soc),
        screened.step_s,
        screened.gap,
        screened.log.current_a,
        load.ambient_c,
        temperature_c,
    )
    flags, latest = flag_rows(log, screened, overruns(soc))
    return Simulation(log.time_s, voltage_v[latest], soc[latest], temperature_c[latest], flags)


def prepare_load(
    model: CellModel,
    log: Log,
    initial_soc: float,
    ambient_c: float | None,
    predict_temperature: bool,
    gap_s: float | None,
    scale: float = 1.0,
) -> Load:
    """Check `simulate`'s arguments and settle the temperatures. The log's load is `scale` times one cell's current."""
    if not 0 <= initial_soc <= 1:
        raise CellgaugeError(f"The initial SOC is {initial_soc:g}. Give a fraction from 0 to 1.")
    if ambient_c is not None and not COLDEST_C <= ambient_c <= HOTTEST_C:
        raise CellgaugeError(
            f"The ambient is {ambient_c:g}. Give degrees Celsius, from {COLDEST_C:g} to {HOTTEST_C:g}."
        )
    if predict_temperature and model.thermal is None:
        raise CellgaugeError("This cell has no thermal model. Fit it again from logs that have a surface temperature.")
    load = replace(log, voltage_v=np.ones(len(log)))
    usable = np.isfinite(load.time_s + load.current_a).any()
    screened = screen_log(load, SampleLimits.from_logs([load], scale * model.capacity_ah, gap_s)) if usable else None
    if screened is None or len(screened.rows) == 0:
        raise CellgaugeError(f"{log.name} has no row with a time and a current. Check its columns.")

    surface_c = fill_readings(screened.log.temperature_c)
    surroundings_c = (
        fill_readings(screened.log.ambient_c) if ambient_c is None else np.full(len(screened.rows), ambient_c)
    )
    if surroundings_c is None:
        surroundings_c = np.full(len(screened.rows), model.typical_temperature_c if surface_c is None else surface_c[0])
        if surface_c is None:
            notice(f"{log.name} has no temperature, so the ambient is taken as {model.typical_temperature_c:.0f} °C.")
    temperature_c = (surroundings_c if surface_c is None else surface_c).astype(float)
    thermal = model.thermal if predict_temperature or surface_c is None else None
    lump = (thermal.heat_capacity_j_per_k, thermal.resistance_k_per_w) if thermal else (math.nan, math.nan)
    return Load(screened, surroundings_c.astype(float), temperature_c, lump)


def overruns(soc: Floats) -> NDArray[np.bool_]:
    """Where a load has driven a cell past empty or full."""
    return np.abs(soc - 0.5) > 0.5 + SOC_OVERRUN


def flag_rows(log: Log, screened: Screened, beyond: NDArray[np.bool_]) -> tuple[NDArray[np.uint8], NDArray[np.intp]]:
    """The flags of each row of the log, and the accepted sample whose result it shows."""
    flags = np.full(len(log), BAD_SAMPLE, np.uint8)
    flags[screened.rows] = GAP * screened.gap + OUT_OF_RANGE * beyond
    return flags, np.maximum(np.cumsum(flags != BAD_SAMPLE) - 1, 0)


def fill_readings(readings_c: Floats | None) -> Floats | None:
    """Temperatures with each hole given the last reading, or the first at the start. None if there is no reading."""
    if readings_c is None or not (known := (readings_c >= COLDEST_C) & (readings_c <= HOTTEST_C)).any():
        return None
    return readings_c[np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))]


@kernel
def rested_hysteresis(soc: float) -> float:
    """The likely hysteresis state with no history: a full cell was last charged, and an empty one discharged."""
    return (2.0 * soc - 1.0) ** 3


@kernel
def _run(
    circuit: Record,
    lump: tuple[float, float],
    initial_soc: float,
    step_s: Floats,
    gap: NDArray[np.bool_],
    current_a: Floats,
    ambient_c: Floats,
    temperature_c: Floats,
) -> tuple[Floats, Floats]:
    """Return voltage and SOC. Unless `lump` is NaN, overwrite all temperatures but the first with predicted ones."""
    voltage_v, soc, state = np.empty(len(step_s)), np.empty(len(step_s)), np.zeros(CELL_STATES)
    state[SOC], state[HYSTERESIS] = initial_soc, rested_hysteresis(initial_soc)
    predicted = not math.isnan(lump[0])
    for row in range(len(step_s)):
        flowed_a = 0.0 if gap[row] else current_a[row]
        moved = 0.0 if gap[row] else flowed_a * step_s[row] / (3600.0 * circuit.capacity_ah)
        advance(state, retention(circuit, step_s[row], moved), moved, flowed_a)
        if predicted and row > 0:
            before = conditions_at(circuit, circuit.capacity_ah, temperature_c[row - 1])
            power_w = heat_w(circuit, before, state[SOC], flowed_a, terminal_voltage(circuit, before, state, flowed_a))
            temperature_c[row] = warm(temperature_c[row - 1], ambient_c[row], power_w, step_s[row], lump[0], lump[1])
        conditions = conditions_at(circuit, circuit.capacity_ah, temperature_c[row])
        voltage_v[row], soc[row] = terminal_voltage(circuit, conditions, state, current_a[row]), state[SOC]
    return voltage_v, soc
