"""Least squares over positive parameters, with standard errors. Every method of identification uses it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from cellgauge._types import Floats

Values = Mapping[str, float]
Bounds = Mapping[str, tuple[float, float]]

DETERMINED_SHARE = 0.3
"""A parameter is determined if its standard error is below this share of its value."""

SEARCH_FACTOR = 1e4
"""A parameter without bounds stays within this factor of its start."""


class Parameter(NamedTuple):
    """A value and its standard error, which is infinite if the fit ended on a bound."""

    value: float
    std: float

    @property
    def determined(self) -> bool:
        return bool(self.std < DETERMINED_SHARE * self.value)


@dataclass(frozen=True, eq=False)
class Fit:
    """One circuit fitted to one set of data.

    Attributes
    ----------
    parameters
        Those that were fitted, and then any that follow from them.
    rmse, rmse_name
        ``rmse_v`` for a fit to a log, and ``rmse_share``, relative to the impedance, for a fit to a spectrum.
    information
        The Bayesian information criterion. Of two fits to the same data, the lower is the better.
    """

    parameters: dict[str, Parameter]
    rmse: float
    information: float
    converged: bool
    _log_covariance: Floats
    rmse_name: str = "rmse_v"

    @property
    def values(self) -> dict[str, float]:
        return {name: parameter.value for name, parameter in self.parameters.items()}

    @property
    def undetermined(self) -> list[str]:
        return [name for name, parameter in self.parameters.items() if not parameter.determined]

    def derive(self, function: Callable[[Values], Values]) -> dict[str, Parameter]:
        """Functions of the fitted parameters, with standard errors to first order."""
        step = 1e-3
        fitted = dict(list(self.values.items())[: len(self._log_covariance)])
        centre = function(fitted)
        moved = [function(fitted | {name: value * math.exp(step)}) for name, value in fitted.items()]
        unbounded = [math.isinf(self.parameters[name].std) for name in fitted]
        derived = {}
        for name, value in centre.items():
            slope = np.array([other[name] - value for other in moved]) / step
            std = math.sqrt(max(slope @ self._log_covariance @ slope, 0.0))
            leans_on_a_bound = np.any(np.abs(slope[unbounded]) > 0.1 * abs(value))
            derived[name] = Parameter(float(value), math.inf if leans_on_a_bound else std)
        return derived

    def extended(self, function: Callable[[Values], Values]) -> "Fit":
        """This fit, with derived parameters added."""
        return replace(self, parameters=self.parameters | self.derive(function))


def fit_parameters(
    residuals: Callable[[Values], Floats], start: Values, bounds: Bounds | None = None, eliminated: int = 0
) -> Fit:
    """Minimise the sum of squared residuals, in the logarithms of the parameters.

    `eliminated` counts the linear terms that `residuals` solves for itself. The residuals must be in their natural
    order, so that a lasting misfit shows as correlation between neighbours.
    """
    names = list(start)
    limits = {name: (value / SEARCH_FACTOR, value * SEARCH_FACTOR) for name, value in start.items()} | dict(
        bounds or {}
    )
    low, high = np.log([limits[name] for name in names]).T
    solution = least_squares(
        lambda logs: residuals(dict(zip(names, np.exp(logs), strict=True))),
        np.clip(np.log(list(start.values())), low + 0.01, high - 0.01),
        bounds=(low, high),
        ftol=1e-7,
        gtol=1e-15,  # it is absolute, and residuals may be microvolts
        max_nfev=40 * len(names),
    )
    count, values = len(solution.fun), np.exp(solution.x)
    square_sum = max(2 * solution.cost, 1e-24 * count)
    freedom = count - len(names) - eliminated
    independent = max(freedom / _correlation_length(solution.fun), 1.0)
    covariance = _inverse_curvature(solution.jac) * square_sum / independent
    unknown = (np.minimum(solution.x - low, high - solution.x) < 1e-3) | (freedom < 1)
    stds = np.where(unknown, math.inf, values * np.sqrt(np.diag(covariance)))
    return Fit(
        {name: Parameter(float(value), float(std)) for name, value, std in zip(names, values, stds, strict=True)},
        math.sqrt(square_sum / count),
        count * math.log(square_sum / count) + (len(names) + eliminated) * math.log(count),
        bool(solution.success),
        covariance,
    )


def _correlation_length(residuals: Floats) -> float:
    """How many neighbouring residuals count as one, taking them for a first-order process."""
    correlation = np.clip(residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300), 0.0, 0.9999)
    return float((1 + correlation) / (1 - correlation))


def _inverse_curvature(jacobian: Floats) -> Floats:
    """A pseudo-inverse would give no variance to the directions that the data do not see. They get a huge one."""
    curvatures, directions = np.linalg.eigh(jacobian.T @ jacobian)
    return (directions / np.maximum(curvatures, 1e-15 * curvatures[-1] + 1e-40)) @ directions.T


def without(columns: Floats, target: Floats) -> Floats:
    """What is left of the target after the best mix of the columns is taken from it."""
    scaled = columns / (np.abs(columns).max(axis=0) + 1e-300)
    return target - scaled @ np.linalg.lstsq(scaled, target, rcond=1e-10)[0]
