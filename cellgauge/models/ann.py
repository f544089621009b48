"""The SOH classifier: a small network trained by Levenberg-Marquardt.

The design is that of E. Ezemobi's PhD thesis (Politecnico di Torino, 2022).
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from cellgauge._types import Floats
from cellgauge.models._levenberg_marquardt import TrainingSet, descend, forward, squared_error
from cellgauge.models.fitting import input_scaling, is_count, require_setting, row_weights


class ANNClassifier(ClassifierMixin, BaseEstimator):
    """A network of tanh layers and a softmax, trained by Levenberg-Marquardt on squared error.

    Inputs are standardised inside. An iteration's cost grows with the square of the number of weights, so the method
    suits networks of up to about a thousand.

    Parameters
    ----------
    hidden_layer_sizes
        Width of each tanh layer.
    alpha
        Penalty on the squared weights and biases, added to the weighted sum of squared errors.
    damping
        Damping of the first step, relative to the mean squared error.
    max_iter
        Most steps to take.
    validation_fraction
        Share of the groups, or of the rows, that is held out to stop on. 0 trains on everything and never stops early.
    patience
        Stop after this many steps without a lower validation error. The best step's weights are kept.
    random_state
        Seeds the first weights and the validation split.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels seen in training, in the order of the columns of ``predict_proba``.
    input_mean_, input_scale_ : ndarray of shape (n_features,)
        The first layer sees ``(x - input_mean_) / input_scale_``.
    coefs_, intercepts_ : list of ndarray
        Each layer's weights, of shape (inputs, outputs), and biases.
    n_iter_ : int
        Steps taken.
    loss_curve_, validation_curve_ : ndarray of shape (n_iter_,)
        Mean squared error after each step. The second is empty if nothing was held out.
    stop_reason_ : {"patience", "converged", "max_iter"}
    """

    def __init__(
        self,
        hidden_layer_sizes: Sequence[int] = (10, 10),
        *,
        alpha: float = 0.01,
        damping: float = 1e-3,
        max_iter: int = 200,
        validation_fraction: float = 0.15,
        patience: int = 50,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.hidden_layer_sizes = hidden_layer_sizes
        self.alpha = alpha
        self.damping = damping
        self.max_iter = max_iter
        self.validation_fraction = validation_fraction
        self.patience = patience
        self.random_state = random_state

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Self:
        """Train the network.

        Parameters
        ----------
        X, y
            Inputs and class labels.
        sample_weight
            A weight of 2 counts a row twice.
        groups
            A label per row, such as its cell. Whole groups are held out for validation, because neighbouring windows
            are too alike to reveal overfitting. Without it, only identical rows stay together.
        """
        self._check_settings()
        inputs, labels = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(labels)
        check_consistent_length(inputs, groups)
        weight = row_weights(sample_weight, len(inputs))
        used = weight > 0
        inputs, weight = inputs[used], weight[used]
        self.classes_, class_index = np.unique(labels[used], return_inverse=True)
        self.input_mean_, self.input_scale_ = input_scaling(inputs, weight)

        random = check_random_state(self.random_state)
        layers = _initial_layers([inputs.shape[1], *self.hidden_layer_sizes, len(self.classes_)], random)
        group_index = _number_groups(inputs if groups is None else column_or_1d(groups)[used])
        held_out = torch.tensor(_hold_out(group_index, class_index, self.validation_fraction, random))
        targets = np.eye(len(self.classes_))[class_index]
        examples = TrainingSet(self._scaled(inputs), torch.tensor(targets), torch.tensor(weight))
        layers = self._train(layers, examples[~held_out], examples[held_out])
        self.coefs_ = [layer[:-1].numpy().copy() for layer in layers]
        self.intercepts_ = [layer[-1].numpy().copy() for layer in layers]
        return self

    def predict_proba(self, X: ArrayLike) -> Floats:
        """The probability of each of ``classes_``, for each row."""
        check_is_fitted(self)
        inputs = validate_data(self, X, dtype=np.float64, reset=False)
        layers = [torch.tensor(np.vstack(layer)) for layer in zip(self.coefs_, self.intercepts_, strict=True)]
        return forward(layers, self._scaled(inputs))[1].numpy()

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """The likeliest class of each row."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def _check_settings(self) -> None:
        sizes, fraction = self.hidden_layer_sizes, self.validation_fraction
        are_widths = np.ndim(sizes) == 1 and all(map(is_count, sizes))
        require_setting(are_widths, "hidden_layer_sizes", sizes, "a list of widths such as (10, 10)")
        require_setting(0 <= self.alpha < np.inf, "alpha", self.alpha, "0 or more")
        require_setting(0 < self.damping < np.inf, "damping", self.damping, "above 0")
        require_setting(is_count(self.max_iter), "max_iter", self.max_iter, "a whole number from 1 up")
        require_setting(0 <= fraction < 1, "validation_fraction", fraction, "at least 0 and below 1")
        require_setting(is_count(self.patience), "patience", self.patience, "a whole number from 1 up")

    def _scaled(self, inputs: Floats) -> Tensor:
        return torch.tensor((inputs - self.input_mean_) / self.input_scale_)

    def _train(self, start: list[Tensor], training: TrainingSet, validation: TrainingSet) -> list[Tensor]:
        """The layers with the lowest validation error, or the last ones if nothing is held out."""
        best, best_step = start, 0
        losses: list[float] = []
        validation_losses: list[float] = []
        self.stop_reason_ = "converged"
        for step, layers in enumerate(descend(start, training, self.alpha, self.damping), start=1):
            losses.append(_mean_squared_error(layers, training))
            if len(validation):
                validation_losses.append(_mean_squared_error(layers, validation))
            if not validation_losses or validation_losses[-1] <= min(validation_losses):
                best, best_step = layers, step
            if step - best_step >= self.patience or step >= self.max_iter:
                self.stop_reason_ = "patience" if step - best_step >= self.patience else "max_iter"
                break
        self.n_iter_ = len(losses)
        self.loss_curve_, self.validation_curve_ = np.array(losses), np.array(validation_losses)
        return best


def _mean_squared_error(layers: list[Tensor], examples: TrainingSet) -> float:
    return squared_error(layers, examples) / float(examples.weight.sum())


def _initial_layers(widths: list[int], random: np.random.RandomState) -> list[Tensor]:
    """Weights small enough that neither tanh nor the softmax starts saturated, where squared error has no slope."""
    return [
        torch.tensor(random.uniform(-1, 1, (n_inputs + 1, n_outputs)) / np.sqrt(n_inputs))
        for n_inputs, n_outputs in pairwise(widths)
    ]


def _number_groups(keys: NDArray[Any]) -> NDArray[np.intp]:
    """Number the distinct labels, or the distinct rows, from 0."""
    return np.unique(keys, axis=0 if keys.ndim > 1 else None, return_inverse=True)[1].ravel()


def _hold_out(
    group_index: NDArray[np.intp], class_index: NDArray[np.intp], fraction: float, random: np.random.RandomState
) -> NDArray[np.bool_]:
    """Mark the rows of randomly chosen groups, leaving every class at least one group to train on."""
    n_groups = group_index.max() + 1
    turn = random.permutation(n_groups)[group_index]
    last_of_each_class = [turn[class_index == index].max() for index in np.unique(class_index)]
    candidates = np.setdiff1d(turn, last_of_each_class)
    return np.isin(turn, candidates[: int(np.ceil(fraction * n_groups))])
