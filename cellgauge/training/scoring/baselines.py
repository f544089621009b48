"""Plain models on the same windows and folds as the served ones, to show what those are worth."""

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from threadpoolctl import threadpool_limits

from cellgauge._types import Floats
from cellgauge.features.windows import EXPERT
from cellgauge.training.soh.examples import Examples
from cellgauge.training.soh.health_fit import HealthFit


def left_out_baselines(health: HealthFit, scored: Examples) -> dict[str, Floats]:
    """Each baseline's SOH for some of the left-out windows, learned from the other folds. NaN if there is none."""
    # An expert learns only from windows of its own kind and length, so the others are withheld here too.
    training = health.training[np.isin(health.training.features[:, EXPERT], scored.features[:, EXPERT])]
    models = {"mean": _mean, "ridge": _ridge, "trees": _trees}
    predicted = {name: np.full(len(scored), np.nan) for name in models}
    with threadpool_limits(1):  # these fits are too small to gain from threads, which crawl on a busy machine
        for fold in np.unique(scored.fold):
            seen, unseen = training[training.fold != fold], scored.fold == fold
            for name, model in models.items():
                if len(seen):
                    predicted[name][unseen] = model(seen, scored.features[unseen])
    return predicted


def _mean(seen: Examples, features: Floats) -> Floats:
    return np.full(len(features), seen.soh.mean())


def _ridge(seen: Examples, features: Floats) -> Floats:
    """One line for each expert's windows, held within the range of what it learned from."""
    soh = _mean(seen, features)
    for expert in np.intersect1d(seen.features[:, EXPERT], features[:, EXPERT]):
        own, asked = seen[seen.features[:, EXPERT] == expert], features[:, EXPERT] == expert
        model = make_pipeline(MinMaxScaler(clip=True), Ridge(alpha=1e-5 * len(own))).fit(own.features, own.soh)
        soh[asked] = model.predict(features[asked]).clip(own.soh.min(), own.soh.max())
    return soh


def _trees(seen: Examples, features: Floats) -> Floats:
    model = HistGradientBoostingRegressor(learning_rate=0.2, max_iter=60, early_stopping=False, random_state=0)
    return model.fit(seen.features, seen.soh).predict(features)
