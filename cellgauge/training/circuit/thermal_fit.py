"""Fit the lumped thermal model to measured surface temperatures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from cellgauge._compile import kernel
from cellgauge._types import Floats
from cellgauge.cell.model import Thermal
from cellgauge.cell.thermal import warm

LEAST_RISE_K = 0.5
"""Self-heating below this is lost among a chamber's own swings."""
ROBUST_K = 0.5


class Heating(NamedTuple):
    """One log's losses and temperatures, per sample. Without an ambient, a constant one is fitted."""

    step_s: Floats
    power_w: Floats
    surface_c: Floats
    ambient_c: Floats | None


def fit_thermal(logs: Sequence[Heating], capacity_ah: float) -> tuple[Thermal, list[Floats]] | None:
    """Return the model and its temperatures for each log, or None if the cell never warms itself measurably."""

    def predict(logarithms: Floats) -> list[Floats]:
        return [_predict(log, *np.exp(logarithms)) for log in logs]

    def errors_k(logarithms: Floats) -> Floats:
        return np.concatenate([fitted - log.surface_c for fitted, log in zip(predict(logarithms), logs, strict=True)])

    if not logs:
        return None
    guess = np.log([18.0 * capacity_ah, 30.0 / capacity_ah])  # a cell in still air, with a time constant of minutes
    bounds = (guess - 6, guess + 6)
    found = optimize.least_squares(errors_k, guess, bounds=bounds, loss="soft_l1", f_scale=ROBUST_K, ftol=1e-4).x
    thermal = Thermal(*np.exp(found))
    rises_k = [_respond(log.step_s, log.power_w, 0 * log.step_s, 0.0, *np.exp(found)).max() for log in logs]
    return (thermal, predict(found)) if max(rises_k) >= LEAST_RISE_K else None


def _predict(log: Heating, *lump: float) -> Floats:
    first_c, ones = log.surface_c[0], np.ones(len(log.step_s))
    if log.ambient_c is not None:
        return _respond(log.step_s, log.power_w, log.ambient_c, first_c, *lump)
    # A cell may start before it has soaked. Temperature is linear in the ambient, so the best one has a closed form.
    soaked_c = _respond(log.step_s, log.power_w, first_c * ones, first_c, *lump)
    per_k = _respond(log.step_s, 0 * ones, ones, 0.0, *lump)
    return soaked_c + per_k * (per_k @ (log.surface_c - soaked_c)) / (per_k @ per_k + 0.1 * len(ones))


@kernel
def _respond(
    step_s: Floats,
    power_w: Floats,
    ambient_c: Floats,
    first_c: float,
    heat_capacity_j_per_k: float,
    resistance_k_per_w: float,
) -> Floats:
    temperature_c = np.full(len(step_s), first_c)
    for row in range(1, len(step_s)):
        temperature_c[row] = warm(
            temperature_c[row - 1], ambient_c[row], power_w[row], step_s[row], heat_capacity_j_per_k, resistance_k_per_w
        )
    return temperature_c
