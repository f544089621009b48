"""The voltage at which a resting cell would settle, from the start of its rest (Nejad 2017)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from cellgauge._types import Floats
from cellgauge.data.datasets.cycles import PHASE_REST_C_RATE, step_charge_ah
from cellgauge.data.screening import Screened

SHORTEST_REST_S = 60.0
FEWEST_SAMPLES = 8
LONGEST_STEP_S = 600.0
"""Rests are often sampled sparsely. Over a longer step, the cell may have been used."""
SKIPPED_SHARE = 0.5
"""The start of a rest belongs to fast processes, which say nothing about its end."""


@dataclass(frozen=True)
class Rest:
    """A rest after a load, and where each law says that its voltage is heading.

    `net_charge_ah` is the charge gained since the log began, which places the voltage on the OCV curve.
    """

    start_s: float
    duration_s: float
    net_charge_ah: float
    last_v: float
    exponential_v: float
    power_law_v: float


def exponential_limit_v(rested_s: Floats, voltage_v: Floats) -> float:
    """The limit of ``V = limit - a exp(-t / tau)``, with tau at most three times the rest."""
    share = rested_s / rested_s[-1]
    return _limit_v(lambda rate: np.exp(-rate[0] * share), voltage_v, start=[3.0], bounds=([1 / 3], [100.0]))


def power_law_limit_v(rested_s: Floats, voltage_v: Floats) -> float:
    """The limit of ``V = limit - a / (t^alpha ln(t)^beta)``, for times above one second.

    Diffusion gives an alpha of 0.5. As alpha nears zero any limit fits, so it is kept above 0.25.
    """
    share, log_share = rested_s / rested_s[0], np.log(rested_s) / np.log(rested_s[0])
    return _limit_v(
        lambda powers: share ** -powers[0] * log_share ** -powers[1], voltage_v, [0.5, 0.5], ([0.25, 0.0], [3.0, 3.0])
    )


def _limit_v(
    decay: Callable[[Floats], Floats], voltage_v: Floats, start: Sequence[float], bounds: tuple[list[float], ...]
) -> float:
    """Search only the shape of the decay. Its size and its limit then follow by linear least squares."""

    def solve(shape: Floats) -> tuple[float, Floats]:
        terms = np.c_[np.ones(len(voltage_v)), decay(shape)]
        sizes_v = np.linalg.lstsq(terms, voltage_v)[0]
        return float(sizes_v[0]), 1000 * (terms @ sizes_v - voltage_v)

    return solve(optimize.least_squares(lambda shape: solve(shape)[1], start, bounds=bounds).x)[0]


def extrapolate_rests(screened: Screened, capacity_ah: float) -> list[Rest]:
    """Extrapolate every rest that follows a load, and is long enough. It ends at the next load or gap."""
    log = screened.log
    loaded = np.abs(log.current_a) > PHASE_REST_C_RATE * capacity_ah
    breaks = np.flatnonzero(loaded | screened.gap)
    stops = np.r_[breaks[1:], len(log)]
    usable = loaded[breaks] & (stops - breaks > FEWEST_SAMPLES)
    charge_ah = np.cumsum(step_charge_ah(screened)) if log.net_capacity_ah is None else log.net_capacity_ah
    rests = []
    for last_loaded, stop in zip(breaks[usable], stops[usable], strict=True):
        rested_s = log.time_s[last_loaded:stop] - log.time_s[last_loaded]
        late = rested_s >= SKIPPED_SHARE * rested_s[-1]
        if rested_s[-1] >= SHORTEST_REST_S and len(np.unique(rested_s[late])) >= FEWEST_SAMPLES:
            curve = rested_s[late], log.voltage_v[last_loaded:stop][late]
            facts = log.time_s[last_loaded], rested_s[-1], charge_ah[stop - 1] - charge_ah[0], log.voltage_v[stop - 1]
            start_s, duration_s, net_charge_ah, last_v = map(float, facts)
            rests.append(
                Rest(start_s, duration_s, net_charge_ah, last_v, exponential_limit_v(*curve), power_law_limit_v(*curve))
            )
    return rests
