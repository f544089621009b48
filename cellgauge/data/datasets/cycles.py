"""Charges, discharges and rests, and the capacity and SOC that hindsight gives.

All of this looks ahead in the log. It makes labels, and must never feed an estimate. Rows count accepted samples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Floats
from cellgauge.data.screening import Screened

PHASE_REST_C_RATE = 0.01
PHASE_TAPERED_C_RATE = 0.06
"""These two mark phases in hindsight. The live gauge has its own, in `features.buffers`."""
LONGEST_STOP_S = 280.0
"""A longer pause ends a phase. Test plans often rest for five minutes; traffic lights take less."""
SPIKE_REST_S = 20.0
"""One sample of current after a rest this long is a switching spike, and belongs to the rest."""
LONGEST_HOLD_STEP_S = 3600.0
CUTOFF_TOLERANCE = 0.005
"""A cycler that stops at the cut-off may log its last sample this share of the voltage above it."""
RESUMED_TOLERANCE = 0.03
"""A charge that was only interrupted resumes within this share of the voltage at which it stopped."""
REPEATED_SHARE = 0.5
"""An empty cell gives less than this share of its last discharge, however long it rests."""

# These are fractions of the capacity.
LARGEST_REVERSAL = 0.04
"""Charge that flows against a phase, as in regenerative braking, without ending it."""
SMALLEST_PHASE = 0.002
LARGEST_CLOSURE_ERROR = 0.05


@dataclass(frozen=True)
class Phase:
    """A charge, a discharge or a rest, from row `start` up to but excluding row `stop`."""

    kind: Literal["charge", "discharge", "rest"]
    start: int
    stop: int
    charge_ah: float
    """Net charge into the cell, so negative for a discharge."""
    end_voltage_v: float
    end_current_a: float
    ends_full: bool = False
    ends_empty: bool = False

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)


class Capacities(NamedTuple):
    """A cell's capacity at some of its cycles, in rising order of cycle."""

    cycle: Floats
    capacity_ah: Floats

    @classmethod
    def from_readings(cls, cycle: Sequence[float], capacity_ah: Sequence[float]) -> "Capacities":
        """Sort the readings, and average those that share a cycle."""
        cycles, group, counts = np.unique(np.array(cycle, float), return_inverse=True, return_counts=True)
        return cls(cycles, np.bincount(group, capacity_ah) / counts)


def step_throughput_ah(samples: Screened) -> Floats:
    """The charge that each step moves in either direction, as a live gauge counts it: nothing across a gap."""
    return np.abs(samples.log.current_a) * np.where(samples.gap, 0.0, samples.step_s) / 3600


def step_charge_ah(screened: Screened) -> Floats:
    """The charge that entered the cell in the step up to each sample. Nothing is counted over a true gap."""
    current_a = screened.log.current_a
    charge_as = current_a * np.where(screened.gap, 0.0, _loaded_step_s(screened))
    held = _sparse_hold_rows(screened)
    charge_as[held] = np.sqrt(current_a[held - 1] * current_a[held]) * screened.step_s[held]  # it decays exponentially
    return charge_as / 3600


def net_charge_ah(screened: Screened) -> Floats:
    """Charge gained since the first sample: the cycler's count where it has one, and the integral elsewhere."""
    integral_ah, counter_ah = np.cumsum(step_charge_ah(screened)), screened.log.net_capacity_ah
    if counter_ah is not None and len(known := np.flatnonzero(np.isfinite(counter_ah))):
        integral_ah += np.interp(np.arange(len(integral_ah)), known, (counter_ah - integral_ah)[known])
    return integral_ah - integral_ah[0]


def _loaded_step_s(screened: Screened) -> Floats:
    """Where a rest is sampled far more sparsely than the load after it, most of the step between them was rest."""
    step_s, size_a = screened.step_s, np.abs(screened.log.current_a)
    rows = 1 + np.flatnonzero((size_a[:-2] < 0.01 * size_a[1:-1]) & (step_s[1:-1] > 3 * step_s[2:]) & (step_s[2:] > 0))
    loaded_s = step_s.copy()
    loaded_s[rows] = step_s[rows + 1]
    return loaded_s


def _sparse_hold_rows(screened: Screened) -> NDArray[np.intp]:
    """Gaps that are only slow logging: some cyclers sample a constant-voltage hold when its current has changed."""
    log, rows = screened.log, np.flatnonzero(screened.gap & (screened.step_s <= LONGEST_HOLD_STEP_S))
    before_a, after_a = log.current_a[rows - 1], log.current_a[rows]
    tapering = (0.2 * before_a < after_a) & (after_a < before_a)
    return rows[tapering & np.isclose(log.voltage_v[rows], log.voltage_v[rows - 1], rtol=0.002)]


def _true_gaps(screened: Screened) -> NDArray[np.bool_]:
    gap = screened.gap.copy()
    gap[_sparse_hold_rows(screened)] = False
    return gap


def find_phases(screened: Screened, capacity_ah: float) -> list[Phase]:
    """Split the accepted samples into charges, discharges and rests, which together cover every row once.

    `capacity_ah` only scales thresholds, so the rated capacity will do.
    """
    log, step_ah = screened.log, step_charge_ah(screened)

    def phase(kind: Literal["charge", "discharge", "rest"], start: int, stop: int) -> Phase:
        charge_ah = float(step_ah[start:stop].sum())
        return Phase(kind, start, stop, charge_ah, float(log.voltage_v[stop - 1]), float(log.current_a[stop - 1]))

    phases, covered = [], 0
    for start, stop in _loaded_spans(screened, step_ah, capacity_ah):
        if np.abs(step_ah[start:stop]).sum() < SMALLEST_PHASE * capacity_ah:
            continue
        if start > covered:
            phases.append(phase("rest", covered, start))
        phases.append(phase("charge" if step_ah[start:stop].sum() > 0 else "discharge", start, stop))
        covered = stop
    if covered < len(log):
        phases.append(phase("rest", covered, len(log)))
    return _mark_empty(_mark_full(phases, capacity_ah), screened)


def _loaded_spans(screened: Screened, step_ah: Floats, capacity_ah: float) -> Iterator[tuple[int, int]]:
    """Cut the samples under load at long pauses, at gaps, and where the flow of charge turns round for good."""
    current_a = screened.log.current_a
    direction = np.sign(current_a) * (np.abs(current_a) > PHASE_REST_C_RATE * capacity_ah)
    idle_s = np.where(direction == 0, screened.step_s, 0.0)
    paused_s = np.cumsum(np.where(_true_gaps(screened), 2 * LONGEST_STOP_S, idle_s))  # any gap ends a phase
    loaded = np.flatnonzero(direction)
    after_rest = np.diff(paused_s[loaded], prepend=-np.inf) > SPIKE_REST_S
    alone = np.append(direction[1:], 0)[loaded] != direction[loaded]
    loaded = loaded[~(after_rest & alone)]
    if len(loaded) == 0:
        return
    interrupted = np.diff(paused_s[loaded]) >= LONGEST_STOP_S
    for bout in np.split(loaded, np.flatnonzero(interrupted) + 1):
        for leg in np.split(bout, _turning_points(step_ah[bout], LARGEST_REVERSAL * capacity_ah)):
            yield int(leg[0]), int(leg[-1]) + 1


@kernel
def _turning_points(step_ah: Floats, reversal_ah: float) -> NDArray[np.intp]:
    """The steps that follow a peak or trough of the summed charge, once it has come back by `reversal_ah`."""
    turns = np.zeros(len(step_ah), np.bool_)
    direction, level_ah, extreme_ah, extreme_row = 0.0, 0.0, 0.0, 0
    for row in range(len(step_ah)):
        level_ah += step_ah[row]
        if direction == 0.0:
            if abs(level_ah) > reversal_ah:
                direction, extreme_ah, extreme_row = np.sign(level_ah), level_ah, row
        elif direction * (level_ah - extreme_ah) > 0.0:
            extreme_ah, extreme_row = level_ah, row
        elif direction * (extreme_ah - level_ah) > reversal_ah:
            turns[extreme_row + 1] = True
            direction, extreme_ah, extreme_row = -direction, level_ah, row
    return np.flatnonzero(turns)


def _mark_full(phases: list[Phase], capacity_ah: float) -> list[Phase]:
    """A charge ends full at the top voltage, with a current that has tapered or is the usual one at that point."""
    charges = [phase for phase in phases if phase.kind == "charge"]
    if not charges:
        return phases
    top_v = 0.99 * np.quantile([charge.end_voltage_v for charge in charges], 0.9, method="lower")
    at_top = [charge for charge in charges if charge.end_voltage_v >= top_v]
    largest_a = max(
        PHASE_TAPERED_C_RATE * capacity_ah, 1.5 * float(np.median([charge.end_current_a for charge in at_top]))
    )
    full = {charge.start for charge in at_top if charge.end_current_a <= largest_a}
    return [replace(phase, ends_full=phase.start in full) for phase in phases]


def _mark_empty(phases: list[Phase], screened: Screened) -> list[Phase]:
    """A discharge ends empty near the cut-off voltage, unless only a heavy load had pulled the voltage there."""
    voltage_v = screened.log.voltage_v
    lowest_v = {phase.start: voltage_v[phase.rows].min() for phase in phases if phase.kind == "discharge"}
    if not lowest_v:
        return phases
    cutoff_v = np.quantile(list(lowest_v.values()), 0.05, method="lower")
    window_v = np.quantile(voltage_v, 0.99) - cutoff_v
    empty = {start for start, voltage in lowest_v.items() if voltage <= cutoff_v + 0.15 * window_v}
    for phase, following in pairwise(phases):
        if following.kind == "rest" and np.median(voltage_v[following.rows]) > cutoff_v + 0.75 * window_v:
            empty.discard(phase.start)
    # Cells recover a little capacity in rests, but one that later gives far more charge was not empty.
    most_later_ah = 0.0
    for run in reversed(_discharges_from_full(phases, screened)):
        drawn_ah = _drawn_ah(run)
        if drawn_ah < 0.85 * most_later_ah:
            empty.difference_update(phase.start for phase in run)
        most_later_ah = max(most_later_ah, drawn_ah)
    return [replace(phase, ends_empty=phase.start in empty) for phase in phases]


def _discharges_from_full(phases: Sequence[Phase], screened: Screened) -> list[list[Phase]]:
    """Group the discharges that lie between a full charge and the next charge, even one that was not logged."""
    voltage_v = screened.log.voltage_v
    charged_unseen = screened.gap & (voltage_v > 1.01 * np.roll(voltage_v, 1))
    runs: list[list[Phase]] = []
    from_full = False
    for phase in phases:
        if phase.kind == "charge" or charged_unseen[phase.rows].any():
            from_full = phase.ends_full
            runs.append([])
        elif phase.kind == "discharge" and from_full:
            runs[-1].append(phase)
    return [run for run in runs if run]


def _drawn_ah(discharges: Sequence[Phase]) -> float:
    return -sum(discharge.charge_ah for discharge in discharges)


def cycle_numbers(screened: Screened, phases: Sequence[Phase]) -> Floats:
    """Each sample's cycle: the log's own if it counts them, else from 1, rising at each charge after a discharge.

    Either of the two may be missing from the log.
    """
    logged = screened.log.cycle
    if logged is not None and np.isfinite(logged).any():
        known = np.isfinite(logged)
        return logged[np.maximum(_latest(known), known.argmax())]
    begins = np.zeros(len(screened.log))
    for before, phase in pairwise(phase for phase in phases if phase.kind != "rest"):
        if before.kind != phase.kind:
            begins[phase.start] = phase.kind == "charge"
        elif screened.gap[before.stop : phase.start + 1].any():
            begins[phase.start] = _starts_over(before, phase, screened.log.voltage_v[phase.start])
    return 1 + np.cumsum(begins)


def _starts_over(before: Phase, phase: Phase, start_v: float) -> bool:
    """Whether the cell went the other way, unlogged, between two phases of one kind."""
    if phase.kind == "discharge":
        return before.ends_empty and phase.charge_ah / before.charge_ah > REPEATED_SHARE
    return start_v < (1 - RESUMED_TOLERANCE) * before.end_voltage_v and (
        not before.ends_full or phase.charge_ah > LARGEST_REVERSAL * before.charge_ah
    )


def measure_capacities(
    screened: Screened, phases: Sequence[Phase], cycle: Floats, cutoff_v: float | None = None
) -> Capacities:
    """The charge drawn from full to empty. A discharge in parts, such as a slow one after the main one, is summed.

    With `cutoff_v`, the cell is empty at the first sample that reaches that voltage.
    """
    gap, loaded = _true_gaps(screened), _in_phases(phases, "discharge")
    unlogged_load = gap & loaded & np.roll(loaded, 1)
    runs = [
        run
        for run in _discharges_from_full(phases, screened)
        if (cutoff_v or run[-1].ends_empty) and not unlogged_load[run[0].start : run[-1].stop].any()
    ]
    if cutoff_v is None:
        return Capacities.from_readings([cycle[run[0].start] for run in runs], [_drawn_ah(run) for run in runs])
    step_ah, cycles, drawn_ah = step_charge_ah(screened) * loaded, [], []
    for run in runs:
        rows = slice(run[0].start, run[-1].stop)
        voltage_v = np.where(loaded[rows], screened.log.voltage_v[rows], np.inf)
        if voltage_v.min() <= cutoff_v * (1 + CUTOFF_TOLERANCE):
            last = int(np.argmax(voltage_v <= max(cutoff_v, voltage_v.min())))
            cycles.append(cycle[rows.start])
            drawn_ah.append(-step_ah[rows][: last + 1].sum())
    return Capacities.from_readings(cycles, drawn_ah)


def reference_soc(screened: Screened, capacity_ah_per_row: Floats, phases: Sequence[Phase] | None = None) -> Floats:
    """Each sample's SOC in hindsight: 1 at full, less the charge drawn since over that cycle's capacity.

    Charge is counted from one full charge to the next, where the count should be back at zero. What is left, the
    closure error, is shared among the steps by their uncertainty. Discharges take none of it, since they define
    capacity. SOC is NaN before the first full charge and where the closure error is large. It is not clipped: a
    discharge that gives more than the stated capacity ends below zero.
    """
    drawn_ah = np.full(len(screened.log), np.nan)
    if not np.isfinite(capacity_ah_per_row).any():
        return drawn_ah
    capacity_ah = float(np.nanmax(capacity_ah_per_row))
    phases = find_phases(screened, capacity_ah) if phases is None else phases
    charging, discharging, gap = _in_phases(phases, "charge"), _in_phases(phases, "discharge"), _true_gaps(screened)
    step_ah = step_charge_ah(screened) * (charging | discharging)  # at rest, the current is the sensor's offset
    doubt_ah = _step_uncertainty_ah(screened, step_ah, charging, gap)
    full_rows = [phase.stop - 1 for phase in phases if phase.ends_full]
    for full, next_full in pairwise(full_rows):
        rows = slice(full + 1, next_full + 1)
        counted_ah, doubt_so_far_ah = -np.cumsum(step_ah[rows]), np.cumsum(doubt_ah[rows])
        if abs(counted_ah[-1]) <= LARGEST_CLOSURE_ERROR * capacity_ah:
            drawn_ah[rows] = counted_ah - counted_ah[-1] * doubt_so_far_ah / doubt_so_far_ah[-1]
    if full_rows:  # nothing checks the last stretch, so it ends at the first gap after the cell has left full
        rows = slice(full_rows[-1] + 1, None)
        lost = np.cumsum(gap[rows] & (np.cumsum(discharging[rows]) > 0)) > 0
        drawn_ah[rows] = np.where(lost, np.nan, -np.cumsum(step_ah[rows]))
    drawn_ah[full_rows] = 0.0
    # A recharge refills the capacity of the discharge before it, so SOC does not jump where the cycle number changes.
    scale_ah = np.where(np.isnan(capacity_ah_per_row), np.nan, capacity_ah_per_row[_latest(discharging)])
    return 1 - drawn_ah / scale_ah


def _step_uncertainty_ah(
    screened: Screened, step_ah: Floats, charging: NDArray[np.bool_], gap: NDArray[np.bool_]
) -> Floats:
    """How wrong the count of each charging step may be, from the sensor's gain and from current that went unseen."""
    current_a = screened.log.current_a
    before_a = np.roll(current_a, 1)
    unseen_a = np.where(gap, np.maximum(current_a, before_a), np.abs(current_a - before_a)) / 2
    unseen_ah = np.maximum(unseen_a, 0.0) * np.minimum(screened.step_s, LONGEST_HOLD_STEP_S) / 3600
    return np.where(charging | (gap & np.roll(charging, 1)), 0.005 * np.abs(step_ah) + unseen_ah, 0.0)


def _in_phases(phases: Sequence[Phase], kind: str) -> NDArray[np.bool_]:
    matches = np.array([phase.kind == kind for phase in phases], bool)
    return np.repeat(matches, [phase.stop - phase.start for phase in phases])


def _latest(marked: NDArray[np.bool_]) -> NDArray[np.intp]:
    """For each row the last marked row so far, or row 0 before there is one."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), 0))
