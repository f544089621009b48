"""`evaluate`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from cellgauge.cli.console import printable, show_progress, show_table
from cellgauge.cli.reading import reads_logs

if TYPE_CHECKING:
    from cellgauge.data.options import ReadOptions
    from cellgauge.training.scoring.evaluation import Evaluation

_COLUMNS = {
    "life_soh_rmse": "SOH, life",
    "partial_soh_rmse": "SOH, partial",
    "piece_soh_rmse": "SOH, pieces",
    "life_soc_rmse": "SOC, life",
    "join_soc_rmse": "SOC, joined",
    "piece_soh_class_accuracy": "Right class, %",
    "piece_soh_coverage": "In 90% interval, %",
    "piece_soh_width": "Interval width",
}


@reads_logs
def evaluate(
    bundle: Annotated[str, Argument(help="A bundle that `train` wrote.")],
    dataset: Annotated[Path, Argument(help="A folder with one log, or one sub-folder of logs, per cell.")],
    cells: Annotated[str, Option(metavar="A,B", help="The cells to score. By default, all.")] = "",
    out: Annotated[Path, Option(metavar="DIR", help="Where to write report.html.")] = Path("cellgauge-evaluation"),
    as_json: Annotated[bool, Option("--json", help="Print every figure as JSON.")] = False,
    *,
    reading: "ReadOptions",
) -> None:
    """Score a bundle on labelled cells, and write a report."""
    with show_progress() as progress:
        from cellgauge.pipelines.evaluate import run_evaluation
        from cellgauge.pipelines.files.report import REPORT_FILE

        evaluation = run_evaluation(bundle, dataset, cell_names(cells), out, progress, reading)
    if as_json:
        print(json.dumps(evaluation.to_dict() | {"report": str(out / REPORT_FILE)}, indent=2, allow_nan=False))
    else:
        show_evaluation(evaluation)
        print(f"\nReport:  {printable(out / REPORT_FILE)}")


def cell_names(listed: str) -> list[str]:
    """The names in an option such as ``A,B``."""
    return [name.strip() for name in listed.split(",") if name.strip()]


def show_evaluation(evaluation: "Evaluation") -> None:
    """Print a table for the unseen cells, and another for the seen ones."""
    from cellgauge.training.scoring.evaluation import pooled_figures
    from cellgauge.training.scoring.metrics import listed_cells, listing_note

    for title, scores in (("Unseen cells", evaluation.unseen), ("Cells seen in training", evaluation.seen)):
        by_cell = {score.cell: score.figures() for score in scores}
        listed = listed_cells({name: figures["piece_soh_rmse"] for name, figures in by_cell.items()})
        rows = [(name, by_cell[name]) for name in listed]
        if len(rows) > 1:
            rows.append(("Together", pooled_figures(scores)))
        if rows:
            show_table(
                f"{title}: RMSE in points, then class and interval on pieces with no history."
                + listing_note(len(scores)),
                ["Cell", *_COLUMNS.values()],
                [(name, *(figures[key] for key in _COLUMNS)) for name, figures in rows],
            )
