"""Which of a batch's samples are new.

The monitor takes three samples from the past for a clock reset, so a re-sent batch must never reach it. Only the head
of a batch is ever dropped. From the first new sample on, the order is the client's own, and the monitor judges each
sample as it would in a file.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel, large_kernel
from cellgauge._types import Record, Records
from cellgauge.data.screening import BAD_SAMPLE, CLOCK, screen
from cellgauge.serving.service.ordering.leaps import returns
from cellgauge.serving.service.ordering.offsets import RESTARTED, USUAL, head_by_offset
from cellgauge.serving.service.ordering.receipts import Prints, holds, push, same

NO_OFFSET = -1

_NEW, _SEEN, _LATE, _UNDATED = range(4)
_OFFSET_BITS = np.uint64(2**24 - 1)
"""The part of a batch's fingerprint that depends on its offset, since equal samples elsewhere are other samples."""


@kernel
def _overlap(taken: Prints, prints: Prints) -> int:
    """The length of the batch's head that repeats the end of the cell's samples so far."""
    overlap = 0
    for end in range(1, len(prints) + 1):
        compared = min(end, len(taken))
        if same(prints[end - compared : end], taken[len(taken) - compared :]):
            overlap = end
    return overlap


@kernel
def _verdict(receipts: Record, clock: Record, limits: Record, row: Record, sample_print: int) -> int:
    if not math.isfinite(row.time_s):
        return _UNDATED
    if holds(receipts.taken, sample_print) or holds(receipts.accepted, sample_print):
        return _SEEN
    if screen(np.zeros(1, CLOCK)[0], limits, row.time_s, row.current_a, row.voltage_v)[0] == BAD_SAMPLE:
        return _NEW if row.time_s >= receipts.taken_s else _LATE
    resetting = clock.early_samples > 0 and 0.0 <= row.time_s - clock.early_time_s <= limits.gap_s
    if row.time_s >= receipts.settled_s or resetting:
        return _NEW
    return _NEW if returns(receipts.leaps, row.time_s, receipts.accepted_s, receipts.samples) else _LATE


@kernel
def _head_by_time(receipts: Record, clock: Record, limits: Record, rows: Records, prints: Prints) -> tuple[int, int]:
    """Count the samples up to the last old one before the first new one. Those without a time go with them."""
    old, seen = 0, 0
    for index in range(len(rows)):
        verdict = _verdict(receipts, clock, limits, rows[index], prints[index])
        if verdict == _NEW:
            return seen, old - seen
        if verdict != _UNDATED:
            old = index + 1
        if verdict == _SEEN:
            seen += 1
    return (seen, len(rows) - seen) if old else (0, 0)


@kernel
def _note_reset(receipts: Record, prints: Prints) -> None:
    for place in range(len(receipts.reset)):
        receipts.reset[place] = prints[place] if place < len(prints) else np.uint64(0)


@large_kernel
def _head_without_offset(
    receipts: Record, clock: Record, limits: Record, rows: Records, prints: Prints, digest: np.uint64
) -> tuple[int, int]:
    for batch in receipts.batches:
        if batch and batch ^ digest <= _OFFSET_BITS:
            return len(prints), 0
    skipped = _overlap(receipts.taken[:], prints)
    if skipped:
        return skipped, 0
    return _head_by_time(receipts, clock, limits, rows, prints)


@kernel
def sift(
    receipts: Records,
    clocks: Records,
    limits: Record,
    rows: Records,
    prints: Prints,
    bounds: NDArray[np.int64],
    offsets: NDArray[np.int64],
    resets: NDArray[np.bool_],
) -> NDArray[np.int64]:
    """Three rows with a column for each cell: its skipped samples, its late ones, and what its counter did.

    The skipped and the late samples together are the head of its batch.
    """
    found = np.zeros((3, len(receipts)), np.int64)
    for cell in range(len(receipts)):
        own, own_rows = receipts[cell], rows[bounds[cell] : bounds[cell + 1]]
        batch, offset = prints[bounds[cell] : bounds[cell + 1]], offsets[cell]
        if not len(batch):
            continue
        digest = np.cumsum(batch)[-1:]
        digest[0] ^= np.uint64(offset - NO_OFFSET) & _OFFSET_BITS
        declared = resets[cell] and not same(own.reset[:], batch)  # and not the last reset, sent again
        skipped, late, counter = 0, 0, USUAL
        if offset == NO_OFFSET:
            if not declared:
                skipped, late = _head_without_offset(own, clocks[cell], limits, own_rows, batch, digest[0])
        elif holds(own.batches, digest[0]):
            skipped = len(batch)
        else:
            skipped, late, counter = head_by_offset(own, own_rows, batch, offset, declared)
        if skipped + late < len(batch):
            own.refused_end = 0
            if declared or (resets[cell] and counter == RESTARTED):
                _note_reset(own, batch)
            if not (late and offset != NO_OFFSET):  # or its late samples would count as taken when it comes again
                push(own.batches, digest)
        found[0, cell], found[1, cell], found[2, cell] = skipped, late, counter
    return found
