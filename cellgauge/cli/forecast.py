"""`forecast`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from cellgauge.cli.console import printable, show_table
from cellgauge.cli.reading import reads_logs

if TYPE_CHECKING:
    from cellgauge.analysis.forecast import CellForecast
    from cellgauge.data.options import ReadOptions


@reads_logs
def forecast(
    source: Annotated[Path, Argument(help="A table of cell,cycle,capacity_ah, a log, or a dataset folder.")],
    rated_capacity: Annotated[
        float | None, Option(metavar="AH", help="The capacity at SOH 1. Default: each cell's early capacity.")
    ] = None,
    cell: Annotated[str | None, Option(metavar="NAME", help="Only this cell. Default: all.")] = None,
    method: Annotated[str, Option(metavar="NAME", help="knee, line or nejad.")] = "knee",
    end_of_life_soh: Annotated[float, Option(metavar="SOH", help="The SOH at which life ends.")] = 0.8,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the forecasts, as PNG, SVG or PDF.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    *,
    reading: "ReadOptions",
) -> None:
    """Forecast the cycles to end of life, with a 90% interval."""
    from cellgauge.pipelines import forecast as job

    result = job.forecast(
        source, rated_capacity, cell=cell, method=method, end_of_life_soh=end_of_life_soh, plot=plot, options=reading
    )
    if as_json:
        print(json.dumps(result.to_dict(), indent=2, allow_nan=False))
        return
    reference = f"{rated_capacity:g} Ah" if rated_capacity else "each cell's early capacity"
    show_table(
        f"End of life at {100 * end_of_life_soh:g}% of {reference}, by the {method} method",
        ["Cell", "Last cycle", "SOH, %", "End of life", "90% interval", "Cycles left", "90% interval"],
        (_row(name, outcome) for name, outcome in result.cells.items()),
    )
    remarks = [f"{name}: {remark}" for name, outcome in result.cells.items() for remark in _remarks(outcome)]
    if plot:
        remarks.append(f"Plot: {plot}")
    if remarks:
        print(printable("\n".join(["", *remarks])))


def _row(name: str, cell: "CellForecast") -> tuple[object, ...]:
    return (
        name,
        cell.last_cycle,
        f"{100 * cell.soh:.1f}",
        cell.end_of_life_cycle,
        _interval(cell.end_of_life_low, cell.end_of_life_high),
        cell.cycles_left,
        _interval(cell.cycles_left_low, cell.cycles_left_high),
    )


def _interval(low: int | None, high: int | None) -> str | None:
    if low is None:
        return None
    return f"{low} or more" if high is None else f"{low} to {high}"


def _remarks(cell: "CellForecast") -> list[str]:
    left_out = [f"Readings far from their neighbours were left out ({cell.outliers})."] if cell.outliers else []
    return [cell.reason, *left_out] if cell.reason else left_out
