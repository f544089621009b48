"""Extreme learning machines: a fixed hidden layer, and output weights by linear least squares.

The equations are those of E. Ezemobi's PhD thesis (Politecnico di Torino, 2022), section 2.1.
"""

from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from cellgauge._types import Floats
from cellgauge.models.fitting import input_scaling, is_count, require_setting, row_weights
from cellgauge.models.hidden import WEIGHT_SCHEMES, HiddenLayer, WeightScheme
from cellgauge.models.ridge import NormalEquations, OutputLayer, blocks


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
        sequence. ``"sparse"`` lets each neuron see only some inputs, with a sharpness of its own, through weights of
        one byte. These three give a neuron's input sum a spread near 1 for any number of standardised inputs.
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
    _parallel = False

    def __init__(
        self,
        n_neurons: int = 20,
        *,
        weights: WeightScheme = "source",
        weight_scale: float = 1.0,
        alpha: float = 1e-3,
        standardize: bool = True,
        fit_intercept: bool = True,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_neurons = n_neurons
        self.weights = weights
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
        shape, random = (n_features, self.n_neurons), check_random_state(self.random_state)
        self._hidden = HiddenLayer.draw(self.weights, shape, self.weight_scale, random, self._parallel)
        self.hidden_weights_, self.hidden_bias_ = self._hidden.weights, self._hidden.bias

        target_mean = np.average(target, weights=weight) if self.fit_intercept else 0.0
        centred = target.astype(np.float64) - target_mean
        if self.alpha > 0:
            output = NormalEquations.of(self._activate, inputs, centred, weight).solve(self.alpha, self.fit_intercept)
        else:
            output = self._solve_pseudo_inverse(inputs, centred, weight)
        self.output_weights_, self.intercept_ = output.weights, float(target_mean + output.intercept)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """The estimate for each row."""
        check_is_fitted(self)
        inputs = validate_data(self, X, dtype=np.float64, reset=False)
        parts = [self._activate(inputs[rows]) @ self.output_weights_ for rows in blocks(len(inputs))]
        return np.concatenate(parts) + self.intercept_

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

    def _activate(self, inputs: Floats) -> Floats:
        return self._hidden((inputs - self.input_mean_) / self.input_scale_)

    def _solve_pseudo_inverse(self, inputs: Floats, target: Floats, weight: Floats) -> OutputLayer:
        """Without a penalty, normal equations would square a condition number that is already near 1e7."""
        hidden = self._activate(inputs)
        mean = np.average(hidden, axis=0, weights=weight) if self.fit_intercept else np.zeros(self.n_neurons)
        root_weight = np.sqrt(weight)
        solution = np.linalg.lstsq((hidden - mean) * root_weight[:, None], target * root_weight)[0]
        return OutputLayer(np.asarray(solution, dtype=np.float64), -float(mean @ solution))


class PLELMRegressor(ELMRegressor):
    """Parallel-layer ELM: ``y = (sigmoid(x W + b) * sigmoid(x U)) @ output_weights + intercept``.

    It takes the parameters of :class:`ELMRegressor`. With ``weights="source"``, ``U`` holds Halton points.

    Attributes
    ----------
    parallel_weights_ : ndarray of shape (n_features, n_neurons)
        ``U``. The other attributes are those of :class:`ELMRegressor`.
    """

    _parallel = True

    @property
    def parallel_weights_(self) -> Floats:
        return cast(Floats, self._hidden.parallel_weights)
