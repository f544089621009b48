"""Fade curves fitted to one cell's SOH, each with random draws that show what the readings leave open."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.optimize import least_squares

from cellgauge._types import Floats

DRAWS = 2000
FEWEST_INDEPENDENT = 5.0
FADE_POWERS = (0.5, 0.75, 1.0)
"""From the square root of a growing surface film to a steady loss."""
KNEE_ONSETS = (0.0, 0.2, 0.4, 0.6, 0.8)
"""As shares of the record. A later knee could not be told from the relapse after a rest."""
NEJAD_STARTS = ((-0.07, -0.2, -1.73), (0.1, 0.3, -1.7))
"""The coefficients published for LFP cells, and a start that suits faster fade."""


@dataclass(frozen=True, eq=False)
class Trend:
    """SOH at the cycles asked for: the `best` fit, and one row of `draws` for each curve that fits about as well."""

    best: Floats
    draws: Floats
    scatter: float
    """The standard deviation of the readings about the fit."""


def fit_line(cycle: Floats, soh: Floats, at: Floats, random: Generator) -> Trend:
    """A straight line by least squares (Dolk, 2024)."""
    return _fit_linear(_basis(_age(cycle, cycle), 1.0), soh, _basis(_age(at, cycle), 1.0), DRAWS, random)


def fit_nejad(cycle: Floats, soh: Floats, at: Floats, random: Generator) -> Trend:
    """``exp(n**alpha) / (n**beta - zeta)`` by least squares (Nejad, 2017)."""
    shift = max(0.0, 1 - cycle[0])  # the curve starts at cycle 1
    fits = [
        least_squares(
            lambda values: _nejad(values, cycle + shift)[0] - soh,
            start,
            lambda values: _nejad(values, cycle + shift)[1],
            bounds=([-2.0, -2.0, -np.inf], [0.3, 2.0, -0.1]),  # clear of the pole, and of overflow
            max_nfev=200,
        )
        for start in NEJAD_STARTS
    ]
    fit = min(fits, key=lambda fit: fit.cost)
    best, gradient = _nejad(fit.x, at + shift)
    # The coefficients trade off along a curved valley, so draws of them would leave it. Draw the linearised curve.
    errors = _coefficient_errors(fit.jac, fit.fun, DRAWS, random)
    return Trend(best, best + errors @ gradient.T, float(fit.fun.std()))


def fit_knee(cycle: Floats, soh: Floats, at: Floats, random: Generator) -> Trend:
    """``a - b * age**power - c * max(0, age - onset)**2``, averaged over powers and onsets by their evidence."""
    age, age_at = _age(cycle, cycle), _age(at, cycle)
    shapes, residuals = [], []
    for power in FADE_POWERS:
        for onset in (None, *KNEE_ONSETS):
            basis = _basis(age, power, onset)
            coefficients = np.linalg.lstsq(basis, soh)[0]
            if onset is None or (coefficients[-1] < 0 and np.count_nonzero(age > onset) >= 3):
                shapes.append((power, onset))
                residuals.append(soh - basis @ coefficients)
    weights = _shape_weights(residuals, np.array([onset is not None for _, onset in shapes], float))
    trends = [
        _fit_linear(_basis(age, *shape), soh, _basis(age_at, *shape), draws, random)
        for shape, draws in zip(shapes, random.multinomial(DRAWS, weights), strict=True)
    ]
    draws = np.concatenate([trend.draws for trend in trends])
    return Trend(np.median(draws, axis=0), draws, float(weights @ [trend.scatter for trend in trends]))


METHODS: dict[str, Callable[[Floats, Floats, Floats, Generator], Trend]] = {
    "knee": fit_knee,
    "line": fit_line,
    "nejad": fit_nejad,
}


def independent_readings(residual: Floats) -> float:
    """How many independent readings these are worth. Capacity regained in a rest lasts for many cycles."""
    count = len(residual)
    covariance = np.fft.irfft(np.abs(np.fft.rfft(residual, 2 * count)) ** 2)[:count]
    if covariance[0] == 0:
        return float(count)
    correlation = covariance[1:] / covariance[0]
    summed = 1 + 2 * correlation[: np.argmax(correlation <= 0)].sum()
    # A fitted trend absorbs slow noise, so a short record understates its correlation.
    neighbour = np.clip(correlation[0] + (2 + 4 * correlation[0]) / count, 0.0, 0.99)
    return float(max(FEWEST_INDEPENDENT, count / max(summed, (1 + neighbour) / (1 - neighbour))))


def _age(at: Floats, cycle: Floats) -> Floats:
    """0 at the first reading and 1 at the last."""
    return np.asarray((at - cycle[0]) / (cycle[-1] - cycle[0]))


def _basis(age: Floats, power: float, onset: float | None = None) -> Floats:
    knee = [] if onset is None else [np.maximum(age - onset, 0.0) ** 2]
    return np.column_stack([np.ones_like(age), age**power, *knee])


def _nejad(coefficients: Floats, cycle: Floats) -> tuple[Floats, Floats]:
    """The curve, and its gradient in the coefficients."""
    alpha, beta, zeta = coefficients
    below, log = cycle**beta - zeta, np.log(cycle)
    soh = np.exp(np.minimum(cycle**alpha, 50.0)) / below
    return soh, soh[:, None] * np.column_stack([cycle**alpha * log, -(cycle**beta) * log / below, 1 / below])


def _shape_weights(residuals: list[Floats], has_knee: Floats) -> Floats:
    """Weights by the Bayesian information criterion. The knees share one prior, so their number gains them nothing."""
    variance = np.array([residual.var() for residual in residuals]) + 1e-14
    readings = independent_readings(residuals[variance.argmin()])
    penalty = has_knee * (np.log(readings) + 2 * np.log(len(KNEE_ONSETS)))
    criterion = readings * np.log(variance) + penalty
    weights = np.exp((criterion.min() - criterion) / 2)
    return np.asarray(weights / weights.sum())


def _fit_linear(basis: Floats, soh: Floats, basis_at: Floats, draws: int, random: Generator) -> Trend:
    coefficients = np.linalg.lstsq(basis, soh)[0]
    residual = soh - basis @ coefficients
    drawn = coefficients + _coefficient_errors(basis, residual, draws, random)
    return Trend(basis_at @ coefficients, drawn @ basis_at.T, float(residual.std()))


def _coefficient_errors(gradient: Floats, residual: Floats, draws: int, random: Generator) -> Floats:
    """Student-t draws of a least-squares fit's error, counting only the independent readings."""
    terms = gradient.shape[1]
    freedom = independent_readings(residual) - terms
    _, strengths, directions = np.linalg.svd(gradient, full_matrices=False)
    scale = np.sqrt(residual @ residual / random.chisquare(freedom, (draws, 1)))
    return scale * (random.standard_normal((draws, terms)) / np.maximum(strengths, 1e-9)) @ directions
