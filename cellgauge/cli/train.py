"""`demo` and `train`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from cellgauge.cli.console import printable, show_progress, show_table

if TYPE_CHECKING:
    from cellgauge.pipelines.train import Training


def demo(out: Annotated[Path, Option(metavar="DIR", help="Where to write.")] = Path("cellgauge-demo")) -> None:
    """Run the whole job on embedded simulated cells."""
    with show_progress() as progress:
        from cellgauge.pipelines.demo import run_demo
        from cellgauge.training.tracking import ui_command

        result = run_demo(out, progress)
    print("These cells are simulated, so the scores show that the job works, not how it does on real cells.")
    _show_training(result.training)
    print()
    for name, path in result.files.items():
        print(f"{name + ':':<11}{printable(path)}")
    print(f"{'MLflow:':<11}{ui_command(out)}")


def train(
    dataset: Annotated[Path, Argument(help="A folder with one log, or one sub-folder of logs, per cell.")],
    rated_capacity: Annotated[float, Option(metavar="AH", help="The capacity at which SOH is 1, in Ah.")],
    out: Annotated[Path, Option(metavar="BUNDLE", help="The bundle to write.")],
    test_cells: Annotated[str, Option(metavar="A,B", help="Cells that are only scored.")] = "",
    config: Annotated[Path | None, Option(metavar="FILE.toml", help="Training settings.")] = None,
    start: Annotated[Path | None, Option(metavar="BUNDLE", help="Start the circuits from a `fit-cell` bundle.")] = None,
) -> None:
    """Train SOH models and a circuit per SOH class on ageing cells."""
    with show_progress() as progress:
        from cellgauge.pipelines.train import run_training
        from cellgauge.training.settings import read_settings
        from cellgauge.training.tracking import ui_command

        names = [name.strip() for name in test_cells.split(",") if name.strip()]
        training = run_training(dataset, rated_capacity, names, read_settings(config), out, progress, start=start)
    _show_training(training)
    print(f"\nBundle:  {printable(out)}\nMLflow:  {ui_command()}")


def _show_training(training: "Training") -> None:
    from cellgauge.training.cross_validation import scores_by_cell

    fit = training.fit
    split = "Each cell" if fit.health.split == "cell" else "There is one cell, so it is split by time. Each part"
    show_table(
        f"{split} left out in turn, on single long windows",
        ["Left out", "ELM RMSE, points", "PL-ELM RMSE, points", "ANN accuracy, %"],
        scores_by_cell(training.left_out).itertuples(),
    )
    show_table(
        "The circuit of each SOH class",
        ["Class", "Capacity, Ah", "Voltage RMSE, mV", "Fitted on"],
        [
            (summary.soh_class, circuit.capacity_ah, summary.rmse_mv, _origin(summary.cycles, summary.borrowed_from))
            for summary, circuit in zip(fit.classes, fit.bundle.circuits, strict=True)
        ],
    )
    if training.tests:
        show_table(
            "Test cells, each life as one log",
            ["Cell", "SOH RMSE, points", "In the 90% interval, %", "SOC RMSE, points"],
            [(test.cell, *test.figures().values()) for test in training.tests],
        )


def _origin(cycles: int, borrowed_from: tuple[int, ...]) -> str:
    if borrowed_from:
        return f"no data: borrowed from class {' and '.join(map(str, borrowed_from))}"
    return f"{cycles} cycles" if cycles != 1 else "1 cycle"
