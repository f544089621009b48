"""Simulated telemetry of a car whose pack, capacity and SOC are known."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cellgauge.cell.model import CellModel
from cellgauge.cell.simulate import simulate
from cellgauge.data.log import Log

RATED_AH, SERIES, STEP_S = 150.0, 91, 10.0
CELL_OCV_V = np.array([3.3, 3.47, 3.56, 3.62, 3.66, 3.72, 3.82, 3.92, 4.0, 4.09, 4.19])
PACK = CellModel.constant(RATED_AH, SERIES * CELL_OCV_V, 0.04, [(0.015, 60.0)])
TIME, CURRENT, VOLTAGE, BMS_SOC = "Test Time / s", "Current / A", "Voltage / V", "BMS SOC / %"


def car(soh, seed=0, days=8):
    """The log as the logger gives it, and the true SOC of its rows.

    The car drives down to about 35% and charges to about 92%. The logger sleeps while it is parked and misses one
    trip, reads whole volts and whole percent, and reports an SOC of zero as it wakes.
    """
    random, soc, currents, logged = np.random.default_rng(seed), 0.6, [], []
    per_step = STEP_S / 3600 / (soh * RATED_AH)
    for day in range(days):
        charge_a = np.full(round((random.uniform(0.88, 0.96) - soc) / (60 * per_step)), 60.0)
        trip_a = np.repeat(random.choice([-90.0, -50.0, -20.0, -2.0, 25.0], 2000), 3)
        soc += charge_a.sum() * per_step
        trip_a = trip_a[: np.argmax(soc + np.cumsum(trip_a) * per_step < random.uniform(0.28, 0.42))]
        soc += trip_a.sum() * per_step
        first_a, second_a = np.array_split(trip_a, 2)
        for current_a, seen in ((charge_a, True), (first_a, True), (second_a, day != 2)):
            currents += [np.zeros(10), current_a, np.zeros(10), np.zeros(1000)]
            logged += [np.full(len(current_a) + 20, seen), np.zeros(1000, bool)]
    current_a, kept = np.concatenate(currents), np.concatenate(logged)
    time_s = STEP_S * np.arange(len(current_a))
    truth = simulate(replace(PACK, capacity_ah=soh * RATED_AH), Log(time_s, current_a, 0 * time_s), 0.6, 25.0)
    waking = kept & ~np.roll(kept, 5)
    table = pd.DataFrame(
        {
            TIME: time_s,
            CURRENT: current_a,
            VOLTAGE: np.round(truth.voltage_v + random.normal(0, 0.2, len(time_s))),
            BMS_SOC: np.where(waking, 0.0, np.round(100 * truth.soc)),
        }
    )
    return table[kept].reset_index(drop=True), np.asarray(truth.soc)[kept]
