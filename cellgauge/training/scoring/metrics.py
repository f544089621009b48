"""Figures from tables of estimates beside the truth. Errors are in percentage points, and shares in percent."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cellgauge._types import Floats

SOH_BOUND, SOC_BOUND = 0.025, 0.04
"""Larger errors are outside the bound. For SOH, it is half the width of a default class."""
MOST_LISTED_CELLS, WORST_CELLS = 12, 5


def listed_cells(errors: Mapping[str, float]) -> list[str]:
    """The cells that get a row in a table: all of a few, in their order, or else the worst, with the worst first."""
    if len(errors) <= MOST_LISTED_CELLS:
        return list(errors)
    return sorted(errors, key=lambda name: -np.nan_to_num(errors[name]))[:WORST_CELLS]


def listing_note(cells: int) -> str:
    """What a table of `listed_cells` leaves out, as a sentence to append."""
    return f" These are the worst {WORST_CELLS} of {cells} cells." if cells > MOST_LISTED_CELLS else ""


def rmse_points(errors: "Floats | pd.Series") -> float:
    """The root mean square of fractions, in percentage points. NaN if there are none."""
    return float(np.sqrt(100 * percent(np.square(errors))))


def percent(values: "Floats | pd.Series") -> float:
    """A hundred times the mean of the values that are known. NaN if there are none."""
    numbers = np.asarray(values, float)
    known = numbers[~np.isnan(numbers)]
    return 100 * float(known.mean()) if len(known) else np.nan


def error_figures(errors: pd.Series, bound: float) -> dict[str, float]:
    """RMSE, MAE and the share outside the bound."""
    sizes = errors.dropna().abs()
    return {"rmse": rmse_points(sizes), "mae": percent(sizes), "outside": percent(sizes > bound)}


def soh_figures(table: pd.DataFrame) -> dict[str, float]:
    """`error_figures`, the 90% interval's coverage and mean width, and how often the class is right."""
    return error_figures(table.soh - table.true_soh, SOH_BOUND) | {
        "coverage": percent(table.true_soh.between(table.soh_low, table.soh_high)),
        "width": percent(table.soh_high - table.soh_low),
        "class_accuracy": percent(table.soh_class == table.true_class),
    }


def soc_figures(table: pd.DataFrame) -> dict[str, float]:
    """`error_figures`, and the share within three standard deviations."""
    errors = table.soc - table.true_soc
    return error_figures(errors, SOC_BOUND) | {"coverage": percent(errors.abs() <= 3 * table.soc_std)}


def confusion(table: pd.DataFrame, classes: int) -> np.ndarray:
    """Counts, with a row per true class and a column per estimated class."""
    counts = np.zeros((classes, classes), int)
    np.add.at(counts, (table.true_class.to_numpy(int) - 1, table.soh_class.to_numpy(int) - 1), 1)
    return counts


def precision_and_recall(counts: np.ndarray) -> tuple[Floats, Floats]:
    """Each class's, in percent. NaN for a class that was never estimated, or never true."""
    with np.errstate(invalid="ignore"):
        return 100 * counts.diagonal() / counts.sum(axis=0), 100 * counts.diagonal() / counts.sum(axis=1)
