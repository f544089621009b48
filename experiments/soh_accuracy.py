"""SOH and SOC on cells that the bundle never saw, and what the circuit per class is worth.

    CELLGAUGE_DATA=data python experiments/soh_accuracy.py [--rows nasa rw26] [--work DIR]

Each cell is left out in turn, or a third of them at a time if there are many, and the errors are pooled. rw26 and
lfp_k2 are one cell each, so they are split by time: training gets the life up to the middle capacity label, and the
rest is scored. The demo's cells are simulated.
Bundles, reports and the MLflow store go in the work folder. Bundles there are reused, so empty it after a change.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd
from ablation import LOOK_UP, never_aged, without
from harness import data_path, print_table, row_parser

from cellgauge.bundle.bundle import Bundle, load
from cellgauge.data.datasets.dataset import LabelledCell, read_dataset
from cellgauge.estimators.soh.classes import soh_classes
from cellgauge.pipelines import demo
from cellgauge.pipelines.train import run_training
from cellgauge.training.mlflow_run import start_run, ui_command
from cellgauge.training.scoring.evaluation import CellScore, evaluate_cells, pooled_figures, score_life
from cellgauge.training.scoring.metrics import soc_figures
from cellgauge.training.settings import Settings

RATED_AH = {"nasa": 2.0, "calce": 1.1, "random": 3.25, "samsung": 3.0, "tongji": 3.5, "oxford": 0.74, "lfp71": 2.5}
RATED_AH |= {"rw26": 2.15, "lfp_k2": 2.6, "demo": demo.RATED_CAPACITY_AH}
MOST_LEFT_OUT_SINGLY, FOLDS = 6, 3
COLUMNS = {
    "life_soh_rmse": "SOH, life",
    "piece_soh_rmse_from_full": "SOH, from full",
    "piece_soh_rmse_mid_discharge": "SOH, mid-discharge",
    "piece_soh_rmse_charge": "SOH, charge",
    "piece_soh_class_accuracy": "Right class, %",
    "piece_soh_coverage": "In interval, %",
    "piece_soh_width": "Width",
    "life_soc_rmse": "SOC, life",
    "join_soc_rmse": "SOC, joined",
}
CYCLE = "Cycle Count / 1"


def split_by_time(source: Path, folder: Path) -> str:
    """Write a one-cell set as two cells, `early` and `late`. Return where it was split."""
    labels, log = pd.read_csv(source / "capacity.csv"), pd.read_parquet(next(source.glob("*.parquet")))
    middle = labels.cycle.iloc[len(labels) // 2]
    folder.mkdir(parents=True, exist_ok=True)
    log[log[CYCLE] <= middle].to_parquet(folder / "early.bdf.parquet")
    log[log[CYCLE] > middle].to_parquet(folder / "late.bdf.parquet")
    parts = [labels[labels.cycle <= middle].assign(cell="early"), labels[labels.cycle >= middle].assign(cell="late")]
    pd.concat(parts).to_csv(folder / "capacity.csv", index=False)
    return f"trained to cycle {middle}, scored to {labels.cycle.max()}"


def prepare(name: str, work: Path) -> tuple[Path, list[str], str]:
    """A set's folder, the cells to leave out in turn, and its label in the tables."""
    if name == "demo":
        return demo.CELLS, [demo.UNSEEN_CELL], "demo (simulated)"
    source = data_path(f"ageing/{name}")
    if len(list(source.glob("*.parquet"))) == 1:
        return work / name, ["late"], f"{name} ({split_by_time(source, work / name)})"
    return source, list(pd.read_csv(source / "capacity.csv").cell.unique()), name


def left_out(name: str, folder: Path, cells: Sequence[str], work: Path) -> Iterator[tuple[Bundle, LabelledCell]]:
    """Each cell, with a bundle that was trained on the others."""
    folds = len(cells) if len(cells) <= MOST_LEFT_OUT_SINGLY else FOLDS
    for group in (cells[fold::folds] for fold in range(folds)):
        path = work / f"{name}-without-{group[0]}.bundle"
        if not path.exists():
            run_training(folder, RATED_AH[name], group, Settings(), path, tracking_folder=work)
        bundle = load(path)
        dataset = read_dataset(folder, RATED_AH[name], limits=bundle.manifest.sample_limits)
        yield from ((bundle, dataset.cells[cell]) for cell in group)


def soc_by_age(bundle: Bundle, cell: LabelledCell, score: CellScore) -> pd.DataFrame:
    """SOC during the discharges of the whole life, with the parameters that were used and the true class."""
    fixed = {"class 1 circuit": without(bundle, LOOK_UP), "class 1 circuit and capacity": never_aged(bundle)}
    lives = {"look-up": score.life} | {name: score_life(variant, cell) for name, variant in fixed.items()}
    table = pd.concat(life.discharges.assign(parameters=name) for name, life in lives.items())
    return table.assign(true_class=soh_classes(table.true_soh.to_numpy(), bundle.manifest.class_edges))


def study(name: str, work: Path) -> tuple[list[list[str]], list[list[str]]]:
    """A set's rows of both tables. The figures are recorded in MLflow."""
    folder, cells, label = prepare(name, work)
    scores, socs = [], []
    for bundle, cell in left_out(name, folder, cells, work):
        scores += evaluate_cells(bundle, [cell]).unseen
        socs.append(soc_by_age(bundle, cell, scores[-1]))
    accuracy = {"all": pooled_figures(scores)} | {
        score.cell: score.figures() for score in scores if 1 < len(scores) <= MOST_LEFT_OUT_SINGLY
    }
    ages = {
        parameters: {f"class {number}": soc_figures(own) for number, own in rows.groupby("true_class")}
        | {"life": soc_figures(rows)}
        for parameters, rows in pd.concat(socs).groupby("parameters", sort=False)
    }
    with start_run(f"soh_accuracy {name}", work) as run:
        run.log_params({"set": label, "left_out": cells})
        run.log_metrics({"accuracy": accuracy, "soc_by_age": ages})
    return (
        [[label, cell, *(f"{figures[key]:.2f}" for key in COLUMNS)] for cell, figures in accuracy.items()],
        [
            [label, age, *(f"{own[age]['rmse']:.2f} ({own[age]['outside']:.0f}%)" for own in ages.values())]
            for age in ages["look-up"]
        ],
    )


def main() -> None:
    parser = row_parser(__doc__, RATED_AH)
    parser.add_argument("--work", type=Path, default=Path("soh-accuracy"), help="default: %(default)s")
    arguments = parser.parse_args()
    studies = [study(name, arguments.work) for name in arguments.rows]
    print("RMSE in points. Class, interval and width are those of the pieces.\n")
    print_table(["Set", "Cell", *COLUMNS.values()], [row for accuracy, _ in studies for row in accuracy])
    print("SOC RMSE in points by true class, and the share outside the bound.\n")
    header = ["Set", "Age", "Look-up per class", "Class 1's circuit", "Class 1's circuit and capacity"]
    print_table(header, [row for _, ages in studies for row in ages])
    print(ui_command(arguments.work))


if __name__ == "__main__":
    main()
