"""One step of a pack's cell under a demand for power: as it happens, and as a controller foresees it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Floats, Record
from cellgauge.cell.circuit import SOC, advance, conditions_at, look_up, retention, terminal_voltage
from cellgauge.cell.thermal import heat_w, warm


class Duty(NamedTuple):
    """How a cell is stepped and cooled, and what it must stay within. A limit that is lifted is infinite."""

    step_s: float
    soc_per_a: float
    """The SOC that an ampere moves in one step."""
    ambient_c: float
    heat_capacity_j_per_k: float
    resistance_k_per_w: float
    max_temperature_c: float
    min_charge_temperature_c: float
    min_soc: float
    max_soc: float
    min_voltage_v: float
    max_voltage_v: float
    max_discharge_a: float
    max_charge_a: float


class Thevenin(NamedTuple):
    """A cell linearised over one step: its voltage at the end is ``emf_v + resistance_ohm * current_a``."""

    emf_v: float
    resistance_ohm: float
    ocv_v: float


@kernel
def carry(circuit: Record, duty: Duty, state: Floats, current_a: float) -> None:
    """Move a state over one step of this current."""
    moved = current_a * duty.soc_per_a
    advance(state, retention(circuit, duty.step_s, moved), moved, current_a)


@large_kernel
def _voltage_after(circuit: Record, duty: Duty, state: Floats, temperature_c: float, current_a: float) -> float:
    after = state.copy()
    carry(circuit, duty, after, current_a)
    return terminal_voltage(circuit, conditions_at(circuit, circuit.capacity_ah, temperature_c), after, current_a)


@large_kernel
def linearise(circuit: Record, duty: Duty, state: Floats, temperature_c: float) -> Thevenin:
    """The cell in this state as a source behind a resistance, from the secant between 1C each way."""
    probe_a = circuit.capacity_ah
    high_v = _voltage_after(circuit, duty, state, temperature_c, probe_a)
    low_v = _voltage_after(circuit, duty, state, temperature_c, -probe_a)
    ocv_v = look_up(circuit, conditions_at(circuit, probe_a, temperature_c), state[SOC]).ocv_v
    return Thevenin((high_v + low_v) / 2, (high_v - low_v) / (2 * probe_a), ocv_v)


@kernel
def load(duty: Duty, source: Thevenin, power_w: float) -> tuple[float, float, bool]:
    """The current and the heat at this power, and whether the limits on voltage and current allow it."""
    discriminant = source.emf_v**2 + 4 * source.resistance_ohm * power_w
    voltage_v = (source.emf_v + math.sqrt(max(discriminant, 0.0))) / 2
    current_a = power_w / voltage_v
    if power_w < 0:
        allowed = discriminant > 0 and voltage_v >= duty.min_voltage_v and -current_a <= duty.max_discharge_a
    else:
        allowed = power_w == 0 or (voltage_v <= duty.max_voltage_v and current_a <= duty.max_charge_a)
    return current_a, current_a * (voltage_v - source.ocv_v), allowed


@kernel
def warmed(duty: Duty, temperature_c: float, power_w: float) -> float:
    """The temperature after one step of this heat."""
    return warm(
        temperature_c, duty.ambient_c, power_w, duty.step_s, duty.heat_capacity_j_per_k, duty.resistance_k_per_w
    )


@kernel
def too_cold(duty: Duty, current_a: float, temperature_c: float) -> bool:
    """Whether this current would charge a cell that is too cold for it."""
    return current_a > 0 and temperature_c < duty.min_charge_temperature_c


@kernel
def ends_within(duty: Duty, current_a: float, soc: float, temperature_c: float) -> bool:
    """Whether a step may end at this SOC and temperature. Resting always may, and so may a return to the SOC range."""
    in_range = soc >= duty.min_soc if current_a < 0 else soc <= duty.max_soc
    return current_a == 0 or (in_range and temperature_c <= duty.max_temperature_c)


@kernel
def allowed_powers(
    circuit: Record, duty: Duty, state: Floats, temperature_c: float, powers_w: Floats
) -> NDArray[np.bool_]:
    """Which of these powers the cell can take for the next step within all its limits."""
    source, allowed = linearise(circuit, duty, state, temperature_c), np.empty(len(powers_w), np.bool_)
    for way in range(len(powers_w)):
        current_a, loss_w, possible = load(duty, source, powers_w[way])
        soc = state[SOC] + current_a * duty.soc_per_a
        possible = possible and not too_cold(duty, current_a, temperature_c)
        allowed[way] = possible and ends_within(duty, current_a, soc, warmed(duty, temperature_c, loss_w))
    return allowed


@kernel
def deliver(
    circuit: Record, duty: Duty, state: Floats, temperature_c: float, power_w: float
) -> tuple[float, float, float]:
    """Move the full nonlinear cell over one step of this power. Return its current, voltage and temperature."""
    source = linearise(circuit, duty, state, temperature_c)
    current_a = load(duty, source, power_w)[0]
    for _ in range(4):  # shift the linear source until it meets the real voltage
        emf_v = _voltage_after(circuit, duty, state, temperature_c, current_a) - source.resistance_ohm * current_a
        current_a = load(duty, Thevenin(emf_v, source.resistance_ohm, source.ocv_v), power_w)[0]
    voltage_v = _voltage_after(circuit, duty, state, temperature_c, current_a)
    carry(circuit, duty, state, current_a)
    conditions = conditions_at(circuit, circuit.capacity_ah, temperature_c)
    loss_w = heat_w(circuit, conditions, state[SOC], current_a, voltage_v)
    return current_a, voltage_v, warmed(duty, temperature_c, loss_w)
