"""Which of a table's columns holds which of a log's fields."""

from collections.abc import Sequence

from cellgauge.errors import CellgaugeError

BDF_NAMES = {
    "time_s": ("Test Time / s", "test_time_second"),
    "current_a": ("Current / A", "current_ampere"),
    "voltage_v": ("Voltage / V", "voltage_volt"),
    "temperature_c": ("Surface Temperature / degC", "surface_temperature_celsius"),
    "ambient_c": ("Ambient Temperature / degC", "ambient_temperature_celsius"),
    "cycle": ("Cycle Count / 1", "cycle_count"),
    "net_capacity_ah": ("Net Capacity / Ah", "net_capacity_ah"),
    "unix_time_s": ("Unix Time / s", "unix_time_second"),
}
"""Each field's label and snake-case name in the Battery Data Format."""


def match_columns(header: Sequence[str], source: str, *, require_voltage: bool) -> dict[str, str]:
    """Map each field that a table holds to the name of its column."""
    matched = {}
    for field, names in BDF_NAMES.items():
        spellings = {name.casefold() for name in (*names, field)}
        found = [column for column in header if column.strip().casefold() in spellings]
        if len(found) > 1:
            raise CellgaugeError(f"{source}: the columns {found} all mean '{names[0]}'. Keep one of them.")
        if found:
            matched[field] = found[0]
    required = ["time_s", "current_a", "voltage_v"] if require_voltage else ["time_s", "current_a"]
    if missing := [f"'{BDF_NAMES[field][0]}'" for field in required if field not in matched]:
        shown = ", ".join(repr(column[:40]) for column in header[:12]) + (", ..." if len(header) > 12 else "")
        raise CellgaugeError(
            f"{source}: no column {' or '.join(missing)} in the header ({shown}). Add or rename what is missing."
        )
    return matched
