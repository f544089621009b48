"""SOH and SOC where no discharge is full, and what each part of the gauge adds there.

    CELLGAUGE_DATA=data python experiments/in_service.py [--rows nasa demo] [--work DIR]

The measured lives are cut to partial cycles, as `cellgauge evaluate` cuts them. The first four rows leave each cell
out in turn. The "unlike" rows train on constant current at room temperature, and score other loads and temperatures.
The other rows are simulated duty. Bundles in the work folder are reused, also those of soh_accuracy.py.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import pandas as pd
from ablation import COUNTING, LOOK_UP, MODELS, OCV_FIT, without
from harness import data_path, print_table, row_parser
from soh_accuracy import RATED_AH, left_out, prepare

import cellgauge
from cellgauge.bundle.bundle import Bundle
from cellgauge.data.datasets.dataset import LabelledCell, read_dataset
from cellgauge.pipelines import demo
from cellgauge.pipelines.train import run_training
from cellgauge.training.scoring.evaluation import score_life
from cellgauge.training.scoring.metrics import rmse_points, soc_figures, soh_figures
from cellgauge.training.settings import Settings

SIMULATED_AH = {"nmc": (5.0, 5.113), "lfp": (2.3, 2.251)}
"""The rated capacity, and that of the characterised cell."""
UNSCORED_SHARE, LOWEST_SOH = 0.1, 0.65

Case = tuple[Bundle, Callable[[Bundle], pd.DataFrame]]
"""A bundle, and what gives its estimates for one log beside the truth."""


def trained(path: Path, folder: Path, rated_ah: float, unseen: list[str], **options: Bundle) -> Bundle:
    if not path.exists():
        run_training(folder, rated_ah, unseen, Settings(), path, tracking_folder=path.parent, **options)
    return cellgauge.load(path)


def partial_life(cell: LabelledCell, bundle: Bundle) -> pd.DataFrame:
    life = score_life(bundle, cell, partial=True)
    return life.discharges.merge(life.starts.drop_duplicates("cycle").drop(columns="true_soh"), on="cycle")


def left_out_cases(name: str, work: Path) -> Iterator[Case]:
    folder, cells, _ = prepare(name, work)
    for bundle, cell in left_out(name, folder, cells, work):
        yield bundle, partial(partial_life, cell)


def unlike_cases(name: str, scored: str, unseen: list[str], work: Path) -> Iterator[Case]:
    bundle = trained(work / f"{name}-constant.bundle", data_path(f"ageing/{name}"), RATED_AH[name], unseen)
    cells = read_dataset(data_path(f"ageing/{scored}"), RATED_AH[name], limits=bundle.manifest.sample_limits).cells
    for cell in unseen or cells:
        yield bundle, partial(partial_life, cells[cell])


def duty(path: Path, rated_ah: float, bundle: Bundle) -> pd.DataFrame:
    log = pd.read_parquet(path)
    truth = log[["True SOC", "True SOH"]]
    table = cellgauge.Monitor(bundle).run(log.drop(columns=truth.columns))
    true_soh = truth["True SOH"] * rated_ah / bundle.manifest.rated_capacity_ah
    return table.assign(true_soc=truth["True SOC"], true_soh=true_soh, true_class=0)


def simulated_cases(name: str, ageing: bool, work: Path) -> Iterator[Case]:
    folder, (rated_ah, new_ah) = data_path(f"service/{name}"), SIMULATED_AH[name]
    if not (path := work / f"{name}-new.bundle").exists():
        cellgauge.fit_cell(sorted((folder / "fit").iterdir()), new_ah, out=path)
    bundle = cellgauge.load(path)
    if ageing:
        bundle = trained(work / f"{name}-lab.bundle", folder / "ageing", rated_ah, [], start_from=path)
    for log in sorted((folder / "field").iterdir()):
        yield bundle, partial(duty, log, rated_ah)


def demo_cases(work: Path) -> Iterator[Case]:
    for bundle, _ in left_out("demo", demo.CELLS, [demo.UNSEEN_CELL], work):
        yield bundle, demo.run_in_service


SETS = {
    "nasa": partial(left_out_cases, "nasa"),
    "calce": partial(left_out_cases, "calce"),
    "random": partial(left_out_cases, "random"),
    "samsung": partial(left_out_cases, "samsung"),
    "unlike-random": partial(unlike_cases, "random", "random", ["C", "E", "G"]),
    "unlike-nasa": partial(unlike_cases, "nasa", "nasa_other", []),
    "simulated-nmc": partial(simulated_cases, "nmc", True),
    "simulated-lfp": partial(simulated_cases, "lfp", True),
    "simulated-nmc-fit-cell": partial(simulated_cases, "nmc", False),
    "simulated-lfp-fit-cell": partial(simulated_cases, "lfp", False),
    "simulated-demo": demo_cases,
}


def figures(cases: list[Case], *parts: str) -> pd.DataFrame:
    """A row for each log, with these parts of the gauge left out."""
    rows = []
    for bundle, estimate in cases:
        table = estimate(without(bundle, *parts))
        table = table[round(UNSCORED_SHARE * len(table)) :].query(f"true_soh >= {LOWEST_SOH}")
        soc = {f"soc_{name}": value for name, value in soc_figures(table).items()}
        rows.append(soh_figures(table) | soc | {"soc_std": rmse_points(table.soc_std)})
    return pd.DataFrame(rows)


def study(name: str, work: Path) -> tuple[list[str], list[str]]:
    """A set's row of both tables."""
    cases = list(SETS[name](work))
    logs = figures(cases)
    mean = logs.mean()
    accuracy = [f"{name}, {len(logs)}", f"{mean.rmse:.1f}", f"{logs.rmse.max():.1f}", f"{mean.coverage:.0f}"]
    accuracy += [f"{mean.width:.1f}", f"{mean.soc_rmse:.1f}", f"{mean.soc_coverage:.0f}", f"{mean.soc_std:.1f}"]
    left = [figures(cases, *parts).rmse.mean() for parts in ([COUNTING], [OCV_FIT], [MODELS], [OCV_FIT, MODELS])]
    errors = mean.rmse, *left, mean.soc_rmse, figures(cases, LOOK_UP).soc_rmse.mean()
    return accuracy, [name, *(f"{error:.2f}" for error in errors)]


def main() -> None:
    parser = row_parser(__doc__, SETS)
    parser.add_argument("--work", type=Path, default=Path("soh-accuracy"), help="default: %(default)s")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    accuracy, ablations = zip(*(study(name, arguments.work) for name in arguments.rows), strict=True)
    print("RMSE in points, as a mean over the logs.\n")
    header = ["Set, logs", "SOH", "Worst log", "In 90% interval, %", "Width", "SOC", "Within 3 std, %", "soc_std"]
    print_table(header, accuracy)
    lacking = [f"Without {part}" for part in (COUNTING, OCV_FIT, MODELS, "both")]
    print_table(["Set", "SOH", *lacking, "SOC", f"Without {LOOK_UP}"], ablations)


if __name__ == "__main__":
    main()
