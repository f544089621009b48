"""R0 and two RC branches from each pulse of a pulse test (Dolk 2024)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from cellgauge._types import Floats
from cellgauge.data.log import Log
from cellgauge.errors import CellgaugeError
from cellgauge.training.identify.least_squares import Fit, Parameter, Values, fit_parameters, without
from cellgauge.training.identify.regression import fit_one_branch
from cellgauge.training.identify.response import (
    Response,
    accepted_samples,
    capacitances,
    check_positive,
    check_sign,
    in_order,
    polarisation_v,
)
from cellgauge.training.identify.result import (
    Identification,
    doubts,
    parameter_columns,
    spread_doubts,
    typical_parameters,
)

FEWEST_IN_REST = 10
STEADY_WITHIN = 0.1
HISTORY_S = 600.0
"""Current this long before a pulse still counts towards its recovery."""

NAMES = ("r0_ohm", "r1_ohm", "tau1_s", "r2_ohm", "tau2_s", "c1_f", "c2_f")


@dataclass(frozen=True)
class Pulse:
    """A steady current between rests. `start` is its first row, and its recovery runs from `stop` up to `end`.

    `first` and `last` are its outermost rows at the full current: a sample that spans an edge shows only a part.
    """

    samples: Response
    start: int
    first: int
    last: int
    stop: int
    end: int


def identify_pulse(log: Log, *, capacity_ah: float | None = None, initial_soc: float | None = None) -> Identification:
    """Fit each pulse that has a rest before and after it, and one RC branch to the whole log.

    Parameters
    ----------
    capacity_ah, initial_soc
        They only label the pulses with their SOC. By default the log is taken to span the whole capacity, and to be
        full where it holds the most charge.

    Returns
    -------
    Identification
        With the median pulse as its parameters, the fits ``regression`` and ``refined``, and the table ``pulses``.
    """
    check_positive("--capacity", capacity_ah)
    if initial_soc is not None and not 0 <= initial_soc <= 1:
        raise CellgaugeError(f"The initial SOC is {initial_soc:g}. Give a fraction from 0 to 1.")
    samples = accepted_samples(log)
    pulses = list(find_pulses(samples))
    if not pulses:
        raise CellgaugeError(
            f"{log.name} has no steady pulse with a rest before it and {FEWEST_IN_REST} samples of rest after it. "
            "Give a pulse test, or use `identify rolling`."
        )
    check_sign(samples, log.name)
    span_ah = capacity_ah or float(np.ptp(samples.charge_ah))
    first_soc = 1 - samples.charge_ah.max() / span_ah if initial_soc is None else initial_soc
    table = pd.DataFrame([_row(pulse, first_soc, span_ah) for pulse in pulses])
    typical = typical_parameters(table, NAMES)
    if (r0_ohm := typical["r0_ohm"].value) <= 0:
        raise CellgaugeError(f"{log.name}: the voltage does not jump with the pulses. Check that both share a clock.")
    start = {"r0_ohm": r0_ohm, "r1_ohm": r0_ohm / 2, "tau1_s": typical["tau2_s"].value}
    fits = fit_one_branch(samples, _rested_ocv_v(samples, pulses), start)

    warnings = []
    if capacity_ah is None:
        warnings.append(f"SOC takes the {span_ah:.3g} Ah that the log spans as the capacity. Give --capacity if not.")
    elif not table.soc.between(-0.1, 1.1).all():
        warnings.append("SOC runs beyond 0 to 1. Check --capacity and --initial-soc.")
    if doubtful := int((table.undetermined != "").sum()):
        warnings.append(f"{doubtful} of {len(table)} pulses leave a parameter undetermined: see that column.")
    return Identification(
        "pulse", typical, fits, {"pulses": table}, (*warnings, *spread_doubts(typical), *doubts(fits))
    )


def find_pulses(samples: Response) -> Iterator[Pulse]:
    """The pulses of a log, in order."""
    rest_a = np.abs(samples.current_a[~samples.loaded()]).max(initial=0.0)
    for stretch in samples.stretches():
        loaded = np.abs(stretch.current_a) > rest_a
        edges = [*(1 + np.flatnonzero(np.diff(loaded))), len(stretch)]
        for start, stop, end in zip(edges, edges[1:], edges[2:], strict=False):
            if not loaded[start] or end - stop < FEWEST_IN_REST or stretch.time_s[end - 1] == stretch.time_s[stop]:
                continue
            current_a = stretch.current_a[start:stop]
            level_a = np.median(current_a)
            steady = start + np.flatnonzero(np.abs(current_a - level_a) < STEADY_WITHIN * abs(level_a))
            if (
                len(steady) >= 2
                and steady[0] <= start + 2
                and steady[-1] >= stop - 3
                and (current_a * level_a > 0).all()
            ):
                yield Pulse(stretch, start, steady[0], steady[-1], stop, end)


def fit_pulse(pulse: Pulse) -> Fit:
    """The branches from the recovery, and R0 from the jumps at both edges."""
    begin = min(np.searchsorted(pulse.samples.time_s, pulse.samples.time_s[pulse.start] - HISTORY_S), pulse.start - 1)
    settled = pulse.stop + 1  # the first sample of rest may still show what is too fast for the sampling
    samples, recovery = pulse.samples[begin : pulse.end], slice(settled - begin, None)

    def error_v(values: Values) -> Floats:
        ocv_v = (samples.voltage_v - polarisation_v(samples, values))[recovery]
        return ocv_v - ocv_v.mean()

    def jumps_ohm(values: Values) -> Floats:
        # What the branches moved between the samples on either side of an edge is no part of R0.
        direct_v = samples.voltage_v - polarisation_v(samples, values)
        return (direct_v[loaded] - direct_v[resting]) / (samples.current_a[loaded] - samples.current_a[resting])

    loaded, resting = np.array([[pulse.first, pulse.last], [pulse.start - 1, settled]]) - begin
    start = _best_pair(samples, recovery)
    # Tracing a faster branch back to the edge would magnify its error in R0.
    limits_s = (2 * np.median(samples.step_s[recovery][:3]) + 1e-6, 10 * (samples.elapsed_s[-1] + 1))
    bounds = {"tau1_s": limits_s, "tau2_s": limits_s}
    fit = fit_parameters(error_v, start, bounds, eliminated=1)
    if in_order(fit.values) != fit.values:
        fit = fit_parameters(error_v, in_order(fit.values), bounds, eliminated=1)
    r0 = fit.derive(lambda values: {"r0_ohm": jumps_ohm(values).mean()})["r0_ohm"]
    scatter_ohm = max(np.ptp(jumps_ohm(fit.values)) / 2, fit.rmse / abs(samples.current_a[loaded[0]]))
    fit = fit.extended(capacitances)
    return replace(fit, parameters=fit.parameters | {"r0_ohm": Parameter(r0.value, math.hypot(r0.std, scatter_ohm))})


def _best_pair(samples: Response, recovery: slice) -> Values:
    """Start from the best two of a few time constants, for which the resistances are linear."""
    rest = samples[recovery]
    taus_s = np.geomspace(rest.usual_step_s, max(rest.elapsed_s[-1], 2 * rest.usual_step_s), 8)
    columns = np.column_stack([*(samples.branch_current_a(tau_s)[recovery] for tau_s in taus_s), rest.voltage_v])
    columns = without(np.ones((len(rest), 1)), columns)
    trials = {pair: nnls(columns[:, pair], columns[:, -1]) for pair in combinations(range(len(taus_s)), 2)}
    (fast, slow), (ohms, _) = min(trials.items(), key=lambda trial: trial[1][1])
    ohms = np.maximum(ohms, 0.05 * ohms.max() + 1e-7)
    return {"r1_ohm": ohms[0], "tau1_s": taus_s[fast], "r2_ohm": ohms[1], "tau2_s": taus_s[slow]}


def _row(pulse: Pulse, first_soc: float, capacity_ah: float) -> dict[str, object]:
    fit, during = fit_pulse(pulse), pulse.samples[pulse.start : pulse.stop]
    current_a = float(np.median(during.current_a))
    return {
        "time_s": during.time_s[0],
        "soc": first_soc + during.charge_ah[-1] / capacity_ah,
        "temperature_c": pd.Series(during.temperature_c).mean(),
        "direction": "charge" if current_a > 0 else "discharge",
        "current_a": current_a,
        "duration_s": float(during.current_a @ during.flowed_s) / current_a,
        "rest_s": pulse.samples.time_s[pulse.end - 1] - during.time_s[-1],
        **parameter_columns({name: fit.parameters[name] for name in NAMES}),
        "rmse_mv": 1000 * fit.rmse,
        "undetermined": "|".join(fit.undetermined),
    }


def _rested_ocv_v(samples: Response, pulses: list[Pulse]) -> Floats:
    """The OCV at each sample, between the voltages at the ends of the longer rests."""
    longest_s = max(pulse.samples.time_s[pulse.end - 1] - pulse.samples.time_s[pulse.stop] for pulse in pulses)
    points = []
    for pulse in pulses:
        stretch = pulse.samples
        if not np.abs(stretch.current_a[: pulse.start]).max() > STEADY_WITHIN * abs(stretch.current_a[pulse.first]):
            points.append(stretch[max(pulse.start - FEWEST_IN_REST, 0) : pulse.start])  # a gap is taken for a rest
        if stretch.time_s[pulse.end - 1] - stretch.time_s[pulse.stop] >= min(longest_s / 2, HISTORY_S):
            points.append(stretch[pulse.end - FEWEST_IN_REST // 2 : pulse.end])
    charge_ah, ocv_v = np.array(sorted((rest.charge_ah[-1], rest.voltage_v.mean()) for rest in points)).T
    return np.interp(samples.charge_ah, charge_ah, ocv_v)
