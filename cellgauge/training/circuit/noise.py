"""A filter's noise settings, from what a fitted circuit leaves unexplained."""

import numpy as np
from scipy import ndimage

from cellgauge._types import Floats
from cellgauge.cell.circuit import BRANCH, HYSTERESIS
from cellgauge.cell.model import TABLE_SHAPE, TABLE_SOC, CellModel, Noise
from cellgauge.training.circuit.runs import Runs

SMOOTHED_SAMPLES = 31
LEAST_SLOW, LEAST_FAST = 0.001, 0.0008
"""No circuit and no field sensor is better than these shares of the cell's voltage, whatever the lab's data says."""
LEAST_SLOW_SHARE, LEAST_FAST_SHARE = 0.05, 0.03


def estimate_noise(model: CellModel, runs: Runs, voltage_v: Floats, drop_v: Floats, states: Floats) -> Noise:
    """Split the error of a fit into a part that lasts and a part that does not, and size each."""
    error_v, typical_v = runs.voltage_v - voltage_v, float(np.median(runs.voltage_v))
    slow_v = ndimage.uniform_filter1d(error_v, SMOOTHED_SAMPLES, mode="nearest")
    weight = runs.weight / runs.weight.sum()
    temperature_c = np.nan_to_num(runs.temperature_c, nan=model.typical_temperature_c)
    branch_a = states[:, BRANCH:HYSTERESIS]
    gain = (weight * runs.current_a) @ branch_a / max(weight @ runs.current_a**2, 1e-12)
    drop_rms_v = max(np.sqrt(weight @ drop_v**2), 1e-6)
    fast_v = 1.25 * weight @ np.abs(error_v - slow_v)
    return Noise(
        slow_v=np.hypot(_error_table(model, runs.soc, temperature_c, slow_v, weight), LEAST_SLOW * typical_v),
        slow_share=float(np.clip(1.25 * weight @ np.abs(slow_v) / drop_rms_v / 2, LEAST_SLOW_SHARE, 0.3)),
        fast_v=float(np.hypot(fast_v / 2, LEAST_FAST * typical_v)),
        fast_share=float(np.clip(fast_v / drop_rms_v, LEAST_FAST_SHARE, 0.3)),
        branch_gain=gain,
        branch_std_a=np.sqrt(weight @ (branch_a - np.outer(runs.current_a, gain)) ** 2),
        branch_rms_a=np.sqrt(weight @ branch_a**2),
        temperature_std_c=float(np.sqrt(weight @ (temperature_c - model.typical_temperature_c) ** 2)),
        capacity_std_ah=float(np.sqrt(weight @ (runs.capacity_ah - model.capacity_ah) ** 2)),
    )


def _error_table(model: CellModel, soc: Floats, temperature_c: Floats, error_v: Floats, weight: Floats) -> Floats:
    """The local size of the error. Far from any data it tends to twice the overall size."""
    rows = np.rint(np.interp(soc, TABLE_SOC, np.arange(TABLE_SHAPE[0]))).astype(int)
    columns = np.rint(np.interp(temperature_c, model.temperature_c, np.arange(TABLE_SHAPE[1]))).astype(int)

    def local_sum(values: Floats) -> Floats:
        table = np.zeros(TABLE_SHAPE)
        np.add.at(table, (rows, columns), values)
        return ndimage.gaussian_filter(table, (0.5, 0.8), mode="constant")

    doubt = 1e-4
    return np.sqrt((local_sum(weight * error_v**2) + doubt * 4 * weight @ error_v**2) / (local_sum(weight) + doubt))
