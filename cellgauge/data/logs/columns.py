"""Which of a table's columns plays which role in a log."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from cellgauge.data.logs.formats import BDF_NAMES, COMMON_NAMES, FORMATS, GENERIC, Format
from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.names import (
    MILLIAMPERE,
    MILLISECOND,
    MILLIVOLT,
    PERCENT,
    ROLE_UNITS,
    SECOND,
    Match,
    Unit,
    find_columns,
    list_labels,
    name_key,
    trailing_unit,
)
from cellgauge.data.tables.table import Table
from cellgauge.errors import CellgaugeError, notice

CLOCK_ROLES = ("time", "step_time", "date")
_MAIN_LABELS = {"time": "Test Time / s", "current": "Current / A", "voltage": "Voltage / V"}
_ANY_NAME = {
    role: ", ".join([common, *(entry.names.get(role) or "" for entry in FORMATS)])
    for role, common in COMMON_NAMES.items()
}
_UNIT_IN_NAME = {"mamps": MILLIAMPERE, "mvolts": MILLIVOLT, "millis": MILLISECOND, "seconds": SECOND, "secs": SECOND}


class NotALogError(CellgaugeError):
    """A file with neither a current nor a voltage, such as the notes that lie beside logs."""


class SourceColumn(NamedTuple):
    """The column that a role is read from. Its unit is None if neither the file nor the user states one."""

    column: int
    label: str
    unit: Unit | None


def is_log_header(header: tuple[str, ...], options: ReadOptions) -> bool:
    """Whether a row names a clock and a current."""
    given = {role for role, name in options.columns.items() if _named(header, name)}
    found = {role: role in given or bool(_find(header, _ANY_NAME[role], role)) for role in ("current", *CLOCK_ROLES)}
    return found.pop("current") and any(found.values())


def match_columns(
    table: Table, known: Format, options: ReadOptions, *, require_voltage: bool
) -> dict[str, SourceColumn]:
    """Find each role's column: the one that the user names, else by the format's names, else by the common ones."""
    _refuse_duplicates(table, options)
    chosen = {role: _given(table, role, name) for role, name in options.columns.items() if name}
    roles = [role for role in ROLE_UNITS if role not in options.columns]
    if "step_time" in chosen:  # the user's choice of clock stands
        roles = [role for role in roles if role != "time"]
    for names in (known.names, COMMON_NAMES):
        for role in [role for role in roles if role not in chosen and names.get(role) and known.names.get(role, True)]:
            taken = {match.column for match in chosen.values()}
            matches = [match for match in _find(table.header, names[role] or "", role) if match.column not in taken]
            if match := _best(table, known, role, matches, options):
                chosen[role] = match
    sources = {role: _source(table, role, chosen[role], options) for role in ROLE_UNITS if role in chosen}
    _require(table, sources, require_voltage)
    return sources


@lru_cache(maxsize=256)
def _names(listed: str) -> tuple[str, ...]:
    return tuple(name for name in listed.split(", ") if name)


@lru_cache(maxsize=256)  # a fleet's files share one header
def _find(header: tuple[str, ...], names: str, role: str) -> list[Match]:
    matches = find_columns(header, _names(names), ROLE_UNITS[role])
    # A lone T is a temperature or a time, by its unit or else by its case.
    other = "t" if role == "temperature" else "T" if "t" in header else None
    return [
        match
        for match in matches
        if header[match.column] != other
        and (ROLE_UNITS[role] or not re.search(r"[(\[/]", header[match.column]))
        and not (match.unknown_unit and len(name_key(header[match.column])) < 5)
    ]


def _best(table: Table, known: Format, role: str, matches: list[Match], options: ReadOptions) -> Match | None:
    if not matches:
        return None
    best, labels = matches[0], [table.header[match.column] for match in matches]
    if best.unknown_unit and role not in (*options.units, "date"):
        problem = f"{table.source}: the unit of {labels[0]!r} is not known"
        if role in _MAIN_LABELS:
            raise CellgaugeError(f"{problem}. Give --unit {role}=UNIT, or another column with --column {role}=NAME.")
        if role in ("temperature", "ambient"):
            notice(f"{problem}, so it was left out. Give --unit {role}=UNIT to read it.")
        return None
    if role in _MAIN_LABELS and len(matches) > 1:
        rivals = f"{table.source}: {labels[0]!r} and {labels[1]!r} could both be the {role}."
        if matches[1].rank == best.rank and (known is GENERIC or labels[0] == labels[1]):
            raise CellgaugeError(f"{rivals} Keep one of them, or choose with --column {role}=NAME.")
        if known is GENERIC and role != "time":
            notice(f"{rivals} The first was read. Choose with --column {role}=NAME.")
    return best


def _named(header: tuple[str, ...], name: str) -> list[int]:
    exact = [number for number, label in enumerate(header) if name and label.strip() == name.strip()]
    return exact or [number for number, label in enumerate(header) if name_key(label) == name_key(name) != ""]


def _given(table: Table, role: str, name: str) -> Match:
    columns = _named(table.header, name)
    if len(columns) != 1:
        raise CellgaugeError(
            f"{table.source} has {len(columns) or 'no'} columns named {name!r}. "
            f"Give --column {role}= one of: {list_labels(table.header)}."
        )
    return Match(0, columns[0], trailing_unit(table.header[columns[0]], ROLE_UNITS[role]))


def _source(table: Table, role: str, match: Match, options: ReadOptions) -> SourceColumn:
    label, stated = table.header[match.column], table.units.get(match.column, "")
    apart = ROLE_UNITS[role].get(name_key(stated))
    unit = options.unit(role) or apart or match.unit or _UNIT_IN_NAME.get(name_key(label))
    if unit is None and role == "soc" and "%" in label:
        unit = PERCENT
    if unit is None and name_key(stated) and role in ("current", "voltage"):
        raise CellgaugeError(f"{table.source}: the unit {stated!r} of {label!r} is not known. Give --unit {role}=UNIT.")
    return SourceColumn(match.column, label, unit)


def _refuse_duplicates(table: Table, options: ReadOptions) -> None:
    for role, field in zip(_MAIN_LABELS, BDF_NAMES, strict=False):
        spellings = {name.casefold() for name in (*BDF_NAMES[field], field)}
        found = [label for label in table.header if label.strip().casefold() in spellings]
        if len(found) > 1 and role not in options.columns:
            raise CellgaugeError(f"{table.source}: the columns {found} all mean the {role}. Keep one of them.")


def _require(table: Table, sources: Mapping[str, SourceColumn], require_voltage: bool) -> None:
    present = {*sources, *(["time"] if any(role in sources for role in CLOCK_ROLES) else [])}
    missing = [role for role in _MAIN_LABELS if role not in present and (require_voltage or role != "voltage")]
    if missing:
        kind = CellgaugeError if {"current", "voltage"} & present else NotALogError
        raise kind(
            f"{table.source}: no column {' or '.join(repr(_MAIN_LABELS[role]) for role in missing)}, or one like it, "
            f"in the header ({list_labels(table.header)}). Add it, or name it with --column {missing[0]}=NAME."
        )
