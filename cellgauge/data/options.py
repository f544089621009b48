"""What a user can say about files, where their content does not settle it."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from typing import Any, Literal, NoReturn
from zoneinfo import ZoneInfo

from cellgauge.data.tables.names import ROLE_UNITS, Unit, name_key
from cellgauge.data.tables.text import read_toml
from cellgauge.errors import CellgaugeError

_CHOICES = {
    "sign": ("charge-positive", "discharge-positive"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
}


@dataclass(frozen=True)
class ReadOptions:
    """How to read logs. Whatever is left unset is recognised from the file.

    Attributes
    ----------
    columns, units
        A column's name, and its unit, by role: ``{"current": "I_batt"}``, ``{"current": "mA"}``. The roles are time,
        step_time, date, current, discharge_current, voltage, temperature, ambient, cycle, net_capacity, charged,
        discharged, soc, state and cell. An empty name leaves a role unread.
    sign
        Which direction of current is positive in the file.
    date_order
        The order of day, month and year in dates such as 01/02/2024.
    timezone
        The zone of dates that name none, such as ``Europe/Berlin``. The default is UTC.
    decimal, encoding, sheet
        The decimal mark, the text encoding, and the sheet of a workbook.
    cell
        The one cell to read from a table of many.
    cutoff_v
        Capacity is measured down to this voltage. The default is the end of each full discharge.
    date_format
        The dates' format as `datetime.strptime` takes it, such as ``%m%d%H%M%S``, for those that are not recognised.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    sign: Literal["charge-positive", "discharge-positive"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    cell: str | None = None
    cutoff_v: float | None = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        for name in ("columns", "units"):
            object.__setattr__(self, name, _by_role(name, getattr(self, name)))
        for role, unit in self.units.items():
            if name_key(unit) not in ROLE_UNITS[role]:
                symbols = dict.fromkeys(known.symbol for known in ROLE_UNITS[role].values())
                _refuse(f"units.{role}", unit, f"one of: {', '.join(symbols)}" if symbols else "none")
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                if str(value).lower() not in choices:
                    _refuse(name, value, " or ".join(map(repr, choices)))
                object.__setattr__(self, name, value.lower())
        for name in ("timezone", "encoding", "sheet", "cell", "date_format"):
            if not isinstance(getattr(self, name), str | None):
                _refuse(name, getattr(self, name), "text, in quotes")
        if self.cutoff_v is not None and not (isinstance(self.cutoff_v, int | float) and 0 < self.cutoff_v < 2000):
            _refuse("cutoff_v", self.cutoff_v, "a positive number of volts")
        self._check_names()

    def _check_names(self) -> None:
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            _refuse("encoding", self.encoding, "a name such as utf-8, cp1251 or shift_jis")
        try:
            if self.timezone:
                ZoneInfo(self.timezone)
        except (LookupError, ValueError, OSError):
            _refuse("timezone", self.timezone, "a name such as UTC, Europe/Berlin or America/Chicago")
        if self.date_format is not None and not _is_date_format(self.date_format):
            _refuse("date_format", self.date_format, "one with strptime's codes, such as %Y%m%d%H%M%S")

    def unit(self, role: str) -> Unit | None:
        """The unit that was given for a role."""
        return ROLE_UNITS[role].get(name_key(self.units.get(role, "")))


OptionsSource = ReadOptions | str | os.PathLike[str] | None


def read_options(source: OptionsSource = None, **settings: Any) -> ReadOptions:
    """Options from a TOML file or from other options, with the keywords that are not None laid over them."""
    if isinstance(source, str | os.PathLike):
        stored = read_toml(source)
        try:
            source = _overlay(ReadOptions(), stored)
        except CellgaugeError as error:
            raise CellgaugeError(f"{source}: {error}") from error
    return _overlay(source or ReadOptions(), settings)


def _overlay(base: ReadOptions, settings: Mapping[str, Any]) -> ReadOptions:
    if not settings:
        return base
    values = {option.name: getattr(base, option.name) for option in fields(base)}
    for name, value in settings.items():
        if name not in values:
            raise CellgaugeError(f"{name} is not a reading option. Use these: {', '.join(values)}.")
        if value is not None:
            values[name] = values[name] | _by_role(name, value) if name in ("columns", "units") else value
    return ReadOptions(**values)


def _by_role(option: str, given: object) -> dict[str, str]:
    if not (isinstance(given, Mapping) and all(isinstance(text, str) for pair in given.items() for text in pair)):
        _refuse(option, given, 'text for each role, such as current = "..."')
    by_role = {role.strip().lower().replace("-", "_"): text for role, text in given.items()}
    if unknown := [role for role in by_role if role not in ROLE_UNITS]:
        raise CellgaugeError(f"{unknown[0]} is not a column's role. Use these: {', '.join(ROLE_UNITS)}.")
    return by_role


def _is_date_format(form: str) -> bool:
    try:
        datetime.strptime(datetime(2001, 2, 3, tzinfo=UTC).strftime(form), form)
    except (ValueError, re.error):
        return False
    return "%" in form


def _refuse(option: str, value: object, wanted: str) -> NoReturn:
    raise CellgaugeError(f"The reading option {option} is {value!r}. Give {wanted}.")
