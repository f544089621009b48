"""The table of operating limits that `train` and `fit-cell` print."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from cellgauge.cli.console import show_table

if TYPE_CHECKING:
    from cellgauge.estimators.power.limits import PowerLimits

_ROWS = {
    "min_voltage_v": ("Lowest voltage, V", "--min-voltage"),
    "max_voltage_v": ("Highest voltage, V", "--max-voltage"),
    "max_discharge_a": ("Discharge current, A", "--max-discharge-current"),
    "max_charge_a": ("Charge current, A", "--max-charge-current"),
    "min_soc": ("Lowest SOC", "--min-soc"),
    "max_soc": ("Highest SOC", "--max-soc"),
    "max_temperature_c": ("Highest temperature, °C", "--max-temperature"),
    "min_charge_temperature_c": ("Lowest temperature in charge, °C", "--min-charge-temperature"),
    "horizon_s": ("Horizon, s", "--horizon"),
}


def show_operating_limits(limits: "PowerLimits", given: Collection[str], *, by_flags: bool) -> None:
    """Print each limit, where it came from, and the flag or else the key of the configuration that sets it."""
    origins, rows = limits.origins(given), []
    for name, origin in origins.items():
        (label, flag), value = _ROWS[name], getattr(limits, name)
        rows.append((label, "none" if value is None else f"{value:g}", origin, flag if by_flags else name))
    setting = "Set by" if by_flags else "Key in [power] of --config"
    show_table("The operating limits, which bound the power limits", ["", "Limit", "Origin", setting], rows)
    if "inferred" in origins.values():
        print("\nAn inferred limit is what the tests kept to. Give the data sheet's where you have it.")
