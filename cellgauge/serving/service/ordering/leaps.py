"""Leaps forward in a cell's time, and whether a later sample shows one to have been a fault of the clock.

No sample was taken within a leap. One that now lies there is either delayed or from a clock that has come right again.
Time alone cannot tell, so it is taken for delayed once the samples after the leap have borne the leap out.
"""

import math

import numpy as np

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Record, Records
from cellgauge.data.screening import CLOCK_RESET_SAMPLES

LEAP = np.dtype([("from_s", "<f8"), ("to_s", "<f8"), ("samples", "<i8")])
"""`samples` counts those before the leap. All zeros is no leap."""

LONGEST_DELAY_S = 365 * 86400.0
"""Nothing is uploaded this late, so a longer leap is never borne out."""
BORNE_OUT_SHARE = 1e-3
"""A shorter one is, once the samples after it span this share of it: 86 s for a day."""


@kernel
def _doubtful(leap: Record, now_s: float, samples: int) -> bool:
    length_s = leap.to_s - leap.from_s
    young = samples - leap.samples < CLOCK_RESET_SAMPLES or now_s - leap.to_s < BORNE_OUT_SHARE * length_s
    return length_s > 0.0 and (young or length_s > LONGEST_DELAY_S)


@large_kernel
def note_time(leaps: Records, from_s: float, to_s: float, samples: int) -> None:
    """Note an accepted sample that is a cell's first, or follows a gap or a reset."""
    if to_s < from_s:
        for leap in leaps:
            leap.from_s = leap.to_s = 0.0
        return
    spare, shortest_s = 0, math.inf
    for place, leap in enumerate(leaps):
        length_s = leap.to_s - leap.from_s if _doubtful(leap, from_s, samples) else 0.0
        if length_s < shortest_s:
            spare, shortest_s = place, length_s
    # The very first samples may be wrongly dated too. There is no leap to measure, so only a long way back counts.
    first = from_s == -math.inf
    leap = leaps[spare]
    leap.from_s, leap.to_s, leap.samples = from_s, to_s - LONGEST_DELAY_S if first else to_s, samples


@large_kernel
def returns(leaps: Records, time_s: float, now_s: float, samples: int) -> bool:
    """Whether a time lies within a leap that has not been borne out."""
    found = False
    for leap in leaps:
        found |= leap.from_s <= time_s < leap.to_s and _doubtful(leap, now_s, samples)
    return found
