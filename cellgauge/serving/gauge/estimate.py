"""What the gauge says after a sample."""

from collections.abc import Mapping
from operator import itemgetter
from typing import Any, NamedTuple

from cellgauge.data.screening import FLAG_NAMES
from cellgauge.estimators.power.capability import BINDING_NAMES
from cellgauge.serving.gauge.rows import ROW


class _Values(NamedTuple):
    """Programs unpack these ten, so later additions are attributes of `Estimate`."""

    time_s: float
    soc: float
    soc_std: float
    soh: float
    soh_low: float
    soh_high: float
    soh_class: int
    discharge_limit_w: float
    charge_limit_w: float
    flags: str


class Estimate(_Values):
    """What the gauge knows after one sample. Its attributes are the columns of `Monitor.run`'s table.

    SOC and SOH are fractions. `soh_low` to `soh_high` is a 90% interval. The limits are positive watts that can be
    held for the horizon. `flags` is empty, or names joined by ``|``. These ten unpack as a tuple.

    Attributes
    ----------
    discharge_limited_by, charge_limited_by
        Which limit binds: ``voltage``, ``current``, ``soc``, ``temperature``, or ``sensor`` after a fault.
        A table has these two only from ``Monitor(explain=True)``.
    soh_measured
        False while SOH is only the prior, or the initial guess.
    """

    discharge_limited_by: str = ""
    charge_limited_by: str = ""
    soh_measured: bool = False

    def __repr__(self) -> str:
        return f"Estimate({', '.join(f'{name}={value!r}' for name, value in _fields_of(self).items())})"

    def _replace(self, /, **changes: Any) -> "Estimate":
        if unknown := changes.keys() - FIELDS.keys():
            raise ValueError(f"Got unexpected field names: {sorted(unknown)}")
        return from_columns(_fields_of(self) | changes)


FIELDS: dict[str, type] = _Values.__annotations__ | Estimate.__annotations__
"""The name and type of all that an estimate holds, in order."""

EXPLANATIONS = ("discharge_limited_by", "charge_limited_by")
COLUMNS = {name: kind for name, kind in FIELDS.items() if name not in EXPLANATIONS}
"""Those that a table has unasked. Programs count on `flags` being its only text."""

FLAG_TEXTS = tuple(
    "|".join(name for bit, name in enumerate(FLAG_NAMES) if flags >> bit & 1) for flags in range(2 ** len(FLAG_NAMES))
)
"""The text of each combination of flag bits."""

TEXTS = {"flags": FLAG_TEXTS, "discharge_limited_by": BINDING_NAMES, "charge_limited_by": BINDING_NAMES}
"""The columns of text, and what the numbers that rows hold for them stand for."""

_ROW_FIELDS = list(ROW.fields or ())
_numbers_of = itemgetter(*map(_ROW_FIELDS.index, Estimate._fields[:-1]))
_labels_of = itemgetter(*map(_ROW_FIELDS.index, ("flags", *Estimate.__annotations__)))


def estimate_of(row: tuple[Any, ...]) -> Estimate:
    """The estimate in a filled-in row."""
    flags, discharge_by, charge_by, measured = _labels_of(row)
    estimate = Estimate._make((*_numbers_of(row), FLAG_TEXTS[flags]))
    estimate.discharge_limited_by, estimate.charge_limited_by = BINDING_NAMES[discharge_by], BINDING_NAMES[charge_by]
    estimate.soh_measured = measured
    return estimate


def _fields_of(estimate: Estimate) -> dict[str, Any]:
    """All that an estimate holds."""
    return {name: getattr(estimate, name) for name in FIELDS}


def columns_of(estimate: Estimate) -> dict[str, Any]:
    """An estimate as a row of a table."""
    return {name: getattr(estimate, name) for name in COLUMNS}


def from_columns(columns: Mapping[str, Any]) -> Estimate:
    """The reverse of `columns_of`."""
    estimate = Estimate._make(columns[name] for name in Estimate._fields)
    vars(estimate).update({name: columns[name] for name in Estimate.__annotations__ if name in columns})
    return estimate
