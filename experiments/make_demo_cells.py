"""Simulate the ageing cells that `cellgauge demo` ships with.

The cells come from PyBaMM's electrochemistry (SPMe, lumped thermal, the LG M50 parameters of Chen et al. 2020), so the
demo is not scored on cellgauge's own circuit. Degradation is prescribed for each cycle and enters as input parameters,
which lets one built model serve every cell. PyBaMM is no dependency of cellgauge, so give it its own environment
(the solver also needs a C compiler):

    pip install pybamm pandas pyarrow
    python experiments/make_demo_cells.py cellgauge/pipelines/demo_cells
"""

import argparse
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import numpy as np
import pandas as pd
import pybamm
from scipy.optimize import brentq

SEED = 2020
CYCLES = 40
RATED_AH = 5.0
EMPTY_V, FULL_V = 2.5, 4.2
LOAD_SAMPLE_S, QUIET_SAMPLE_S = 10, 30
KELVIN = 273.15
MESH = {"x_n": 5, "x_s": 3, "x_p": 5}
LG_M50 = pybamm.ParameterValues("Chen2020")
PLATE_AREA_M2 = LG_M50["Electrode height [m]"] * LG_M50["Electrode width [m]"]

NEGATIVE_FRACTION = "Negative electrode active material volume fraction"
POSITIVE_FRACTION = "Positive electrode active material volume fraction"
NEGATIVE_START = "Initial concentration in negative electrode [mol.m-3]"
POSITIVE_START = "Initial concentration in positive electrode [mol.m-3]"
FILM_RESISTIVITY = "SEI resistivity [Ohm.m]"
CONTACT_RESISTANCE = "Contact resistance [Ohm]"
AMBIENT = "Ambient temperature [K]"
START_TEMPERATURE = "Initial temperature [K]"

Inputs = dict[str, float]


@dataclass(frozen=True)
class Cell:
    """How one cell differs from the parameter set, and what it has lost by its last cycle (as fractions)."""

    name: str
    negative_loading: float
    positive_loading: float
    contact_ohm: float
    ambient_c: float
    lithium_loss: float
    negative_loss: float
    positive_loss: float
    film_ohm: float
    fade_exponent: float
    knee_share: float = 0.0

    def wear(self, cycle: int) -> float:
        """The share of the final losses that a cycle has reached."""
        life = (cycle - 1) / (CYCLES - 1)
        return (1 - self.knee_share) * life**self.fade_exponent + self.knee_share * life**5


CELLS = (
    Cell("sim1", 1.000, 0.990, 0.0030, 25.0, 0.215, 0.14, 0.08, 0.012, 0.80),
    Cell("sim2", 0.985, 0.975, 0.0045, 23.0, 0.205, 0.10, 0.10, 0.015, 0.70),
    Cell("sim3", 1.010, 1.000, 0.0020, 27.5, 0.228, 0.19, 0.06, 0.010, 0.95),
    Cell("sim4", 0.990, 0.995, 0.0035, 24.0, 0.222, 0.18, 0.11, 0.014, 0.75, knee_share=0.35),
    Cell("sim5", 1.005, 0.980, 0.0025, 26.5, 0.212, 0.12, 0.05, 0.009, 0.85),
    Cell("sim6", 0.995, 0.985, 0.0033, 25.5, 0.210, 0.16, 0.09, 0.013, 0.90),
)


def build_model() -> pybamm.BaseModel:
    """Discretise one model whose control mode, stop conditions and health are all input parameters."""
    hold, setpoint_a = pybamm.InputParameter("hold voltage"), pybamm.InputParameter("current")

    def control(variables: dict[str, pybamm.Symbol]) -> pybamm.Symbol:
        # PyBaMM counts discharge as positive.
        return hold * (variables["Voltage [V]"] - FULL_V) + (1 - hold) * (variables["Current [A]"] + setpoint_a)

    options = {"thermal": "lumped", "SEI": "constant", "SEI film resistance": "average", "contact resistance": "true"}
    model = pybamm.lithium_ion.SPMe({**options, "heat of mixing": "false", "operating mode": control})
    voltage, current = model.variables["Voltage [V]"], model.variables["Current [A]"]
    # PyBaMM steps on from an event only if its name carries this tag.
    model.events = [
        pybamm.Event("Empty [experiment]", voltage - pybamm.InputParameter("floor")),
        pybamm.Event("Full [experiment]", pybamm.InputParameter("ceiling") - voltage),
        pybamm.Event("Tapered [experiment]", 1 - hold + hold * (-current - RATED_AH / 50)),
    ]
    parameters = LG_M50.copy()
    health = (NEGATIVE_FRACTION, POSITIVE_FRACTION, FILM_RESISTIVITY, CONTACT_RESISTANCE)
    parameters.update(dict.fromkeys((*health, NEGATIVE_START, POSITIVE_START, AMBIENT, START_TEMPERATURE), "[input]"))
    parameters["Total heat transfer coefficient [W.m-2.K-1]"] = 20.0
    simulation = pybamm.Simulation(model, parameter_values=parameters, var_pts=model.default_var_pts | MESH)
    simulation.build()
    return simulation.built_model


def electrode_ah(side: str, active_fraction: float) -> float:
    """The charge that fills the "Negative" or "Positive" electrode."""
    volume_m3 = LG_M50[f"{side} electrode thickness [m]"] * PLATE_AREA_M2
    return active_fraction * volume_m3 * saturation(side) * pybamm.constants.F.value / 3600


def saturation(side: str) -> float:
    """An electrode's highest lithium concentration, in mol/m3."""
    return LG_M50[f"Maximum concentration in {side.lower()} electrode [mol.m-3]"]


def rested_state(cell: Cell, cycle: int, voltage_v: float) -> Inputs:
    """The cell's health at a cycle, with its lithium shared between the electrodes so that it rests at a voltage."""
    wear = cell.wear(cycle)
    new_negative = LG_M50[NEGATIVE_FRACTION] * cell.negative_loading
    new_positive = LG_M50[POSITIVE_FRACTION] * cell.positive_loading
    lithium_ah = (1 - cell.lithium_loss * wear) * (
        electrode_ah("Negative", new_negative) * LG_M50[NEGATIVE_START] / saturation("Negative")
        + electrode_ah("Positive", new_positive) * LG_M50[POSITIVE_START] / saturation("Positive")
    )
    negative = new_negative * (1 - cell.negative_loss * wear)
    positive = new_positive * (1 - cell.positive_loss * wear)

    def positive_fill(negative_fill: float) -> float:
        return (lithium_ah - negative_fill * electrode_ah("Negative", negative)) / electrode_ah("Positive", positive)

    def excess_v(negative_fill: float) -> float:
        positive_v = LG_M50["Positive electrode OCP [V]"](pybamm.Scalar(positive_fill(negative_fill)))
        negative_v = LG_M50["Negative electrode OCP [V]"](pybamm.Scalar(negative_fill))
        return float((positive_v - negative_v).evaluate()) - voltage_v

    negative_fill = brentq(excess_v, 1e-3, 0.99)
    graphite_m3 = negative * LG_M50["Negative electrode thickness [m]"] * PLATE_AREA_M2
    particle_area_m2 = 3 * graphite_m3 / LG_M50["Negative particle radius [m]"]
    added_ohm_m = cell.film_ohm * wear * particle_area_m2 / LG_M50["Initial SEI thickness [m]"]
    return {
        NEGATIVE_FRACTION: negative,
        POSITIVE_FRACTION: positive,
        NEGATIVE_START: negative_fill * saturation("Negative"),
        POSITIVE_START: positive_fill(negative_fill) * saturation("Positive"),
        FILM_RESISTIVITY: LG_M50[FILM_RESISTIVITY] + added_ohm_m,
        CONTACT_RESISTANCE: cell.contact_ohm,
    }


class Cycler:
    """Drives one cell and records the true current, voltage and temperature."""

    def __init__(self, model: pybamm.BaseModel, solver: pybamm.BaseSolver, cell: Cell) -> None:
        self.model, self.solver, self.cell = model, solver, cell
        self.rows: list[tuple[float, float, float, int, float]] = []
        self.voltage_v, self.temperature_k = 3.3, cell.ambient_c + KELVIN

    def begin(self, cycle: int, ambient_c: float) -> None:
        """Age the rested cell. Its voltage and temperature carry over, so the log shows no jump."""
        self.cycle, self.solution = cycle, None
        self.inputs = rested_state(self.cell, cycle, self.voltage_v)
        self.inputs |= {AMBIENT: ambient_c + KELVIN, START_TEMPERATURE: self.temperature_k}

    def apply(self, current_a: float | None, duration_s: int, sample_s: int) -> bool:
        """Apply a current, or with None hold the full voltage. Return whether a limit ended the step early."""
        try:
            step = self._solve(current_a, duration_s, sample_s)
        except pybamm.SolverError as error:
            if "non-positive at initial conditions" not in str(error):
                raise
            return False  # skip a load whose resistive drop alone would cross the limit
        voltage_v, temperature_k = step["Voltage [V]"].entries, step["Volume-averaged cell temperature [K]"].entries
        step_s = np.diff(step.t)
        mean_a = -3600 * np.diff(step["Discharge capacity [A.h]"].entries) / step_s if current_a is None else current_a
        columns = np.broadcast_arrays(step_s, mean_a, voltage_v[1:], self.cycle, temperature_k[1:] - KELVIN)
        self.rows.extend(zip(*columns, strict=True))
        self.solution, self.voltage_v, self.temperature_k = step, voltage_v[-1], temperature_k[-1]
        return step.termination != "final time"

    def reference_capacity_ah(self) -> float:
        """What a C/10 discharge would deliver from here. The cell and its log are left as they are."""
        step = self._solve(-RATED_AH / 10, 12 * 3600, 3600)
        return float(step.t[-1] - step.t[0]) / 3600 * RATED_AH / 10

    def _solve(self, current_a: float | None, duration_s: int, sample_s: int) -> pybamm.Solution:
        setpoint_a = current_a or 0.0
        control = {
            "hold voltage": float(current_a is None),
            "current": setpoint_a,
            "floor": EMPTY_V if setpoint_a < 0 else 0.0,
            "ceiling": FULL_V if setpoint_a > 0 else 5.0,
        }
        times_s = np.arange(0.0, duration_s + 1, sample_s)
        inputs = self.inputs | control
        return self.solver.step(self.solution, self.model, duration_s, t_interp=times_s, inputs=inputs, save=False)


def drive(rng: np.random.Generator) -> Iterator[tuple[float, int]]:
    """An endless drive as (current, seconds): trips of pulls and cruises, braking between them, and stops."""
    typical_a = RATED_AH * rng.uniform(0.45, 1.0)
    while True:
        pace = rng.uniform(0.6, 1.3)
        for _ in range(rng.integers(2, 7)):
            pull_a = np.clip(typical_a * pace * rng.lognormal(0.0, 0.45), 0.1 * RATED_AH, 2 * RATED_AH)
            yield -float(pull_a), LOAD_SAMPLE_S * int(rng.integers(1, 5 if pull_a > 1.3 * RATED_AH else 11))
        if rng.random() < 0.75:
            yield RATED_AH * rng.uniform(0.1, 0.7), LOAD_SAMPLE_S * int(rng.integers(1, 3))
        if rng.random() < 0.5:
            yield 0.0, LOAD_SAMPLE_S * int(rng.integers(2, 13))


def discharge(cycler: Cycler, rng: np.random.Generator, capacity_ah: float) -> None:
    """Drive to the cut-off voltage or, one time in five, part of the way."""
    wanted_ah = capacity_ah * rng.uniform(0.4, 0.8) if rng.random() < 0.2 else np.inf
    drawn_ah = 0.0
    for demand_a, duration_s in drive(rng):
        # As a vehicle does, refuse regeneration when nearly full and limit the load when nearly empty.
        if demand_a > 0 and drawn_ah < 0.25 * capacity_ah:
            continue
        nearly_empty = drawn_ah > 0.75 * capacity_ah
        current_a = round(max(demand_a, -0.7 * RATED_AH) if nearly_empty else demand_a, 2)
        drawn_ah -= current_a * duration_s / 3600
        if cycler.apply(current_a, duration_s, LOAD_SAMPLE_S) or drawn_ah >= wanted_ah:
            return


def run_cycle(cycler: Cycler, rng: np.random.Generator) -> float:
    """Charge, rest, drive and rest. Return the reference capacity."""
    cycler.apply(0.0, 2 * QUIET_SAMPLE_S, QUIET_SAMPLE_S)
    cycler.apply(RATED_AH * rng.choice([0.3, 0.5, 0.7]), 5 * 3600, QUIET_SAMPLE_S)
    cycler.apply(None, 5 * 3600, QUIET_SAMPLE_S)
    cycler.apply(0.0, 60 * int(rng.integers(15, 31)), QUIET_SAMPLE_S)
    capacity_ah = cycler.reference_capacity_ah()
    discharge(cycler, rng, capacity_ah)
    # Long enough for the particles to even out, since the next cycle starts from uniform ones.
    cycler.apply(0.0, 60 * int(rng.integers(45, 61)), QUIET_SAMPLE_S)
    return capacity_ah


def measure(rows: list[tuple[float, float, float, int, float]], rng: np.random.Generator) -> pd.DataFrame:
    """The log as one cell's sensors report it, with their gain error, offset, noise and resolution."""
    step_s, current_a, voltage_v, cycle, temperature_c = np.array(rows).T

    def sense(truth: np.ndarray, offset: float, noise: float, decimals: int) -> np.ndarray:
        reading = truth + rng.uniform(-offset, offset) + rng.normal(0.0, noise, len(truth))
        return reading.round(decimals) + 0.0  # adding zero turns -0.0 into 0.0

    return pd.DataFrame(
        {
            "Test Time / s": np.cumsum(np.maximum(step_s.round(), 1)).astype(np.int32),
            "Current / A": sense(current_a * rng.uniform(0.997, 1.003), 0.003, 0.004, 3),
            "Voltage / V": sense(voltage_v, 0.002, 0.001, 3),
            "Cycle Count / 1": cycle.astype(np.int32),
            "Surface Temperature / degC": sense(temperature_c, 0.3, 0.05, 1),
        }
    )


def write_log(log: pd.DataFrame, path: Path) -> None:
    """Write Parquet with the encodings that keep a quantised log small."""
    time, *others = log.columns
    encoding = {time: "DELTA_BINARY_PACKED"}
    log.to_parquet(
        path, index=False, compression="zstd", compression_level=19, use_dictionary=others, column_encoding=encoding
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Simulate the demo's ageing cells with PyBaMM.")
    parser.add_argument("out", type=Path, help="folder for the logs and capacity.csv")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    model, solver = build_model(), pybamm.IDAKLUSolver(rtol=1e-5, atol=1e-5, options={"compile": True})
    labels = []
    for cell, rng in zip(CELLS, np.random.default_rng(SEED).spawn(len(CELLS)), strict=True):
        cycler = Cycler(model, solver, cell)
        for cycle in range(1, CYCLES + 1):
            cycler.begin(cycle, cell.ambient_c + rng.uniform(-1.5, 1.5))
            labels.append((cell.name, cycle, run_cycle(cycler, rng)))
        write_log(measure(cycler.rows, rng), out / f"{cell.name}.bdf.parquet")
        print(f"{cell.name}: {len(cycler.rows)} rows, final SOH {labels[-1][2] / RATED_AH:.3f}", flush=True)
    table = pd.DataFrame(labels, columns=["cell", "cycle", "capacity_ah"])
    table.to_csv(out / "capacity.csv", index=False, float_format="%.4f")


if __name__ == "__main__":
    main()
