"""Health indicators over a cell's life."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cellgauge.plots.style import ESTIMATE, TRUTH, new_figure, plain

_READINGS = {
    "slope_ah_per_v": "Charge-voltage slope, Ah/V",
    "bulk_capacitance_f": "Bulk capacitance, F",
    "rested_voltage_v": "Rested voltage when full, V",
    "resistance_ohm": "Step resistance, Ω",
}


def plot_indicators(table: pd.DataFrame, labels: Mapping[str, str], name: str) -> Figure:
    """The kinds of SOH together, power health apart, and each reading with its straight line against cycle."""
    figure, (health, power, *panels) = new_figure(3, 2, size=(5.6, 2.9))
    figure.suptitle(plain(f"Health indicators of {name[:60]}"))
    for number, (column, label) in enumerate(labels.items()):
        if column in table and table[column].notna().any():
            marks, colour = (".-", TRUTH) if column == "measured_soh" else (".", f"C{number - 1}")
            panel = power if column == "power_soh" else health
            panel.plot(table.cycle, 100 * table[column], marks, color=colour, label=label, ms=3, lw=1)
    health.set(xlabel="Cycle", ylabel="SOH, %")
    power.set(xlabel="Cycle", ylabel="Power health, %")
    if health.lines:
        health.legend(frameon=False, fontsize="small", markerscale=2)
    for panel, (column, label) in zip(panels, _READINGS.items(), strict=True):
        known = table[table[column].notna()]
        panel.plot(known.cycle, known[column], ".", color=ESTIMATE, ms=3)
        panel.set(xlabel="Cycle", ylabel=label)
        if len(known) > 2:
            line = np.polyfit(known.cycle.astype(float), known[column], 1)
            panel.plot(known.cycle, np.polyval(line, known.cycle), color=TRUTH, lw=0.8)
            panel.set_title(f"{line[0]:+.3g} per cycle", fontsize="medium")
        elif known.empty:
            panel.set_title("Not in this log", fontsize="medium")
            panel.set(xticks=[], yticks=[])
    return figure
