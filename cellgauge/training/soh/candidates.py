"""Tune a model by averaging candidates, each as far as it did well on the cells that were left out.

With three cells that is steadier than taking the best one.
"""

from typing import NamedTuple

import numpy as np

from cellgauge._types import Floats
from cellgauge.training.soh.examples import Examples, balancing_weights

TOLERANCE = 0.7
"""A candidate whose squared error is this much above the best one's counts 1/e as much."""


class Blend(NamedTuple):
    """Each candidate's share in the final model, and an estimate for each window that owes nothing to its own fold."""

    shares: Floats
    left_out_soh: Floats


def blend(estimates: Floats, clean: Examples) -> Blend:
    """Weigh the candidates, given a row of left-out estimates for each. A fold is scored with the others' shares."""
    losses = (estimates - clean.soh) ** 2 * balancing_weights(clean.soh)
    left_out_soh = np.empty(len(clean))
    for fold in np.unique(clean.fold):
        own = clean.fold == fold
        left_out_soh[own] = _shares(losses[:, ~own]) @ estimates[:, own]
    return Blend(_shares(losses), left_out_soh)


def _shares(losses: Floats) -> Floats:
    loss = losses.sum(axis=1) + 1e-12
    shares = np.exp((1 - loss / loss.min()) / TOLERANCE)
    return np.asarray(shares / shares.sum())
