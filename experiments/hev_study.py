"""The hybrid-vehicle study, all simulated: the source's six cases, the cases beyond them, and the MPC step's time.

CELLGAUGE_DATA names a folder with vehicle/udds.csv, vehicle/wltc_3b.csv and vehicle/fuel_map_gps.csv.
"""

import math
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import data_path, print_table, row_parser

from cellgauge.pipelines.hev import Case, run_case
from cellgauge.vehicle.dp import GRID, dynamic_programming
from cellgauge.vehicle.mpc import Mpc
from cellgauge.vehicle.problem import Seen, SplitProblem
from cellgauge.vehicle.trip import drive

PRINTED = [  # Table 6.4 of the thesis: fuel in g, saving in percent and the highest temperature
    ("Conventional", {"strategy": "conventional"}, 699.9, 0.0, "-"),
    ("On/off, 14s6p", {"strategy": "on-off"}, 672.0, 4.0, 55),
    ("MPC, horizon 2, no thermal limit", {"horizon": 2, "max_temperature_c": math.inf}, 618.5, 11.6, 160),
    ("MPC, horizon 20, no thermal limit", {"max_temperature_c": math.inf}, 610.0, 12.8, 111),
    ("MPC, 14s6p", {}, 621.5, 11.3, 55),
    ("MPC, 14s10p", {"pack": "14s10p"}, 590.4, 15.7, 55),
]
FINE_GRID = (49, 13, 43)


def source(udds: Case) -> None:
    """The six cases, and again with an engine that never stops."""

    def rows(always_on: Path) -> Iterator[tuple[object, ...]]:
        for name, changes, fuel_g, saving, peak_c in PRINTED:
            ours, running = (run_case(replace(udds, vehicle=vehicle, **changes)) for vehicle in (None, always_on))
            yield (
                name,
                f"{ours.totals.fuel_g:.1f} ({fuel_g:.1f})",
                f"{100 * ours.saving:.1f} ({saving:.1f})",
                f"{ours.totals.max_temperature_c:.1f} ({peak_c})",
                f"{100 * running.saving:.1f}",
            )

    with tempfile.TemporaryDirectory() as folder:
        always_on = Path(folder, "always_on.toml")
        always_on.write_text("[engine]\ncan_stop = false\n")
        header = ["Case", "Fuel, g", "Saving, %", "Peak, °C", "Saving if the engine never stops, %"]
        print_table(header, rows(always_on))


def beyond(udds: Case) -> None:
    """Another cycle, an aged pack, and the limits that the source left out."""
    cases = {
        "UDDS": udds,
        "WLTC": replace(udds, cycle=data_path("vehicle/wltc_3b.csv")),
        "UDDS, SOH class 5": replace(udds, soh_class=5),
        "UDDS, 10 A a cell": replace(udds, current_limit_a=10.0),
        "UDDS, 40 °C limit": replace(udds, max_temperature_c=40.0),
        "UDDS, on the SPKF's SOC": replace(udds, use_estimate=True),
        "The same, with the gauge's limits": replace(udds, use_estimate=True, gauge_limits=True),
    }

    def row(name: str, case: Case) -> tuple[object, ...]:
        rule, mpc, bound = (run_case(replace(case, strategy=strategy)) for strategy in ("on-off", "mpc", "dp"))
        fuels = (f"{totals.fuel_g:.1f}" for totals in (mpc.conventional, rule.totals, mpc.totals, bound.totals))
        peaks = f"{mpc.totals.max_temperature_c:.1f}", f"{mpc.totals.max_cell_current_a:.1f}"
        return name, *fuels, f"{100 * mpc.saving:.1f}", *peaks

    header = [
        "Case",
        "Conventional, g",
        "On/off, g",
        "MPC, g",
        "DP, g",
        "MPC's saving, %",
        "Its peak, °C",
        "Its peak, A",
    ]
    print_table(header, (row(name, case) for name, case in cases.items()))


def grid(udds: Case) -> None:
    """How much a finer grid lowers the bound."""
    problem = _problem(udds)
    fuels_g = ((size, drive(problem, dynamic_programming(problem, size)).totals().fuel_g) for size in (GRID, FINE_GRID))
    print_table(["DP grid", "Fuel, g"], ((size, f"{fuel_g:.1f}") for size, fuel_g in fuels_g))


def speed(udds: Case) -> None:
    """The CPU time of each MPC step of a trip: linearising, updating the program and solving it."""
    problem = _problem(udds)
    drive(problem, Mpc(problem))  # compiles
    controller, times_ms = Mpc(problem), []

    def timed(step: int, seen: Seen) -> int:
        start_s = time.thread_time()
        way = controller(step, seen)
        times_ms.append(1000 * (time.thread_time() - start_s))
        return way

    drive(problem, timed)
    figures = [f"{time_ms:.2f}" for time_ms in np.percentile(times_ms, [50, 99, 100])]
    print_table(["MPC steps", "Median, ms", "99th percentile, ms", "Slowest, ms"], [(len(times_ms), *figures)])


def _problem(case: Case) -> SplitProblem:
    return run_case(replace(case, strategy="conventional")).trip.problem


if __name__ == "__main__":
    tables = {table.__name__: table for table in (source, beyond, grid, speed)}
    chosen = row_parser(__doc__, tables).parse_args().rows
    base = Case(data_path("vehicle/udds.csv"), fuel_map=data_path("vehicle/fuel_map_gps.csv"))
    for name in chosen:
        tables[name](base)
