"""`drive-profile`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cellgauge.cli.console import printable


def drive_profile(
    cycle: Annotated[Path, Argument(help="A table of time, speed and optionally grade, with units in its header.")],
    capacity: Annotated[float, Option(metavar="AH", help="The cell's capacity.")],
    out: Annotated[Path, Option(metavar="LOG.bdf.csv", help="The profile to write, as CSV or Parquet.")],
    mass: Annotated[float | None, Option(metavar="KG", help="Default: 1521.")] = None,
    rolling_resistance: Annotated[float | None, Option(metavar="X", help="Its coefficient. Default: 0.012.")] = None,
    drag: Annotated[float | None, Option(metavar="X", help="Drag coefficient. Default: 0.29.")] = None,
    frontal_area: Annotated[float | None, Option(metavar="M2", help="Default: 2.27.")] = None,
    headwind: Annotated[float | None, Option(metavar="M/S", help="Default: 0.")] = None,
    pack_voltage: Annotated[float | None, Option(metavar="V", help="Default: 360.")] = None,
    pack_capacity: Annotated[float | None, Option(metavar="AH", help="Default: 65.")] = None,
    efficiency: Annotated[float | None, Option(metavar="X", help="Between pack and wheels. Default: 1.")] = None,
    regeneration: Annotated[float | None, Option(metavar="X", help="The motor's share of braking. Default: 1.")] = None,
    auxiliary_power: Annotated[float | None, Option(metavar="W", help="Default: 0.")] = None,
    repeat: Annotated[int, Option(metavar="N", help="How often to drive the cycle.")] = 1,
    rest: Annotated[float, Option(metavar="S", help="A rest after each cycle.")] = 0.0,
) -> None:
    """Turn a speed trace into the current of one cell of an electric car, for `simulate` or a cycler."""
    from cellgauge.pipelines.drive_profile import write_profile
    from cellgauge.vehicle.electric import ElectricDrive
    from cellgauge.vehicle.road_load import RoadLoad

    body = _given(
        mass_kg=mass,
        rolling_coefficient=rolling_resistance,
        drag_coefficient=drag,
        frontal_area_m2=frontal_area,
        headwind_mps=headwind,
    )
    drive = _given(
        pack_voltage_v=pack_voltage,
        pack_capacity_ah=pack_capacity,
        efficiency=efficiency,
        regeneration=regeneration,
        auxiliary_w=auxiliary_power,
    )
    summary = write_profile(cycle, out, capacity, RoadLoad(**body), ElectricDrive(**drive), repeat, rest)
    print(
        f"{summary.distance_km:.2f} km in {summary.duration_s:,.0f} s take {100 * summary.soc_used:.1f}% of the "
        f"cell's charge, at up to {summary.max_discharge_a:.3g} A of discharge and {summary.max_charge_a:.3g} A of "
        f"charge.\nProfile: {printable(out)} ({summary.rows:,} rows)"
    )


def _given(**options: float | None) -> dict[str, float]:
    return {name: value for name, value in options.items() if value is not None}
