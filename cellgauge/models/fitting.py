"""What the estimators share: checks on settings and sample weights, and input scaling."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.preprocessing import StandardScaler
from sklearn.utils import check_array

from cellgauge._types import Floats
from cellgauge.errors import CellgaugeError


def require_setting(is_valid: bool, name: str, value: object, expected: str) -> None:
    """Refuse a constructor setting. scikit-learn's contract defers this to ``fit``."""
    if not is_valid:
        raise CellgaugeError(f"{name} is {value!r}. It must be {expected}.")


def is_count(value: object) -> bool:
    """Whether a setting is a whole number from 1 up."""
    return isinstance(value, int | np.integer) and bool(value >= 1)


def row_weights(sample_weight: ArrayLike | None, n_rows: int) -> Floats:
    """One checked weight per row."""
    if sample_weight is None:
        return np.ones(n_rows)
    weight = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weight.shape != (n_rows,):
        raise CellgaugeError(f"sample_weight has shape {weight.shape}. Give one weight for each of the {n_rows} rows.")
    if weight.min() < 0 or not weight.any():
        raise CellgaugeError("sample_weight must not be negative, and at least one weight must be above zero.")
    return weight


def exact_in_float32(values: Floats) -> Floats:
    """Round constants before anything is fitted to them, so that storing them in half the space loses nothing."""
    return values.astype(np.float32).astype(np.float64)


def input_scaling(inputs: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Each column's mean and standard deviation. A constant column gets a scale of 1."""
    scaler = StandardScaler().fit(inputs, sample_weight=weight)
    return exact_in_float32(scaler.mean_), exact_in_float32(scaler.scale_)
