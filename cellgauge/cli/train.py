"""`demo` and `train`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from cellgauge.cli.console import printable, show_progress, show_table
from cellgauge.cli.evaluate import cell_names, show_evaluation
from cellgauge.cli.operating_limits import show_operating_limits
from cellgauge.cli.reading import reads_logs

if TYPE_CHECKING:
    from cellgauge.data.options import ReadOptions
    from cellgauge.pipelines.train import Training


def demo(out: Annotated[Path, Option(metavar="DIR", help="Where to write.")] = Path("cellgauge-demo")) -> None:
    """Run the whole job on embedded simulated cells."""
    with show_progress() as progress:
        from cellgauge.pipelines.demo import run_demo
        from cellgauge.training.mlflow_run import ui_command

        result = run_demo(out, progress)
    print("These cells are simulated, so the scores show that the job works, not how it does on real cells.")
    _show_training(result.training)
    soh, soc = result.service_soh, result.service_soc
    show_table(
        "In service, with partial cycles, sleep and temperatures that training never saw: RMSE in points",
        ["Cell", "SOH", "In 90% interval, %", "Interval width", "SOC", "Within 3 std, %"],
        [("car", soh["rmse"], soh["coverage"], soh["width"], soc["rmse"], soc["coverage"])],
    )
    print()
    for name, path in result.files.items():
        print(f"{name + ':':<11}{printable(path)}")
    print(f"{'MLflow:':<11}{ui_command(out)}")


@reads_logs
def train(
    dataset: Annotated[Path, Argument(help="A log or a sub-folder per cell, or one table of cells by ID.")],
    rated_capacity: Annotated[float, Option(metavar="AH", help="The capacity at which SOH is 1, in Ah.")],
    out: Annotated[Path, Option(metavar="BUNDLE", help="The bundle to write.")],
    test_cells: Annotated[str, Option(metavar="A,B", help="Cells that are only scored.")] = "",
    config: Annotated[Path | None, Option(metavar="FILE.toml", help="Training settings.")] = None,
    start_from: Annotated[
        str | None, Option(metavar="BUNDLE", help="Start the circuits from a `fit-cell` bundle.")
    ] = None,
    report: Annotated[Path | None, Option(metavar="PATH", help="The HTML report. Default: beside the bundle.")] = None,
    register: Annotated[str | None, Option(metavar="NAME", help="Add the bundle to the MLflow registry.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Spread the work over this Dask cluster.")] = None,
    *,
    reading: "ReadOptions",
) -> None:
    """Train SOH models and a circuit per SOH class on ageing cells."""
    with show_progress() as progress:
        from cellgauge.pipelines.train import run_training
        from cellgauge.training.mlflow_run import ui_command
        from cellgauge.training.settings import read_settings

        names, settings = cell_names(test_cells), read_settings(config)
        training = run_training(
            dataset,
            rated_capacity,
            names,
            settings,
            out,
            progress,
            start_from=start_from,
            report=report,
            options=reading,
            register=register,
            scheduler=scheduler,
        )
    _show_training(training)
    show_operating_limits(training.bundle.manifest.power, settings.power, by_flags=False)
    print(f"\nBundle:  {printable(out)}\nReport:  {printable(training.report)}\nMLflow:  {ui_command()}")
    if training.registered:
        print(f"Model:   {training.registered.uri}")


def _show_training(training: "Training") -> None:
    from cellgauge.training.scoring.cross_validation import model_scores, scores_by_cell
    from cellgauge.training.scoring.metrics import listed_cells, listing_note
    from cellgauge.training.settings import MOST_FOLDS

    fit = training.fit
    split = "Each cell" if fit.health.split == "cell" else "There is one cell, so it is split by time. Each part"
    shared = f", in {MOST_FOLDS} groups" if len(fit.cells) > MOST_FOLDS else ""
    scores, long = scores_by_cell(training.left_out), training.left_out[training.left_out.long]
    listed = scores.loc[listed_cells(scores[fit.bundle.manifest.regressor].to_dict())]
    show_table(
        f"{split} left out in turn{shared}, on single long windows: RMSE in points.{listing_note(len(scores))}",
        ["Left out", "Mean", "Ridge", "Trees", "ELM", "PL-ELM", "ANN accuracy, %"],
        [*listed.itertuples(), ("Together", *model_scores(long).values())],
    )
    show_table(
        "The circuit of each SOH class",
        ["Class", "Capacity, Ah", "Voltage RMSE, mV", "Fitted on"],
        [
            (number, circuit.capacity_ah, *fitted)
            for number, (circuit, fitted) in enumerate(
                zip(fit.bundle.circuits, training.circuit_fits(), strict=True), 1
            )
        ],
    )
    show_evaluation(training.tests)
