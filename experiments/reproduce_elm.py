"""Reproduce the ELM and PL-ELM tables of Ezemobi (2022) on the NASA cells, with and without their label leak.

    python experiments/reproduce_elm.py NASA_FOLDER

It prints the tables of docs/source-reproduction.md.
"""

import argparse
import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from cellgauge._types import Floats
from cellgauge.data.datasets.dataset import LabelledCell, read_dataset
from cellgauge.data.screening import Screened
from cellgauge.errors import CellgaugeError
from cellgauge.features.buffers import BufferSpec, buffer_table
from cellgauge.models import ELMRegressor, PLELMRegressor

RATED_CAPACITY_AH = 2.0
TRAINING_CELL = "B0007"
CELLS = (TRAINING_CELL, "B0005", "B0006", "B0018")
# The three inputs are differences, so the buffers need not know when the cell is full.
BUFFERS = BufferSpec(RATED_CAPACITY_AH, full_voltage_v=math.inf, buffer_soc=0.0, buffer_s=90.0)
# Charges open with a one-sample discharge spike, which is no discharge.
SMALLEST_DISCHARGE_AH = 0.5
# The normal distribution's two-sided 99% point.
BOUND_IN_STD = 2.576

# Tables 2.2 and 2.3 of the thesis, in the order of CELLS.
PRINTED_WINDOWS = (5523, 5154, 5115, 4021)
PRINTED = {
    "RMSE": {"PL-ELM": (0.046, 0.362, 0.473, 0.170), "ELM": (0.245, 1.117, 1.563, 0.501)},
    "MAE": {"PL-ELM": (0.034, 0.345, 0.355, 0.158), "ELM": (0.191, 0.762, 0.907, 0.361)},
    "% outside": {"PL-ELM": (1.570, 2.037, 3.240, 0.250), "ELM": (0.615, 1.24, 0.19, 0.89)},
}
SCORES = {
    "RMSE": lambda error: np.sqrt(np.mean(error**2)),
    "MAE": lambda error: np.mean(np.abs(error)),
    "% outside": lambda error: 100 * np.mean(np.abs(error - error.mean()) > BOUND_IN_STD * error.std()),
}

SOURCE_MODELS = {
    "PL-ELM": PLELMRegressor(alpha=0, standardize=False, fit_intercept=False),
    "ELM": ELMRegressor(alpha=0, standardize=False),
}
ONE_DIVISION = make_pipeline(FunctionTransformer(lambda x: 1 / x[:, [1]]), LinearRegression(fit_intercept=False))
HONEST_MODELS = {
    **SOURCE_MODELS,
    "PL-ELM, scaled inputs and ridge": PLELMRegressor(alpha=1.0),
    "ELM, scaled inputs and ridge": ELMRegressor(alpha=1.0),
    "The training cell's mean": DummyRegressor(),
}


@dataclass(frozen=True)
class Windows:
    """One cell's windows, in the thesis's units. `dsoc_percent` is on the rated capacity."""

    dv_v: Floats
    dsoc_percent: Floats
    dsoe_wh: Floats
    soh_percent: Floats

    def inputs(self, leak: bool) -> Floats:
        """With the leak, charge is over the cycle's measured capacity, as in the thesis's Eq. 2.12."""
        dsoc_percent = self.dsoc_percent * 100 / self.soh_percent if leak else self.dsoc_percent
        return np.column_stack([self.dv_v, dsoc_percent, self.dsoe_wh])


def discharge_windows(cell: LabelledCell) -> Windows:
    """Consecutive buffers over the loaded part of each labelled discharge."""
    samples, parts = cell.screened, []
    for phase in cell.phases:
        if phase.charge_ah > -SMALLEST_DISCHARGE_AH:
            continue
        rows = phase.rows
        loaded = Screened(samples.log[rows], samples.step_s[rows], samples.gap[rows], samples.rows[rows])
        table = buffer_table(loaded, BUFFERS)
        soh = cell.soh[rows][table["sample"].astype(int)]
        parts.append(np.column_stack([table["dv_v"], 100 * table["dsoc"], table["dsoe_wh"], 100 * soh]))
    windows = np.vstack(parts)
    return Windows(*windows[np.isfinite(windows).all(axis=1)].T)


def errors_by_cell(model: BaseEstimator, windows: dict[str, Windows], leak: bool) -> list[Floats]:
    """Fit on the training cell, and give every cell's errors in SOH points."""
    training = windows[TRAINING_CELL]
    fitted = clone(model).fit(training.inputs(leak), training.soh_percent)
    return [fitted.predict(windows[name].inputs(leak)) - windows[name].soh_percent for name in CELLS]


def print_table(title: str, rows: dict[str, object], number_format: str = ".3f") -> None:
    print(f"\n| {title} | {' | '.join(CELLS)} |\n|---|{'---:|' * len(CELLS)}")
    for label, values in rows.items():
        print(f"| {label} | {' | '.join(format(value, number_format) for value in values)} |")


def report(windows: dict[str, Windows]) -> None:
    counts = [len(windows[name].dv_v) for name in CELLS]
    print_table("Windows", {"Printed": PRINTED_WINDOWS, "Reproduced": counts}, "d")
    to_amperes = -RATED_CAPACITY_AH * 3600 / (100 * BUFFERS.buffer_s)
    print_table("Discharge current, A", {"Mean": [to_amperes * windows[name].dsoc_percent.mean() for name in CELLS]})

    leaking = {name: errors_by_cell(model, windows, leak=True) for name, model in SOURCE_MODELS.items()}
    for score_name, score in SCORES.items():
        rows = {}
        for name, errors in leaking.items():
            rows[f"{name}, printed"] = PRINTED[score_name][name]
            rows[f"{name}, reproduced"] = map(score, errors)
        if score_name == "RMSE":
            rows["No network: constant / ΔSOC"] = map(score, errors_by_cell(ONE_DIVISION, windows, leak=True))
        print_table(f"{score_name}, with the leak", rows)

    honest = {name: errors_by_cell(model, windows, leak=False) for name, model in HONEST_MODELS.items()}
    print_table("RMSE, without the leak", {name: map(SCORES["RMSE"], errors) for name, errors in honest.items()}, ".1f")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", nargs="?", type=Path, help="the NASA dataset (default: $CELLGAUGE_DATA/ageing/nasa)")
    folder = parser.parse_args().folder
    if folder is None and "CELLGAUGE_DATA" not in os.environ:
        parser.error("give the NASA dataset's folder, or set CELLGAUGE_DATA")
    folder = folder or Path(os.environ["CELLGAUGE_DATA"], "ageing", "nasa")
    try:
        cells = read_dataset(folder, RATED_CAPACITY_AH).cells
    except CellgaugeError as error:
        parser.error(str(error))
    if missing := [name for name in CELLS if name not in cells]:
        parser.error(f"{folder} lacks {', '.join(missing)}. It needs a log for each of {', '.join(CELLS)}.")
    report({name: discharge_windows(cells[name]) for name in CELLS})


if __name__ == "__main__":
    main()
