"""Put the report together. Unseen cells, seen cells and left-out windows each get a part of their own."""

import math
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from cellgauge import __version__
from cellgauge.bundle.bundle import Bundle
from cellgauge.plots.report import topics
from cellgauge.plots.report.blocks import Part, Plot, Topic
from cellgauge.plots.scores import draw_soc
from cellgauge.training.scoring.evaluation import SETTLE_S, CellScore, Evaluation
from cellgauge.training.scoring.metrics import MOST_LISTED_CELLS, soh_figures
from cellgauge.training.scoring.pieces import PARTIAL_HIGHEST, PARTIAL_LOWEST
from cellgauge.training.settings import MOST_FOLDS

_DEMO_CELLS = Path(__file__).resolve().parents[2] / "pipelines" / "demo_cells"
_CELL_COLUMNS = {
    "piece_soh_rmse": "SOH, pieces",
    "life_soh_rmse": "SOH, life",
    "partial_soh_rmse": "SOH, partial",
    "life_soc_rmse": "SOC, life",
    "join_soc_rmse": "SOC, joined",
    "piece_soh_coverage": "Pieces in 90% interval, %",
}
_PARTIAL_METHOD = (
    "The same lives, with each cycle cut off below {:.0%} to {:.0%} SOC and above {:.0%} to {:.0%}. Capacity is never "
    "counted here, so this is closer to what a battery in service gets."
).format(*PARTIAL_LOWEST, *PARTIAL_HIGHEST)


def evaluation_page(bundle: Bundle, dataset: Path, evaluation: Evaluation) -> str:
    """The report of `evaluate`."""
    parts = [*_scored_parts(bundle, evaluation), Part("The bundle", [topics.circuits(bundle)])]
    return _render(bundle, dataset, parts)


def training_page(
    bundle: Bundle,
    dataset: Path,
    tests: Evaluation,
    left_out: pd.DataFrame,
    fits: Sequence[Sequence[object]],
    cautions: Sequence[str] = (),
) -> str:
    """The report of `train`. `fits` holds each class's voltage RMSE and what it was fitted on.

    `cautions` says what was left out of the data, and what the data could not teach.
    """
    parts = [
        *_scored_parts(bundle, tests),
        _left_out_part(bundle, left_out, alone=not tests.unseen),
        Part("The bundle", [topics.circuits(bundle, fits)]),
    ]
    return _render(bundle, dataset, parts, cautions)


def _scored_parts(bundle: Bundle, evaluation: Evaluation) -> list[Part]:
    caution = (
        "The bundle was trained on cells with the same data or the same names. These figures flatter it, and say "
        "nothing about a new cell."
    )
    groups = (("Unseen cells", evaluation.unseen, ""), ("Seen in training", evaluation.seen, caution))
    return [Part(title, _scored_topics(bundle, scores), note) for title, scores, note in groups if scores]


def _scored_topics(bundle: Bundle, scores: Sequence[CellScore]) -> list[Topic]:
    starts, pieces = pd.concat(score.life.starts for score in scores), pd.concat(score.pieces for score in scores)
    partial = pd.concat(score.partial.starts for score in scores)
    soh = {"Whole life": starts, "Partial life": partial, "All pieces": pieces} | _by_kind(pieces)
    soc = {
        "Whole life": pd.concat(score.life.discharges for score in scores),
        "Partial life": pd.concat(score.partial.discharges for score in scores),
        "Joined under load": pd.concat(score.joins for score in scores),
    }
    method = (
        "A whole life is one log through one monitor: SOH is scored as each discharge begins, and SOC during "
        "discharges. In a log without any, the charges stand for them. A partial life is scored alike, but keeps "
        "only the middle of each cycle, as a battery in service "
        f"might. Each of the {len(pieces):,} pieces is part of a charge or discharge that goes "
        "through a fresh monitor, and is scored at its end. A joined discharge starts under load with no history, and "
        f"is scored after {SETTLE_S:.0f} s."
    )
    by_cell = {score.cell: score.figures() for score in scores}
    rows = {name: [figures[key] for key in _CELL_COLUMNS] for name, figures in by_cell.items()}
    charted = [score for score in scores if len(score.life.discharges)]
    worst = sorted(charted, key=lambda score: by_cell[score.cell]["life_soc_rmse"])[-1:]
    soc_plots = [Plot.of(f"{score.cell}: SOC in mid-life", draw_soc, score.life.discharges) for score in worst]
    found = [
        topics.figures(soh, soc, method),
        topics.through_life({s.cell: s.life.starts for s in scores}, "Each life as one log.", soc_plots),
        topics.through_life({s.cell: s.partial.starts for s in scores}, _PARTIAL_METHOD, title="Without a full cycle"),
        topics.error_per_cell(["Cell", *_CELL_COLUMNS.values()], rows, "RMSE in each test."),
    ]
    if pieces.empty:
        return found
    models = "The same pieces with each model served. Ridge and trees need the training data: see train's report."
    return [
        *found,
        topics.length_and_calibration(pieces, {"pieces": pieces, "whole life": starts, "partial life": partial}),
        topics.classes(pieces, len(bundle.circuits), "The monitor's class at the end of each piece."),
        topics.models(pieces, bundle.manifest.regressor, models),
    ]


def _left_out_part(bundle: Bundle, windows: pd.DataFrame, alone: bool) -> Part:
    long, by_time = windows[windows.long], len(bundle.manifest.data_sha256) == 1
    cells = {str(name): rows for name, rows in long.groupby("cell", observed=True)}
    rows = {name: list(soh_figures(own).values()) for name, own in cells.items()}
    cautions = [
        "No unseen test cell was scored, so this report rests on left-out windows, without the monitor or SOC. Use "
        "train --test-cells or evaluate to score those."
        if alone
        else "",
        "There is one training cell, so it is split by time. That says little about another cell." if by_time else "",
    ]
    method = (
        f"Each {'part of the life' if by_time else 'training cell'} was left out in turn, with others if there are "
        f"more than {MOST_FOLDS}. Its windows were estimated one at a time, without the tracker that joins them. The "
        "intervals were calibrated on these same errors, so their coverage here is no independent test."
    )
    found = [
        topics.figures({"All windows": windows, "Long windows": long} | _by_kind(windows), {}, method),
        topics.through_life(cells, "The plots show the median of each cycle's long windows. RMSE is of single ones."),
        topics.error_per_cell(["Left out", *topics.SOH_HEADER], rows, "On the long windows."),
        topics.length_and_calibration(windows, {"all windows": windows, "long windows": long}),
        topics.classes(long, len(bundle.circuits), "The ANN's own class for each long window."),
        topics.models(
            long, bundle.manifest.regressor, "All models on the same long windows and folds, and tuned alike."
        ),
    ]
    return Part("Cross-validation", found, " ".join(cautions).strip())


def _by_kind(pieces: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return {str(kind).capitalize(): rows for kind, rows in pieces.groupby("kind")}


def _render(bundle: Bundle, dataset: Path, parts: Sequence[Part], cautions: Sequence[str] = ()) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["entry"] = _entry
    page = environment.get_template("page.html").render(
        bundle=bundle,
        dataset=dataset.resolve().name,
        simulated=dataset.resolve() == _DEMO_CELLS,
        trained_on=", ".join(names)
        if len(names := bundle.manifest.data_sha256) <= MOST_LISTED_CELLS
        else f"{len(names)} cells",
        cautions=cautions,
        parts=parts,
        version=__version__,
    )
    return page.encode(errors="backslashreplace").decode()  # a file's name need not be valid Unicode


def _entry(value: object) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.2f}" if value < 10 else f"{value:.1f}"
    return "-" if value is None else str(value)
