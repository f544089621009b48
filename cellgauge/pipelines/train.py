"""The training job: read a dataset, fit a bundle, score it, write the report, and record the run in MLflow."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from cellgauge.bundle.bundle import Bundle, check_destination, load
from cellgauge.bundle.registry import ModelVersion
from cellgauge.data.datasets.dataset import Dataset, LabelledCell, read_dataset
from cellgauge.data.options import OptionsSource
from cellgauge.errors import CellgaugeError, notice, require_extra
from cellgauge.pipelines.batch.workers import map_on, open_workers
from cellgauge.pipelines.files.report import REPORT_FILE, check_report, report_beside, write_report
from cellgauge.training.mlflow_run import Run, start_run
from cellgauge.training.parallel import reproducible
from cellgauge.training.registration import check_model_name, register_bundle
from cellgauge.training.settings import Settings, read_settings

if TYPE_CHECKING:
    import pandas as pd

    from cellgauge.training.circuit.classes import ClassSummary
    from cellgauge.training.fit_bundle import BundleFit
    from cellgauge.training.scoring.evaluation import Evaluation

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Training:
    """What a training job made and measured."""

    bundle: Bundle
    fit: "BundleFit"
    left_out: "pd.DataFrame"
    tests: "Evaluation"
    report: Path | None
    registered: ModelVersion | None = None

    def circuit_fits(self) -> list[tuple[float | None, str]]:
        """Each class's voltage RMSE in mV, and what its circuit was fitted on."""
        return [(summary.rmse_mv, _origin(summary)) for summary in self.fit.classes]


def train(
    dataset: PathLike,
    rated_capacity_ah: float,
    *,
    test_cells: Sequence[str] = (),
    config: PathLike | dict[str, object] | None = None,
    start_from: Bundle | PathLike | None = None,
    out: PathLike | None = None,
    report: PathLike | None = None,
    options: OptionsSource = None,
    register: str | None = None,
    scheduler: str | None = None,
) -> Bundle:
    """Train a gauge on ageing cells, and record the run in MLflow.

    Parameters
    ----------
    dataset
        A folder with one log, or one sub-folder of logs, per cell, and optionally a ``capacity.csv``.
    rated_capacity_ah
        The capacity at which SOH is 1.
    test_cells
        Cells that are only scored. The scores go to the report and the MLflow run.
    config
        A TOML file of settings, or a dictionary of them.
    start_from
        A `fit_cell` bundle of the same cell type. The class circuits start from its circuit, and so keep what ageing
        logs lack, such as other temperatures and the thermal model.
    out
        Where to save the bundle. `Bundle.save` can do that later.
    report
        Where to write the HTML report. By default it goes beside `out`. The MLflow run always gets a copy.
    options
        How to read the files: `ReadOptions`, or a TOML file of them.
    register
        Add the bundle to the MLflow registry, as the newest version of the model of this name.
    scheduler
        The address of a Dask cluster to spread the cells and folds over, in place of the local cores.
    """
    names = [test_cells] if isinstance(test_cells, str) else test_cells
    bundle_path, report_path = (Path(path) if path else None for path in (out, report))
    return run_training(
        Path(dataset),
        rated_capacity_ah,
        names,
        read_settings(config),
        bundle_path,
        start_from=start_from,
        report=report_path,
        options=options,
        register=register,
        scheduler=scheduler,
    ).bundle


def run_training(
    folder: Path,
    rated_capacity_ah: float,
    test_cells: Sequence[str],
    settings: Settings,
    out: Path | None,
    progress: Callable[[str], None] = lambda step: None,
    tracking_folder: Path | None = None,
    start_from: Bundle | PathLike | None = None,
    report: Path | None = None,
    options: OptionsSource = None,
    register: str | None = None,
    scheduler: str | None = None,
) -> Training:
    """`train`, with progress and everything that it measured. Input is checked before the slow imports and work."""
    require_extra("train", "sklearn", "torch", "onnx", "mlflow")
    if register is not None:
        check_model_name(register)
    if out:
        check_destination(out)
        report = report or report_beside(out)
    if report:
        check_report(report, "--report", out)
    progress(f"Reading {folder}")
    dataset = read_dataset(folder, rated_capacity_ah, gap_s=settings.gap_s, options=options)
    origin = None if start_from is None else _load_start(start_from, rated_capacity_ah, out)
    training_cells, held_out = _split(dataset, test_cells, folder)

    with ExitStack() as stack:
        workers = stack.enter_context(open_workers(scheduler))
        progress("Starting the MLflow run")
        from cellgauge.plots.report.page import training_page
        from cellgauge.training.fit_bundle import fit_bundle
        from cellgauge.training.scoring.cross_validation import left_out_windows
        from cellgauge.training.scoring.evaluation import Evaluation, evaluate_cells

        mapper = stack.enter_context(reproducible(partial(map_on, workers)))
        run = stack.enter_context(start_run(f"train {folder.resolve().name}", tracking_folder))
        run.log_params(settings.model_dump() | {"rated_capacity_ah": rated_capacity_ah, "test_cells": [*test_cells]})
        run.log_params({"data_sha256": {name: cell.sha256 for name, cell in dataset.cells.items()}})
        if origin:
            run.log_params({"start_bundle_id": origin.id})
        fit = fit_bundle(training_cells, float(rated_capacity_ah), dataset.limits, settings, progress, origin, mapper)
        for weakness in fit.weaknesses:
            notice(weakness)
        bundle = replace(fit.bundle, manifest=replace(fit.bundle.manifest, mlflow_run=run.run_id))
        if out:
            bundle.save(out)
        progress("Scoring and recording")
        scored = mapper(partial(evaluate_cells, bundle), [[cell] for cell in held_out])
        tests = Evaluation(bundle.id, tuple(score for part in scored for score in part.cells))
        training = Training(bundle, fit, left_out_windows(fit), tests, report)
        cautions = fit.weaknesses + dataset.omissions
        page = training_page(bundle, folder, training.tests, training.left_out, training.circuit_fits(), cautions)
        if report:
            write_report(page, report, "--report")
        run.log_text(page, REPORT_FILE)
        _record(run, training)
        if register is not None:
            training = replace(training, registered=register_bundle(run, bundle, register))
    return training


def _load_start(start: Bundle | PathLike, rated_capacity_ah: float, out: Path | None) -> Bundle:
    bundle = start if isinstance(start, Bundle) else load(start)
    if not isinstance(start, Bundle) and out and out.resolve() == Path(start).resolve():
        raise CellgaugeError(f"The result would overwrite the starting bundle {start}. Give --out another name.")
    if not 0.8 <= bundle.manifest.rated_capacity_ah / rated_capacity_ah <= 1.25:
        raise CellgaugeError(
            f"The starting bundle {start} is for {bundle.manifest.rated_capacity_ah:g} Ah, and these cells are rated "
            f"{rated_capacity_ah:g} Ah. Start from a bundle of the same cell type."
        )
    return bundle


def _split(dataset: Dataset, test_cells: Sequence[str], folder: Path) -> tuple[list[LabelledCell], list[LabelledCell]]:
    if unknown := [name for name in test_cells if name not in dataset.cells]:
        raise CellgaugeError(f"{folder} has no cell {unknown[0]}. Choose test cells from: {', '.join(dataset.cells)}.")
    training = [cell for name, cell in dataset.cells.items() if name not in test_cells]
    if not training:
        raise CellgaugeError(f"Every cell in {folder} is a test cell. Leave at least one to train on.")
    return training, [cell for name, cell in dataset.cells.items() if name in test_cells]


def _origin(summary: "ClassSummary") -> str:
    if summary.borrowed_from:
        return f"no data: borrowed from class {' and '.join(map(str, summary.borrowed_from))}"
    if not summary.cycles:
        return "no data: aged from the starting bundle"
    return f"{summary.cycles} {'charge' if summary.charges_only else 'cycle'}{'s' * (summary.cycles != 1)}"


def _record(run: Run, training: Training) -> None:
    from cellgauge.plots.scores import plot_confusion, plot_left_out
    from cellgauge.training.scoring.cross_validation import scores_by_cell
    from cellgauge.training.scoring.metrics import confusion

    bundle, health, long = training.bundle, training.fit.health, training.left_out[training.left_out.long]
    run.set_tags({"bundle_id": bundle.id, "split": health.split})
    circuits = {f"class_{summary.soh_class}": summary.rmse_mv for summary in training.fit.classes if summary.cycles}
    tests = {score.cell: score.figures() for score in training.tests.cells}
    scores = scores_by_cell(long)
    baselines = scores[["mean", "ridge", "trees"]].mean().to_dict()
    run.log_metrics({"circuit_rmse_mv": circuits, "test": tests, "baseline_cv_rmse": baselines})
    for name in ("elm", "plelm", "ann"):
        with run.child(name) as child:
            if name == "ann":
                child.log_figure(plot_confusion(confusion(long, len(bundle.circuits))), "confusion.png")
            else:
                child.log_figure(plot_left_out(long, name), "soh_through_life.png")
            metric = "cv_accuracy" if name == "ann" else "cv_rmse"
            child.log_params(health.settings_of(name) | {"data_sha256": bundle.manifest.data_sha256})
            child.log_metrics({metric: scores[name].to_dict(), f"mean_{metric}": scores[name].mean()})
            child.log_onnx(bundle.graphs[name])
