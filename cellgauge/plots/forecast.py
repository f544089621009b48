"""Each cell's readings, and the forecast that continues them."""

import math
from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cellgauge.analysis.forecast import CellForecast, Curves
from cellgauge.data.datasets.cycles import Capacities
from cellgauge.plots.style import ESTIMATE, TRUTH, new_figure, plain


def plot_forecasts(
    cells: Mapping[str, CellForecast], capacities: Mapping[str, Capacities], end_of_life: float
) -> Figure:
    """One panel per cell."""
    columns = math.ceil(math.sqrt(len(cells)))
    figure, panels = new_figure(math.ceil(len(cells) / columns), columns, size=(5.6, 3.6))
    for panel, (name, cell) in zip(panels, cells.items(), strict=False):
        cycle, capacity_ah = capacities[name]
        panel.plot(cycle, 100 * capacity_ah / cell.reference_ah, ".", color=TRUTH, markersize=3, label="measured")
        panel.axhline(100 * end_of_life, color=TRUTH, linestyle=":", linewidth=1)
        if cell.curves:
            _plot_future(panel, cell, cell.curves, end_of_life)
        outcome = f"end of life at cycle {cell.end_of_life_cycle}" if cell.curves else cell.status.replace("_", " ")
        panel.set(xlabel="Cycle", ylabel="SOH, %", title=plain(f"{name}: {outcome}"))
    for panel in panels[len(cells) :]:
        panel.remove()
    return figure


def _plot_future(panel: Axes, cell: CellForecast, curves: Curves, end_of_life: float) -> None:
    panel.plot(curves.fit_cycle, 100 * curves.fit_soh, color=ESTIMATE, label="fit")
    panel.plot(curves.future_cycle, 100 * curves.future_soh, "--", color=ESTIMATE, label="forecast, with 90% band")
    panel.fill_between(
        curves.future_cycle, 100 * curves.future_low, 100 * curves.future_high, color=ESTIMATE, alpha=0.2, lw=0
    )
    first = curves.fit_cycle[0]
    width = (cell.end_of_life_high or 2 * (cell.end_of_life_cycle or 0) - first) - first
    panel.set_xlim(first - 0.02 * width, first + 1.1 * width)
    panel.set_ylim(100 * end_of_life - 5, 100 * curves.fit_soh.max() + 3)
    panel.legend(frameon=False, loc="upper right")
