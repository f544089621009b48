"""Health indicators that need no training: each compares a cycle with the same cell's first ones.

They are worked out in hindsight, a cycle at a time, and never feed the gauge.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from cellgauge._types import Floats
from cellgauge.cell.model import OCV_SOC, CellModel, pack_circuits
from cellgauge.data.datasets.cycles import Phase, cycle_numbers, find_phases, measure_capacities, step_charge_ah
from cellgauge.data.screening import Screened
from cellgauge.errors import notice
from cellgauge.training.circuit.fit import fit_circuit
from cellgauge.training.circuit.gradient import replay
from cellgauge.training.circuit.parameters import Structure
from cellgauge.training.circuit.runs import make_run
from cellgauge.training.circuit.telemetry import believable_soc, capacity_readings

LINEAR_SOC, BULK_SOC = (0.2, 0.8), (0.3, 0.8)
LEAST_COVERED = 0.8
"""The share of its window that a slope must span, since the OCV is only roughly straight."""
LEAST_SEEN = 1 / 3
"""The same for a capacity, which a small change of SOC would make mostly of error."""
FEWEST_SAMPLES = 5
STEP_C_RATE, LONGEST_STEP_S = 0.2, 60.0
CURRENT_TOLERANCE = 0.05
DOLK_REST_S, SHORTEST_REST_S = 3600.0, 60.0
BASELINE_CYCLES = 3
EMPTY_FALL, KNEE_SHARE, KNEE_STEEPENING = 0.22, 0.05, 2.5
"""A cell is empty once its voltage has fallen by this share, or if over this last share of the charge it falls this
many times as fast as before."""
WHOLE_BMS_SPAN = 0.9
LARGEST_READING_STD = 0.03

_REFERENCE = Structure(branches=2, hysteresis=False, tabulated=False, nonlinear=False)


class Readings(NamedTuple):
    """What one discharge, and the rest before it, give. NaN is a reading that they cannot give."""

    current_a: float
    resistance_ohm: float
    rest_s: float = math.nan
    rested_voltage_v: float = math.nan
    capacity_ah: float = math.nan
    slope_ah_per_v: float = math.nan
    bulk_capacitance_f: float = math.nan


class Reference(NamedTuple):
    """A circuit of the young cell, and that cell's steps in voltage over the circuit's."""

    circuit: CellModel
    step_ratio: float = 1.0


@dataclass(frozen=True, eq=False)
class Indicators:
    """A row per cycle, and the row of the log at which each cycle's discharge ends."""

    table: pd.DataFrame
    last_rows: list[int]


def health_indicators(
    screened: Screened, rated_capacity_ah: float, circuit: CellModel | None = None, cutoff_v: float | None = None
) -> Indicators:
    """Read the largest discharge of every cycle. `circuit` stands in if no discharge runs from full to empty."""
    phases = find_phases(screened, rated_capacity_ah)
    cycle = cycle_numbers(screened, phases)
    by_size = sorted((phase for phase in phases if phase.kind == "discharge"), key=lambda phase: -phase.charge_ah)
    discharges = dict(sorted({cycle[phase.start]: phase for phase in by_size}.items()))
    measured_ah = dict(zip(*measure_capacities(screened, phases, cycle, cutoff_v), strict=True))
    if cutoff_v is None and measured_ah and not _empties(screened, phases, cycle, measured_ah):
        notice(
            f"The discharges of {screened.log.name} stop short of empty, so no capacity is measured. If they do end "
            "at your cut-off, give it with --cutoff-voltage."
        )
        measured_ah = {}
    whole_ah = {
        phase: measured_ah[number]
        for number, phase in discharges.items()
        if -phase.charge_ah > 0.9 * measured_ah.get(number, math.inf) and phase.stop - phase.start > 4 * FEWEST_SAMPLES
    }
    reference = _reference(screened, whole_ah, circuit) if discharges else None
    # Slopes compare only over like windows, so every cycle's is placed by counted charge, or else none is.
    counting, rests = 2 * len(whole_ah) > len(discharges), _rests_when_full(screened, phases)
    readings = [
        _read(
            _stretch(screened, phase), rated_capacity_ah, reference, whole_ah.get(phase, math.nan) if counting else None
        )._replace(**rests.get(phase.start, {}))
        for phase in discharges.values()
    ]
    table = pd.DataFrame(readings, columns=list(Readings._fields), dtype=float)
    measured_soh = pd.Series([measured_ah.get(number, math.nan) for number in discharges]) / rated_capacity_ah
    table = pd.concat([_as_health(table, measured_soh, rated_capacity_ah), table], axis=1)
    if screened.log.bms_soc is not None:
        table.insert(1, "bms_soh", pd.Series(list(discharges)).map(_bms_soh(screened, cycle, rated_capacity_ah)))
    table.insert(0, "cycle", pd.to_numeric(pd.Series(list(discharges), dtype=float), downcast="integer"))
    return Indicators(table, [int(screened.rows[phase.stop - 1]) for phase in discharges.values()])


def _empties(screened: Screened, phases: Sequence[Phase], cycle: Floats, measured_ah: Mapping[float, float]) -> bool:
    """Whether the discharges that seem whole are so. A log's lowest voltage may only be where a driver recharges."""
    soc, voltage_v, verdicts = believable_soc(screened), screened.log.voltage_v, []
    top_v, full_soc = np.quantile(voltage_v, 0.99), np.fmax.reduce(soc)
    for phase in phases:
        if phase.ends_empty and cycle[phase.start] in measured_ah:
            if np.isfinite(span := full_soc - np.fmin.reduce(soc[phase.rows])):
                verdicts.append(span >= WHOLE_BMS_SPAN)
            else:
                fallen = voltage_v[phase.rows].min() <= (1 - EMPTY_FALL) * top_v
                verdicts.append(fallen or _ends_in_a_knee(_stretch(screened, phase), measured_ah[cycle[phase.start]]))
    return 2 * sum(verdicts) >= len(verdicts)


def _ends_in_a_knee(discharge: Screened, capacity_ah: float) -> bool:
    """Compare the voltage's slopes, with the current's own effect on it taken out."""
    log, charge_ah = discharge.log[1:], np.cumsum(step_charge_ah(discharge))[1:]
    left = (charge_ah - charge_ah[-1]) / capacity_ah
    last, before = left <= max(KNEE_SHARE, left[-3:].max()), (left > 0.2) & (left < 0.8)
    if before.sum() < FEWEST_SAMPLES:
        return False
    load_a = (log.current_a - np.median(log.current_a)) * (np.ptp(log.current_a[before]) > STEP_C_RATE * capacity_ah)
    _, slope_v, ohm = np.linalg.lstsq(np.c_[np.ones(len(left)), left, load_a][before], log.voltage_v[before])[0]
    return bool(np.polyfit(left[last], (log.voltage_v - ohm * load_a)[last], 1)[0] > KNEE_STEEPENING * slope_v)


def _bms_soh(screened: Screened, cycle: Floats, rated_capacity_ah: float) -> dict[float, float]:
    """Charge per point of the BMS's SOC, from each cycle's surest charge or discharge."""
    readings = sorted(capacity_readings(screened, rated_capacity_ah), key=lambda reading: -reading.relative_std)
    return {
        cycle[start]: capacity_ah / rated_capacity_ah
        for start, capacity_ah, relative_std in readings
        if capacity_ah > 0 and relative_std <= LARGEST_READING_STD
    }


def _stretch(screened: Screened, phase: Phase) -> Screened:
    """A discharge with the sample before it, which holds the step that shows the resistance."""
    rows = slice(max(phase.start - 1, 0), phase.stop)
    step_s, gap = screened.step_s[rows].copy(), screened.gap[rows].copy()
    step_s[0], gap[0] = 0.0, False
    return Screened(screened.log[rows], step_s, gap, screened.rows[rows])


def _reference(screened: Screened, whole_ah: Mapping[Phase, float], otherwise: CellModel | None) -> Reference | None:
    """A circuit fitted to the first whole discharge."""
    if not whole_ah:
        if otherwise is None:
            notice(
                f"{screened.log.name} has no discharge from full to empty to take an OCV curve from, so only "
                "resistance and rested voltage are given. Give --bundle a bundle of this cell type."
            )
        return Reference(otherwise) if otherwise else None
    phase, capacity_ah = next(iter(whole_ah.items()))
    discharge = _stretch(screened, phase)
    soc = 1 + np.cumsum(step_charge_ah(discharge)) / capacity_ah
    circuit = fit_circuit(make_run(discharge, soc, capacity_ah, 0.0, 5000), capacity_ah, _REFERENCE).model
    # A constant current cannot tell resistance from OCV, so only changes from this discharge's steps mean anything.
    return Reference(circuit, _per_step(discharge, _overpotential_v(discharge, circuit), capacity_ah))


def _rests_when_full(screened: Screened, phases: Sequence[Phase]) -> dict[int, dict[str, float]]:
    """The time and voltage nearest to an hour after each full charge, by the first row of the next discharge."""
    log, rests = screened.log, {}
    for charge, rest, following in zip(phases, phases[1:], phases[2:], strict=False):
        if charge.ends_full and rest.kind == "rest":
            rested_s = np.cumsum(screened.step_s[rest.rows])
            nearest = int(np.abs(rested_s - DOLK_REST_S).argmin())
            if SHORTEST_REST_S <= rested_s[nearest] < math.inf:
                rests[following.start] = {
                    "rest_s": rested_s[nearest],
                    "rested_voltage_v": log.voltage_v[rest.start + nearest],
                }
    return rests


def _read(
    discharge: Screened, rated_capacity_ah: float, reference: Reference | None, counted_ah: float | None
) -> Readings:
    """Without a `counted_ah` from full to empty, the bulk voltage places the slopes' windows."""
    current_a, voltage_v = discharge.log.current_a, discharge.log.voltage_v
    typical_a = float(np.median(current_a))
    readings = Readings(typical_a, _per_step(discharge, current_a, rated_capacity_ah))
    if reference is None:
        return readings
    charge_ah, drop_v = np.cumsum(step_charge_ah(discharge)), _overpotential_v(discharge, reference.circuit)
    growth = _per_step(discharge, drop_v, rated_capacity_ah) / reference.step_ratio
    bulk_v = voltage_v - np.nan_to_num(growth, nan=1.0) * drop_v
    voltage_soc = np.interp(bulk_v, reference.circuit.ocv_v, OCV_SOC)
    soc = voltage_soc if counted_ah is None else 1 + charge_ah / counted_ah
    linear, bulk = _window(soc, *LINEAR_SOC, LEAST_COVERED), _window(soc, *BULK_SOC, LEAST_COVERED)
    middle = _window(voltage_soc, *LINEAR_SOC, LEAST_SEEN)
    steady = np.all(np.abs(current_a[linear] - typical_a) <= CURRENT_TOLERANCE * abs(typical_a))
    return readings._replace(
        capacity_ah=_charge_per(voltage_soc[middle], charge_ah[middle]),
        slope_ah_per_v=_charge_per(voltage_v[linear], charge_ah[linear]) if steady else math.nan,
        bulk_capacitance_f=3600 * _charge_per(bulk_v[bulk], charge_ah[bulk]),
    )


def _per_step(discharge: Screened, cause: Floats, capacity_ah: float) -> float:
    """The voltage's typical change at a step in current, over that of its cause. NaN without a step."""
    log, charge_ah = discharge.log, np.cumsum(step_charge_ah(discharge))
    steps = (np.abs(np.diff(log.current_a)) > STEP_C_RATE * capacity_ah) & (discharge.step_s[1:] <= LONGEST_STEP_S)
    steps &= charge_ah[:-1] >= 0.8 * charge_ah[-1]  # near empty, resistance depends on SOC more than on health
    ratio = np.median(np.diff(log.voltage_v)[steps] / np.diff(cause)[steps]) if steps.any() else math.nan
    return float(ratio) if ratio > 0 else math.nan


def _overpotential_v(discharge: Screened, circuit: CellModel) -> Floats:
    """The circuit's resistive drop. SOC only picks its tables' rows, so the first voltage and a count will do."""
    first_soc = np.interp(discharge.log.voltage_v[0], circuit.ocv_v, OCV_SOC)
    soc = first_soc + np.cumsum(step_charge_ah(discharge)) / circuit.capacity_ah
    return replay(pack_circuits([circuit])[0], make_run(discharge, soc, circuit.capacity_ah, 0.0, len(soc)))[1]


def _window(soc: Floats, lowest: float, highest: float, least_share: float) -> slice:
    """The rows between two SOCs, or none if they span too small a share of that.

    Counting the rows beyond each end, rather than testing each row, keeps noise from choosing them.
    """
    start, stop = max(int(np.sum(soc > highest)), 1), int(np.sum(soc >= lowest))
    enough = stop - start >= FEWEST_SAMPLES and soc[start] - soc[stop - 1] >= least_share * (highest - lowest)
    return slice(start, stop) if enough else slice(0)


def _charge_per(level: Floats, charge_ah: Floats) -> float:
    """Charge per unit of a level, by regression on the charge, which has the least noise."""
    if len(level) == 0 or np.ptp(charge_ah) == 0:
        return math.nan
    slope = np.polyfit(charge_ah, level, 1)[0]
    return float(1 / slope) if slope > 0 else math.nan


def _as_health(readings: pd.DataFrame, measured_soh: pd.Series, rated_capacity_ah: float) -> pd.DataFrame:
    """Turn readings into SOH. Those that are not capacities are scaled to the SOH of their own first cycles."""
    capacity_soh = readings.capacity_ah / rated_capacity_ah
    known_soh = measured_soh.fillna(capacity_soh)

    def first(values: pd.Series) -> float:
        known = values.dropna().iloc[:BASELINE_CYCLES]
        return float(known.median()) if len(known) else math.nan

    def scaled(values: pd.Series) -> pd.Series:
        return values * first(known_soh / values)

    first_a = first(readings.current_a[readings.slope_ah_per_v.notna()])
    repeats_load = (readings.current_a - first_a).abs() <= CURRENT_TOLERANCE * abs(first_a)
    health = {
        "measured_soh": measured_soh,
        "capacity_soh": capacity_soh,
        "slope_soh": scaled(readings.slope_ah_per_v.where(repeats_load)),
        "capacitance_soh": scaled(readings.bulk_capacitance_f),
        "rested_voltage_soh": scaled(readings.rested_voltage_v),
        "power_soh": (2 - readings.resistance_ohm / first(readings.resistance_ohm)).clip(lower=0),
    }
    return pd.DataFrame(health)
