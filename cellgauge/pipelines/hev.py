"""The hybrid-vehicle job: one strategy over one cycle, beside the same vehicle on its engine alone."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from cellgauge._types import Floats
from cellgauge.bundle.bundle import load
from cellgauge.cell.layout import PackLayout
from cellgauge.errors import CellgaugeError, notice
from cellgauge.pipelines.files.outputs import check_result_file, file_name, whole_file
from cellgauge.pipelines.files.results import record_batch, result_writer
from cellgauge.vehicle.battery import Ratings, make_battery
from cellgauge.vehicle.cycle import read_cycle
from cellgauge.vehicle.engine import read_fuel_map, read_full_throttle, willans_map
from cellgauge.vehicle.problem import pose
from cellgauge.vehicle.rules import conventional
from cellgauge.vehicle.spec import Vehicle, read_vehicle
from cellgauge.vehicle.trip import STRATEGIES, Totals, Trip, drive


@dataclass(frozen=True)
class Case:
    """What to simulate. The fields are the command's options, and None leaves a value to the vehicle."""

    cycle: Path
    pack: str = "14s6p"
    strategy: str = "mpc"
    fuel_map: Path | None = None
    full_throttle: Path | None = None
    vehicle: Path | None = None
    bundle: str | None = None
    soh_class: int = 1
    horizon: int | None = None
    max_temperature_c: float | None = None
    current_limit_a: float | None = None
    gauge_limits: bool = False
    use_estimate: bool = False


@dataclass(frozen=True, eq=False)
class HevResult:
    """A case's simulated trip and totals, the conventional vehicle's totals, and the files that were written."""

    case: Case
    name: str
    trip: Trip
    totals: Totals
    conventional: Totals
    files: tuple[Path, ...]

    @property
    def saving(self) -> float:
        """The share of the conventional vehicle's fuel that is saved."""
        return 1 - self.totals.fuel_g / self.conventional.fuel_g if self.conventional.fuel_g else 0.0

    def to_dict(self) -> dict[str, Any]:
        """The outcome as plain JSON values."""
        case, pack = self.case, str(self.trip.problem.battery.layout)
        head = {"simulated": True, "cycle": self.name, "strategy": case.strategy, "pack": pack}
        comparison = {"conventional_fuel_g": self.conventional.fuel_g, "saving": self.saving}
        return head | {"soh_class": case.soh_class} | asdict(self.totals) | comparison


def run_case(case: Case, out: Path | None = None) -> HevResult:
    """Simulate a case, and write its table of steps and its plot into `out`."""
    if case.strategy not in STRATEGIES:
        raise CellgaugeError(f"{case.strategy!r} is not a strategy. Use one of: {', '.join(STRATEGIES)}.")
    layout, vehicle, cycle = PackLayout.parse(case.pack), _vehicle(case), read_cycle(case.cycle)
    stem = file_name(f"{cycle.name}-{case.strategy}")
    files = (out / f"{stem}.csv", out / f"{stem}.png") if out else ()
    inputs = [path for path in (case.cycle, case.fuel_map, case.full_throttle, case.vehicle) if path]
    for path in files:
        check_result_file(path, inputs, "--out")
    fuel_map = read_fuel_map(case.fuel_map, vehicle.engine) if case.fuel_map else willans_map(vehicle.engine)
    battery = make_battery(vehicle.cell, layout, case.soh_class, load(case.bundle) if case.bundle else None)
    if case.bundle:
        battery = replace(battery, ratings=_ratings_in_force(case, vehicle, battery.ratings))
    limit_a = math.inf if case.current_limit_a is None else case.current_limit_a
    problem = pose(vehicle, fuel_map, battery, cycle, limit_a, case.gauge_limits)

    trip = drive(problem, STRATEGIES[case.strategy](problem), case.use_estimate)
    outcome = HevResult(case, cycle.name, trip, trip.totals(), drive(problem, conventional(problem)).totals(), files)
    if outcome.totals.unmet_s:
        first_s = problem.demand.time_s[trip.taken(problem.splits.unmet_nm).nonzero()[0][0]]
        notice(
            f"The powertrain falls short of {cycle.name} for {outcome.totals.unmet_s:g} s, first at {first_s:g} s, "
            f"by {outcome.totals.unmet_kj:,.1f} kJ in all. The fuel does not cover that work."
        )
    if files:
        _write(outcome, *files)
    return outcome


def _vehicle(case: Case) -> Vehicle:
    vehicle = read_vehicle(case.vehicle)
    if case.full_throttle:
        vehicle = vehicle.changed({"engine": read_full_throttle(case.full_throttle)}, case.full_throttle)
    if case.horizon is not None:
        vehicle = vehicle.changed({"mpc": {"horizon": case.horizon}}, "--horizon-steps")
    if case.max_temperature_c is not None:
        vehicle = vehicle.changed({"study": {"max_temperature_c": case.max_temperature_c}}, "--max-temperature")
    return vehicle


def _ratings_in_force(case: Case, vehicle: Vehicle, ratings: Ratings) -> Ratings:
    """A number can only tighten the cell's limit. Infinity lifts it, unless the gauge's limits apply."""
    currents = f"{ratings.max_discharge_a:.3g} A of discharge and {ratings.max_charge_a:.3g} A of charge"
    heat = f"{ratings.max_temperature_c:g} °C"
    asked_c = vehicle.study.max_temperature_c
    if case.current_limit_a == math.inf and not case.gauge_limits:
        notice(f"The cell's limits of {currents} are lifted, so the pack may be driven beyond them.")
        ratings = ratings._replace(max_discharge_a=math.inf, max_charge_a=math.inf)
    elif (case.current_limit_a or 0.0) > max(ratings.max_discharge_a, ratings.max_charge_a):
        notice(f"The cell's limits of {currents} hold. Only --max-current inf, without --gauge-limits, lifts them.")
    if asked_c == math.inf and not case.gauge_limits:
        notice(f"The cell's limit of {heat} is lifted, so the pack may be driven beyond it.")
        ratings = ratings._replace(max_temperature_c=math.inf)
    elif case.max_temperature_c is not None and asked_c > ratings.max_temperature_c:
        notice(f"The cell's limit of {heat} holds. Only --max-temperature inf, without --gauge-limits, lifts it.")
    return ratings


def _columns(trip: Trip) -> Mapping[str, Floats]:
    demand, splits = trip.problem.demand, trip.problem.splits
    shared = ("engine_on", "engine_nm", "motor_nm", "brake_nm", "unmet_nm", "fuel_gps", "pack_w")
    cell = ("current_a", "voltage_v", "temperature_c", "soc", "estimated_soc")
    return (
        vars(demand)
        | {name: trip.taken(getattr(splits, name)) for name in shared}
        | {name: getattr(trip, name) for name in cell}
    )


def _write(outcome: HevResult, table: Path, plot: Path) -> None:
    from cellgauge.plots.hev import plot_trip  # Matplotlib is slow to import

    batch = record_batch(_columns(outcome.trip))
    title = f"{outcome.name}, {outcome.case.strategy}, {outcome.trip.problem.battery.layout}"
    with result_writer(table, batch.schema) as write, whole_file(plot, "--out") as partial:
        write(batch)
        plot_trip(outcome.trip, title).savefig(partial, format="png")
