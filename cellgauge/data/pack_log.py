"""Read the tables of packs: a voltage for each series group, or a load that is given as power."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.log import Log
from cellgauge.data.logs.columns import SourceColumn, is_log_header
from cellgauge.data.logs.conventions import HIGHEST_V
from cellgauge.data.options import OptionsSource, read_options
from cellgauge.data.read import join_logs, one_cell, open_log, read_log
from cellgauge.data.screening import COLDEST_C, HOTTEST_C
from cellgauge.data.tables.names import (
    MILLIVOLT,
    TEMPERATURE_UNITS,
    VOLT,
    VOLTAGE_UNITS,
    Unit,
    in_base_unit,
    list_labels,
    name_key,
    spellings,
    trailing_unit,
)
from cellgauge.data.tables.opening import TableSource, open_table
from cellgauge.data.tables.small_table import Column, read_columns
from cellgauge.data.tables.table import Table
from cellgauge.errors import CellgaugeError, notice

POWER_UNITS = spellings({Unit("W"): "watt watts", Unit("kW", 1e3): "kilowatt kilowatts"})

_GROUP = "(?:group|cell|block|brick|g|c)"
_VOLTAGE, _TEMPERATURE = "(?:voltage|volts?|v|u)", "(?:temperature|temp|t)"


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


def read_pack_log(source: TableSource, options: OptionsSource = None) -> PackLog:
    """Read time and current as in any log, and the columns that name a group by its number."""
    options = read_options(options)
    table = open_table(source, lambda header: is_log_header(header, options), options)
    voltages = _group_voltages(table)
    sensors = _numbered(table, (f"{_GROUP}?#{_TEMPERATURE}", f"{_GROUP}?{_TEMPERATURE}{_GROUP}?#"), TEMPERATURE_UNITS)
    readings = read_columns(table, {found.label: Column((found.label,)) for found in voltages.values()}).numbers
    # The reader checks the current's sign against a voltage, so it gets the most complete one.
    best = max(voltages.values(), key=lambda found: int(np.sum(readings[found.label] > 0)))
    usual = options.unit("voltage") or best.unit or _voltage_unit(table.source, readings[best.label])
    # It may also reorder and pair the rows, so the groups' columns go through it too.
    carried = {f"voltage {number}": found.column for number, found in voltages.items()}
    carried |= {f"temperature {number}": found.column for number, found in sensors.items()}
    with_voltage = read_options(options, columns={"voltage": best.label}, units={"voltage": usual.symbol})
    reader = open_log(source, options=with_voltage, carried=carried)
    chunks = list(one_cell(reader))
    log = join_logs(chunks, chunks[0].name)

    def column(role: str, number: int, unit: Unit | None) -> Floats:
        return in_base_unit(np.concatenate(reader.carried[f"{role} {number}"]), options.unit(role) or unit)

    voltage_v = [column("voltage", number, found.unit or usual) for number, found in voltages.items()]
    sensors_c = {number: column("temperature", number, found.unit) for number, found in sensors.items()}
    groups = tuple(voltages)
    temperature_c = _temperatures(log, groups, sensors_c)
    return PackLog(log.name, groups, log.time_s, log.current_a, np.column_stack(voltage_v), temperature_c)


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
            found[number] = SourceColumn(column, label, _unit_row(table, column, units) or trailing_unit(label, units))
    return dict(sorted(found.items()))


def _unit_row(table: Table, column: int, units: Mapping[str, Unit]) -> Unit | None:
    return units.get(name_key(table.units.get(column, "")))


def _voltage_unit(source: str, readings: Floats) -> Unit:
    if np.sum(readings > HIGHEST_V) <= np.sum(readings > 0) / 2:
        return VOLT
    notice(f"{source}: the groups' voltages were read in mV. If that is wrong, give --unit voltage=UNIT.")
    return MILLIVOLT


def _temperatures(log: Log, groups: Sequence[int], sensors_c: Mapping[int, Floats]) -> Floats:
    """Each group's own sensor if all have one, and else one temperature for all."""
    if all(group in sensors_c for group in groups):
        return np.column_stack([sensors_c[group] for group in groups])
    shared_c = log.cell_temperature_c()
    if sensors_c and log.temperature_c is None:
        notice(f"{log.name} has {len(sensors_c)} temperatures for {len(groups)} groups, so all groups get their mean.")
        believable_c = np.ma.masked_outside(np.ma.masked_invalid(list(sensors_c.values())), COLDEST_C, HOTTEST_C)
        shared_c = believable_c.mean(axis=0).filled(np.nan)
    return np.broadcast_to(shared_c[:, None], (len(log), len(groups)))
