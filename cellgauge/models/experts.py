"""The served SOH regressor: an ELM or PL-ELM for each kind and length of window.

The experts share one hidden layer, which keeps them small. Each has its own scaling and output weights, a second output
that predicts its error, and the range of its training windows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.features.windows import EXPERT
from cellgauge.models.hidden import HiddenLayer

LOG_STD_LIMITS = (float(np.log(0.003)), float(np.log(0.5)))


class Evidence(NamedTuple):
    """An estimate per window. `novelty` is how far its features lie beyond the training windows', and 0 inside."""

    soh: Floats
    soh_std: Floats
    novelty: Floats


class Expert(NamedTuple):
    """The numbers of one expert. The error's output uses only as many of the first neurons as it has weights."""

    centre: Floats
    scale: Floats
    lowest: Floats
    highest: Floats
    soh_weights: Floats
    soh_intercept: Floats
    log_std_weights: Floats
    log_std_intercept: Floats


def squash(features: Floats, centre: Floats, scale: Floats) -> Floats:
    """Centre and scale the features, and draw in the long tails that the ends of the voltage curve give them."""
    return np.arcsinh((features - centre) / scale)


@dataclass(frozen=True, eq=False)
class Experts:
    """A hidden layer, and an expert for each value of the feature ``expert``."""

    hidden: HiddenLayer
    members: tuple[Expert, ...]

    def predict(self, features: Floats) -> Evidence:
        """Each window's estimate. Features are held within the training range, as these machines extrapolate wildly."""
        evidence = np.empty((len(Evidence._fields), len(features)))
        for number, expert in enumerate(self.members):
            rows = rows_of(features, number)
            scaled = squash(features[rows], expert.centre, expert.scale)
            inside = np.clip(scaled, expert.lowest, expert.highest)
            active = self.hidden(inside)
            log_std = active[:, : len(expert.log_std_weights)] @ expert.log_std_weights + expert.log_std_intercept
            evidence[:, rows] = (
                active @ expert.soh_weights + expert.soh_intercept,
                np.exp(np.clip(log_std, *LOG_STD_LIMITS)),
                np.abs(scaled - inside).max(axis=1),
            )
        return Evidence(*evidence)


def rows_of(features: Floats, expert: int) -> NDArray[np.intp]:
    """The windows that belong to an expert."""
    return np.flatnonzero(features[:, EXPERT] == expert)
