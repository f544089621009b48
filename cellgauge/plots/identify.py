"""One figure for each method of identification."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cellgauge.plots.style import ESTIMATE, TRUTH, new_figure, plain
from cellgauge.training.identify.result import Identification, std_name

SECOND, ALARM = "#d9822b", "#c0392b"
_LABELS = {
    "r0_ohm": "R0, mΩ",
    "r1_ohm": "R1, mΩ",
    "r2_ohm": "R2, mΩ",
    "tau1_s": "τ1, s",
    "tau2_s": "τ2, s",
    "rt_ohm": "Rt and Rn, mΩ",
    "cs_f": "Cs and Cp, F",
    "ri_ohm": "Ri, mΩ",
}


def plot_identification(result: Identification, title: str) -> Figure:
    """Nyquist and Bode plots for a spectrum, parameters over SOC for pulses, and over time for a moving window."""
    if "spectrum" in result.tables:
        figure = _plot_spectrum(result)
    elif "pulses" in result.tables:
        figure = _plot_pulses(result.tables["pulses"])
    else:
        figure = _plot_windows(result.tables["windows"])
    figure.suptitle(plain(title))
    return figure


def _plot_spectrum(result: Identification) -> Figure:
    figure, (nyquist, magnitude, orders, phase) = new_figure(2, 2, size=(5.4, 3.6))
    table = result.tables["spectrum"]
    names = [column.removesuffix("_real_ohm") for column in table if column.endswith("_real_ohm")]
    for name, style, colour in zip(names, (".", "-", "--"), (TRUTH, ESTIMATE, SECOND), strict=True):
        milliohm = 1000 * (table[f"{name}_real_ohm"] + 1j * table[f"{name}_imaginary_ohm"]).to_numpy()
        nyquist.plot(milliohm.real, -milliohm.imag, style, color=colour, label=name)
        magnitude.semilogx(table.frequency_hz, np.abs(milliohm), style, color=colour)
        phase.semilogx(table.frequency_hz, np.angle(milliohm, deg=True), style, color=colour)
    nyquist.set(xlabel="Real part, mΩ", ylabel="Minus the imaginary part, mΩ")
    nyquist.set_aspect("equal", adjustable="datalim")
    nyquist.legend(frameon=False)
    magnitude.set(xlabel="Frequency, Hz", ylabel="Magnitude, mΩ")
    phase.set(xlabel="Frequency, Hz", ylabel="Phase, degrees")
    _draw_orders(orders, result.tables["orders"])
    return figure


def _draw_orders(panel: Axes, orders: pd.DataFrame) -> None:
    error, unit = (orders.rmse_mv, "mV") if "rmse_mv" in orders else (orders.rmse_percent, "%")
    bars = panel.bar(orders.branches, error, 0.6, color=np.where(orders.chosen, ESTIMATE, "#bbbbbb"))
    panel.bar_label(bars, fmt="%.3g")
    panel.set(xlabel="RC branches, with the choice in blue", ylabel=f"RMSE, {unit}", xticks=orders.branches)


def _scaled(table: pd.DataFrame, name: str) -> tuple[pd.Series, pd.Series]:
    scale = 1000 if name.endswith("_ohm") else 1
    return scale * table[name], scale * table[std_name(name)]


def _plot_pulses(pulses: pd.DataFrame) -> Figure:
    """Pulses that leave a parameter undetermined are left out of its panel, where they would set the scale."""
    figure, panels = new_figure(2, 3, size=(4.2, 3.2))
    warm = np.ptp(pulses.temperature_c) > 5
    shade, label = (pulses.temperature_c, "Temperature, °C") if warm else (pulses.current_a.abs(), "Current, A")
    colours = {"vmin": 0.95 * shade.min() - 0.01, "vmax": 1.05 * shade.max() + 0.01, "s": 16, "zorder": 2}
    for direction, rows in pulses.groupby("direction"):
        marker = "^" if direction == "charge" else "v"
        for panel, name in zip(panels, ("r0_ohm", "r1_ohm", "r2_ohm", "tau1_s", "tau2_s"), strict=False):
            sure = rows[~rows.undetermined.str.contains(name)]
            value, std = _scaled(sure, name)
            panel.vlines(100 * sure.soc, value - std, value + std, color="#999999", lw=0.8)
            panel.scatter(100 * sure.soc, value, c=shade[sure.index], marker=marker, **colours)
            panel.set(ylabel=_LABELS[name])
        dots = panels[-1].scatter(
            100 * rows.soc, rows.rmse_mv, c=shade[rows.index], marker=marker, label=direction, **colours
        )
    panels[-1].set(ylabel="RMSE of the recovery, mV")
    panels[-1].legend(frameon=False)
    for panel in panels:
        panel.set(xlabel="SOC, %", xlim=(min(-3, 100 * pulses.soc.min() - 3), max(103, 100 * pulses.soc.max() + 3)))
    figure.colorbar(dots, ax=panels, label=label, shrink=0.6)
    return figure


def _plot_windows(windows: pd.DataFrame) -> Figure:
    figure, panels = new_figure(3, 1, size=(9.0, 2.4))
    minutes = (windows.time_s - windows.time_s.iloc[0]) / 60
    for panel, name, mapped in zip(panels, ("ri_ohm", "rt_ohm", "cs_f"), (None, "rn_ohm", "cp_f"), strict=True):
        value, std = _scaled(windows, name)
        panel.fill_between(minutes, value - std, value + std, color=ESTIMATE, alpha=0.2, lw=0)
        panel.plot(minutes, value, color=ESTIMATE, lw=1.2, label="Randles, with its standard error")
        if mapped:
            panel.plot(minutes, _scaled(windows, mapped)[0], "--", color=SECOND, lw=1, label="remapped")
        panel.set(ylabel=_LABELS[name], ylim=0, xlim=(0, max(minutes.max(), 1)))
    risen = windows.sudden_rise
    if risen.any():
        (marks,) = panels[0].plot(minutes[risen], 1000 * windows.ri_ohm[risen], ".", color=ALARM, label="sudden rise")
        panels[0].legend(handles=[marks], frameon=False)
    panels[1].legend(frameon=False, ncols=2)
    panels[-1].set(xlabel="Minutes from the first window")
    return figure
