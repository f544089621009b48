"""`estimate`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from cellgauge.cli.console import printable, show_error, show_progress, show_table
from cellgauge.cli.reading import reads_logs

if TYPE_CHECKING:
    from cellgauge.data.options import ReadOptions
    from cellgauge.pipelines.estimate import LogSummary


class FileFormat(StrEnum):
    csv = "csv"
    parquet = "parquet"


@reads_logs
def estimate(
    bundle: Annotated[str, Argument(help="A bundle from `train` or `fit-cell`.")],
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Each log is a cell, or a table of cells by ID.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="Write a result table per log here.")] = None,
    initial_soc: Annotated[float | None, Option(help="A guess from 0 to 1. Default: from the first voltage.")] = None,
    initial_soc_std: Annotated[float, Option(help="The standard deviation of that guess.")] = 0.3,
    initial_soh: Annotated[float | None, Option(help="A guess such as 0.9. Default: the training cells' mean.")] = None,
    initial_soh_std: Annotated[float, Option(help="The standard deviation of that guess.")] = 0.02,
    horizon: Annotated[float | None, Option(metavar="S", help="Of the power limits. Default: the bundle's.")] = None,
    file_format: Annotated[FileFormat, Option("--format", help="The result tables' format.")] = FileFormat.csv,
    *,
    reading: "ReadOptions",
) -> None:
    """Estimate SOC, SOH and power limits for each sample of each log."""
    options = {
        "initial_soc": initial_soc,
        "initial_soc_std": initial_soc_std,
        "initial_soh": initial_soh,
        "initial_soh_std": initial_soh_std,
        "horizon_s": horizon,
    }
    summaries = []
    with show_progress() as progress:
        from cellgauge.bundle.bundle import load
        from cellgauge.pipelines.estimate import estimate_logs

        progress("Estimating")
        for count, summary in enumerate(
            estimate_logs(load(bundle), logs, out, file_format, reading, **options), start=1
        ):
            summaries.append(summary)
            if count < len(logs) and count % (1 + len(logs) // 20) == 0:
                progress(f"Estimated {count} of {len(logs)} logs")
    if done := [summary for summary in summaries if not summary.error]:
        header = ["Log", "Rows", "SOC, %", "SOH, %", "90% interval", "Class", "Flagged rows"]
        show_table("The last estimate of each log", header, map(_summary_row, done))
        print(f"\nResults: {printable(out)}" if out else "\nAdd --out DIR to write the estimate of every row.")
    if errors := [summary.error for summary in summaries if summary.error]:
        for error in errors:
            show_error(error)
        raise Exit(2)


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
