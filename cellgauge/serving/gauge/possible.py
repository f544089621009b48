"""The values that a saved record can hold.

A checksum catches accidents, but a state also arrives from clients, and kernels index with its fields unchecked. The
bounds are wide on purpose: refusing a state that a monitor really wrote would lose a cell's history.
"""

import math
import sys
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge.data.screening import COLDEST_C, FLAG_NAMES, HOTTEST_C
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.power.capability import BINDING_NAMES
from cellgauge.estimators.power.limits import LONGEST_HORIZON_S
from cellgauge.estimators.soh.ocv_points import POINTS

_LARGEST = 1e30
"""Far beyond any quantity here, while a product of several is still finite."""

_USUAL = {"i": (0, 2**53), "f": (-_LARGEST, _LARGEST)}
_SWITCHES = (
    "started closed seen_full from_full in_knee established voltage_stuck out_of_range run_left_range unfamiliar "
    "broken circuit_fits thermometer_failed resolves_zero unanswered"
)
_SIZES = (
    "rated_capacity_ah capacity_ah capacity_std_ah throughput elapsed_s unconfirmed_s passed_over_s weight misfit "
    "pool_weight pool_variance pool_doubt count_variance"
)
_BOUNDS: dict[str, tuple[float, float]] = {
    **dict.fromkeys(_SWITCHES.split(), (0, 1)),
    **dict.fromkeys(_SIZES.split(), (0, _LARGEST)),
    **dict.fromkeys(("time_s", "early_time_s"), (-sys.float_info.max, sys.float_info.max)),
    **dict.fromkeys(("initial_soc", "initial_soc_std"), (0, 1)),
    **dict.fromkeys(("rested", "rested_before", "strangeness", "strange_duty"), (0, 1.001)),  # with room for rounding
    **dict.fromkeys(("evidence", "adapted"), (-math.inf, math.inf)),  # rates over steps that may be tiny
    "horizon_s": (0, LONGEST_HORIZON_S),
    "temperature_c": (COLDEST_C, HOTTEST_C),
    "flags": (0, 2 ** len(FLAG_NAMES) - 1),
    **dict.fromkeys(("discharge_limited_by", "charge_limited_by"), (0, len(BINDING_NAMES) - 1)),
    "log_factor": (-10, 10),
    "known": (-_LARGEST, 1),
    "direction": (-1, 1),
    "pending_s": (0, 0),  # a sample is used up before its estimate is given
    "pool_offset": (0, 2),
    **dict.fromkeys(("points", "unfitted"), (0, POINTS)),
    "soh_class": (0, 10),  # 0 before the first sample
}
_MAY_BE_NAN = ("initial_soc", "temperature_c", "evidence", "adapted")

_INTEGER, _DOUBLE, _SINGLE = range(3)
_KINDS = {"i8": _INTEGER, "f8": _DOUBLE, "f4": _SINGLE}
_RULE = np.dtype(
    [("kind", "i8"), ("first", "i8"), ("count", "i8"), ("lowest", "f8"), ("highest", "f8"), ("may_be_nan", "i8")]
)


class Possible:
    """The bounds of each number in records of one layout. They go by a field's name, or else by its type."""

    def __init__(self, layout: np.dtype[np.void]) -> None:
        self._names, rules = [], []
        for path, offset, field in _leaves(layout):
            name, number = path[-1], field.base
            if number.kind != "u":  # a hash, which may be anything
                bounds = _BOUNDS.get(name, _USUAL[number.kind])
                place = offset // number.itemsize, math.prod(field.shape)
                rules.append((_KINDS[number.str[1:]], *place, *bounds, name in _MAY_BE_NAN))
                self._names.append(".".join(path))
        self._rules = np.array(rules, _RULE)

    def check(self, record: bytearray) -> None:
        """Raise if a field holds an impossible value. The record must have the layout's size."""
        if (index := _first_broken(np.frombuffer(record, np.float64), self._rules)) >= 0:
            raise CellgaugeError(
                f"The state is damaged: its {self._names[index]} is impossible. "
                "Restore an earlier one, or start the cell with a new monitor."
            )


def _leaves(
    layout: np.dtype[np.void], path: tuple[str, ...] = (), start: int = 0
) -> Iterator[tuple[tuple[str, ...], int, np.dtype[np.void]]]:
    for name, (field, offset, *_) in (layout.fields or {}).items():
        if field.names:
            yield from _leaves(field, (*path, name), start + offset)
        else:
            yield (*path, name), start + offset, field


@kernel
def _first_broken(doubles: NDArray[np.float64], rules: NDArray[np.void]) -> int:
    integers, singles = doubles.view(np.int64), doubles.view(np.float32)
    for index, rule in enumerate(rules):
        for place in range(rule.first, rule.first + rule.count):
            if rule.kind == _INTEGER:
                value = float(integers[place])
            else:
                value = doubles[place] if rule.kind == _DOUBLE else float(singles[place])
            if not (rule.lowest <= value <= rule.highest or (rule.may_be_nan and math.isnan(value))):
                return index
    return -1
