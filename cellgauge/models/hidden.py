"""The fixed hidden layer of an extreme learning machine."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from cellgauge._types import Floats
from cellgauge.models.fitting import exact_in_float32

WeightScheme = Literal["source", "halton", "random", "sparse"]
WEIGHT_SCHEMES = get_args(WeightScheme)

SPARSE_STEP = 1 / 32
"""Sparse weights are whole multiples of this, and fit in one signed byte."""


@dataclass(frozen=True, eq=False)
class HiddenLayer:
    """``sigmoid(x weights + bias)``, times ``sigmoid(x parallel_weights)`` in a parallel-layer machine."""

    weights: Floats
    bias: Floats
    parallel_weights: Floats | None

    @classmethod
    def draw(
        cls,
        scheme: WeightScheme,
        shape: tuple[int, int],
        scale: float,
        random: np.random.RandomState,
        parallel: bool,
        gains: Floats | float = 1.0,
    ) -> "HiddenLayer":
        """Set the weights for `shape`, which is (inputs, neurons). `ELMRegressor` describes the schemes.

        `gains` multiplies each input's random weights, which makes the model sharper or smoother along it.
        """
        if scheme == "source":
            weights, bias, second = (scale * part for part in _source_weights(*shape))
        else:
            draws = exact_in_float32(_random_weights(scheme, *shape, scale, random, gains))
            bias, (weights, second) = draws[0], np.split(draws[1:], 2)
        return cls(weights, bias, second if parallel else None)

    def __call__(self, inputs: Floats) -> Floats:
        activations = _sigmoid_in_place(inputs @ self.weights + self.bias)
        if self.parallel_weights is not None:
            activations *= _sigmoid_in_place(inputs @ self.parallel_weights)
        return activations


def _source_weights(n_features: int, n_neurons: int) -> tuple[Floats, Floats, Floats]:
    feature = np.arange(1.0, n_features + 1) / n_features
    neuron = np.arange(1.0, n_neurons + 1) / n_neurons
    # The sequence's first point is the origin, which would make a neuron that ignores its input.
    halton = qmc.Halton(n_features, scramble=False).random(n_neurons + 1)[1:]
    return feature[:, None] + neuron - 1, neuron, halton.T


def _random_weights(
    scheme: str, n_features: int, n_neurons: int, scale: float, random: np.random.RandomState, gains: Floats | float
) -> Floats:
    """A row of biases, then the rows of both layers' weights."""
    n_draws = 2 * n_features + 1
    if scheme == "halton":
        draws = ndtri(qmc.Halton(n_draws, seed=random.randint(2**31 - 1)).random(n_neurons)).T
    else:
        draws = random.standard_normal((n_draws, n_neurons))
    draws *= scale
    draws[1:] /= np.sqrt(n_features) / np.resize(gains, (n_draws - 1, 1))
    if scheme == "sparse":
        share = min(1.0, 5 / n_features)
        sharpness = np.exp(0.4 * random.standard_normal(n_neurons))
        draws[1:] *= (random.random(draws[1:].shape) < share) * sharpness / np.sqrt(share)
        draws = SPARSE_STEP * np.clip(np.round(draws / SPARSE_STEP), -127, 127)
    return draws


def _sigmoid_in_place(values: Floats) -> Floats:
    """Faster than ``scipy.special.expit``, and most of a fit is spent here. An overflow gives the right limit, 0."""
    with np.errstate(over="ignore"):
        np.exp(np.negative(values, out=values), out=values)
    values += 1
    return np.reciprocal(values, out=values)
