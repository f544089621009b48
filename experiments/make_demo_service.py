"""Simulate the cell in service that `cellgauge demo` ends with: a commuter's car, from a cold winter into summer.

It is a cell like those of make_demo_cells.py, and runs in the same environment:

    python experiments/make_demo_service.py cellgauge/pipelines/demo_service/car.bdf.parquet
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from make_demo_cells import (
    CYCLES,
    FULL_V,
    KELVIN,
    LOAD_SAMPLE_S,
    RATED_AH,
    Cell,
    Cycler,
    build_model,
    measure,
    pybamm,
    write_log,
)

SEED = 2021
CELL = Cell("car", 0.992, 0.988, 0.0040, 0.0, 0.215, 0.11, 0.07, 0.016, 1.0)
DAYS, DAYS_PER_LOGGED_DAY = 60, 3
FIRST_WEAR, LAST_WEAR = 0.22, 0.68
WINTER_C, SUMMER_C = -2.0, 33.0
START_V, RESTED_FULL_V = 3.9, FULL_V - 0.005
PLUG_IN_SOC, CHARGED_SOC, LOWEST_SOC = 0.5, 0.82, 0.15
CHARGE_SAMPLE_S, AWAKE_S = 60, 300


class Car:
    """Drives, charges and parks the cell. Its logger sleeps while it is parked."""

    def __init__(self, cycler: Cycler, rng: np.random.Generator) -> None:
        self.cycler, self.rng = cycler, rng
        self.truth: list[tuple[float, float]] = []
        self.clock_s, self.asleep_s = 0.0, 0.0
        cycler.voltage_v = START_V

    def wake(self, wear: float, ambient_c: float) -> None:
        """Age the parked cell, and measure its capacity and its charge by discharges that are not logged."""
        cycler, rest_v, cycle = self.cycler, self.cycler.voltage_v, 1 + wear * (CYCLES - 1)
        cycler.voltage_v, cycler.temperature_k = RESTED_FULL_V, 25 + KELVIN
        cycler.begin(cycle, 25.0)
        self.capacity_ah, cycler.voltage_v = cycler.reference_capacity_ah(), rest_v
        cycler.begin(cycle, 25.0)
        self.soc, cycler.temperature_k = cycler.reference_capacity_ah() / self.capacity_ah, ambient_c + KELVIN
        cycler.begin(cycle, ambient_c)

    def apply(self, current_a: float, duration_s: int, sample_s: int) -> bool:
        """`Cycler.apply`, with the truth beside each row."""
        rows, first = self.cycler.rows, len(self.cycler.rows)
        limited = self.cycler.apply(current_a, duration_s, sample_s)
        for index in range(first, len(rows)):
            step_s, *readings = rows[index]
            self.soc += current_a * step_s / 3600 / self.capacity_ah
            self.truth.append((self.soc, self.capacity_ah / RATED_AH))
            rows[index] = (step_s + self.asleep_s, *readings)
            self.clock_s, self.asleep_s = self.clock_s + step_s + self.asleep_s, 0.0
        return limited

    def park(self, until_s: float) -> None:
        """Rest with the logger awake for a few minutes, and then asleep."""
        self.apply(0.0, AWAKE_S, CHARGE_SAMPLE_S)
        logged = len(self.cycler.rows)
        self.cycler.apply(0.0, 6 * 3600, 3600)
        del self.cycler.rows[logged:]
        self.asleep_s = max(until_s - self.clock_s, 6 * 3600)

    def trip(self, depth: float) -> None:
        """Mostly gentle driving, with short hard pulls and braking, until this share of the charge is used."""
        end_soc = max(self.soc - depth, LOWEST_SOC)
        self.apply(0.0, 2 * LOAD_SAMPLE_S, LOAD_SAMPLE_S)
        while self.soc > end_soc:
            c_rate, samples = ((-0.3, 12), (-0.7, 6), (-1.8, 2), (0.5, 2), (0.0, 4))[self.rng.integers(5)]
            current_a = round(RATED_AH * c_rate * self.rng.uniform(0.6, 1.3), 2)
            self.apply(current_a, LOAD_SAMPLE_S * int(self.rng.integers(1, samples + 1)), LOAD_SAMPLE_S)

    def charge(self) -> None:
        """At home as a rule, and one time in five at a fast charger. Neither fills the cell."""
        c_rate = 1.0 if self.rng.random() < 0.2 else 0.15
        samples = round((CHARGED_SOC - self.soc) * self.capacity_ah / RATED_AH / c_rate * 3600 / CHARGE_SAMPLE_S)
        self.apply(c_rate * RATED_AH, samples * CHARGE_SAMPLE_S, CHARGE_SAMPLE_S)


def simulate() -> pd.DataFrame:
    """The log, with the true SOC and SOH as two more columns."""
    rng, solver = np.random.default_rng(SEED), pybamm.IDAKLUSolver(rtol=1e-5, atol=1e-5, options={"compile": True})
    car = Car(Cycler(build_model(), solver, CELL), rng)
    for day, season in enumerate(np.linspace(0, 1, DAYS), start=1):
        car.wake(
            np.interp(season, (0, 1), (FIRST_WEAR, LAST_WEAR)), rng.normal(WINTER_C + season * (SUMMER_C - WINTER_C), 3)
        )
        depth = rng.uniform(0.08, 0.2)
        car.trip(depth)
        car.park(car.clock_s + 9 * 3600)
        car.trip(depth)
        if car.soc < PLUG_IN_SOC:
            car.charge()
        car.park(day * DAYS_PER_LOGGED_DAY * 86400)
    soc, soh = np.round(car.truth, 3).T
    return measure(car.cycler.rows, rng).drop(columns="Cycle Count / 1").assign(true_soc=soc, true_soh=soh)


def main() -> None:
    parser = argparse.ArgumentParser(description="Simulate the demo's cell in service with PyBaMM.")
    parser.add_argument("out", type=Path, help="the Parquet file to write")
    out, log = parser.parse_args().out, simulate()
    out.parent.mkdir(parents=True, exist_ok=True)
    write_log(log, out)
    print(log.describe().round(3).to_string())


if __name__ == "__main__":
    main()
