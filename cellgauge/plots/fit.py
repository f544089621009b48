"""A fitted cell against its measurements."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cellgauge._types import Floats
from cellgauge.cell.model import OCV_SOC
from cellgauge.plots.style import ESTIMATE, TRUTH, new_figure, plain
from cellgauge.training.circuit.cell_fit import CellFit, LogFit

MOST_LOGS = 6


def plot_fit(fit: CellFit) -> Figure:
    """A row per log, from the best fitted to the worst: voltage, its error over SOC, and temperature if fitted."""
    ranked = sorted(fit.logs, key=lambda log: log.voltage_rmse_mv)
    shown = [ranked[place] for place in np.unique(np.linspace(0, len(ranked) - 1, MOST_LOGS).round().astype(int))]
    columns = 3 if fit.model.thermal else 2
    figure, panels = new_figure(len(shown), columns, size=(4.8, 2.4))
    title = f"Fit against measurement: {len(shown)} of {len(ranked)} logs, from the best fitted to the worst"
    figure.suptitle(title if len(ranked) > 1 else "Fit against measurement")
    for row, log in enumerate(shown):
        voltage, error, *temperature = panels[row * columns : (row + 1) * columns]
        _plot_voltage(voltage, log, np.interp(log.soc, OCV_SOC, fit.model.ocv_v))
        error.plot(100 * log.soc, 1000 * (log.fitted_voltage_v - log.voltage_v), color=ESTIMATE, lw=0.5)
        error.set(xlabel="SOC, %", ylabel="Fit less measured, mV")
        error.set_title(f"RMSE {log.voltage_rmse_mv:.1f} mV", fontsize="medium")
        if temperature:
            _plot_temperature(temperature[0], log)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _hours(log: LogFit) -> Floats:
    """Time that runs on through a reset of the clock."""
    return np.cumsum(np.diff(log.time_s, prepend=log.time_s[0]).clip(0)) / 3600


def _plot_voltage(panel: Axes, log: LogFit, ocv_v: Floats) -> None:
    hours = _hours(log)
    panel.plot(hours, log.voltage_v, color=TRUTH, lw=0.9, label="measured")
    panel.plot(hours, log.fitted_voltage_v, color=ESTIMATE, lw=0.6, label="fitted")
    panel.plot(hours, ocv_v, color="darkorange", lw=1.0, label="fitted open-circuit voltage")
    panel.set(xlabel="Hours", ylabel="Voltage, V")
    panel.set_title(plain(log.name[:50]), fontsize="medium")


def _plot_temperature(panel: Axes, log: LogFit) -> None:
    if log.temperature_c is None or log.fitted_temperature_c is None:
        panel.set_axis_off()
        return
    panel.plot(_hours(log), log.temperature_c, color=TRUTH, lw=0.9)
    panel.plot(_hours(log), log.fitted_temperature_c, color=ESTIMATE, lw=0.9)
    panel.set(xlabel="Hours", ylabel="Surface, °C")
    panel.set_title(f"RMSE {log.temperature_rmse_k:.2f} K", fontsize="medium")
