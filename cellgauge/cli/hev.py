"""`hev`."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from cellgauge.cli.console import printable, show_progress, show_table

if TYPE_CHECKING:
    from cellgauge.vehicle.cell_step import Duty

_ROWS = {
    "Fuel, corrected for stored energy, g": "fuel_g",
    "Fuel burnt, g": "burnt_g",
    "CO2, g/km": "co2_g_per_km",
    "Final SOC": "final_soc",
    "Highest temperature, °C": "max_temperature_c",
    "Highest cell current, A": "max_cell_current_a",
    "Engine starts": "engine_starts",
    "Unmet demand, s": "unmet_s",
    "Unmet demand, kJ": "unmet_kj",
}


def hev(
    cycle: Annotated[Path, Argument(help="A table of time, speed and optionally grade, with units in its header.")],
    pack: Annotated[str, Option(metavar="14s6p", help="Groups in series, and cells in each.")] = "14s6p",
    strategy: Annotated[str, Option(metavar="NAME", help="conventional, on-off, mpc or dp.")] = "mpc",
    fuel_map: Annotated[Path | None, Option(metavar="FILE", help="g/s by torque and speed. Default: a model.")] = None,
    full_throttle: Annotated[Path | None, Option(metavar="FILE", help="The engine's most torque by speed.")] = None,
    vehicle: Annotated[Path | None, Option(metavar="FILE.toml", help="Keys that replace the default car's.")] = None,
    bundle: Annotated[str | None, Option("--bundle", metavar="BUNDLE", help="Use its cell and its limits.")] = None,
    soh_class: Annotated[int, Option(metavar="N", help="The pack's age. 1 is the healthiest.")] = 1,
    horizon_steps: Annotated[int | None, Option(metavar="N", help="How far mpc looks ahead. Default: 20.")] = None,
    max_temperature: Annotated[float | None, Option(metavar="C", help="Default: 55. inf lifts the limit.")] = None,
    max_current: Annotated[
        float | None, Option(metavar="A", help="Per cell, either way. Default: the bundle's, or none. inf lifts it.")
    ] = None,
    gauge_limits: Annotated[bool, Option("--gauge-limits", help="Keep within the gauge's power limits.")] = False,
    use_estimate: Annotated[bool, Option("--use-estimate", help="Act on the gauge's SOC, not the true one.")] = False,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write a plot and a table of the steps here.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Simulate the fuel that a hybrid car saves on a drive cycle, within its pack's limits."""
    from cellgauge.pipelines.hev import Case, run_case

    case = Case(
        cycle=cycle,
        pack=pack,
        strategy=strategy,
        fuel_map=fuel_map,
        full_throttle=full_throttle,
        vehicle=vehicle,
        bundle=bundle,
        soh_class=soh_class,
        horizon=horizon_steps,
        max_temperature_c=max_temperature,
        current_limit_a=max_current,
        gauge_limits=gauge_limits,
        use_estimate=use_estimate,
    )
    with show_progress() as progress:
        progress("Driving the cycle")
        outcome = run_case(case, out)
    if as_json:
        print(json.dumps(outcome.to_dict(), indent=2, allow_nan=False))
        return
    columns = {"conventional": outcome.conventional, strategy: outcome.totals}
    show_table(
        f"Simulated: {outcome.name}, {outcome.totals.distance_km:.2f} km, with a {pack} pack of SOH class {soh_class}",
        ["", *columns],
        ([label, *(getattr(totals, name) for totals in columns.values())] for label, name in _ROWS.items()),
    )
    if strategy != "conventional":
        _show_limits(outcome.trip.problem.duty)
        print(f"\nFuel saved: {outcome.saving:.1%}")
    for label, path in zip(("Steps", "Plot"), outcome.files, strict=False):
        print(f"{label}: {printable(path)}")


def _show_limits(duty: "Duty") -> None:
    unless_lifted = (
        ("{:.3g} A of discharge", duty.max_discharge_a),
        ("{:.3g} A of charge", duty.max_charge_a),
        ("{:g} °C", duty.max_temperature_c),
        ("no charge below {:g} °C", duty.min_charge_temperature_c),
    )
    limits = [f"{duty.min_voltage_v:.2f} to {duty.max_voltage_v:.2f} V", f"SOC {duty.min_soc:g} to {duty.max_soc:g}"]
    limits += [text.format(value) for text, value in unless_lifted if math.isfinite(value)]
    print(f"\nEach cell's limits: {', '.join(limits)}")
