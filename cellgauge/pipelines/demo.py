"""The whole job on the embedded simulated cells."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cellgauge.errors import CellgaugeError
from cellgauge.pipelines.batch.fleet import estimate_fleet
from cellgauge.pipelines.files.report import REPORT_FILE, check_report
from cellgauge.pipelines.train import Training, run_training
from cellgauge.training.settings import Settings

CELLS = Path(__file__).with_name("demo_cells")
RATED_CAPACITY_AH = 5.0
UNSEEN_CELL = "sim6"


@dataclass(frozen=True, eq=False)
class Demo:
    """The training, and the files that the demo wrote by what they hold."""

    training: Training
    files: dict[str, Path]


def run_demo(out: Path, progress: Callable[[str], None]) -> Demo:
    """Train on all cells but one, then estimate that one and plot it."""
    if out.exists() and not out.is_dir():
        raise CellgaugeError(f"{out} is a file. Give --out a folder.")
    files = {
        "Bundle": out / "demo.bundle",
        "Report": out / REPORT_FILE,
        "Estimates": out / f"{UNSEEN_CELL}.csv",
        "Plot": out / f"{UNSEEN_CELL}.png",
    }
    check_report(files["Report"], "--out")
    training = run_training(
        CELLS, RATED_CAPACITY_AH, [UNSEEN_CELL], Settings(), files["Bundle"], progress, out, report=files["Report"]
    )
    progress(f"Estimating {UNSEEN_CELL}")
    (summary,) = estimate_fleet(training.bundle, [CELLS / f"{UNSEEN_CELL}.bdf.parquet"], out).cells
    if summary.error:
        raise CellgaugeError(summary.error)

    from cellgauge.plots.scores import plot_life

    plot_life(training.tests.cells[0].life, "A simulated cell that training never saw").savefig(files["Plot"])
    return Demo(training, files)
