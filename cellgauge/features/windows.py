"""Windows: the latest run of consecutive buffers, described in a few numbers.

One buffer says almost nothing about health, so a ring keeps many. Each buffer is a piece of the voltage curve over
charge: it is ΔSOC wide, lies at the voltage ΔSOE/ΔSOC, and rises by ΔV. Each time one closes, that curve is freed of
its resistive drop and projected on Legendre polynomials. A window therefore has the same features whatever its length
and however the log was sampled.
"""

import math
from dataclasses import asdict, dataclass, fields
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record
from cellgauge.data.screening import Screened
from cellgauge.features.buffers import BUFFERING, BufferSpec, close_next, offer_sample

RING_BUFFERS = 48
CURVE_TERMS, CURRENT_TERMS = 6, 3

SHORTEST_BUFFERS = (4, 10, 19, 31)
"""Where each band of window lengths begins."""
BANDS = len(SHORTEST_BUFFERS)

KINDS = ("charge", "tapering charge", "discharge", "discharge from full")
CHARGE, TAPERING, DISCHARGE, FROM_FULL = range(len(KINDS))

FROM_FULL_SOC = 0.01
"""A run that begins this close to full is from full."""

TAPERED = 0.93
"""A charge tapers once its current has fallen to this share of what it was earlier in the window."""

EXPERTS = len(KINDS) * BANDS
"""Each kind of window has a model for each band of lengths."""

FEATURES = (
    "expert",
    *(f"voltage_{term}" for term in range(CURVE_TERMS)),
    *(f"c_rate_{term}" for term in range(CURRENT_TERMS)),
    "log_dsoc",
    "unsteadiness",
    "drawn",
)
EXPERT, VOLTAGE, C_RATE = 0, 1, 1 + CURVE_TERMS
LOG_DSOC, UNSTEADINESS, DRAWN = range(C_RATE + CURRENT_TERMS, len(FEATURES))
N_FEATURES = len(FEATURES)

EARLY_WINDOWS, LATER_STRIDE = 200, 3

STEP_PRIOR = 0.1
"""The specification's resistance counts as much as current steps of this summed squared C-rate."""


@dataclass(frozen=True)
class WindowSpec(BufferSpec):
    """The buffers' specification, and the cell type's usual resistances to a current step and to the lagged current.

    Unless `sloped`, the curve is level within each buffer, as the models of format 1 learned it.
    """

    step_ohm: float = 0.0
    lag_ohm: float = 0.0
    sloped: bool = False

    def pack(self) -> Record:
        """The specification as the record that kernels read."""
        return np.array([tuple(asdict(self).values())], WINDOW_SPEC)[0]


WINDOW_SPEC = np.dtype([(field.name, "f8") for field in fields(WindowSpec)])

_DSOC, _VOLTAGE, _C_RATE, _LAG, _DV, _STEP_SIZE = range(6)
"""The ring's columns. Under a steady current ΔV shows the curve's slope. Where the current stepped it shows the
resistance instead, so there `_DV` holds the steps' own, each times its change of C-rate."""

WINDOWING = np.dtype(
    [
        ("buffering", BUFFERING),
        ("from_full", "i8"),
        ("drawn", "f8"),
        ("windows", "i8"),
        ("ring", "f4", (RING_BUFFERS, 6)),
    ]
)
"""All zeros is the state before the first sample."""


@kernel
def _mean_voltage_v(buffer: Record, spec: Record) -> float:
    """ΔSOE over ΔSOC. Where some charge flowed back, net sums would magnify the drop, so both directions are added."""
    if buffer.throughput > abs(buffer.dsoc):
        return buffer.voltage_sum / buffer.throughput
    return buffer.dsoe_wh / (buffer.dsoc * spec.rated_capacity_ah)


@kernel
def _keep(state: Record, spec: Record) -> None:
    """Put the buffer that just closed in the ring."""
    buffering, buffer = state.buffering, state.buffering.buffer
    first = buffering.run_buffers == 1
    if first:
        state.from_full = buffering.seen_full and abs(buffering.soc - buffer.dsoc - 1.0) < FROM_FULL_SOC
    state.drawn = 1.0 - buffering.soc if state.from_full and buffering.direction < 0 else 0.0
    slot = (buffering.run_buffers - 1) % RING_BUFFERS
    state.ring[slot, _DSOC] = abs(buffer.dsoc)
    state.ring[slot, _VOLTAGE] = _mean_voltage_v(buffer, spec) - spec.full_voltage_v
    state.ring[slot, _C_RATE] = buffer.c_rate_sum / buffer.throughput
    state.ring[slot, _LAG] = buffer.lag_sum / buffer.throughput
    # The step that starts a run is left out: loggers time it differently, and a steady run has no other to check it by.
    state.ring[slot, _DV] = 0.0 if first else buffer.step_response if buffer.step_size else buffer.dv_v
    state.ring[slot, _STEP_SIZE] = 0.0 if first else buffer.step_size


@kernel
def _legendre_integrals(x: float) -> tuple[float, float, float, float, float, float]:
    """The integrals from -1 to x of the first six Legendre polynomials, each scaled to project on its polynomial."""
    square = x * x
    edge = square - 1.0
    return (
        (x + 1.0) / 2.0,
        0.75 * edge,
        1.25 * edge * x,
        7.0 / 16.0 * edge * (5.0 * square - 1.0),
        9.0 / 16.0 * edge * x * (7.0 * square - 3.0),
        11.0 / 32.0 * edge * ((21.0 * square - 14.0) * square + 1.0),
    )


@kernel
def _expert(state: Record, buffers: int) -> int:
    kind = FROM_FULL if state.from_full else DISCHARGE
    if state.buffering.direction > 0:
        last = state.buffering.run_buffers - 1
        latest = state.ring[last % RING_BUFFERS, _C_RATE]
        early = state.ring[(last - buffers + 2) % RING_BUFFERS, _C_RATE]
        middle = state.ring[(last - buffers // 2) % RING_BUFFERS, _C_RATE]
        kind = TAPERING if latest < TAPERED * max(early, middle) else CHARGE
    band = -1
    for shortest in SHORTEST_BUFFERS:
        band += buffers >= shortest
    return kind * BANDS + band


@kernel
def describe_window(state: Record, spec: Record, features: Floats) -> None:
    """Write the features of the window that ends at the latest buffer."""
    ring, run_buffers = state.ring, state.buffering.run_buffers
    buffers = min(run_buffers, RING_BUFFERS)
    dsoc = response = steps = 0.0
    for slot in range(buffers):
        dsoc += ring[slot, _DSOC]
        response += ring[slot, _DV] if ring[slot, _STEP_SIZE] else 0.0
        steps += ring[slot, _STEP_SIZE]
    step_v = (response + STEP_PRIOR * spec.step_ohm * spec.rated_capacity_ah) / (steps + STEP_PRIOR)
    lag_v = spec.lag_ohm * spec.rated_capacity_ah

    features[:] = 0.0
    position = -1.0
    before = _legendre_integrals(position)
    for number in range(run_buffers - buffers, run_buffers):
        slot = number % RING_BUFFERS
        half_width = ring[slot, _DSOC] / dsoc
        position += 2.0 * half_width
        middle, after = _legendre_integrals(position - half_width), _legendre_integrals(position)
        dv_v = ring[slot, _DV] if spec.sloped and not ring[slot, _STEP_SIZE] else 0.0
        unloaded_v = ring[slot, _VOLTAGE] - step_v * ring[slot, _C_RATE] - lag_v * ring[slot, _LAG]
        for term in range(CURVE_TERMS):
            features[VOLTAGE + term] += unloaded_v * (after[term] - before[term])
            features[VOLTAGE + term] += dv_v * (before[term] - 2.0 * middle[term] + after[term]) / 3.0  # Simpson's rule
        for term in range(CURRENT_TERMS):
            features[C_RATE + term] += ring[slot, _C_RATE] * (after[term] - before[term])
        before = after
    for term in range(1, CURVE_TERMS):  # per unit of charge, so that a slope reads the same at any length
        features[VOLTAGE + term] /= dsoc
    for term in range(1, CURRENT_TERMS):
        features[C_RATE + term] /= dsoc
    features[VOLTAGE] += spec.full_voltage_v
    features[EXPERT] = _expert(state, buffers)
    features[LOG_DSOC] = math.log(dsoc)
    features[UNSTEADINESS] = steps / (steps + STEP_PRIOR)
    features[DRAWN] = state.drawn


@kernel
def window_step(state: Record, spec: Record, step_s: float, gap: bool, current_a: float, voltage_v: float) -> bool:
    """Take an accepted sample. Return True if it completes a window, which `describe_window` then gives."""
    offer_sample(state.buffering, spec, step_s, gap, current_a, voltage_v)
    closed = False
    while close_next(state.buffering, spec):
        _keep(state, spec)
        closed = True
    return closed and state.buffering.run_buffers >= SHORTEST_BUFFERS[0]


@kernel
def is_due(state: Record) -> bool:
    """Whether the models should see the window just completed.

    Neighbours say nearly the same. A new monitor needs the latest, but after a few cycles every third will do.
    """
    state.windows = min(state.windows + 1, EARLY_WINDOWS)
    return state.windows < EARLY_WINDOWS or state.buffering.run_buffers % LATER_STRIDE == 0


class Windows(NamedTuple):
    """Every window of a log, and the accepted sample that completed it."""

    features: Floats
    sample: NDArray[np.intp]


@kernel
def _collect(
    state: Record, spec: Record, step_s: Floats, gap: NDArray[np.bool_], current_a: Floats, voltage_v: Floats
) -> tuple[Floats, NDArray[np.intp]]:
    features, sample = np.empty((len(step_s), N_FEATURES)), np.empty(len(step_s), np.intp)
    count = 0
    for row in range(len(step_s)):
        if window_step(state, spec, step_s[row], gap[row], current_a[row], voltage_v[row]):
            describe_window(state, spec, features[count])
            sample[count] = row
            count += 1
    return features[:count].copy(), sample[:count].copy()


def find_windows(samples: Screened, spec: WindowSpec) -> Windows:
    """Every window in these samples, made as a monitor makes them."""
    state, log = np.zeros(1, WINDOWING)[0], samples.log
    return Windows(*_collect(state, spec.pack(), samples.step_s, samples.gap, log.current_a, log.voltage_v))
