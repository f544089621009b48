"""Reshape the OCV in a model's table: as the nearest formula that never falls, or beyond the SOC that was seen."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from cellgauge._types import Floats
from cellgauge.cell.model import OCV_SOC

POLYNOMIAL_ORDER = 8
SPLINE_INTERVALS = 10
LEAST_SLOPE = 0.001
"""Per unit of SOC, as a share of the voltage. A level stretch would give one voltage to many SOCs."""
OUTER_SLOPE = 0.5
"""The same past the ends of the curve, where a level one would leave a filter nothing to steer by."""
EDGE_SOC, KNEE_SOC = 0.2, 0.05


def _polynomial(soc: Floats, order: int = POLYNOMIAL_ORDER) -> Floats:
    return np.polynomial.legendre.legvander(2 * (soc - soc[0]) / np.ptp(soc) - 1, order)


def _spline(soc: Floats) -> Floats:
    joints = np.linspace(soc[0], soc[-1], SPLINE_INTERVALS + 1)[1:-1]
    return np.c_[_polynomial(soc, 3), np.maximum(soc[:, None] - joints, 0) ** 3]


def _combined(soc: Floats) -> Floats:
    inside = np.clip(soc, 0.01, 0.99)  # the terms are infinite at empty and full
    return np.c_[_polynomial(soc, 1), 1 / inside, np.log(inside), np.log1p(-inside)]


FORMULAS: dict[str, Callable[[Floats], Floats]] = {
    "polynomial": _polynomial,
    "spline": _spline,
    "combined": _combined,
    "line": lambda soc: _polynomial(soc, 1),
}
"""Each form's terms at some SOCs, a column per coefficient. Every form can be a straight line."""


def as_formula(ocv_v: Floats, form: str, lowest_soc: float, highest_soc: float) -> Floats:
    """Fit a formula to a table's OCV over the SOC that was seen.

    Formulas run wild beyond their data, so there the table's slopes continue the curve. Only a line continues itself.
    """
    first = int(np.clip(np.searchsorted(OCV_SOC, lowest_soc), 0, len(OCV_SOC) - 2))
    seen = slice(first, max(int(np.searchsorted(OCV_SOC, highest_soc, "right")), first + 2))
    fitted_v = _nearest_rising(FORMULAS[form](OCV_SOC[seen]), OCV_SOC[seen], ocv_v[seen])
    rises_v = np.diff(OCV_SOC) * np.ptp(fitted_v) / np.ptp(OCV_SOC[seen]) if form == "line" else np.diff(ocv_v)
    rises_v[first : seen.stop - 1] = np.diff(fitted_v)
    curve_v = np.r_[0.0, np.cumsum(rises_v)]
    return curve_v + (fitted_v[0] - curve_v[first])


def continued_down(ocv_v: Floats, lowest_soc: float) -> Floats:
    """Below the SOC that was seen, go on at the slope just above it, and fall steeply only near empty.

    A lab run that ends has met the knee. A vehicle that is recharged has not, and another may be driven further.
    """
    edge_v, above_v = np.interp([lowest_soc, lowest_soc + EDGE_SOC], OCV_SOC, ocv_v)
    below_v = edge_v - (above_v - edge_v) / EDGE_SOC * (lowest_soc - OCV_SOC)
    below_v -= OUTER_SLOPE * edge_v * np.maximum(min(lowest_soc, KNEE_SOC) - OCV_SOC, 0.0)
    return np.where(lowest_soc > OCV_SOC, below_v, ocv_v)


def _nearest_rising(terms: Floats, soc: Floats, target_v: Floats) -> Floats:
    """Least squares, even over SOC, among the sums of terms that rise from each knot to the next.

    In orthonormal terms that is a projection onto a cone, whose dual is non-negative least squares.
    """
    weight, ramp_v = np.sqrt(np.gradient(soc)), LEAST_SLOPE * abs(target_v.mean()) * soc
    orthonormal = linalg.orth(weight[:, None] * terms)
    curves, unconstrained = orthonormal / weight[:, None], orthonormal.T @ (weight * (target_v - ramp_v))
    rises = np.diff(curves, axis=0)
    multipliers, _ = optimize.nnls(rises.T, -unconstrained, maxiter=100 * len(soc))
    return ramp_v + curves @ (unconstrained + rises.T @ multipliers)
