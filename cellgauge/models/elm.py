"""Extreme learning machines: a fixed hidden layer, and output weights by linear least squares.

The equations are those of E. Ezemobi's PhD thesis (Politecnico di Torino, 2022), section 2.1.
"""

from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from scipy.stats import qmc
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from cellgauge.data.log import Floats
from cellgauge.models._fitting import exact_in_float32, input_scaling, is_count, require_setting, row_weights

WEIGHT_SCHEMES = ("source", "halton", "random", "sparse")

SPARSE_STEP = 1 / 32
"""Sparse weights are whole multiples of this, and fit in one signed byte."""

# Activations are made a block at a time, which keeps them in the processor's cache and bounds the memory.
_BLOCK_ROWS = 512


class ELMRegressor(RegressorMixin, BaseEstimator):
    """Extreme learning machine: ``y = sigmoid(x W + b) @ output_weights + intercept``.

    The thesis's model is ``ELMRegressor(alpha=0, standardize=False, fit_intercept=False)``.

    Parameters
    ----------
    n_neurons
        Width of the hidden layer.
    weights
        How the hidden weights are set. ``"source"`` is the thesis's formula. Its ``W`` has rank 2, so it suits only a
        few inputs. ``"random"`` draws normal weights, and ``"halton"`` spreads them more evenly with a scrambled Halton
        sequence. ``"sparse"`` lets each neuron see only some inputs, through weights of one byte. These three give a
        neuron's input sum a spread near 1 for any number of standardised inputs.
    n_candidates
        Draw this many neurons, and keep the `n_neurons` that forward selection finds most useful. The hidden weights
        are still not trained, but a small layer then does the work of a wide one. It needs a positive `alpha`.
    weight_scale
        Multiplies the hidden weights and biases. Smaller values give a smoother model.
    alpha
        Ridge penalty, added to the weighted sum of squared errors. 0 gives the pseudo-inverse.
    standardize
        Scale each input to zero mean and unit variance.
    fit_intercept
        Fit an intercept, which is not penalised.
    random_state
        Seeds all weights but the source's.

    Attributes
    ----------
    input_mean_, input_scale_ : ndarray of shape (n_features,)
        The hidden layer sees ``(x - input_mean_) / input_scale_``.
    hidden_weights_ : ndarray of shape (n_features, n_neurons)
    hidden_bias_, output_weights_ : ndarray of shape (n_neurons,)
    intercept_ : float
    """

    input_mean_: Floats
    input_scale_: Floats

    def __init__(
        self,
        n_neurons: int = 20,
        *,
        weights: Literal["source", "halton", "random", "sparse"] = "source",
        n_candidates: int | None = None,
        weight_scale: float = 1.0,
        alpha: float = 1e-3,
        standardize: bool = True,
        fit_intercept: bool = True,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_neurons = n_neurons
        self.weights = weights
        self.n_candidates = n_candidates
        self.weight_scale = weight_scale
        self.alpha = alpha
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Set the hidden layer and solve for the output weights. A sample weight of 2 counts a row twice."""
        self._check_settings()
        inputs, target = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        weight = row_weights(sample_weight, len(inputs))
        n_features = inputs.shape[1]
        unscaled = np.zeros(n_features), np.ones(n_features)
        self.input_mean_, self.input_scale_ = input_scaling(inputs, weight) if self.standardize else unscaled
        layers = self._make_layers(n_features, self.n_candidates or self.n_neurons)
        self._keep_layers(*layers)

        solve = self._solve_ridge if self.alpha > 0 else self._solve_pseudo_inverse
        target_mean = np.average(target, weights=weight) if self.fit_intercept else 0.0
        kept, self.output_weights_, hidden_mean = solve(inputs, target.astype(np.float64) - target_mean, weight)
        self._keep_layers(*(layer[..., kept] for layer in layers))
        self.intercept_ = float(target_mean - hidden_mean @ self.output_weights_)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """The estimate for each row."""
        check_is_fitted(self)
        inputs = validate_data(self, X, dtype=np.float64, reset=False)
        return np.concatenate([hidden @ self.output_weights_ for _, hidden in self._blocks(inputs)]) + self.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # Weights of rank 2 cannot pick one informative input out of the ten in scikit-learn's test problem.
        tags.regressor_tags.poor_score = self.weights == "source"
        return tags

    def _check_settings(self) -> None:
        require_setting(is_count(self.n_neurons), "n_neurons", self.n_neurons, "a whole number from 1 up")
        require_setting(self.weights in WEIGHT_SCHEMES, "weights", self.weights, f"one of {', '.join(WEIGHT_SCHEMES)}")
        require_setting(0 < self.weight_scale < np.inf, "weight_scale", self.weight_scale, "above 0")
        require_setting(0 <= self.alpha < np.inf, "alpha", self.alpha, "0 or more")
        if (count := self.n_candidates) is not None:
            require_setting(is_count(count) and count >= self.n_neurons, "n_candidates", count, "at least n_neurons")
            require_setting(self.alpha > 0, "alpha", self.alpha, "above 0 when n_candidates is set")

    def _make_layers(self, n_features: int, n_neurons: int) -> list[Floats]:
        """``W``, ``b``, and the ``U`` that only the parallel-layer machine keeps."""
        if self.weights == "source":
            return [self.weight_scale * part for part in _source_layers(n_features, n_neurons)]
        random = check_random_state(self.random_state)
        n_draws = 2 * n_features + 1
        if self.weights == "halton":
            draws = ndtri(qmc.Halton(n_draws, seed=random.randint(2**31 - 1)).random(n_neurons)).T
        else:
            draws = random.standard_normal((n_draws, n_neurons))
        draws *= self.weight_scale
        draws[1:] /= np.sqrt(n_features)
        if self.weights == "sparse":
            share = min(1.0, 4 / n_features)
            draws[1:] *= (random.random(draws[1:].shape) < share) / np.sqrt(share)
            draws = SPARSE_STEP * np.clip(np.round(draws / SPARSE_STEP), -127, 127)
        hidden, parallel = np.split(draws[1:], 2)
        return [exact_in_float32(part) for part in (hidden, draws[0], parallel)]

    def _keep_layers(self, hidden: Floats, bias: Floats, parallel: Floats) -> None:
        self.hidden_weights_, self.hidden_bias_ = hidden, bias

    def _activations(self, scaled: Floats) -> Floats:
        return _sigmoid_in_place(scaled @ self.hidden_weights_ + self.hidden_bias_)

    def _blocks(self, inputs: Floats) -> Iterator[tuple[slice, Floats]]:
        for start in range(0, len(inputs), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            yield rows, self._activations((inputs[rows] - self.input_mean_) / self.input_scale_)

    def _solve_ridge(self, inputs: Floats, target: Floats, weight: Floats) -> tuple[list[int], Floats, Floats]:
        """The neurons to keep, their output weights by the normal equations, and their mean activations."""
        width = len(self.hidden_bias_)
        gram, (moment, total) = np.zeros((width, width)), np.zeros((2, width))
        root_weight = np.sqrt(weight)
        for rows, hidden in self._blocks(inputs):
            total += weight[rows] @ hidden
            moment += (weight[rows] * target[rows]) @ hidden
            hidden *= root_weight[rows, None]
            gram += hidden.T @ hidden
        mean = total / weight.sum() if self.fit_intercept else np.zeros(width)
        gram -= np.outer(mean, total)
        kept = _select(gram, moment, self.n_neurons, self.alpha) if width > self.n_neurons else list(range(width))
        # Rounding can leave the matrix slightly indefinite, where Cholesky would fail under a tiny penalty.
        values, vectors = np.linalg.eigh(gram[np.ix_(kept, kept)])
        return kept, vectors @ (moment[kept] @ vectors / (np.abs(values) + self.alpha)), mean[kept]

    def _solve_pseudo_inverse(self, inputs: Floats, target: Floats, weight: Floats) -> tuple[list[int], Floats, Floats]:
        """The same without a penalty. Normal equations would square a condition number that is already near 1e7."""
        hidden = np.vstack([block for _, block in self._blocks(inputs)])
        mean = np.average(hidden, axis=0, weights=weight) if self.fit_intercept else np.zeros(self.n_neurons)
        root_weight = np.sqrt(weight)
        solution = np.linalg.lstsq((hidden - mean) * root_weight[:, None], target * root_weight)[0]
        return list(range(self.n_neurons)), np.asarray(solution, dtype=np.float64), mean


class PLELMRegressor(ELMRegressor):
    """Parallel-layer ELM: ``y = (sigmoid(x W + b) * sigmoid(x U)) @ output_weights + intercept``.

    It takes the parameters of :class:`ELMRegressor`. With ``weights="source"``, ``U`` holds Halton points.

    Attributes
    ----------
    parallel_weights_ : ndarray of shape (n_features, n_neurons)
        ``U``. The other attributes are those of :class:`ELMRegressor`.
    """

    def _keep_layers(self, hidden: Floats, bias: Floats, parallel: Floats) -> None:
        super()._keep_layers(hidden, bias, parallel)
        self.parallel_weights_ = parallel

    def _activations(self, scaled: Floats) -> Floats:
        activations = super()._activations(scaled)
        activations *= _sigmoid_in_place(scaled @ self.parallel_weights_)
        return activations


def _source_layers(n_features: int, n_neurons: int) -> tuple[Floats, Floats, Floats]:
    feature = np.arange(1.0, n_features + 1) / n_features
    neuron = np.arange(1.0, n_neurons + 1) / n_neurons
    # The sequence's first point is the origin, which would make a neuron that ignores its input.
    halton = qmc.Halton(n_features, scramble=False).random(n_neurons + 1)[1:]
    return feature[:, None] + neuron - 1, neuron, halton.T


def _select(gram: Floats, moment: Floats, count: int, alpha: float) -> list[int]:
    """Forward selection: a Cholesky factorisation that pivots on the column which lowers the ridge loss most."""
    unexplained, moment = np.diag(gram) + alpha, moment.copy()
    factor = np.zeros((count, len(moment)))
    kept: list[int] = []
    for step in range(count):
        unexplained = np.maximum(unexplained, alpha)
        gain = moment**2 / unexplained
        gain[kept] = -1.0
        best = int(gain.argmax())
        pivot = np.sqrt(unexplained[best])
        factor[step] = (gram[best] - factor[:step, best] @ factor[:step]) / pivot
        moment -= factor[step] * moment[best] / pivot
        unexplained -= factor[step] ** 2
        kept.append(best)
    return kept


def _sigmoid_in_place(values: Floats) -> Floats:
    """Faster than ``scipy.special.expit``, and most of a fit is spent here. An overflow gives the right limit, 0."""
    with np.errstate(over="ignore"):
        np.exp(np.negative(values, out=values), out=values)
    values += 1
    return np.reciprocal(values, out=values)
