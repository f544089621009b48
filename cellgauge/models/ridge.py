"""The output weights of an extreme learning machine, by ridge regression.

`ELMRegressor`, `PLELMRegressor` and the served experts are all fitted here.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from cellgauge._types import Floats

# Activations are made a block at a time, which keeps them in the processor's cache and bounds the memory.
_BLOCK_ROWS = 512


def blocks(rows: int) -> Iterator[slice]:
    """Slices that cover this many rows."""
    return (slice(start, start + _BLOCK_ROWS) for start in range(0, rows, _BLOCK_ROWS))


class OutputLayer(NamedTuple):
    """The estimate is ``activations @ weights + intercept``."""

    weights: Floats
    intercept: float


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The weighted sums of products of the activations, the target and a constant, in that order.

    They add up over rows, so leaving a cell out of a fit only subtracts its own.
    """

    sums: Floats

    @classmethod
    def of(
        cls, hidden: Callable[[Floats], Floats], inputs: Floats, target: Floats, weight: Floats
    ) -> "NormalEquations":
        """Sum over the rows. `hidden` turns inputs into activations."""
        sums = np.zeros((hidden(inputs[:1]).shape[1] + 2,) * 2)
        for rows in blocks(len(inputs)):
            columns = np.c_[hidden(inputs[rows]), target[rows], np.ones(len(target[rows]))]
            columns *= np.sqrt(weight[rows, None])
            sums += columns.T @ columns
        return cls(sums)

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(self.sums + other.sums)

    def __sub__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(self.sums - other.sums)

    def solve(self, alpha: float, fit_intercept: bool = True) -> OutputLayer:
        """Minimise the weighted squared error plus `alpha` times the squared weights. The intercept is free."""
        totals = self.sums[-1, :-1]
        means = totals / self.sums[-1, -1] * fit_intercept
        centred = self.sums[:-1, :-1] - np.outer(means, totals)
        gram, moment = centred[:-1, :-1], centred[-1, :-1]
        try:
            weights = cho_solve(cho_factor(gram + alpha * np.eye(len(gram)), check_finite=False), moment)
        except LinAlgError:  # rounding can leave the matrix slightly indefinite, which a tiny penalty does not cure
            values, vectors = np.linalg.eigh(gram)
            weights = vectors @ (moment @ vectors / (np.abs(values) + alpha))
        return OutputLayer(weights, float(means[-1] - means[:-1] @ weights))
