"""Logs as they were read."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.data.log import Log
from cellgauge.plots.style import ESTIMATE, new_figure, plain

BINS = 4000


def plot_logs(logs: Sequence[Log]) -> Figure:
    """A row per log: voltage, current and, if any log has it, temperature."""
    labels = ["Voltage, V", "Current, A (positive charges)"]
    if any(np.isfinite(log.cell_temperature_c()).any() for log in logs):
        labels.append("Temperature, °C")
    figure, panels = new_figure(len(logs), len(labels), size=(5.2, 2.8))
    for number, log in enumerate(logs):
        row = panels[number * len(labels) : (number + 1) * len(labels)]
        for panel, label, values in zip(
            row, labels, (log.voltage_v, log.current_a, log.cell_temperature_c()), strict=False
        ):
            rows = _outline(values)
            panel.plot(log.time_s[rows] / 3600, values[rows], color=ESTIMATE, linewidth=0.8)
            panel.set(xlabel="Time, h", ylabel=label, visible=len(rows) > 0)
        row[0].set_title(plain(log.name[:60]), loc="left")
    return figure


def _outline(values: Floats) -> NDArray[np.intp]:
    """The rows with the lowest and highest reading of each short stretch, so that thinning hides no spike."""
    rows = np.flatnonzero(np.isfinite(values))
    if len(rows) <= 2 * BINS:
        return rows
    stretches = np.array_split(rows, BINS)
    return np.unique([part[pick(values[part])] for part in stretches for pick in (np.argmin, np.argmax)])
