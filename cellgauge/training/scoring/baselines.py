"""Plain models on the same windows and folds as the served ones, to show what those are worth.

They get the experts' tuning too: each disturbance, three strengths of regularisation, and the same weights and blend.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from cellgauge._types import Floats
from cellgauge.features.windows import EXPERT
from cellgauge.models.experts import rows_of, squash
from cellgauge.training.soh.candidates import blend
from cellgauge.training.soh.examples import Examples, balancing_weights
from cellgauge.training.soh.experts_fit import feature_scaling, fit_candidates

TREE_STAGES = (15, 30, 60)


def left_out_baselines(disturbed: Sequence[Examples], scored: Examples) -> dict[str, Floats]:
    """Each baseline's SOH for some of the left-out windows, learned from the other folds. NaN if there is none."""
    experts = np.unique(scored.features[:, EXPERT])
    # An expert learns only from windows of its own kind and length, so the others are withheld here too.
    disturbed = [examples[np.isin(examples.features[:, EXPERT], experts)] for examples in disturbed]
    with threadpool_limits(1):  # these fits are too small to gain from threads, which crawl on a busy machine
        staged = np.concatenate([_trees(examples, scored) for examples in disturbed])
    mean = _mean(disturbed[0], scored)
    ridge, trees = mean.copy(), mean.copy()
    for expert in experts:
        rows, own = rows_of(scored.features, expert), [part[rows_of(part.features, expert)] for part in disturbed]
        trees[rows] = blend(staged[:, rows], scored[rows]).left_out_soh
        if min(map(len, own)):
            ridge[rows] = _ridge(own, scored[rows], float(mean[rows].mean()))
    return {"mean": mean, "ridge": ridge, "trees": trees}


def _mean(training: Examples, scored: Examples) -> Floats:
    soh = np.full(len(scored), np.nan)
    for fold in np.unique(scored.fold):
        if (seen := training.fold != fold).any():
            soh[scored.fold == fold] = training.soh[seen].mean()
    return soh


def _ridge(disturbed: Sequence[Examples], scored: Examples, otherwise_soh: float) -> Floats:
    """An expert without its hidden layer, held within the range of what it learned from."""
    centre, scale = feature_scaling(scored)
    _, soh = fit_candidates(partial(squash, centre=centre, scale=scale), disturbed, scored, otherwise_soh)
    return soh.clip(disturbed[0].soh.min(), disturbed[0].soh.max())


def _trees(training: Examples, scored: Examples) -> Floats:
    """A row of estimates for each number of trees."""
    soh = np.full((len(TREE_STAGES), len(scored)), np.nan)
    model = HistGradientBoostingRegressor(
        learning_rate=0.3, max_iter=TREE_STAGES[-1], early_stopping=False, random_state=0
    )
    for fold in np.unique(scored.fold):
        if len(seen := training[training.fold != fold]):
            # Rows are repeated by their weight, since weighted trees take many times longer.
            rows = np.searchsorted(np.cumsum(balancing_weights(seen.soh)), (np.arange(len(seen)) + 0.5) / len(seen))
            model.fit(seen.features[rows], seen.soh[rows])
            stages = np.array(list(model.staged_predict(scored.features[scored.fold == fold])))
            soh[:, scored.fold == fold] = stages[np.subtract(TREE_STAGES, 1)]
    return soh
