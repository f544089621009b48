"""Plots of SOH and SOC against the truth."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cellgauge.cell.model import OCV_SOC, TABLE_SOC, CellModel
from cellgauge.estimators.soh.belief import Z_90
from cellgauge.plots.style import ESTIMATE, TRUTH, new_figure, plain
from cellgauge.training.scoring.evaluation import LifeScore
from cellgauge.training.scoring.metrics import precision_and_recall, rmse_points

LENGTH_STEP = 0.1
FEWEST_PER_LENGTH = 5
LEGEND_ROOM = 0.4
FEWEST_CYCLES, MOST_LINES, MOST_DOTS = 4, 10, 1500
DAY_S, HOURS_SHOWN, LEGEND_POINTS = 86400, 12, 8


def is_life(estimates: pd.DataFrame) -> bool:
    """Whether the estimates span enough cycles to be drawn as a line."""
    return bool(estimates.cycle.nunique() >= FEWEST_CYCLES)


def draw_parity(panel: Axes, estimates: pd.DataFrame) -> None:
    """Estimated against true SOH, with a dot for the median of each cell's cycle."""
    dots = 100 * estimates.groupby(["cell", "cycle"], observed=True)[["true_soh", "soh"]].median()
    dots = dots.iloc[:: 1 + len(dots) // MOST_DOTS]
    panel.plot(dots.true_soh, dots.soh, ".", color=ESTIMATE, alpha=0.5, markersize=4, label="a cell in one cycle")
    panel.plot(*[[dots.true_soh.min(), dots.true_soh.max()]] * 2, "--", color=TRUTH, lw=1, label="ideal")
    panel.set(xlabel="True SOH, %", ylabel="Estimated SOH, %")
    panel.legend(frameon=False, loc="lower right")


def draw_cell_errors(panel: Axes, errors: Sequence[float]) -> None:
    """How the cells' RMSE is distributed."""
    panel.hist(errors, bins=20, range=(0, max(errors)), color=ESTIMATE)
    panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set(xlabel="SOH RMSE, points", ylabel="Cells")


def plot_left_out(windows: pd.DataFrame, model: str) -> Figure:
    """A regressor's median estimate per cycle, for each cell while it was left out."""
    figure, (panel,) = new_figure(size=(7.0, 4.2))
    if windows.cell.nunique() > MOST_LINES or not is_life(windows):
        draw_parity(panel, windows.assign(soh=windows[model]))
        panel.set(title="Left out in turn")
        return figure
    for cell, rows in windows.groupby("cell", observed=True):
        cycles = 100 * rows.groupby("cycle")[["true_soh", model]].median()
        (line,) = panel.plot(cycles.true_soh, label=plain(f"{cell} "))
        panel.plot(cycles[model], ".", color=line.get_color(), markersize=3)
    panel.set(xlabel="Cycle", ylabel="SOH, %", title="Left out in turn: measured (lines) and estimated (dots)")
    panel.legend(frameon=False)
    return figure


def plot_confusion(counts: np.ndarray) -> Figure:
    """The confusion matrix, with each class's recall and precision."""
    figure, (panel,) = new_figure(size=(5.2, 4.4))
    panel.imshow(counts, cmap="Blues", aspect="auto")
    for (row, column), count in np.ndenumerate(counts):
        panel.text(column, row, count, ha="center", va="center", color="white" if count > counts.max() / 2 else TRUTH)
    for axis, shares in zip((panel.xaxis, panel.yaxis), precision_and_recall(counts), strict=True):
        texts = ["-" if np.isnan(share) else f"{share:.0f}%" for share in shares]
        axis.set_ticks(range(len(counts)), [f"{number}\n{text}" for number, text in enumerate(texts, start=1)])
    panel.set(xlabel="Estimated class, and its precision", ylabel="True class, and its recall")
    panel.grid(False)
    return figure


def plot_life(score: LifeScore, title: str) -> Figure:
    """SOH as each discharge begins, beside SOC through the discharge in the middle of life."""
    figure, (health, charge) = new_figure(columns=2)
    figure.suptitle(plain(title))
    draw_soh(health, score.starts)
    draw_soc(charge, score.discharges)
    return figure


def plot_service(table: pd.DataFrame, title: str) -> Figure:
    """SOH over a log's days, beside SOC through its first hours awake. The table holds estimates and the truth."""
    figure, (health, charge) = new_figure(columns=2)
    figure.suptitle(plain(title))
    draw_soh(health, table.assign(cycle=table.time_s // DAY_S))
    health.set(xlabel="Day")
    hours = table.time_s.diff().where(~table["flags"].str.contains("gap")).fillna(0).cumsum() / 3600
    _draw_soc_band(charge, hours[hours < HOURS_SHOWN], table[hours < HOURS_SHOWN])
    charge.set(xlabel="Hours awake", ylim=(-5, 100))
    health.set_ylim(bottom=100 * table.soh_low.min() - LEGEND_POINTS)
    return figure


def draw_soh(panel: Axes, estimates: pd.DataFrame) -> None:
    """SOH through life with its interval. A cycle with several estimates shows their median."""
    cycles = 100 * estimates.groupby("cycle")[["true_soh", "soh", "soh_low", "soh_high"]].median()
    panel.fill_between(cycles.index, cycles.soh_low, cycles.soh_high, color=ESTIMATE, alpha=0.2, lw=0)
    panel.plot(cycles.soh, color=ESTIMATE, lw=1.2, label="estimate, with 90% interval")
    panel.plot(cycles.true_soh, color=TRUTH, lw=1.2, label="true")
    panel.set(xlabel="Cycle", ylabel="SOH, %")
    panel.legend(frameon=False, loc="lower left")


def draw_soc(panel: Axes, discharges: pd.DataFrame) -> None:
    """SOC through the discharge in the middle of life."""
    if discharges.empty:
        return
    cycle = discharges[discharges.cycle == discharges.cycle.iloc[len(discharges) // 2]]
    cycle = cycle.iloc[:: 1 + len(cycle) // 500]
    flow = "charge" if cycle.true_soc.iloc[-1] > cycle.true_soc.iloc[0] else "discharge"
    _draw_soc_band(panel, (cycle.time_s - cycle.time_s.iloc[0]) / 60, cycle)
    panel.set(xlabel=f"Minutes into the {flow} of cycle {cycle.cycle.iloc[0]:g}")


def _draw_soc_band(panel: Axes, time: pd.Series, table: pd.DataFrame) -> None:
    soc, band = 100 * table.soc, 300 * table.soc_std
    panel.fill_between(time, soc - band, soc + band, color=ESTIMATE, alpha=0.2, lw=0)
    panel.plot(time, soc, color=ESTIMATE, lw=1.2, label="estimate, ±3 std")
    panel.plot(time, 100 * table.true_soc, color=TRUTH, lw=1.2, label="true")
    panel.set(ylabel="SOC, %")
    panel.legend(frameon=False, loc="lower left")


def draw_error_by_length(panel: Axes, pieces: pd.DataFrame) -> None:
    """SOH RMSE against the charge that a piece moves, for each kind of piece."""
    for kind, rows in pieces.assign(error=pieces.soh - pieces.true_soh).groupby("kind"):
        bands = rows.groupby((rows.length / LENGTH_STEP - 0.5).clip(0).astype(int))
        points = bands.agg(length=("length", "mean"), rmse=("error", rmse_points), pieces=("error", "size"))
        points = points[points.pieces >= min(FEWEST_PER_LENGTH, points.pieces.max())]
        panel.plot(100 * points.length, points.rmse, "o-", markersize=4, label=kind)
    panel.set(xlabel="Charge moved, % of rated", ylabel="SOH RMSE, points", xlim=0, ylim=0)
    panel.legend(frameon=False)


def draw_calibration(panel: Axes, tables: dict[str, pd.DataFrame]) -> None:
    """How often the truth lies in an interval of each stated probability, taking the error as normal."""
    stated = np.r_[0.0:0.91:0.1, 0.95, 0.99]
    reach = np.array([NormalDist().inv_cdf(0.5 + share / 2) for share in stated]) / Z_90
    panel.plot([0, 100], [0, 100], "--", color=TRUTH, lw=1, label="ideal")
    for name, table in tables.items():
        misses = ((table.true_soh - table.soh).abs() / (table.soh_high - table.soh)).to_numpy()
        panel.plot(100 * stated, 100 * (misses[:, None] <= reach).mean(axis=0), "o-", markersize=4, label=name)
    panel.set(xlabel="Stated probability, %", ylabel="Truth inside, %")
    panel.legend(frameon=False, loc="lower right")


def typical_resistance_ohm(circuit: CellModel) -> np.ndarray:
    """R0 and each branch's resistance over `TABLE_SOC`, at the circuit's typical temperature."""
    return np.apply_along_axis(
        lambda row: np.interp(circuit.typical_temperature_c, circuit.temperature_c, row), -1, circuit.resistance_ohm
    )


def draw_ocv(panel: Axes, circuits: Sequence[CellModel]) -> None:
    """Each class's open-circuit voltage."""
    _draw_classes(panel, OCV_SOC, [circuit.ocv_v for circuit in circuits], "Open-circuit voltage, V")


def draw_resistance(panel: Axes, circuits: Sequence[CellModel]) -> None:
    """Each class's resistance to a lasting current."""
    totals = [1000 * typical_resistance_ohm(circuit).sum(axis=0) for circuit in circuits]
    _draw_classes(panel, TABLE_SOC, totals, "R0 and branches together, mΩ")
    low, high = panel.get_ylim()
    panel.set_ylim(low, high + LEGEND_ROOM * (high - low))


def _draw_classes(panel: Axes, soc: np.ndarray, curves: Sequence[np.ndarray], label: str) -> None:
    inside, colours = (soc >= 0) & (soc <= 1), colormaps["viridis"](np.linspace(0, 0.85, len(curves)))
    for number, (curve, colour) in enumerate(zip(curves, colours, strict=True), start=1):
        panel.plot(100 * soc[inside], curve[inside], color=colour, lw=1.2, label=f"class {number}")
    panel.set(xlabel="SOC, %", ylabel=label)
    panel.legend(frameon=False, ncols=2)
