"""`indicators` and `rest-voltage`."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from cellgauge.cli.console import printable, show_progress, show_table
from cellgauge.cli.reading import reads_logs

if TYPE_CHECKING:
    from cellgauge.data.options import ReadOptions

MOST_ROWS = 20


@reads_logs
def indicators(
    log: Annotated[Path, Argument(help="One cell's cycles, from early in its life.")],
    rated_capacity: Annotated[float, Option(metavar="AH", help="The capacity at SOH 1.")],
    bundle: Annotated[
        str | None, Option(metavar="PATH", help="Adds its learned SOH, and its OCV if no discharge is full.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write the whole table and a plot here.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    *,
    reading: "ReadOptions",
) -> None:
    """Follow a cell's health from cycle to cycle, by indicators that need no training."""
    with show_progress() as progress:
        progress("Reading the cycles")
        from cellgauge.bundle.bundle import load
        from cellgauge.pipelines.indicators import SOH_LABELS, run_indicators

        table, paths = run_indicators(log, rated_capacity, load(bundle) if bundle else None, out, reading)
    rows = table.to_dict("records")
    if as_json:
        _print_json("cycles", rows)
        return
    shown = [*rows[: -1 : math.ceil(len(rows) / MOST_ROWS)], rows[-1]]
    columns = [column for column in SOH_LABELS if column in table]
    show_table(
        f"SOH in percent, for {len(shown)} of {len(rows)} cycles",
        ["Cycle", *(SOH_LABELS[column] for column in columns)],
        ([str(row["cycle"]), *(100 * row[column] for column in columns)] for row in shown),
    )
    print(printable("\nTable: {}\nPlot:  {}".format(*paths)) if paths else "\nGive --out for every cycle, and a plot.")


@reads_logs
def rest_voltage(
    log: Annotated[Path, Argument(help="A log with rests, such as a pulse test.")],
    capacity: Annotated[float, Option(metavar="AH", help="The cell's capacity. Below 0.01 C it is at rest.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    *,
    reading: "ReadOptions",
) -> None:
    """Extrapolate each rest to the voltage at which it would settle."""
    from cellgauge.data.read import read_log
    from cellgauge.pipelines.indicators import rest_voltages

    rests = rest_voltages(read_log(log, options=reading), capacity)
    if as_json:
        _print_json("rests", [asdict(rest) for rest in rests])
        return
    show_table(
        "Each rest's last voltage, and its limit by two laws. Where they differ, the rest was too short to tell",
        ["From, s", "Lasts, s", "Net charge, Ah", "Last, V", "Exponential, V", "Power law, V"],
        (
            [
                f"{rest.start_s:.0f}",
                f"{rest.duration_s:.0f}",
                *(f"{value:.4f}" for value in (rest.net_charge_ah, rest.last_v, rest.exponential_v, rest.power_law_v)),
            ]
            for rest in rests
        ),
    )


def _print_json(name: str, rows: list[dict[str, float]]) -> None:
    known = [{key: value if math.isfinite(value) else None for key, value in row.items()} for row in rows]
    print(json.dumps({name: known}, indent=2))
