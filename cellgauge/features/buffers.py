"""Buffers: short stretches of samples, summed as they arrive.

A buffer closes after a set charge, or after a set time as in Ezemobi (2022). Charge is over the *rated* capacity.
The source divides by the measured capacity, which is the label and which a BMS does not know.
"""

import math
from dataclasses import astuple, dataclass, fields

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record
from cellgauge.data.screening import Screened

REST_C_RATE = 0.02
"""A smaller current is a rest."""

TAPERED_C_RATE = 0.1
"""A cell at the full voltage is full only if its current has fallen below this."""

DISCHARGED_BUFFERS = 3
"""After this many buffers of discharge, a cell cannot be full until it has been charged."""

STEP_C_RATE = 0.10001
"""A larger change between two samples is a current step, whose voltage response shows the resistance. It is not round,
because logged currents are, and rounding would then decide."""

REVERSAL = 0.03
"""Charge that may flow against a run, as regenerative pulses do, before a run the other way begins."""

TIE_S, TIE_SOC = 0.0013, 1e-7
"""Round currents and times reach a buffer's edge, or a reversal, exactly at a sample. These margins settle such ties,
which rounding would otherwise settle one way here and another in the single-precision C export."""


@dataclass(frozen=True)
class BufferSpec:
    """When buffers close, and the constants of the cell type that they need.

    Attributes
    ----------
    full_voltage_v
        A resting cell at or above this voltage is full. SOC and SOE are counted from there.
    buffer_soc, buffer_s
        A buffer closes at whichever comes first: this share of the rated charge, or this time. Zero turns a rule off.
    lag_s
        Time constant of the lagged current, which stands for slow polarisation.
    """

    rated_capacity_ah: float
    full_voltage_v: float
    buffer_soc: float = 0.0125
    buffer_s: float = 0.0
    lag_s: float = 100.0

    def pack(self) -> Record:
        """The specification as the record that kernels read."""
        return np.array([astuple(self)], BUFFER_SPEC)[0]


BUFFER_SPEC = np.dtype([(field.name, "f8") for field in fields(BufferSpec)])

BUFFER = np.dtype(
    [
        ("duration_s", "f8"),
        ("dv_v", "f8"),
        ("dsoc", "f8"),
        ("dsoe_wh", "f8"),
        ("throughput", "f8"),  # charge moved either way, which weights the three sums below
        ("voltage_sum", "f8"),
        ("c_rate_sum", "f8"),
        ("lag_sum", "f8"),
        ("step_response", "f8"),  # voltage change times C-rate change, summed over current steps
        ("step_size", "f8"),  # squared C-rate change, summed likewise
    ]
)

BUFFERING = np.dtype(
    [
        ("started", "i8"),
        ("closed", "i8"),
        ("direction", "i8"),  # of the run of consecutive buffers: 1 charges, -1 discharges, 0 has none yet
        ("run_buffers", "i8"),
        ("against", "f8"),  # charge that has flowed back since the run's furthest point
        ("seen_full", "i8"),  # since the last gap; without it the next two mean nothing
        ("soc", "f8"),  # 1 at the last full charge
        ("soe_wh", "f8"),  # 0 at the last full charge
        ("c_rate", "f8"),
        ("lag", "f8"),
        ("voltage_v", "f8"),
        ("pending_s", "f8"),  # the part of the latest sample's step that no buffer holds yet,
        ("pending_dv_v", "f8"),  # and the voltage's change over it
        ("buffer", BUFFER),
    ]
)
"""All zeros is the state before the first sample."""


@kernel
def _empty(buffer: Record) -> None:
    buffer.duration_s = buffer.dv_v = buffer.dsoc = buffer.dsoe_wh = buffer.throughput = 0.0
    buffer.voltage_sum = buffer.c_rate_sum = buffer.lag_sum = buffer.step_response = buffer.step_size = 0.0


@kernel
def _end_run(state: Record) -> None:
    state.direction = state.run_buffers = 0
    state.against = 0.0
    _empty(state.buffer)


@kernel
def offer_sample(state: Record, spec: Record, step_s: float, gap: bool, current_a: float, voltage_v: float) -> None:
    """Hand over an accepted sample. Then call `close_next` until it returns False."""
    c_rate = current_a / spec.rated_capacity_ah
    if gap or not state.started:
        _end_run(state)
        state.started, state.seen_full, step_s = 1, 0, 0.0
        state.c_rate, state.lag, state.voltage_v = c_rate, c_rate, voltage_v
    state.against = max(state.against - state.direction * c_rate * step_s / 3600.0, 0.0)
    if state.against > REVERSAL + TIE_SOC:
        _end_run(state)
    discharged = state.direction < 0 and state.run_buffers >= DISCHARGED_BUFFERS
    discharging = discharged or state.c_rate < -STEP_C_RATE  # so a high reading is a glitch
    if voltage_v >= spec.full_voltage_v and -REST_C_RATE < c_rate < TAPERED_C_RATE and not discharging:
        _end_run(state)
        state.seen_full, state.soc, state.soe_wh = 1, 1.0, 0.0
        state.pending_s = 0.0
    else:
        state.pending_s = step_s
    change, dv_v = c_rate - state.c_rate, voltage_v - state.voltage_v
    if abs(change) > STEP_C_RATE:  # the voltage jumped with the current, so it is held and not interpolated
        state.buffer.step_response += dv_v * change
        state.buffer.step_size += change * change
        state.buffer.dv_v += dv_v
        dv_v = 0.0
    state.lag += (c_rate - state.lag) * step_s / (step_s + spec.lag_s)
    state.c_rate, state.voltage_v, state.pending_dv_v = c_rate, voltage_v, dv_v


@kernel
def _seconds_to_close(state: Record, spec: Record) -> float:
    """How long the present current has to flow until the buffer closes."""
    buffer, c_rate = state.buffer, state.c_rate
    seconds = spec.buffer_s - buffer.duration_s if spec.buffer_s > 0.0 else math.inf
    if spec.buffer_soc > 0.0 and c_rate != 0.0 and state.direction * c_rate >= 0.0:
        seconds = min(seconds, 3600.0 * (math.copysign(spec.buffer_soc, c_rate) - buffer.dsoc) / c_rate)
    return max(seconds, 0.0)


@kernel
def _fill(state: Record, spec: Record, seconds: float) -> None:
    """Move this much of the pending step into the buffer."""
    buffer, dsoc = state.buffer, state.c_rate * seconds / 3600.0
    dv_v = state.pending_dv_v * seconds / state.pending_s
    mean_v = state.voltage_v - state.pending_dv_v + 0.5 * dv_v
    dsoe_wh = dsoc * spec.rated_capacity_ah * mean_v
    state.pending_s -= seconds
    state.pending_dv_v -= dv_v
    state.soc += dsoc
    state.soe_wh += dsoe_wh
    buffer.duration_s += seconds
    buffer.dv_v += dv_v
    buffer.dsoc += dsoc
    buffer.dsoe_wh += dsoe_wh
    buffer.throughput += abs(dsoc)
    buffer.voltage_sum += abs(dsoc) * mean_v
    buffer.c_rate_sum += abs(dsoc) * state.c_rate
    buffer.lag_sum += abs(dsoc) * state.lag


@kernel
def close_next(state: Record, spec: Record) -> bool:
    """Fill the buffer from the offered sample. If it closes, return True and leave it in `state.buffer` to be read.

    A step is split at the buffer's edge, so buffers have the same size however the log was sampled.
    """
    buffer = state.buffer
    if state.closed:
        state.closed = 0
        _empty(buffer)
    while state.pending_s > 0.0:
        seconds = _seconds_to_close(state, spec)
        if seconds > state.pending_s + TIE_S:
            _fill(state, spec, state.pending_s)
            return False
        _fill(state, spec, min(seconds, state.pending_s))
        direction = 1 if buffer.dsoc > 0.0 else -1
        if abs(buffer.dsoc) * 3600.0 < REST_C_RATE * buffer.duration_s and spec.buffer_s > 0.0:
            _empty(buffer)  # the time ran out during a rest
            continue
        state.run_buffers = state.run_buffers + 1 if state.direction * direction >= 0 else 1
        state.direction, state.closed = direction, 1
        return True
    return False


@kernel
def _collect(
    spec: Record, state: Record, step_s: Floats, gap: NDArray[np.bool_], current_a: Floats, voltage_v: Floats
) -> Floats:
    table = []
    for row in range(len(step_s)):
        offer_sample(state, spec, step_s[row], gap[row], current_a[row], voltage_v[row])
        while close_next(state, spec):
            buffer = state.buffer
            soc, soe_wh = (state.soc, state.soe_wh) if state.seen_full else (math.nan, math.nan)
            table.append((float(row), buffer.duration_s, buffer.dv_v, buffer.dsoc, buffer.dsoe_wh, soc, soe_wh))
    return np.array(table).reshape(-1, 7)


def buffer_table(samples: Screened, spec: BufferSpec) -> dict[str, Floats]:
    """Every buffer of a log, as columns. `sample` is the accepted sample that closed it."""
    log = samples.log
    table = _collect(spec.pack(), np.zeros(1, BUFFERING)[0], samples.step_s, samples.gap, log.current_a, log.voltage_v)
    return dict(zip(("sample", "duration_s", "dv_v", "dsoc", "dsoe_wh", "soc", "soe_wh"), table.T, strict=True))
