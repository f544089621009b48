"""Plots of SOH and SOC against the truth. They need no screen and leave pyplot's state alone."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cellgauge.training.evaluation import LifeScore

TRUTH, ESTIMATE = "#222222", "#1f6fb2"


def new_figure(rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.8, 3.4)) -> tuple[Figure, list[Axes]]:
    """A grid of panels of the given size, in the product's style."""
    figure = Figure((size[0] * columns, size[1] * rows), dpi=110, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, panels


def plain(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def plot_left_out(windows: pd.DataFrame, model: str) -> Figure:
    """A regressor's median estimate per cycle, for each cell while it was left out."""
    figure, (panel,) = new_figure(size=(7.0, 4.2))
    for cell, rows in windows.groupby("cell", observed=True):
        cycles = 100 * rows.groupby("cycle")[["true_soh", model]].median()
        (line,) = panel.plot(cycles.true_soh, label=plain(f"{cell} "))
        panel.plot(cycles[model], ".", color=line.get_color(), markersize=3)
    panel.set(xlabel="Cycle", ylabel="SOH, %", title="Left out in turn: measured (lines) and estimated (dots)")
    panel.legend(frameon=False)
    return figure


def plot_confusion(true_class: pd.Series, estimated_class: pd.Series, classes: int) -> Figure:
    """The confusion matrix, with each class's recall and precision."""
    counts = np.zeros((classes, classes), int)
    np.add.at(counts, (true_class - 1, estimated_class - 1), 1)
    figure, (panel,) = new_figure(size=(5.2, 4.4))
    panel.imshow(counts, cmap="Blues", aspect="auto")
    for (row, column), count in np.ndenumerate(counts):
        panel.text(column, row, count, ha="center", va="center", color="white" if count > counts.max() / 2 else TRUTH)
    for axis, totals in ((panel.xaxis, counts.sum(axis=0)), (panel.yaxis, counts.sum(axis=1))):
        shares = [
            f"{hits / total:.0%}" if total else "-" for hits, total in zip(counts.diagonal(), totals, strict=True)
        ]
        axis.set_ticks(range(classes), [f"{number}\n{share}" for number, share in enumerate(shares, start=1)])
    panel.set(xlabel="Estimated class, and its precision", ylabel="True class, and its recall")
    panel.grid(False)
    return figure


def plot_life(score: LifeScore, title: str) -> Figure:
    """SOH as each discharge begins, beside SOC through the discharge in the middle of life."""
    figure, (health, charge) = new_figure(columns=2)
    figure.suptitle(plain(title))
    starts = score.starts
    health.fill_between(starts.cycle, 100 * starts.soh_low, 100 * starts.soh_high, color=ESTIMATE, alpha=0.2, lw=0)
    health.plot(starts.cycle, 100 * starts.true_soh, color=TRUTH, label="true")
    health.plot(starts.cycle, 100 * starts.soh, color=ESTIMATE, label="estimate, with 90% interval")
    health.set(xlabel="Cycle", ylabel="SOH, %")
    health.legend(frameon=False)

    loaded = score.estimates[score.estimates.discharging].dropna(subset="true_soc")
    if len(loaded):
        cycle = loaded[loaded.cycle == loaded.cycle.iloc[len(loaded) // 2]]
        minutes, soc, band = (cycle.time_s - cycle.time_s.iloc[0]) / 60, 100 * cycle.soc, 300 * cycle.soc_std
        charge.fill_between(minutes, soc - band, soc + band, color=ESTIMATE, alpha=0.2, lw=0)
        charge.plot(minutes, 100 * cycle.true_soc, color=TRUTH, label="true")
        charge.plot(minutes, soc, color=ESTIMATE, label="estimate, with 3 standard deviations")
        charge.set(xlabel=f"Minutes into the discharge of cycle {cycle.cycle.iloc[0]:g}", ylabel="SOC, %")
        charge.legend(frameon=False, loc="lower left")
    return figure
