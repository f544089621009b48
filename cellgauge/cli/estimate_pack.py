"""`estimate-pack`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from cellgauge.cli.console import printable, show_progress, show_table
from cellgauge.cli.estimate import FileFormat
from cellgauge.cli.reading import reads_logs
from cellgauge.errors import CellgaugeError

if TYPE_CHECKING:
    from cellgauge.data.options import ReadOptions


@reads_logs
def estimate_pack(
    bundle: Annotated[str, Argument(help="The bundle of one cell.")],
    log: Annotated[Path, Argument(help="Time, the pack's current, and a voltage for each series group.")],
    pack: Annotated[str, Option(metavar="14s6p", help="The groups in series, and the cells in each.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="Write the pack's and the groups' tables here.")] = None,
    initial_soc: Annotated[float | None, Option(help="A guess from 0 to 1. Default: from the first voltages.")] = None,
    initial_soh: Annotated[float | None, Option(help="A guess such as 0.9. Default: the training cells' mean.")] = None,
    horizon: Annotated[float | None, Option(metavar="S", help="Of the power limits. Default: the bundle's.")] = None,
    file_format: Annotated[FileFormat, Option("--format", help="The result tables' format.")] = FileFormat.csv,
    sensor: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN=GROUPS", help="The groups that a thermometer is on, as T1=1-3,7 or T2=none. Repeatable."
        ),
    ] = None,
    explain: Annotated[bool, Option("--explain", help="Add columns that say which power limit binds.")] = False,
    *,
    reading: "ReadOptions",
) -> None:
    """Estimate each series group's SOC and SOH, and the pack's charge, imbalance, limits and weakest group."""
    with show_progress() as progress:
        from cellgauge.bundle.bundle import load
        from cellgauge.cell.layout import PackLayout
        from cellgauge.pipelines.estimate_pack import estimate_pack_file

        progress("Estimating")
        start = {"initial_soc": initial_soc, "initial_soh": initial_soh, "horizon_s": horizon}
        layout, sensors = PackLayout.parse(pack), _placement(sensor or [])
        summary = estimate_pack_file(load(bundle), log, layout, out, file_format, reading, sensors, explain, **start)
    header = ["Group", "SOC, %", "SOH, %", "90% interval", "Class", "Flags"]
    show_table("The last estimate of each group", header, map(_group_row, summary.groups))
    _show_pack(summary.pack)
    written = ", ".join(map(printable, summary.paths))
    print(f"\nResults: {written}" if written else "\nAdd --out DIR to write the estimate of every row.")


def _placement(settings: list[str]) -> dict[str, str]:
    """A sensor that is named twice is on the groups of both."""
    placement: dict[str, str] = {}
    for setting in settings:
        name, _, groups = setting.rpartition("=")
        if not name.strip():
            raise CellgaugeError(f"--sensor is {setting!r}. Give a column and its groups, as in T1=1-3,7.")
        placement[name] = f"{placement[name]},{groups}" if name in placement else groups
    return placement


def _group_row(group: dict[str, Any]) -> tuple[object, ...]:
    return (
        group["group"],
        f"{100 * group['soc']:.1f} +/- {100 * group['soc_std']:.1f}",
        f"{100 * group['soh']:.1f}",
        f"{100 * group['soh_low']:.1f} to {100 * group['soh_high']:.1f}",
        group["soh_class"],
        group["flags"] or "none",
    )


def _show_pack(pack: dict[str, Any]) -> None:
    print(
        f"\nUsable charge:    {pack['usable_charge_ah']:.2f} of {pack['usable_capacity_ah']:.2f} Ah "
        f"({100 * pack['soc']:.1f}%)\n"
        f"Imbalance:        {100 * pack['imbalance']:.1f} points of SOC\n"
        f"Weakest group:    {pack['weakest_group']}\n"
        f"Discharge limit:  {pack['discharge_limit_w']:.0f} W, {pack['discharge_limit_a']:.1f} A\n"
        f"Charge limit:     {pack['charge_limit_w']:.0f} W, {pack['charge_limit_a']:.1f} A"
    )
