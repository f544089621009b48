"""Which of a table's columns plays which role in a log."""

import re
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import NamedTuple

from cellgauge.data.logs.formats import (
    BDF_NAMES,
    BMS_THERMOMETER_NAMES,
    COMMON_NAMES,
    DOUBTFUL_ID_NAMES,
    FORMATS,
    GENERIC,
    Format,
    fits,
)
from cellgauge.data.logs.qualified import CHARGING, DISCHARGING, qualified_columns
from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.layout import zone_in
from cellgauge.data.tables.names import (
    MICROSECOND,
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
SYMBOL_LETTERS = 4
"""A label this short, with a unit that the role cannot have, is another quantity's symbol."""
_MAIN_LABELS = {"time": "Test Time / s", "current": "Current / A", "voltage": "Voltage / V"}
_ANY_NAME = {
    role: ", ".join([common, *(entry.names.get(role) or "" for entry in FORMATS)])
    for role, common in COMMON_NAMES.items()
}
_UNIT_IN_NAME = {"mamps": MILLIAMPERE, "mvolts": MILLIVOLT, "seconds": SECOND, "secs": SECOND}
_UNIT_IN_NAME |= {"millis": MILLISECOND, "timems": MILLISECOND, "micros": MICROSECOND}
_UNIT_IN_NAME |= {"timeus": MICROSECOND, "battimeus": MICROSECOND}
_MINUTES_ONLY = re.compile(r"[^:]*\d:\d\d(?![:\d.,])")
_DATE = re.compile(r"\d+([-/.])\w+\1\d+[ ,T]+\d+:")
_UNIX_LABEL = re.compile("epoch|unix|stamp|^ts$", re.IGNORECASE)


class NotALogError(CellgaugeError):
    """A file with neither a current nor a voltage, such as the notes that lie beside logs."""


class SourceColumn(NamedTuple):
    """The column that a role is read from. Its unit is None if neither the file nor the user states one."""

    column: int
    label: str
    unit: Unit | None


def is_log_header(header: tuple[str, ...], options: ReadOptions) -> bool:
    """Whether a row names a clock and a current."""
    return _has_role(header, "current", options) and names_clock(header, options)


def names_clock(header: tuple[str, ...], options: ReadOptions) -> bool:
    """Whether a row names a time or a date, as a block of settings does not."""
    return any(_has_role(header, role, options) for role in CLOCK_ROLES)


def is_bms_thermometer(source: SourceColumn) -> bool:
    """Whether a column is named as one of a BMS's thermometers."""
    return bool(_find((source.label,), BMS_THERMOMETER_NAMES, "temperature"))


def _has_role(header: tuple[str, ...], role: str, options: ReadOptions) -> bool:
    return bool(_named(header, options.columns.get(role) or "") or _find(header, _ANY_NAME[role], role))


def match_columns(
    table: Table, known: Format, options: ReadOptions, *, require_voltage: bool
) -> dict[str, SourceColumn]:
    """Find each role's column: the one that the user names, else by the format's names, else by the common ones."""
    _refuse_duplicates(table, options)
    chosen = {role: _given(table, role, name) for role, name in options.columns.items() if name}
    roles = [role for role in ROLE_UNITS if role not in options.columns]
    if "step_time" in chosen:  # the user's choice of clock stands
        roles = [role for role in roles if role != "time"]
    coarse = _coarse_clocks(table)
    for names in (known.names, COMMON_NAMES):
        for role in [role for role in roles if role not in chosen and names.get(role) and known.names.get(role, True)]:
            taken = {match.column for match in chosen.values()} | coarse
            matches = [match for match in _find(table.header, names[role] or "", role) if match.column not in taken]
            if match := _best(table, known, role, matches, options):
                chosen[role] = match
    if known.logger and chosen.keys() & CLOCK_ROLES:
        chosen |= _guesses(table, chosen, [role for role in roles if known.names.get(role, True)], require_voltage)
    sources = {role: _source(table, role, chosen[role], options) for role in ROLE_UNITS if role in chosen}
    at_rest = "current" in roles and known.rest and fits(known.rest, table.preamble, table.header)
    _require(table, {*sources, *(["current"] if at_rest else [])}, require_voltage)
    return sources


def has_doubtful_id(sources: Mapping[str, SourceColumn], options: ReadOptions) -> bool:
    """Whether the ID column was chosen by a name that other columns have too."""
    found = "cell" in sources and "cell" not in options.columns
    return found and bool(_find((sources["cell"].label,), DOUBTFUL_ID_NAMES, "cell"))


def _coarse_clocks(table: Table) -> set[int]:
    """The columns of times without seconds, if another column of dates has them."""
    dates = [match.column for match in _find(table.header, COMMON_NAMES["date"], "date")]
    clocks = {*dates, *(match.column for match in _find(table.header, COMMON_NAMES["time"], "time"))}
    examples = {column: table.text_example(column) for column in clocks} if len(clocks) > 1 else {}
    coarse = {column for column, text in examples.items() if text and _MINUTES_ONLY.match(text)}
    fine = (
        ":" in text if (text := examples[column]) else _UNIX_LABEL.search(table.header[column])
        for column in dates
        if coarse and column not in coarse
    )
    return coarse if any(fine) else set()


def _guesses(table: Table, chosen: Mapping[str, Match], roles: list[str], require_voltage: bool) -> dict[str, Match]:
    """The columns for roles that no known name fills: names with a device in them, and a current in two columns."""
    taken = {match.column for match in chosen.values()}

    def find(role: str, direction: Collection[str] = ()) -> list[Match]:
        return [match for match in qualified_columns(table.header, role, direction) if match.column not in taken]

    open_roles = [role for role in roles if role not in chosen]
    found = {role: find(role) for role in open_roles if role in ("current", "voltage")}
    if found.get("current") == [] and "discharge_current" in roles:
        halves = {"current": find("current", CHARGING), "discharge_current": find("current", DISCHARGING)}
        found |= halves if all(halves.values()) else {}
    if not (found.get("current", True) and (found.get("voltage", True) or not require_voltage)):
        return {}
    if any(found.values()):
        found |= {role: find(role) for role in open_roles if role in ("temperature", "soc")}
    guesses = {}
    for role, (best, *others) in ((role, matches) for role, matches in found.items() if matches):
        if others and others[0].rank == best.rank and role not in ("temperature", "soc"):
            if role == "voltage" and not require_voltage:
                continue
            raise CellgaugeError(
                f"{table.source}: {table.header[best.column]!r} and {table.header[others[0].column]!r} could both be "
                f"the {role}. Choose with --column {role}=NAME."
            )
        guesses[role] = best
    if guesses:
        listed = ", ".join(f"{table.header[match.column]!r} as {role}" for role, match in guesses.items())
        notice(f"{table.source}: by their names, it read {listed}. If that is wrong, give --column ROLE=NAME.")
    if "cell" in open_roles:
        ids = [match for match in _find(table.header, DOUBTFUL_ID_NAMES, "cell") if match.column not in taken]
        guesses |= {"cell": ids[0]} if ids else {}
    return guesses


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
        and not (match.unknown_unit and len(name_key(header[match.column])) <= SYMBOL_LETTERS)
    ]


def _best(table: Table, known: Format, role: str, matches: list[Match], options: ReadOptions) -> Match | None:
    if not matches:
        return None
    best, labels = matches[0], [table.header[match.column] for match in matches]
    if best.unknown_unit and role not in (*options.units, "date") and not (role == "time" and _is_dated(table, best)):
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


def _is_dated(table: Table, match: Match) -> bool:
    """Whether a column holds dates, so that what follows its name is a zone and no unit."""
    return bool(zone_in(table.header[match.column]) or _DATE.match(table.text_example(match.column) or ""))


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
    if unit is None and name_key(stated) and role in ("current", "discharge_current", "voltage"):
        raise CellgaugeError(f"{table.source}: the unit {stated!r} of {label!r} is not known. Give --unit {role}=UNIT.")
    return SourceColumn(match.column, label, unit)


def _refuse_duplicates(table: Table, options: ReadOptions) -> None:
    for role, field in zip(_MAIN_LABELS, BDF_NAMES, strict=False):
        spellings = {name.casefold() for name in (*BDF_NAMES[field], field)}
        found = [label for label in table.header if label.strip().casefold() in spellings]
        if len(found) > 1 and role not in options.columns:
            raise CellgaugeError(f"{table.source}: the columns {found} all mean the {role}. Keep one of them.")


def _require(table: Table, roles: set[str], require_voltage: bool) -> None:
    present = roles | ({"time"} if roles.intersection(CLOCK_ROLES) else set())
    missing = [role for role in _MAIN_LABELS if role not in present and (require_voltage or role != "voltage")]
    if missing:
        kind = CellgaugeError if {"current", "voltage"} & present else NotALogError
        halves = missing[0] == "current" and any(
            qualified_columns(table.header, "current", way) for way in (CHARGING, DISCHARGING)
        )
        raise kind(
            f"{table.source}: no column {' or '.join(repr(_MAIN_LABELS[role]) for role in missing)}, or one like it, "
            f"in the header ({list_labels(table.header)}). Add it, or name it with --column {missing[0]}=NAME."
            + (" If it is in two columns, give the other as --column discharge_current=NAME." if halves else "")
        )
