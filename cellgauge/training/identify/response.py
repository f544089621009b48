"""A log as the methods need it, and the fit of RC branches to its voltage."""

import math
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Floats
from cellgauge.data.datasets.cycles import net_charge_ah, step_charge_ah
from cellgauge.data.log import Log
from cellgauge.data.screening import SampleLimits, screen_log
from cellgauge.errors import CellgaugeError, notice
from cellgauge.training.identify.least_squares import Bounds, Fit, Values, fit_parameters, without

FEWEST_SAMPLES = 20
REST_SHARE = 0.02
"""A current below this share of the log's peak is rest."""


@dataclass(frozen=True, eq=False)
class Response:
    """A log's accepted samples.

    Attributes
    ----------
    step_s, flowed_s
        The time since the previous sample, which is infinite at the start and after a gap, and for how much of it
        this sample's current flowed.
    charge_ah
        Gained since the first sample, by the cycler's counter if there is one.
    """

    time_s: Floats
    step_s: Floats
    flowed_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    charge_ah: Floats

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice) -> "Response":
        return Response(*(getattr(self, column.name)[rows] for column in fields(self)))

    @property
    def elapsed_s(self) -> Floats:
        return self.time_s - self.time_s[0]

    @property
    def usual_step_s(self) -> float:
        steps_s = self.step_s[np.isfinite(self.step_s) & (self.step_s > 0)]
        return float(np.median(steps_s)) if len(steps_s) else 1.0

    @property
    def integrated_as(self) -> Floats:
        """The integral of the current, which over a short time is smoother than a cycler's counter."""
        return np.cumsum(self.current_a * self.flowed_s)

    def loaded(self) -> NDArray[np.bool_]:
        return np.abs(self.current_a) > REST_SHARE * np.abs(self.current_a).max()

    def stretches(self) -> list["Response"]:
        """The parts between gaps."""
        edges = [0, *(1 + np.flatnonzero(np.isinf(self.step_s[1:]))), len(self)]
        return [self[edges[k] : edges[k + 1]] for k in range(len(edges) - 1)]

    def branch_current_a(self, tau_s: float) -> Floats:
        """The current through a branch's resistor, if it was zero before the first sample."""
        return _lagged(self.step_s, self.flowed_s, self.current_a, tau_s)


@kernel
def _lagged(step_s: Floats, flowed_s: Floats, current_a: Floats, tau_s: float) -> Floats:
    lagged_a, state_a = np.empty(len(step_s)), 0.0
    for row in range(len(step_s)):
        state_a = state_a * math.exp(-step_s[row] / tau_s) - math.expm1(-flowed_s[row] / tau_s) * current_a[row]
        lagged_a[row] = state_a
    return lagged_a


def accepted_samples(log: Log) -> Response:
    """Screen a log as a monitor would, with its peak current standing in for the unknown capacity."""
    whole = np.isfinite(log.time_s + log.current_a + log.voltage_v)
    if whole.sum() < FEWEST_SAMPLES:
        raise CellgaugeError(
            f"{log.name} has under {FEWEST_SAMPLES} rows with a time, a current and a voltage. Give a longer log."
        )
    screened = screen_log(log, SampleLimits.from_logs([log], np.quantile(np.abs(log.current_a[whole]), 0.999)))
    kept = screened.log
    if len(kept) < FEWEST_SAMPLES or np.ptp(kept.current_a) == 0 or np.ptp(kept.voltage_v) == 0:
        raise CellgaugeError(f"{log.name}: the current or the voltage never changes. Give a log in which both do.")
    if len(kept) < whole.sum():
        notice(f"{log.name}: samples that are out of order or beyond belief were left out ({whole.sum() - len(kept)}).")
    step_s = np.r_[math.inf, np.where(screened.gap, math.inf, screened.step_s)[1:]]
    step_ah = step_charge_ah(screened)
    flowed_s = np.divide(3600 * step_ah, kept.current_a, out=np.zeros(len(kept)), where=kept.current_a != 0)
    temperature_c = kept.cell_temperature_c()
    return Response(
        kept.time_s, step_s, flowed_s, kept.current_a, kept.voltage_v, temperature_c, net_charge_ah(screened)
    )


def branches_of(values: Values) -> list[tuple[float, float]]:
    """Each branch's resistance and time constant."""
    count = sum(name.startswith("tau") for name in values)
    return [(values[f"r{k}_ohm"], values[f"tau{k}_s"]) for k in range(1, count + 1)]


def in_order(values: Values) -> Values:
    """The same circuit, with the fastest branch first."""
    ordered = dict(values)
    for k, (ohm, tau_s) in enumerate(sorted(branches_of(values), key=lambda branch: branch[1]), start=1):
        ordered |= {f"r{k}_ohm": ohm, f"tau{k}_s": tau_s}
    return ordered


def capacitances(values: Values) -> Values:
    return {f"c{k}_f": tau_s / ohm for k, (ohm, tau_s) in enumerate(branches_of(values), start=1)}


def polarisation_v(samples: Response, values: Values) -> Floats:
    """The voltage across the RC branches."""
    return sum((ohm * samples.branch_current_a(tau_s) for ohm, tau_s in branches_of(values)), np.zeros(len(samples)))


def visible_time_constants(samples: Response, values: Values, fewest_steps: float = 0.5) -> Bounds:
    """A branch much faster than the sampling is part of R0, and one much slower than the log is a capacitor."""
    step_s = samples.usual_step_s
    limits_s = (fewest_steps * step_s, 10 * max(samples.elapsed_s[-1], step_s))
    return {name: limits_s for name in values if name.startswith("tau")}


def voltage_error_v(samples: Response, values: Values, bulk_f: float | None, rested: bool) -> Floats:
    """Measured minus simulated voltage, over a stretch without a gap.

    The linear unknowns are solved for: the voltage at the start, the OCV's slope unless the bulk capacitance is
    given, and the branches' first voltages unless the cell was `rested`.
    """
    error_v = samples.voltage_v - values["r0_ohm"] * samples.current_a - polarisation_v(samples, values)
    unknowns = [np.ones(len(samples))]
    if bulk_f is None:
        unknowns.append(samples.integrated_as)
    else:
        error_v -= samples.integrated_as / bulk_f
    if not rested:
        unknowns += [np.exp(-samples.elapsed_s / tau_s) for _, tau_s in branches_of(values)]
    return without(np.column_stack(unknowns), error_v)


def fit_response(
    samples: Response, start: Values, bulk_f: float | None, rested: bool = False, fewest_steps: float = 0.5
) -> Fit:
    """Fit ``r0_ohm`` and each ``r<k>_ohm`` and ``tau<k>_s`` of `start` to the voltage.

    No time constant is shorter than `fewest_steps` of the sampling.
    """
    eliminated = 1 + (bulk_f is None) + (0 if rested else len(branches_of(start)))
    bounds = visible_time_constants(samples, start, fewest_steps)
    fit = fit_parameters(lambda values: voltage_error_v(samples, values, bulk_f, rested), start, bounds, eliminated)
    return fit.extended(capacitances)


def step_resistance_ohm(samples: Response) -> float:
    """The voltage's step per step in current, as a first guess at R0."""
    steps_a, steps_v = np.diff(samples.current_a), np.diff(samples.voltage_v)
    return float(steps_a @ steps_v / (steps_a @ steps_a + 1e-300))


def check_sign(samples: Response, name: str) -> None:
    """Refuse a log whose voltage falls as its current rises."""
    if step_resistance_ohm(samples) <= 0:
        raise CellgaugeError(
            f"{name}: the voltage does not rise with the charging current. Check the columns, and the current's sign: "
            "--sign discharge-positive reverses it."
        )


def check_positive(option: str, value: float | None) -> None:
    """Refuse an option that was given and is not a positive number."""
    if value is not None and not 0 < value < math.inf:
        raise CellgaugeError(f"{option} is {value:g}. Give a positive number.")
