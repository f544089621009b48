"""The whole job on the embedded simulated cells."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from cellgauge.bundle.bundle import Bundle
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.soh.classes import soh_classes
from cellgauge.pipelines.batch.fleet import estimate_fleet
from cellgauge.pipelines.files.report import REPORT_FILE, check_report
from cellgauge.pipelines.train import Training, run_training
from cellgauge.serving.gauge.monitor import Monitor
from cellgauge.training.settings import Settings

CELLS = Path(__file__).with_name("demo_cells")
RATED_CAPACITY_AH = 5.0
UNSEEN_CELL = "sim6"
SERVICE_LOG = Path(__file__).with_name("demo_service") / "car.bdf.parquet"


@dataclass(frozen=True, eq=False)
class Demo:
    """The training, the files that the demo wrote by what they hold, and the figures of the cell in service."""

    training: Training
    files: dict[str, Path]
    service_soh: dict[str, float]
    service_soc: dict[str, float]


def run_demo(out: Path, progress: Callable[[str], None]) -> Demo:
    """Train on all cells but one, then estimate that one and a cell in service, and plot them."""
    if out.exists() and not out.is_dir():
        raise CellgaugeError(f"{out} is a file. Give --out a folder.")
    files = {
        "Bundle": out / "demo.bundle",
        "Report": out / REPORT_FILE,
        "Estimates": out / f"{UNSEEN_CELL}.csv",
        "Plot": out / f"{UNSEEN_CELL}.png",
        "Service": out / "car.png",
    }
    check_report(files["Report"], "--out")
    training = run_training(
        CELLS, RATED_CAPACITY_AH, [UNSEEN_CELL], Settings(), files["Bundle"], progress, out, report=files["Report"]
    )
    progress(f"Estimating {UNSEEN_CELL}")
    (summary,) = estimate_fleet(training.bundle, [CELLS / f"{UNSEEN_CELL}.bdf.parquet"], out).cells
    if summary.error:
        raise CellgaugeError(summary.error)

    from cellgauge.plots.scores import plot_life, plot_service
    from cellgauge.training.scoring.metrics import soc_figures, soh_figures

    plot_life(training.tests.cells[0].life, "A simulated cell that training never saw").savefig(files["Plot"])
    progress("Estimating a cell in service")
    service = run_in_service(training.bundle)
    plot_service(service, "A simulated car's cell, from winter to summer, never full or empty").savefig(
        files["Service"]
    )
    return Demo(training, files, soh_figures(service), soc_figures(service))


def run_in_service(bundle: Bundle) -> pd.DataFrame:
    """The estimates for the cell in service, beside the truth."""
    log = pd.read_parquet(SERVICE_LOG)
    truth = log[["true_soc", "true_soh"]]
    table = Monitor(bundle).run(log.drop(columns=truth.columns)).join(truth)
    return table.assign(true_class=soh_classes(truth.true_soh.to_numpy(), bundle.manifest.class_edges))
