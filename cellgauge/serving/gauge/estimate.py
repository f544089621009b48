"""What the gauge says after a sample."""

from collections.abc import Mapping
from operator import itemgetter
from typing import Any, NamedTuple

from cellgauge.data.screening import FLAG_NAMES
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
    soh_measured
        False while SOH is only the prior, or the initial guess.
    """

    soh_measured: bool = False

    def __repr__(self) -> str:
        return f"Estimate({', '.join(f'{name}={value!r}' for name, value in columns_of(self).items())})"

    def _replace(self, /, **changes: Any) -> "Estimate":
        if unknown := changes.keys() - COLUMNS.keys():
            raise ValueError(f"Got unexpected field names: {sorted(unknown)}")
        return from_columns(columns_of(self) | changes)


COLUMNS: dict[str, type] = _Values.__annotations__ | Estimate.__annotations__
"""The name and type of each column of a table of estimates, in order."""

FLAG_TEXTS = tuple(
    "|".join(name for bit, name in enumerate(FLAG_NAMES) if flags >> bit & 1) for flags in range(2 ** len(FLAG_NAMES))
)
"""The text of each combination of flag bits."""

_ROW_FIELDS = list(ROW.fields or ())
_numbers_of = itemgetter(*map(_ROW_FIELDS.index, Estimate._fields[:-1]))
_FLAGS, _MEASURED = _ROW_FIELDS.index("flags"), _ROW_FIELDS.index("soh_measured")


def estimate_of(row: tuple[Any, ...]) -> Estimate:
    """The estimate in a filled-in row."""
    estimate = Estimate._make((*_numbers_of(row), FLAG_TEXTS[row[_FLAGS]]))
    estimate.soh_measured = row[_MEASURED]
    return estimate


def columns_of(estimate: Estimate) -> dict[str, Any]:
    """An estimate as a row of a table."""
    return {name: getattr(estimate, name) for name in COLUMNS}


def from_columns(columns: Mapping[str, Any]) -> Estimate:
    """The reverse of `columns_of`."""
    estimate = Estimate._make(columns[name] for name in Estimate._fields)
    vars(estimate).update({name: columns[name] for name in Estimate.__annotations__})
    return estimate
