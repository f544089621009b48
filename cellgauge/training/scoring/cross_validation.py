"""How each model did on the windows of cells that were left out."""

import numpy as np
import pandas as pd

from cellgauge.estimators.soh.belief import Z_90
from cellgauge.estimators.soh.classes import soh_classes
from cellgauge.features.windows import EXPERT, KINDS, LOG_DSOC, SHORTEST_BUFFERS
from cellgauge.training.fit_bundle import BundleFit
from cellgauge.training.scoring.baselines import left_out_baselines
from cellgauge.training.scoring.metrics import percent, rmse_points
from cellgauge.training.soh.health_fit import is_long


def left_out_windows(fit: BundleFit) -> pd.DataFrame:
    """A row per window, with the columns of `CellScore.pieces`. `soh_class` is the classifier's own.

    Models are compared on the `long` windows, where estimates mostly rest, and only those have the baselines' SOH.
    """
    health, windows, manifest = fit.health, fit.health.left_out, fit.bundle.manifest
    names = fit.cells if health.split == "cell" else [f"part {part + 1}" for part in range(windows.cell.max() + 1)]
    soh, reach = health.left_out_soh[str(manifest.regressor)], Z_90 * health.left_out_soh_std
    long = is_long(windows.features)
    long |= not long.any()
    table = pd.DataFrame(
        {
            "cell": pd.Categorical.from_codes(windows.cell, names),
            "cycle": windows.cycle,
            "kind": np.take(KINDS, windows.features[:, EXPERT].astype(int) // len(SHORTEST_BUFFERS)),
            "length": np.exp(windows.features[:, LOG_DSOC]),
            "long": long,
            "true_soh": windows.soh,
            "true_class": soh_classes(windows.soh, manifest.class_edges),
            "soh": soh,
            "soh_low": soh - reach,
            "soh_high": soh + reach,
            "soh_class": 1 + health.left_out_probabilities.argmax(axis=1),
            **health.left_out_soh,
        }
    )
    return table.join(pd.DataFrame(left_out_baselines(health.training, windows[long]), index=table.index[long]))


def scores_by_cell(windows: pd.DataFrame) -> pd.DataFrame:
    """On the long windows: each regressor's RMSE in points, and the classifier's accuracy in percent."""
    cells = windows[windows.long].groupby("cell", observed=True)
    return pd.DataFrame.from_dict({cell: model_scores(rows) for cell, rows in cells}, orient="index")


def model_scores(windows: pd.DataFrame) -> dict[str, float]:
    """The same, over these windows together."""
    errors = {
        name: rmse_points(windows[name] - windows.true_soh) for name in ("mean", "ridge", "trees", "elm", "plelm")
    }
    return errors | {"ann": percent(windows.soh_class == windows.true_class)}
