"""Read the tables of packs: a voltage for each series group, or a load that is given as power."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.log import Log
from cellgauge.data.logs.columns import SourceColumn, is_log_header
from cellgauge.data.logs.conventions import HIGHEST_V
from cellgauge.data.logs.faults import temperature_codes
from cellgauge.data.options import OptionsSource, read_options
from cellgauge.data.read import join_logs, one_cell, open_log, read_log
from cellgauge.data.screening import COLDEST_C, HOTTEST_C
from cellgauge.data.tables.names import (
    MILLIVOLT,
    TEMPERATURE_UNITS,
    VOLT,
    VOLTAGE_UNITS,
    Unit,
    find_columns,
    in_base_unit,
    list_labels,
    name_key,
    spellings,
    trailing_unit,
)
from cellgauge.data.tables.opening import TableSource, open_table
from cellgauge.data.tables.small_table import Column, read_columns
from cellgauge.data.tables.table import Table
from cellgauge.data.thermometers import Placement, Thermometers, groups_of
from cellgauge.errors import CellgaugeError, notice

POWER_UNITS = spellings({Unit("W"): "watt watts", Unit("kW", 1e3): "kilowatt kilowatts"})

_GROUP = "(?:group|cell|block|brick|g|c)"
_VOLTAGE, _TEMPERATURE = "(?:voltage|volts?|v|u)", "(?:temperature|temp|t)"
_THERMAL_WORD = r"temp|therm|ntc|^t\d"
_ON_CELLS = r"(?:group|cells?|bcell|block|brick|module|mod|pack|battery|batt?|surface|sensor|probe)"
_EXTREME = "(?:max|min|maximum|minimum|highest|lowest)"
_AROUND = rf"(?:{_ON_CELLS}|{_EXTREME}|\d)"
_THERMOMETER = re.compile(
    rf"(?:{_AROUND}*(?:temperature|temp|ntc|thermistor)(?:(?:{_ON_CELLS}|t|\d)*(?:\d|{_EXTREME}))?"
    rf"|{_ON_CELLS}?t{_EXTREME}|{_ON_CELLS}\d*t\d+)"
    rf"(?:{'|'.join(TEMPERATURE_UNITS)})?"
)
"""A name with any other word in it, as in ``FET temp`` or ``Ambient temperature``, is not of a cell.

Nor is ``Max temp cell``, which is the hottest one's number.
"""
_LONGEST_BLIP = 3


@dataclass(frozen=True, eq=False)
class PackLog:
    """A pack's measurements. The voltages and temperatures have a column for each of `groups`, with NaN for none."""

    name: str
    groups: tuple[int, ...]
    """The groups' numbers, as the header has them."""
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    thermometers: Thermometers | None = None
    """What the temperatures were made from. The limits obey each of these as well."""


def read_pack_log(source: TableSource, options: OptionsSource = None, sensors: Placement | None = None) -> PackLog:
    """Read time and current as in any log, the columns that name a group by its number, and every thermometer."""
    options = read_options(options)
    table = open_table(source, lambda header: is_log_header(header, options), options)
    voltages = _group_voltages(table)
    groups = tuple(voltages)
    places = _sensors(table, groups, sensors or {}, options.columns.get("temperature"))
    readings = read_columns(table, {found.label: Column((found.label,)) for found in voltages.values()}).numbers
    # The reader checks the current's sign against a voltage, so it gets the most complete one.
    best = max(voltages.values(), key=lambda found: int(np.sum(readings[found.label] > 0)))
    usual = options.unit("voltage") or best.unit or _voltage_unit(table.source, readings[best.label])
    # It may also reorder and pair the rows, so the groups' columns go through it too.
    carried = {f"voltage {number}": found.column for number, found in voltages.items()}
    carried |= {f"temperature {found.column}": found.column for found in places}
    with_voltage = read_options(options, columns={"voltage": best.label}, units={"voltage": usual.symbol})
    reader = open_log(source, options=with_voltage, carried=carried)
    chunks = list(one_cell(reader))
    log = join_logs(chunks, chunks[0].name)

    def column(role: str, number: int, unit: Unit | None) -> Floats:
        return in_base_unit(np.concatenate(reader.carried[f"{role} {number}"]), options.unit(role) or unit)

    voltage_v = np.column_stack([column("voltage", number, found.unit or usual) for number, found in voltages.items()])
    found_c = {
        found: column("temperature", found.column, found.unit)
        for found in places
        if places[found] or found.column != getattr(reader.sources.get("ambient"), "column", None)
    }
    known = {found.column for found in places} | {_sensor_column(table, name) for name in sensors or ()}
    if (main := reader.sources.get("temperature")) and main.column not in known:
        found_c[main] = log.cell_temperature_c()
    found_c = {found: _without_codes(readings_c) for found, readings_c in found_c.items()}
    if thermometers := _thermometers(log.name, groups, found_c, places):
        temperature_c = thermometers.group_temperatures_c()
    else:
        temperature_c = np.broadcast_to(np.nan if log.ambient_c is None else log.ambient_c[:, None], voltage_v.shape)
    return PackLog(log.name, groups, log.time_s, log.current_a, voltage_v, temperature_c, thermometers)


def read_power_log(source: TableSource, column: str, options: OptionsSource = None) -> Log:
    """Read a load profile with the named column of power, in watts, in the place of its current."""
    key, options = name_key(column), read_options(options)
    table = open_table(source, lambda header: key in map(name_key, header), options)
    number = next((number for number, label in enumerate(table.header) if key and name_key(label) == key), None)
    if number is None:
        raise CellgaugeError(
            f"{table.source} has no column {column!r}. Give --power-column one of: {list_labels(table.header)}."
        )
    label = table.header[number]
    unit = _unit_row(table, number, POWER_UNITS) or trailing_unit(label, POWER_UNITS)
    if unit is None:
        notice(f"{table.source}: {label!r} states neither W nor kW, and was read in W.")
    log = read_log(source, require_voltage=False, options=options, columns={"current": label}, units={"current": "A"})
    return replace(log, current_a=in_base_unit(log.current_a, unit))


def _group_voltages(table: Table) -> dict[int, SourceColumn]:
    voltages = _numbered(
        table, (f"{_GROUP}?#{_VOLTAGE}", f"{_GROUP}?{_VOLTAGE}{_GROUP}?#", f"{_GROUP}#"), VOLTAGE_UNITS
    )
    if not voltages:
        raise CellgaugeError(
            f"{table.source} has no group's voltage in the header ({list_labels(table.header)}). "
            "Name them like group_1_voltage_v, 'Cell 1 / mV' or V1."
        )
    return voltages


def _numbered(table: Table, forms: Sequence[str], units: Mapping[str, Unit]) -> dict[int, SourceColumn]:
    """The columns whose names have one of the forms, and perhaps a unit, in the order of the number at the ``#``."""
    patterns = [re.compile(form.replace("#", r"(\d{1,4})") + f"({'|'.join(units)})?") for form in forms]
    found: dict[int, SourceColumn] = {}
    for column, label in enumerate(table.header):
        if match := next(filter(None, (pattern.fullmatch(name_key(label)) for pattern in patterns)), None):
            if (number := int(match[1])) in found:
                raise CellgaugeError(
                    f"{table.source}: {found[number].label!r} and {label!r} are both of group {number}. Keep one."
                )
            found[number] = _source_column(table, column, units)
    return dict(sorted(found.items()))


def _source_column(table: Table, column: int, units: Mapping[str, Unit]) -> SourceColumn:
    label = table.header[column]
    return SourceColumn(column, label, _unit_row(table, column, units) or trailing_unit(label, units))


def _unit_row(table: Table, column: int, units: Mapping[str, Unit]) -> Unit | None:
    return units.get(name_key(table.units.get(column, "")))


def _voltage_unit(source: str, readings: Floats) -> Unit:
    if np.sum(readings > HIGHEST_V) <= np.sum(readings > 0) / 2:
        return VOLT
    notice(f"{source}: the groups' voltages were read in mV. If that is wrong, give --unit voltage=UNIT.")
    return MILLIVOLT


def _sensors(
    table: Table, groups: Sequence[int], placement: Placement, chosen: str | None
) -> dict[SourceColumn, set[int]]:
    """The cells' thermometers, each with the groups that it is known to be on. An empty `chosen` column reads none."""
    numbered = _numbered(table, (f"{_GROUP}?#{_TEMPERATURE}", f"{_GROUP}?{_TEMPERATURE}{_GROUP}?#"), TEMPERATURE_UNITS)
    own = {numbered[group].column: {group} for group in groups} if numbered.keys() >= set(groups) else {}
    columns = {column for column, label in enumerate(table.header) if _THERMOMETER.fullmatch(name_key(label))}
    columns |= {found.column for found in numbered.values()}
    places = {column: own.get(column, set()) for column in columns if chosen != ""}
    named: set[int] = set()
    for name, place in placement.items():
        if (column := _sensor_column(table, name)) in named:
            raise CellgaugeError(f"The sensor {table.header[column]!r} is given twice. List its groups once, as 1-3,7.")
        named.add(column)
        places[column] = groups_of(name, place, groups)
    return {
        _source_column(table, column, TEMPERATURE_UNITS): places[column]
        for column in sorted(places)
        if places[column] or column not in named
    }


def _sensor_column(table: Table, name: str) -> int:
    """The column of this name, with or without its unit."""
    exact = [column for column, label in enumerate(table.header) if label.strip() == str(name).strip()]
    matches = find_columns(table.header, [str(name)], TEMPERATURE_UNITS)
    found = exact or [match.column for match in matches if not match.unknown_unit]
    if len(found) != 1:
        likely = tuple(label for label in table.header if re.search(_THERMAL_WORD, name_key(label))) or table.header
        raise CellgaugeError(
            f"{table.source} has {len(found) or 'no'} columns named {name!r}. "
            f"Give --sensor one of: {list_labels(likely)}."
        )
    return found[0]


def _without_codes(readings_c: Floats) -> Floats:
    """A blip of a code such as -40 or 85 is no reading. A cold one that stays is a failure, and a hot one is obeyed."""
    readings_c = readings_c.copy()
    if (codes := temperature_codes(readings_c)).any():
        for start, end in np.flatnonzero(np.diff(codes, prepend=False, append=False)).reshape(-1, 2):
            run_c = readings_c[start:end]
            run_c[:] = np.nan if end - start <= _LONGEST_BLIP else np.where(run_c < 0, -np.inf, run_c)
    return readings_c


def _thermometers(
    name: str, groups: Sequence[int], found_c: Mapping[SourceColumn, Floats], places: Mapping[SourceColumn, set[int]]
) -> Thermometers | None:
    working = [found for found, values in found_c.items() if np.any((values >= COLDEST_C) & (values <= HOTTEST_C))]
    if unread := tuple(found.label for found in found_c if found not in working):
        notice(f"{name} has no possible temperature in {list_labels(unread)}, so the limits cannot obey that.")
    if not working:
        return None
    placed = np.array([[group in places.get(found, ()) for found in working] for group in groups])
    if len(working) > 1 and not placed.any():
        notice(
            f"{name} has {len(working)} temperatures for {len(groups)} groups: "
            f"{list_labels(tuple(found.label for found in working))}. Each group is gauged at their mean, and limited "
            "by the hottest and the coldest. To say where one is, give --sensor COLUMN=GROUPS."
        )
    return Thermometers.of(np.column_stack([found_c[found] for found in working]), placed)
