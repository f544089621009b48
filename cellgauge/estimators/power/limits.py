"""The operating limits that bound a cell's power."""

import math
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from cellgauge._types import Record
from cellgauge.cell.model import Thermal
from cellgauge.data.screening import COLDEST_C, HOTTEST_C
from cellgauge.errors import CellgaugeError, notice

if TYPE_CHECKING:
    from cellgauge.data.log import Log

SHORTEST_HORIZON_S, LONGEST_HORIZON_S = 0.1, 3600.0
USUAL_MAX_TEMPERATURE_C = 60.0


@dataclass(frozen=True)
class PowerLimits:
    """What a cell must stay within while it holds its power limit.

    Attributes
    ----------
    max_discharge_a, max_charge_a
        Both are magnitudes. Zero forbids that direction.
    min_charge_temperature_c
        No charging is allowed below it. None allows charging at any temperature.
    horizon_s
        How long the limit can be held.
    """

    min_voltage_v: float
    max_voltage_v: float
    max_discharge_a: float
    max_charge_a: float
    min_soc: float = 0.0
    max_soc: float = 1.0
    max_temperature_c: float = USUAL_MAX_TEMPERATURE_C
    min_charge_temperature_c: float | None = None
    horizon_s: float = 10.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if value is not None:
                check_limit(name, value)
                object.__setattr__(self, name, float(value))
        for lower, upper in _ORDERED:
            low, high = getattr(self, lower), getattr(self, upper)
            if low is not None and low >= high:
                raise CellgaugeError(f"The power limit {lower} is {low:g}, not below {upper}, {high:g}. Set both.")

    @classmethod
    def from_logs(cls, logs: Sequence["Log"], capacity_ah: float, **chosen: float | None) -> "PowerLimits":
        """Take the chosen limits, and for the rest those that the logs kept to.

        A limit given as None counts as not chosen. A test's temperature says little about what the cell can stand, so
        the data can only raise the temperature limit.
        """
        from cellgauge.estimators.power.observed import observe_limits  # SciPy is slow to import

        given, found = check_limits(chosen), observe_limits(logs, capacity_ah)._asdict()
        found["max_temperature_c"] = max(found["max_temperature_c"], USUAL_MAX_TEMPERATURE_C)
        for direction in ("discharge", "charge"):
            if not found[name := f"max_{direction}_a"] and name not in given:
                notice(
                    f"The logs never {direction} the cell, so its {direction} limit is 0 W. Set {name} to allow it "
                    f"(--max-{direction}-current in fit-cell)."
                )
        return cls(**(found | given))

    def origins(self, given: Collection[str]) -> dict[str, str]:
        """Whether each limit was `given`, `inferred` from the logs, or left at its `default`."""
        defaults = {field.name for field in fields(self) if getattr(self, field.name) == field.default}
        return {
            name: "given" if name in given else "default" if name in defaults else "inferred" for name in LIMIT_NAMES
        }

    def pack(self, thermal: Thermal | None = None) -> Record:
        """The limits, and the cell's thermal model, as the record that kernels read. What is absent is NaN."""
        lump = (thermal.heat_capacity_j_per_k, thermal.resistance_k_per_w) if thermal else (None, None)
        values = (math.nan if value is None else value for value in (*asdict(self).values(), *lump))
        return np.array([tuple(values)], POWER_LIMITS)[0]


LIMIT_NAMES = tuple(field.name for field in fields(PowerLimits))
POWER_LIMITS = np.dtype([(name, "f8") for name in (*LIMIT_NAMES, "heat_capacity_j_per_k", "resistance_k_per_w")])

_ORDERED = (
    ("min_voltage_v", "max_voltage_v"),
    ("min_soc", "max_soc"),
    ("min_charge_temperature_c", "max_temperature_c"),
)
_RANGE_BY_UNIT = {
    "v": (0.01, 2000.0, "volts"),
    "a": (0.0, 1e5, "amperes without a sign"),
    "soc": (0.0, 1.0, "a fraction"),
    "c": (COLDEST_C, HOTTEST_C, "degrees Celsius"),
    "s": (SHORTEST_HORIZON_S, LONGEST_HORIZON_S, "seconds"),
}


def check_limit(name: str, value: float) -> None:
    """Raise unless this is a possible value for the limit of this name."""
    if name not in LIMIT_NAMES:
        raise CellgaugeError(f"{name} is not a power limit. Use these: {', '.join(LIMIT_NAMES)}.")
    lowest, highest, unit = _RANGE_BY_UNIT[name.rpartition("_")[2]]
    if not lowest <= value <= highest:
        raise CellgaugeError(f"The power limit {name} is {value:g}. Give {unit}, from {lowest:g} to {highest:g}.")


def check_limits(chosen: dict[str, float | None]) -> dict[str, float]:
    """The limits that are not None, each checked. Call it before a long fit, so that a mistake shows at once."""
    given = {name: value for name, value in chosen.items() if value is not None}
    for name, value in given.items():
        check_limit(name, value)
    return given
