"""`estimate`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from cellgauge.cli.console import printable, show_error, show_progress, show_table
from cellgauge.cli.reading import reads_logs
from cellgauge.estimators.soc.filters.names import DEFAULT_FILTER, FILTERS

if TYPE_CHECKING:
    from cellgauge.data.options import ReadOptions
    from cellgauge.pipelines.batch.fleet import FleetResult
    from cellgauge.pipelines.estimate import LogSummary

SHOWN_CELLS = 30
"""With a summary table to hold them all, a larger fleet shows only its weakest cells."""


class FileFormat(StrEnum):
    csv = "csv"
    parquet = "parquet"


@reads_logs
def estimate(
    bundle: Annotated[str, Argument(help="A bundle's folder, or models:/NAME@champion.")],
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="A cell's log, a table of cells, or a folder.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="Write a result table per log here.")] = None,
    initial_soc: Annotated[float | None, Option(help="A guess from 0 to 1. Default: from the first voltage.")] = None,
    initial_soc_std: Annotated[float, Option(help="The standard deviation of that guess.")] = 0.3,
    initial_soh: Annotated[
        float | None, Option(help="A guess such as 0.9. Default: the training cells' mean, or 1 after fit-cell.")
    ] = None,
    initial_soh_std: Annotated[float, Option(help="The standard deviation of that guess.")] = 0.02,
    horizon: Annotated[float | None, Option(metavar="S", help="Of the power limits. Default: the bundle's.")] = None,
    filter_name: Annotated[
        str, Option("--filter", metavar="NAME", help=f"The SOC filter: {', '.join(FILTERS)}.")
    ] = DEFAULT_FILTER,
    start_from: Annotated[
        Path | None, Option(metavar="FILE.json", help="A circuit from `identify` for the filter to start from.")
    ] = None,
    noise: Annotated[Path | None, Option(metavar="FILE.json", help="The filter's noise, from `tune-noise`.")] = None,
    file_format: Annotated[FileFormat, Option("--format", help="The result tables' format.")] = FileFormat.csv,
    summary: Annotated[
        Path | None, Option(metavar="FILE", help="Write a row per cell here. Default for a folder: in DIR/_fleet.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Skip the logs whose results in DIR are up to date.")] = False,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    explain: Annotated[bool, Option("--explain", help="Add columns that say which power limit binds.")] = False,
    pack: Annotated[
        str | None, Option(metavar="91s1p", help="The logs hold the voltage and current of a pack of these cells.")
    ] = None,
    *,
    reading: "ReadOptions",
) -> None:
    """Estimate SOC, SOH and power limits for each sample of each log."""
    options: dict[str, Any] = {
        "initial_soc": initial_soc,
        "initial_soc_std": initial_soc_std,
        "initial_soh": initial_soh,
        "initial_soh_std": initial_soh_std,
        "horizon_s": horizon,
        "filter": filter_name,
        "explain": explain,
    }
    with show_progress() as progress:
        from cellgauge.bundle.bundle import load
        from cellgauge.cell.identified import IdentifiedCircuit
        from cellgauge.cell.layout import PackLayout
        from cellgauge.estimators.soc.filters.noise import FilterNoise
        from cellgauge.pipelines.batch.fleet import estimate_fleet

        # Read here, so that a cluster's workers need no copy and --resume notices a change.
        options["start_from"] = start_from and IdentifiedCircuit.read(start_from)
        options["noise"] = noise and FilterNoise.read(noise)
        options["pack"] = PackLayout() if pack is None else PackLayout.parse(pack)
        progress("Estimating")
        options |= {"summary": summary, "resume": resume, "scheduler": scheduler, "progress": progress}
        fleet = estimate_fleet(load(bundle), logs, out, file_format, reading, **options)
    _show_fleet(fleet, out)
    if errors := [cell.error for cell in fleet.cells if cell.error]:
        for error in errors:
            show_error(error)
        raise Exit(2)


def _show_fleet(fleet: "FleetResult", out: Path | None) -> None:
    from cellgauge.pipelines.batch.fleet_summary import weakest_first

    if done := [cell for cell in fleet.cells if not cell.error]:
        title, shown = "The last estimate of each log", done
        if fleet.summary and len(done) > SHOWN_CELLS:
            title, shown = f"The last estimate of the {SHOWN_CELLS} weakest cells", weakest_first(done)[:SHOWN_CELLS]
        header = ["Log", "Rows", "SOC, %", "SOH, %", "90% interval", "Class", "Flagged rows"]
        show_table(title, header, map(_summary_row, shown))
        print(f"\nResults: {printable(out)}" if out else "\nAdd --out DIR to write the estimate of every row.")
    if fleet.summary:
        print(f"Summary: {printable(fleet.summary)}")
    resumed, failed = sum(cell.resumed for cell in done), len(fleet.cells) - len(done)
    if fleet.summary or resumed or (done and failed):
        print(f"{len(done) - resumed} estimated, {resumed} already finished, {failed} failed.")


def _summary_row(summary: "LogSummary") -> tuple[object, ...]:
    last = summary.last
    assert last
    return (
        summary.name,
        summary.rows,
        f"{100 * last.soc:.1f} +/- {100 * last.soc_std:.1f}",
        f"{100 * last.soh:.1f}",
        f"{100 * last.soh_low:.1f} to {100 * last.soh_high:.1f}",
        last.soh_class,
        ", ".join(f"{count} {name}" for name, count in summary.flagged.items() if count) or "none",
    )
