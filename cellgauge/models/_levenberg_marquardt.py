"""Levenberg-Marquardt training of a tanh network with a softmax output, on squared error.

A layer is one matrix of shape (inputs + 1, outputs) whose last row is the bias.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, combinations_with_replacement, pairwise

import torch
from torch import Tensor

_DAMPING_FACTOR = 10.0
_MIN_DAMPING = 1e-12
_MAX_DAMPING = 1e10
_MIN_RELATIVE_GAIN = 1e-7
_BLOCK_ROWS = 512


@dataclass(frozen=True)
class TrainingSet:
    """Scaled inputs, one-hot targets and a weight per row."""

    inputs: Tensor
    targets: Tensor
    weight: Tensor

    def __getitem__(self, rows: slice | Tensor) -> "TrainingSet":
        return TrainingSet(self.inputs[rows], self.targets[rows], self.weight[rows])

    def __len__(self) -> int:
        return len(self.inputs)


def forward(layers: list[Tensor], inputs: Tensor) -> tuple[list[Tensor], Tensor]:
    """Each layer's input, with a column of ones for the bias, and the class probabilities."""
    ones = inputs.new_ones(len(inputs), 1)
    layer_inputs = [torch.hstack([inputs, ones])]
    for layer in layers[:-1]:
        layer_inputs.append(torch.hstack([torch.tanh(layer_inputs[-1] @ layer), ones]))
    return layer_inputs, torch.softmax(layer_inputs[-1] @ layers[-1], dim=1)


def squared_error(layers: list[Tensor], examples: TrainingSet) -> float:
    """The weighted sum of squared errors in the probabilities."""
    _, probabilities = forward(layers, examples.inputs)
    return float(examples.weight @ (probabilities - examples.targets).square().sum(dim=1))


def normal_equations(layers: list[Tensor], examples: TrainingSet) -> tuple[Tensor, Tensor]:
    """``J'WJ`` and ``J'We``, for the Jacobian ``J`` of the errors ``e`` in the flattened layers.

    A row's Jacobian in one layer is the Kronecker product of that layer's input and its sensitivity. Multiplying
    the factors and never forming ``J`` divides the work by the number of classes.
    """
    spans = [slice(*ends) for ends in pairwise(accumulate((layer.numel() for layer in layers), initial=0))]
    gradient = layers[0].new_zeros(spans[-1].stop)
    curvature = layers[0].new_zeros(len(gradient), len(gradient))
    for start in range(0, len(examples), _BLOCK_ROWS):
        block = examples[start : start + _BLOCK_ROWS]
        inputs, probabilities = forward(layers, block.inputs)
        sensitivities = _sensitivities(layers, inputs, probabilities)
        weighted = [block.weight[:, None] * layer_input for layer_input in inputs]
        errors = (probabilities - block.targets)[:, :, None]
        for index, span in enumerate(spans):
            gradient[span] += (weighted[index].T @ (errors * sensitivities[index]).sum(dim=1)).flatten()
        for first, second in combinations_with_replacement(range(len(layers)), 2):
            curvature[spans[first], spans[second]] += _sum_of_kronecker_products(
                weighted[first][:, :, None] * inputs[second][:, None, :],
                sensitivities[first].mT @ sensitivities[second],
            )
    return curvature.triu() + curvature.triu(1).T, gradient


def descend(layers: list[Tensor], examples: TrainingSet, alpha: float, damping: float) -> Iterator[list[Tensor]]:
    """Yield the layers after each step that lowers the penalised error, until no step does."""

    def loss(candidate: list[Tensor]) -> float:
        return squared_error(candidate, examples) + alpha * float(_flatten(candidate).square().sum())

    # Damping is relative to the mean error, so that it means the same for any number of rows.
    total_weight = float(examples.weight.sum())
    current = loss(layers)
    while True:
        parameters = _flatten(layers)
        curvature, gradient = normal_equations(layers, examples)
        gradient += alpha * parameters
        while True:
            step = _damped_step(curvature, gradient, alpha + damping * total_weight)
            trial = _unflatten(parameters - step, layers)
            if (trial_loss := loss(trial)) < current:
                break
            damping *= _DAMPING_FACTOR
            if damping > _MAX_DAMPING:
                return
        yield trial
        if current - trial_loss < _MIN_RELATIVE_GAIN * current:
            return
        layers, current, damping = trial, trial_loss, max(damping / _DAMPING_FACTOR, _MIN_DAMPING)


def _sensitivities(layers: list[Tensor], inputs: list[Tensor], probabilities: Tensor) -> list[Tensor]:
    """Derivatives of the probabilities in each layer's sums, of shape (rows, classes, outputs)."""
    backwards = [torch.diag_embed(probabilities) - probabilities[:, :, None] * probabilities[:, None, :]]
    for layer, layer_input in zip(layers[:0:-1], inputs[:0:-1], strict=True):
        backwards.append((backwards[-1] @ layer[:-1].T) * (1 - layer_input[:, None, :-1].square()))
    return backwards[::-1]


def _sum_of_kronecker_products(left: Tensor, right: Tensor) -> Tensor:
    products = torch.tensordot(left, right, dims=([0], [0]))
    return products.permute(0, 2, 1, 3).reshape(left.shape[1] * right.shape[1], -1)


def _damped_step(curvature: Tensor, gradient: Tensor, diagonal: float) -> Tensor:
    """The step, or none where rounding defeats the factorisation, which makes the caller raise the damping."""
    factor, failed = torch.linalg.cholesky_ex(curvature + torch.diag(torch.full_like(gradient, diagonal)))
    return torch.zeros_like(gradient) if failed else torch.cholesky_solve(gradient[:, None], factor)[:, 0]


def _flatten(layers: list[Tensor]) -> Tensor:
    return torch.cat([layer.flatten() for layer in layers])


def _unflatten(parameters: Tensor, like: list[Tensor]) -> list[Tensor]:
    parts = parameters.split([layer.numel() for layer in like])
    return [part.view(layer.shape) for part, layer in zip(parts, like, strict=True)]
