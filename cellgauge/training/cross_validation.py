"""How each model did on the long windows of cells that were left out."""

import pandas as pd

from cellgauge.estimators.health import soh_classes
from cellgauge.training.evaluation import rmse_points
from cellgauge.training.fit_bundle import BundleFit
from cellgauge.training.health_fit import is_long


def left_out_windows(fit: BundleFit) -> pd.DataFrame:
    """A row per window: its cell and cycle, the truth, each regressor's SOH, and the classifier's class."""
    health, windows = fit.health, fit.health.left_out
    names = fit.cells if health.split == "cell" else [f"part {part + 1}" for part in range(windows.cell.max() + 1)]
    table = pd.DataFrame(
        {
            "cell": pd.Categorical.from_codes(windows.cell, names),
            "cycle": windows.cycle,
            "true_soh": windows.soh,
            "true_class": soh_classes(windows.soh, fit.bundle.manifest.class_edges),
            **health.left_out_soh,
            "ann": 1 + health.left_out_probabilities.argmax(axis=1),
        }
    )
    long = is_long(windows.features)
    return table[long] if long.any() else table


def scores_by_cell(windows: pd.DataFrame) -> pd.DataFrame:
    """The regressors' RMSE in points, and the classifier's accuracy in percent."""
    return pd.DataFrame.from_dict(
        {
            cell: {
                "elm": rmse_points(rows.elm - rows.true_soh),
                "plelm": rmse_points(rows.plelm - rows.true_soh),
                "ann": 100 * (rows.ann == rows.true_class).mean(),
            }
            for cell, rows in windows.groupby("cell", observed=True)
        },
        orient="index",
    )
