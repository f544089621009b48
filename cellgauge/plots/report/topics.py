"""The report's topics, from tables of estimates beside the truth."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from cellgauge.bundle.bundle import Bundle
from cellgauge.cell.model import TABLE_SOC
from cellgauge.plots import scores
from cellgauge.plots.report.blocks import PageTable, Plot, Topic
from cellgauge.training.scoring import metrics
from cellgauge.training.scoring.metrics import SOC_BOUND, SOH_BOUND, rmse_points

MOST_PLOTTED_CELLS = 8
MODELS = {"mean": "Training mean", "ridge": "Ridge", "trees": "Boosted trees", "elm": "ELM", "plelm": "PL-ELM"}

_ERRORS = ["RMSE", "MAE", "Outside bound, %"]
SOH_HEADER = [*_ERRORS, "In 90% interval, %", "Interval width", "Right class, %"]


def figures(soh: Mapping[str, pd.DataFrame], soc: Mapping[str, pd.DataFrame], text: str) -> Topic:
    """The headline figures, a row for each named table."""
    tables = [
        PageTable(["SOH", *SOH_HEADER], [[name, *metrics.soh_figures(rows).values()] for name, rows in soh.items()])
    ]
    if soc:
        entries = [[name, *metrics.soc_figures(rows).values()] for name, rows in soc.items()]
        tables.append(PageTable(["SOC", *_ERRORS, "Within 3 std, %"], entries))
    bounds = f"The bound is {100 * SOH_BOUND:g} points for SOH" + (f" and {100 * SOC_BOUND:g} for SOC." if soc else ".")
    return Topic("Figures", f"{text} {bounds}", tables)


def through_life(
    cells: Mapping[str, pd.DataFrame], text: str, more: Sequence[Plot] = (), title: str = "Through life"
) -> Topic:
    """SOH with its band for each cell, the worst first. Many cells, or cells with one test each, share a plot."""
    errors = {name: rmse_points(rows.soh - rows.true_soh) for name, rows in cells.items() if len(rows)}
    lives = [name for name in errors if scores.is_life(cells[name])]
    worst = sorted(lives, key=lambda name: -errors[name])[:MOST_PLOTTED_CELLS]
    if len(worst) < len(lives):
        text += f" The worst {len(worst)} of {len(lives)} lives are drawn."
    drawn = [Plot.of(f"{name}: RMSE {errors[name]:.2f} points", scores.draw_soh, cells[name]) for name in worst]
    if len(worst) < len(errors):
        together = pd.concat(cells[name].assign(cell=name) for name in errors)
        drawn.insert(0, Plot.of("All cells" if len(errors) > 1 else "The cell", scores.draw_parity, together))
    return Topic(title, text, plots=[*drawn, *more])


def error_per_cell(header: Sequence[str], figures: Mapping[str, Sequence[float]], text: str) -> Topic:
    """A row for each cell, or for the worst of many beside a histogram of all. The first figure is an RMSE of SOH."""
    errors = {name: row[0] for name, row in figures.items()}
    rows = [[name, *figures[name]] for name in metrics.listed_cells(errors)]
    known = [error for error in errors.values() if error > 0] if len(rows) < len(errors) else []
    plots = [Plot.of("The error of every cell", scores.draw_cell_errors, known)] if known else []
    return Topic("Error per cell", text + metrics.listing_note(len(errors)), [PageTable(header, rows, bar=1)], plots)


def length_and_calibration(pieces: pd.DataFrame, calibrated: Mapping[str, pd.DataFrame]) -> Topic:
    """Error against length, beside the intervals' calibration."""
    tables = {name: rows for name, rows in calibrated.items() if len(rows)}
    return Topic(
        "Length and calibration",
        "How much of a cycle an estimate needs, and whether its interval is honest. "
        "A calibration curve below the diagonal means that the intervals are too narrow.",
        plots=[
            Plot.of("SOH error against length", scores.draw_error_by_length, pieces),
            Plot.of("Calibration of the SOH interval", scores.draw_calibration, tables),
        ],
    )


def classes(estimates: pd.DataFrame, count: int, text: str) -> Topic:
    """The confusion matrix, with precision and recall."""
    counts = metrics.confusion(estimates, count)
    precision, recall = (list(map(_whole, shares)) for shares in metrics.precision_and_recall(counts))
    numbers = range(1, count + 1)
    rows = [[f"True {number}", *counts[number - 1].tolist(), recall[number - 1]] for number in numbers]
    header = ["Estimated", *map(str, numbers), "Recall"]
    return Topic("SOH classes", text, [PageTable(header, [*rows, ["Precision", *precision, ""]], shaded=count)])


def models(estimates: pd.DataFrame, served: str | None, text: str) -> Topic:
    """Each model that the table has a column for."""
    rows = [
        [
            f"{label} (served)" if name == served else label,
            *metrics.error_figures(estimates[name] - estimates.true_soh, SOH_BOUND).values(),
        ]
        for name, label in MODELS.items()
        if name in estimates
    ]
    return Topic("Models", text, [PageTable(["Model", *_ERRORS], rows, bar=1)])


def circuits(bundle: Bundle, fits: Sequence[Sequence[object]] = ()) -> Topic:
    """Each class's parameters, and if known its fit's voltage RMSE and what it was fitted on."""
    edges = [f"{100 * edge:g}" for edge in bundle.manifest.class_edges]
    spans = [f"≥{edges[0]}", *(f"{low}\N{EN DASH}{high}" for high, low in pairwise(edges)), f"<{edges[-1]}"]
    header = ["Class", "SOH, %", "Capacity, Ah", "R0, mΩ"]
    header += [f"R{branch}, mΩ (τ, s)" for branch in range(1, 1 + len(bundle.circuits[0].time_constant_s))]
    rows: list[list[object]] = []
    for number, (span, circuit) in enumerate(zip(spans, bundle.circuits, strict=True), start=1):
        r0, *branches = (1000 * float(np.interp(0.5, TABLE_SOC, row)) for row in scores.typical_resistance_ohm(circuit))
        pairs = [f"{mohm:.1f} ({tau_s:.0f})" for mohm, tau_s in zip(branches, circuit.time_constant_s, strict=True)]
        rows.append([number, span, circuit.capacity_ah, f"{r0:.1f}", *pairs, *(fits[number - 1] if fits else ())])
    return Topic(
        "The circuit of each class",
        "The SOC filter uses the circuit of the estimated class. Resistances are at the typical temperature, and in "
        "the table at half charge.",
        [PageTable(header + (["Fit RMSE, mV", "Fitted on"] if fits else []), rows)],
        [
            Plot.of("Open-circuit voltage", scores.draw_ocv, bundle.circuits),
            Plot.of("Resistance", scores.draw_resistance, bundle.circuits),
        ],
    )


def _whole(share: float) -> str:
    return "-" if np.isnan(share) else f"{share:.0f}%"
