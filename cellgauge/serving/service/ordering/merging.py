"""Where a late batch's samples belong among those that are kept: by offset if it gives one, and else by time."""

import math
import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record
from cellgauge.data.screening import CLOCK_RESET_SAMPLES
from cellgauge.serving.service.ordering.leaps import LONGEST_DELAY_S, returns
from cellgauge.serving.service.ordering.receipts import Prints

Numbers = NDArray[np.int64]

CLOCK_SLACK_S = 86400.0
"""A device's clock may be this far ahead of the server's, as when it gives local time without a zone."""


class Merge(NamedTuple):
    """What becomes of a batch's first `head` samples. The rest are new, and follow all that is kept.

    Those at the indices `taken` go before the kept samples at `places`. Others were seen, or lie before what is kept.
    """

    head: int
    seen: int
    taken: Numbers
    places: Numbers


def reaches_back(receipts: Record, time_s: Floats, gap_s: float) -> bool:
    """Whether a batch begins in the battery's past, and is not from a clock that has been reset or has come right."""
    dated = time_s[np.isfinite(time_s)]
    if not len(dated) or dated[0] > receipts["accepted_s"]:
        return False
    first_s, taken_s = float(dated[0]), float(receipts["taken_s"])
    resetting = taken_s < receipts["accepted_s"] and 0.0 <= first_s - taken_s <= gap_s
    return not (resetting or _comes_right(receipts, first_s))


def _comes_right(receipts: Record, time_s: float) -> bool:
    """Whether a time returns from a leap that no delay explains: a very long one, or one into the server's future."""
    leaps, future_s = receipts["leaps"], time.time() + CLOCK_SLACK_S
    wild = (leaps["to_s"] - leaps["from_s"] > LONGEST_DELAY_S) | ((time_s < future_s) & (future_s < leaps["to_s"]))
    return returns(leaps[wild], time_s, float(receipts["accepted_s"]), int(receipts["samples"]))


@kernel
def order_keys(time_s: Floats, start_s: float) -> Floats:
    """Times that never fall. A missing or stray one takes its neighbour's, and so does all that a reset overtakes."""
    keys, held_s, early = np.empty(len(time_s)), start_s, 0
    for index, now_s in enumerate(time_s):
        if math.isfinite(now_s):
            early = early + 1 if now_s < held_s else 0
            if early in (0, CLOCK_RESET_SAMPLES):
                held_s, early = now_s, 0
        keys[index] = held_s
    for index in range(len(keys) - 2, -1, -1):
        keys[index] = keys[index + 1] if keys[index] == -math.inf else min(keys[index], keys[index + 1])
    return keys


def merge_by_time(time_s: Floats, prints: Prints, kept_s: Floats, kept_prints: Prints, after_s: float) -> Merge | None:
    """The kept samples follow the time `after_s`. None if the batch holds other readings for their times."""
    keys, kept_keys, dated = order_keys(time_s, -math.inf), order_keys(kept_s, after_s), np.isfinite(time_s)
    by_print = np.argsort(kept_prints, kind="stable")
    twins = by_print[np.minimum(np.searchsorted(kept_prints, prints, sorter=by_print), len(by_print) - 1)]
    seen = kept_prints[twins] == prints
    # Samples without a time can be alike by chance, so one counts as seen only beside a dated one that was.
    beside, following = np.r_[False, seen[dated], False], np.cumsum(dated)
    seen &= dated | beside[following] | beside[following + 1]
    # Of two samples with one time, the one that ends a batch goes before the one that begins another.
    places = np.where(keys > keys[0], *(np.searchsorted(kept_keys, keys, side) for side in ("left", "right")))
    places = np.maximum.accumulate(np.where(seen & dated, twins + 1, places))
    old = np.flatnonzero(seen | (places < len(kept_s)))
    head = int(old[-1]) + 1 if len(old) else 0
    taken = np.flatnonzero((~seen & (keys > after_s))[:head])
    if 2 * np.count_nonzero(np.isin(time_s[taken], kept_s)) > len(taken):
        return None
    return Merge(head, int(np.count_nonzero(seen)), taken, places[taken])


def merge_by_offset(first: int, prints: Prints, kept: Numbers, kept_prints: Prints, before: int) -> Merge | None:
    """The same for samples that are numbered from `first`. Nothing is kept from below `before`."""
    numbers = np.arange(first, min(first + len(prints), kept[-1] + 1))
    places = np.searchsorted(kept, numbers)
    seen = kept[places] == numbers
    if (kept_prints[places] != prints[: len(numbers)])[seen].any():
        return None
    taken = np.flatnonzero(~seen & (numbers >= before))
    return Merge(len(numbers), int(np.count_nonzero(seen)), taken, places[taken])
