"""`inspect` and `convert`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from cellgauge.cli.console import printable, show_error, show_progress, show_table
from cellgauge.cli.reading import reads_logs

if TYPE_CHECKING:
    from cellgauge.data.options import ReadOptions
    from cellgauge.pipelines.inspection import CellFacts, Inspection

SHOWN_CYCLES = 6
_FILES = Argument(metavar="FILE...", help="Cycler exports or logger tables, or folders of them.")


@reads_logs
def inspect(
    files: Annotated[list[Path], _FILES],
    as_json: Annotated[bool, Option("--json", help="Print JSON: a list with an entry per file.")] = False,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the logs, as PNG, SVG or PDF.")] = None,
    *,
    reading: "ReadOptions",
) -> None:
    """Show what is recognised, assumed and found wrong in each file."""
    from cellgauge.pipelines.inspection import inspect_files

    with show_progress() as progress:
        progress("Reading")
        inspections = inspect_files(files, reading, plot)
    if as_json:
        print(json.dumps([asdict(inspection) for inspection in inspections], indent=2, allow_nan=False))
    else:
        for inspection in inspections:
            if not inspection.error:
                _show(inspection)
    if errors := [inspection.error for inspection in inspections if inspection.error]:
        for error in errors:
            show_error(error)
        raise Exit(2)
    if plot and not as_json:
        print(f"Plot: {printable(plot)}")


def _show(inspection: "Inspection") -> None:
    show_table(
        f"{inspection.file}: {inspection.format}",
        ["Role", "Column", "Unit"],
        [(role, column["name"], column["unit"]) for role, column in inspection.columns.items()],
    )
    show_table(
        "What it holds",
        ["Cell", "Rows", "Incomplete", "Start, UTC", "Hours", "Voltage, V", "Current, A", "Temperature, °C", "Cycles"],
        map(_cell_row, inspection.cells),
    )
    print()
    for cell in inspection.cells:
        print(printable(f"Capacity of {cell.name}: {_capacities(cell)}"))
    for title, remarks in (("Assumed", inspection.assumed), ("Found", inspection.warnings or ["nothing wrong."])):
        for remark in remarks:
            print(printable(f"{title}: {remark.removeprefix(inspection.file).lstrip(':, ')}"))


def _cell_row(cell: "CellFacts") -> tuple[object, ...]:
    ranges = (cell.voltage_v, cell.current_a, cell.temperature_c)
    return (
        cell.name,
        cell.rows,
        cell.incomplete_rows,
        cell.start and cell.start[:19].replace("T", " "),
        cell.duration_s / 3600,
        *(extremes and f"{extremes[0]:.4g} to {extremes[1]:.4g}" for extremes in ranges),
        cell.cycles,
    )


def _capacities(cell: "CellFacts") -> str:
    if not cell.capacities:
        return (
            "no discharge runs from a full charge to empty. "
            f"In all, {cell.charged_ah:.4g} Ah went in and {cell.discharged_ah:.4g} Ah came out."
        )
    listed = [f"{entry['capacity_ah']:.4g} Ah in cycle {entry['cycle']:g}" for entry in cell.capacities]
    if len(listed) > SHOWN_CYCLES:
        listed[SHOWN_CYCLES // 2 : -SHOWN_CYCLES // 2] = [f"{len(listed) - SHOWN_CYCLES} more (see --json)"]
    return ", ".join(listed) + "."


@reads_logs
def convert(
    files: Annotated[list[Path], _FILES],
    out: Annotated[Path, Option(metavar="LOG", help="The log to write: NAME.bdf.csv or NAME.bdf.parquet.")],
    *,
    reading: "ReadOptions",
) -> None:
    """Write one cell's files as one log in the Battery Data Format."""
    from cellgauge.pipelines.convert import convert_files

    with show_progress() as progress:
        progress("Converting")
        rows = convert_files(files, out, reading)
    print(f"Wrote {rows} rows to {printable(out)}")
