"""What is new in a batch that gives its `offset`.

Position decides, as long as the samples agree with what was taken at their positions. Where they do not, the client's
counter has started again.
"""

import math

import numpy as np

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Record, Records
from cellgauge.serving.service.ordering.receipts import Prints, holds, marked_offset
from cellgauge.serving.service.settings import LARGEST_COUNT

USUAL, RESTARTED, REFUSED = range(3)
"""What a counter did: nothing of note, it started again, or it seems to have and the samples are dropped."""


@kernel
def _compare(own: Record, prints: Prints, offset: int, count: int) -> tuple[bool, bool]:
    """Whether any sample matches the one that is remembered at its offset, and whether any differs."""
    matches = differs = False
    for slot, mark in enumerate(own.marks):
        index = marked_offset(slot) - offset
        if mark and 0 <= index < len(prints):
            matches |= mark == np.uint32(prints[index])
            differs |= mark != np.uint32(prints[index])
    recent = max(count - len(own.taken), own.missing[-1, 1], offset)
    for index in range(recent - offset, len(prints)):
        known = holds(own.taken, prints[index])
        matches |= known
        differs |= not known
    return matches, differs


@kernel
def _all_later(own: Record, rows: Records) -> bool:
    """Whether the samples are dated after every one so far, and so cannot have been taken."""
    later = False
    for row in rows:
        if math.isfinite(row.time_s):
            if row.time_s <= own.latest_s:
                return False
            later = True
    return later


@kernel
def _never_taken(own: Record, start: int, end: int) -> int:
    count = 0
    for place in range(len(own.missing)):
        count += max(min(end, own.missing[place, 1]) - max(start, own.missing[place, 0]), 0)
    return count


@kernel
def _pass_over(own: Record, start: int, end: int) -> None:
    """When there is no room, the two oldest ranges merge. That can call a re-sent sample late, never the reverse."""
    missing = own.missing
    if missing[0, 1]:
        missing[1, 0] = missing[0, 0]
    for place in range(len(missing) - 1):
        missing[place, 0], missing[place, 1] = missing[place + 1, 0], missing[place + 1, 1]
    missing[-1, 0], missing[-1, 1] = start, end


@kernel
def _restart(own: Record, offset: int) -> None:
    """The cell's own count goes on, since its history is kept by it."""
    own.origin = own.samples - offset
    own.marks[:] = 0
    own.missing[:] = 0
    own.missing[-1, 1] = offset


@large_kernel
def head_by_offset(own: Record, rows: Records, prints: Prints, offset: int, declared: bool) -> tuple[int, int, int]:
    """The skipped samples, the late ones, and what the counter did. `declared` is a `clock_reset` that is no repeat."""
    count = own.samples - own.origin
    if offset > count and own.origin + offset > LARGEST_COUNT:
        _restart(own, offset)
    elif offset > count:
        _pass_over(own, count, offset)
        own.samples += offset - count
    if offset >= count:
        return 0, 0, USUAL
    head = min(count - offset, len(prints))
    matches, differs = _compare(own, prints[:head], offset, count)
    late = _never_taken(own, offset, offset + head)
    foreign = differs or (offset <= own.refused_end and own.refused_end > 0 and not matches)
    if _all_later(own, rows[:head]) or (declared and (foreign or (not matches and (offset == 0 or late == head)))):
        _restart(own, offset)
        return 0, 0, RESTARTED
    if foreign:
        own.refused_end = offset + head
        return 0, head, REFUSED
    return head - late, late, USUAL
