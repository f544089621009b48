"""Which of a batch's samples are new.

The monitor takes three samples from the past for a clock reset, so a re-sent batch must never reach it. Only the head
of a batch is ever dropped. From the first new sample on, the order is the client's own, and the monitor judges each
sample as it would in a file.

Receipts are stored, so their layout and `fingerprint` belong to the store's format.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Record
from cellgauge.data.screening import BAD_SAMPLE, CLOCK, GAP, screen

Prints = NDArray[np.uint64]

RECEIPTS = np.dtype(
    [
        ("samples", "<i8"),
        ("settled_s", "<f8"),  # a believable sample from before this time is late
        ("accepted_s", "<f8"),  # the time of the last accepted sample,
        ("taken_s", "<f8"),  # and of the last that had a time, good or bad
        # Fingerprints, newest last, with 0 for none.
        ("taken", "<u8", (16,)),
        ("accepted", "<u8", (16,)),
        ("batches", "<u8", (16,)),
        ("reset", "<u8", (4,)),  # the first samples of the last batch that declared a reset, oldest first
    ]
)

NO_OFFSET = -1

_NEW, _SEEN, _LATE, _UNDATED = range(4)
_MULTIPLIERS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))  # those of SplitMix64


def new_receipts() -> NDArray[np.void]:
    """An array that holds the receipts of one cell before its first sample."""
    receipts = np.zeros(1, RECEIPTS)
    receipts["settled_s"] = receipts["accepted_s"] = receipts["taken_s"] = -math.inf
    return receipts


def fingerprint(readings: NDArray[np.float64]) -> Prints:
    """A hash of each sample, never 0. `readings` has a row for each quantity."""
    return _hash_columns(np.where(np.isnan(readings), np.nan, readings + 0.0).view(np.uint64))  # one NaN, one zero


@kernel
def _hash_columns(bits: Prints) -> Prints:
    prints = np.empty(bits.shape[1], np.uint64)
    for sample in range(len(prints)):
        mixed = np.uint64(0)
        for value in bits[:, sample]:
            mixed ^= value
            for multiplier in _MULTIPLIERS:
                mixed = (mixed ^ (mixed >> np.uint64(31))) * multiplier
        prints[sample] = mixed | np.uint64(1)
    return prints


@kernel
def _holds(memory: Prints, value: int) -> bool:
    return value in memory[:]


@kernel
def _same(first: Prints, second: Prints) -> bool:
    """Whether the two agree as far as both go. A 0 ends the first."""
    for place in range(min(len(first), len(second))):
        if first[place] and first[place] != second[place]:
            return False
    return first[0] != 0


@kernel
def _push(memory: Prints, values: Prints) -> None:
    count = min(len(values), len(memory))
    for place in range(len(memory)):
        source = place + count - len(memory)
        memory[place] = memory[place + count] if source < 0 else values[len(values) - count + source]


@kernel
def _overlap(taken: Prints, prints: Prints) -> int:
    """The length of the batch's head that repeats the end of the cell's samples so far."""
    overlap = 0
    for end in range(1, len(prints) + 1):
        compared = min(end, len(taken))
        if _same(prints[end - compared : end], taken[len(taken) - compared :]):
            overlap = end
    return overlap


@kernel
def _verdict(receipts: Record, clock: Record, limits: Record, row: Record, sample_print: int) -> int:
    if not math.isfinite(row.time_s):
        return _UNDATED
    if _holds(receipts.taken, sample_print) or _holds(receipts.accepted, sample_print):
        return _SEEN
    if screen(np.zeros(1, CLOCK)[0], limits, row.time_s, row.current_a, row.voltage_v)[0] == BAD_SAMPLE:
        return _NEW if row.time_s >= receipts.taken_s else _LATE
    resetting = clock.early_samples > 0 and 0.0 <= row.time_s - clock.early_time_s <= limits.gap_s
    return _NEW if row.time_s >= receipts.settled_s or resetting else _LATE


@kernel
def _head_by_time(
    receipts: Record, clock: Record, limits: Record, rows: NDArray[np.void], prints: Prints
) -> tuple[int, int]:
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
def _declare_reset(receipts: Record, prints: Prints) -> bool:
    """Note a declared reset. Return False if it is the last one, sent again."""
    if _same(receipts.reset[:], prints):
        return False
    for place in range(len(receipts.reset)):
        receipts.reset[place] = prints[place] if place < len(prints) else np.uint64(0)
    return True


@kernel
def sift(
    receipts: NDArray[np.void],
    clocks: NDArray[np.void],
    limits: Record,
    rows: NDArray[np.void],
    prints: Prints,
    bounds: NDArray[np.int64],
    offsets: NDArray[np.int64],
    resets: NDArray[np.bool_],
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Count, for each cell, the skipped and the late samples. Together they are the head of its batch."""
    skipped, late = np.zeros(len(receipts), np.int64), np.zeros(len(receipts), np.int64)
    for cell in range(len(receipts)):
        own, start, end = receipts[cell], bounds[cell], bounds[cell + 1]
        batch = prints[start:end]
        digest = np.cumsum(batch)[-1:]
        if offsets[cell] != NO_OFFSET:
            skipped[cell] = min(max(own.samples - offsets[cell], 0), len(batch))
            own.samples = max(own.samples, offsets[cell])
        elif resets[cell] and _declare_reset(own, batch):
            skipped[cell] = 0  # all are new, whatever their times
        elif _holds(own.batches, digest[0]):
            skipped[cell] = len(batch)
        else:
            skipped[cell] = _overlap(own.taken[:], batch)
            if not skipped[cell]:
                skipped[cell], late[cell] = _head_by_time(own, clocks[cell], limits, rows[start:end], batch)
        if skipped[cell] + late[cell] < len(batch):
            _push(own.batches, digest)
    return skipped, late


@kernel
def acknowledge(receipts: NDArray[np.void], rows: NDArray[np.void], prints: Prints, bounds: NDArray[np.int64]) -> None:
    """Remember the samples that the monitor has just judged."""
    for cell in range(len(receipts)):
        own, batch = receipts[cell], prints[bounds[cell] : bounds[cell + 1]]
        accepted = np.zeros(len(batch), np.bool_)
        for index in range(len(batch)):
            row = rows[bounds[cell] + index]
            if math.isfinite(row.time_s):
                own.taken_s = row.time_s
            if not row.flags & BAD_SAMPLE:
                # A lone leap forward may be a glitch, and must not make every sample after it late.
                own.settled_s = min(own.accepted_s, row.time_s) if row.flags & GAP else row.time_s
                own.accepted_s, accepted[index] = row.time_s, True
        own.samples += len(batch)
        _push(own.taken, batch)
        _push(own.accepted, batch[accepted])
