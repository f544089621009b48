"""A hybrid's trip: speed, torque split, SOC and temperature."""

import math

import numpy as np
from matplotlib.figure import Figure

from cellgauge.plots.style import ESTIMATE, TRUTH, new_figure, plain
from cellgauge.vehicle.trip import Trip

ENGINE, BRAKES, LIMIT = "#d9822b", "#bbbbbb", "#c0392b"


def plot_trip(trip: Trip, title: str) -> Figure:
    """Four panels over one time axis."""
    problem, splits, time_s = trip.problem, trip.problem.splits, trip.problem.demand.time_s
    figure, panels = new_figure(4, size=(11.0, 2.1))
    speed, torque, charge, heat = panels

    speed.plot(time_s, 3.6 * problem.demand.speed_mps, color=TRUTH, linewidth=1)
    speed.set(ylabel="Speed, km/h", title=plain(f"Simulated: {title}"))
    for label, table, color in (
        ("brakes", splits.brake_nm, BRAKES),
        ("engine", splits.engine_nm, ENGINE),
        ("motor", splits.motor_nm, ESTIMATE),
        ("unmet", splits.unmet_nm, LIMIT),
    ):
        if (torque_nm := trip.taken(table)).any():
            torque.plot(time_s, torque_nm, color=color, linewidth=0.8, label=label)
    torque.set(ylabel="Shaft torque, Nm")

    charge.plot(time_s, 100 * trip.soc, color=TRUTH, linewidth=1, label="true")
    if np.isfinite(trip.estimated_soc).any():
        charge.plot(time_s, 100 * trip.estimated_soc, color=ESTIMATE, linewidth=1, label="gauge")
    charge.set(ylabel="SOC, %")
    heat.plot(time_s, trip.temperature_c, color=TRUTH, linewidth=1, label="cell")
    if math.isfinite(problem.duty.max_temperature_c):
        heat.axhline(problem.duty.max_temperature_c, color=LIMIT, linestyle=":", label="limit")
    heat.set(ylabel="Temperature, °C", xlabel="Time, s")

    for panel in panels[1:]:
        panel.sharex(speed)
        if len(panel.lines) > 1:
            panel.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
