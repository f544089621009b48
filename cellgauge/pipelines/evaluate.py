"""The evaluation job: score a bundle on a dataset, and write the report."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from cellgauge.bundle.bundle import Bundle, load
from cellgauge.data.datasets.dataset import read_dataset
from cellgauge.data.options import OptionsSource
from cellgauge.errors import CellgaugeError, notice
from cellgauge.pipelines.files.report import REPORT_FILE, check_report, write_report
from cellgauge.training.scoring.evaluation import Evaluation, evaluate_cells

PathLike = str | os.PathLike[str]


def evaluate(
    bundle: Bundle | PathLike,
    dataset: PathLike,
    *,
    cells: Sequence[str] = (),
    out: PathLike | None = None,
    options: OptionsSource = None,
) -> Evaluation:
    """Score a bundle on labelled cells: on each life, whole and without its full cycles, and on pieces of cycles.

    Parameters
    ----------
    bundle
        A bundle with learned SOH, or what `cellgauge.load` takes.
    dataset
        A folder like the one that `train` takes.
    cells
        The cells to score. By default, all.
    out
        A folder to write ``report.html`` in.
    options
        How to read the files: `ReadOptions`, or a TOML file of them.

    Returns
    -------
    Evaluation
        Its `summary()` has the figures of the cells that the bundle was not trained on, and `to_dict()` has all.
    """
    names = [cells] if isinstance(cells, str) else cells
    return run_evaluation(bundle, Path(dataset), names, None if out is None else Path(out), options=options)


def run_evaluation(
    source: Bundle | PathLike,
    folder: Path,
    names: Sequence[str],
    out: Path | None,
    progress: Callable[[str], None] = lambda step: None,
    options: OptionsSource = None,
) -> Evaluation:
    """`evaluate`, with progress."""
    progress(f"Reading {folder}")
    bundle = source if isinstance(source, Bundle) else load(source)
    if bundle.manifest.regressor is None:
        raise CellgaugeError(f"{source} has no learned SOH to evaluate. Give a bundle that `cellgauge train` wrote.")
    if out:
        check_report(out / REPORT_FILE, "--out")
    cells = read_dataset(
        folder, bundle.manifest.rated_capacity_ah, limits=bundle.manifest.sample_limits, options=options
    ).cells
    if unknown := [name for name in names if name not in cells]:
        raise CellgaugeError(f"{folder} has no cell {unknown[0]}. Choose cells from: {', '.join(cells)}.")

    progress("Scoring")
    evaluation = evaluate_cells(bundle, [cell for name, cell in cells.items() if name in names or not names])
    if evaluation.seen:
        seen = ", ".join(score.cell for score in evaluation.seen)
        notice(f"The bundle was trained on the data or the name of {seen}. Seen cells are scored apart from the rest.")
    if out:
        from cellgauge.plots.report.page import evaluation_page  # matplotlib is slow to import

        progress("Writing the report")
        write_report(evaluation_page(bundle, folder, evaluation), out / REPORT_FILE, "--out")
    return evaluation
