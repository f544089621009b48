"""Capacity, counted between two points where SOC is well known: full, and the steep end of a discharge.

The knee's SOC is read from the voltage, not from the SOC filter. That filter rests on the capacity estimate, so it
would only confirm it.
"""

import math
from dataclasses import astuple, dataclass

import numpy as np

from cellgauge._compile import kernel
from cellgauge._types import Record

KNEE_POINTS = 8

COUNT_STD = 0.003
"""The relative error of counting one discharge, which grows if charge also flowed back and forth."""

FALSE_END = 0.1
"""A count is withdrawn once the discharge has gone on for this much more, above the knee."""


@dataclass(frozen=True)
class Knee:
    """SOC and its standard deviation near empty, at even steps of the voltage less the drop over `ohm`."""

    ohm: float
    lowest_v: float
    highest_v: float
    soc: tuple[float, ...]
    soc_std: tuple[float, ...]

    def __post_init__(self) -> None:
        if not (len(self.soc) == len(self.soc_std) == KNEE_POINTS and self.lowest_v < self.highest_v):
            raise ValueError(f"the knee needs {KNEE_POINTS} points over a rising voltage")

    def pack(self) -> Record:
        """The knee as the record that kernels read."""
        return np.array([astuple(self)], KNEE)[0]


KNEE = np.dtype(
    [("ohm", "f8"), ("lowest_v", "f8"), ("highest_v", "f8"), ("soc", "f8", KNEE_POINTS), ("soc_std", "f8", KNEE_POINTS)]
)
"""All zeros never counts."""

COUNT_STATE = np.dtype(
    [
        ("deepest", "f8"),  # the most charge drawn since full, over rated capacity
        ("throughput", "f8"),  # since full
        ("in_knee", "i8"),  # the last sample that went deeper
        ("counted", "f8"),  # what was drawn when this discharge last gave a capacity,
        ("counted_std", "f8"),  # and that capacity's standard deviation; both 0 if it has not
    ]
)


@kernel
def count_capacity(
    state: Record, knee: Record, drawn: float, moved: float, current_a: float, voltage_v: float
) -> tuple[float, float]:
    """Take a sample, with the charge drawn since full (NaN if unknown) and moved in its step, over rated capacity.

    Return an SOH and its standard deviation, which replace any that this discharge gave before. The deviation is 0 if
    there is no news, and infinite to withdraw a count because the discharge went on from what looked like its end.
    """
    if not drawn > 0.0:
        state.deepest = state.throughput = state.counted = state.counted_std = 0.0
        state.in_knee = 0
        return 0.0, 0.0
    state.throughput += moved
    if drawn <= state.deepest or moved == 0.0:
        return 0.0, 0.0
    state.deepest = drawn
    unloaded_v = voltage_v - knee.ohm * current_a
    settled, state.in_knee = state.in_knee, unloaded_v < knee.highest_v
    if state.in_knee and settled:  # a single low reading may be a glitch
        position = max(unloaded_v - knee.lowest_v, 0.0) * (KNEE_POINTS - 1) / (knee.highest_v - knee.lowest_v)
        below = min(int(position), KNEE_POINTS - 2)
        above = position - below
        used = 1.0 - knee.soc[below] - above * (knee.soc[below + 1] - knee.soc[below])
        soc_std = knee.soc_std[below] + above * (knee.soc_std[below + 1] - knee.soc_std[below])
        soh_std = math.hypot(drawn * soc_std / used, COUNT_STD * state.throughput) / used
        surer = unloaded_v >= knee.lowest_v and soh_std < state.counted_std + drawn - state.counted
        if surer or state.counted == 0.0:
            state.counted, state.counted_std = drawn, soh_std
            return drawn / used, soh_std
    elif 0.0 < state.counted < drawn - FALSE_END:
        state.counted = state.counted_std = 0.0
        return 0.0, math.inf
    return 0.0, 0.0
