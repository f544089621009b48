"""SOH classes, numbered from 1 for the healthiest."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record

CLASS_MARGIN = 0.005
"""How far SOH must pass an edge before an established class changes."""

OUTER_CLASS_WIDTH = 0.05
"""The first and the last class have one edge only, and are taken to be this wide."""


@kernel
def classify(class_edges: Floats, soh: float) -> int:
    """The class of an SOH, from 1 for the healthiest. An SOH on an edge takes the healthier class."""
    soh_class = 1
    for edge in class_edges:
        soh_class += soh < edge
    return soh_class


@kernel
def hold_class(state: Record, class_edges: Floats, soh: float) -> int:
    """The class of this SOH. Once a run has established it, it changes only when SOH is clearly past an edge."""
    margin = CLASS_MARGIN if state.established else 0.0
    if not classify(class_edges, soh + margin) <= state.soh_class <= classify(class_edges, soh - margin):
        state.soh_class = classify(class_edges, soh)
    return state.soh_class


def classifier_pull(soh: Floats, probabilities: Floats, class_edges: Floats) -> Floats:
    """The distance from each estimate to the nearest SOH of a class, averaged by the classifier's probabilities."""
    nearest = np.clip(soh[:, None], np.append(class_edges, -np.inf), np.append(np.inf, class_edges))
    return np.einsum("wc,wc->w", probabilities, nearest) - soh


def soh_classes(soh: Floats, class_edges: Sequence[float]) -> NDArray[np.intp]:
    """`classify` for an array."""
    return 1 + np.sum(soh[:, None] < np.asarray(class_edges), axis=1)


def middle_soh(class_edges: Sequence[float], soh_class: int) -> float:
    """The SOH that stands for a class."""
    bounds = [class_edges[0] + OUTER_CLASS_WIDTH, *class_edges, class_edges[-1] - OUTER_CLASS_WIDTH]
    return (bounds[soh_class - 1] + bounds[soh_class]) / 2
