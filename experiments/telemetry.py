"""Gauges made without a lab's slow runs: from vehicles' telemetry, and from an OCV table.

    CELLGAUGE_DATA=data python experiments/telemetry.py [--rows cars bus ocv-table]

Each car is gauged by a fit to the other, and each half of the bus's month by a fit to the other half. The reference is
the vehicle's own BMS: its SOC, and the charge per point of it. A copy with 85% of the current stands for a more worn
pack. Errors are RMSE in points, without the first tenth of a log.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from harness import data_path, print_table, row_parser

import cellgauge
from cellgauge.data.screening import SampleLimits, screen_log
from cellgauge.training.circuit.telemetry import present_capacity_ah
from cellgauge.training.scoring.metrics import rmse_points

CAR_AH, BUS_AH, TUE_AH = 150.0, 645.0, 3.6862
WORN_SHARE, UNSCORED_SHARE = 0.85, 0.1
WRONG_SOC, SETTLING_S, JOINED_SOC = 0.45, 300.0, 0.75


def vehicle(number: int) -> cellgauge.Log:
    return cellgauge.read_log(data_path(f"fleet/vehicle{number:02}.bdf.parquet"))


def gauged(name: str, seen: cellgauge.Log, unseen: cellgauge.Log, rated_ah: float) -> Iterator[list[str]]:
    bundle = cellgauge.fit_cell(seen, rated_capacity_ah=rated_ah)
    own_soh = present_capacity_ah(screen_log(unseen, SampleLimits.from_logs([unseen], rated_ah)), rated_ah) / rated_ah
    assert unseen.bms_soc is not None
    scored = (np.arange(len(unseen)) >= UNSCORED_SHARE * len(unseen)) & np.isfinite(unseen.bms_soc)
    for share in (1.0, WORN_SHARE):
        found = cellgauge.estimate(bundle, replace(unseen, current_a=share * unseen.current_a, bms_soc=None))[scored]
        soh = share * own_soh
        figures = (
            100 * soh,
            rmse_points((found.soh - soh).to_numpy()),
            100 * ((found.soh_low <= soh) & (soh <= found.soh_high)).mean(),
            100 * (found.soh_high - found.soh_low).mean(),
            rmse_points(found.soc.to_numpy() - unseen.bms_soc[scored]),
        )
        yield [name + ("" if share == 1 else ", worn"), *(f"{figure:.1f}" for figure in figures)]


def vehicle_rows(chosen: list[str]) -> Iterator[list[str]]:
    if "cars" in chosen:
        yield from gauged("Car 1", vehicle(2), vehicle(1), CAR_AH)
        yield from gauged("Car 2", vehicle(1), vehicle(2), CAR_AH)
    if "bus" in chosen:
        bus = vehicle(8)
        first, second = bus[: len(bus) // 2], bus[len(bus) // 2 :]
        yield from gauged("Bus, first half", second, first, BUS_AH)
        yield from gauged("Bus, second half", first, second, BUS_AH)


def ocv_table_rows() -> Iterator[list[str]]:
    """The gauge is told 45%, at the start of a run that was not fitted, or under load once that has fallen to 75%."""
    folder = data_path("drive/tue_lfp")
    runs, log = sorted((folder / "fit").iterdir()), cellgauge.read_log(folder / "test/validation.bdf.parquet")
    assert log.net_capacity_ah is not None
    true_soc = 1 + log.net_capacity_ah / TUE_AH
    for name, table in (("With the table", folder / "ocv.csv"), ("Without, taken to start full", None)):
        bundle, errors = cellgauge.fit_cell(runs, TUE_AH, ocv_table=table), []
        for start in (0, int(np.argmax(true_soc < JOINED_SOC))):
            found = cellgauge.estimate(bundle, log[start:], initial_soc=WRONG_SOC)
            settled = log.time_s[start:] >= log.time_s[start] + SETTLING_S
            errors.append(rmse_points((found.soc.to_numpy() - true_soc[start:])[settled]))
        yield [name, *(f"{error:.1f}" for error in errors)]


def main() -> None:
    chosen = row_parser(__doc__, ["cars", "bus", "ocv-table"]).parse_args().rows
    warnings.simplefilter("ignore", cellgauge.CellgaugeWarning)
    if {"cars", "bus"} & set(chosen):
        header = ["Gauged", "SOH by its BMS", "SOH error", "Inside the interval, %", "Width", "SOC error"]
        print_table(header, vehicle_rows(chosen))
    if "ocv-table" in chosen:
        print_table(["Fitted", "SOC error, from the start", "Joined at 75%"], ocv_table_rows())


if __name__ == "__main__":
    main()
