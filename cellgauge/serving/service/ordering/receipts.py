"""What the service remembers of a cell's samples, so that `sifting` can tell new ones from old.

Receipts are stored, so their layout and `fingerprint` belong to the store's format.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Record, Records
from cellgauge.data.screening import BAD_SAMPLE, GAP
from cellgauge.serving.service.ordering.leaps import LEAP, note_time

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
        ("latest_s", "<f8"),  # the latest time that any sample had
        ("leaps", LEAP, (4,)),
        # The client's counter, since it last started.
        ("origin", "<i8"),  # `samples` at its offset 0
        ("missing", "<i8", (8, 2)),  # ranges of offsets that were passed over, newest last
        ("marks", "<u4", (32,)),  # short fingerprints of the samples at offsets 0, 1, 2, 4, 8 and so on
        ("refused_end", "<i8"),  # where the batches end that did not match the samples at their offsets, or 0
        # The samples that are kept.
        ("checkpoint_samples", "<i8"),  # `samples` at the last checkpoint,
        ("checkpoint_unix_s", "<f8"),  # and when it was made, or 0 if later samples were not kept
    ]
)

_MULTIPLIERS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))  # those of SplitMix64


def new_receipts() -> Records:
    """An array that holds the receipts of one cell before its first sample."""
    receipts = np.zeros(1, RECEIPTS)
    for name in ("settled_s", "accepted_s", "taken_s", "latest_s"):
        receipts[name] = -math.inf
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
def holds(memory: Prints, value: int) -> bool:
    return value in memory[:]


@kernel
def same(first: Prints, second: Prints) -> bool:
    """Whether the two agree as far as both go. A 0 ends the first."""
    for place in range(min(len(first), len(second))):
        if first[place] and first[place] != second[place]:
            return False
    return first[0] != 0


@kernel
def push(memory: Prints, values: Prints) -> None:
    count = min(len(values), len(memory))
    for place in range(len(memory)):
        source = place + count - len(memory)
        memory[place] = memory[place + count] if source < 0 else values[len(values) - count + source]


@kernel
def marked_offset(slot: int) -> int:
    """The offset of the sample that a slot of `marks` stands for. They crowd near 0, where a counter restarts."""
    return (1 << slot) >> 1


@kernel
def _mark(own: Record, prints: Prints) -> None:
    for slot in range(len(own.marks)):
        index = marked_offset(slot) - (own.samples - own.origin)
        if 0 <= index < len(prints):
            own.marks[slot] = np.uint32(prints[index])


@kernel
def acknowledge(receipts: Records, rows: Records, prints: Prints, bounds: NDArray[np.int64]) -> None:
    """Remember the samples that the monitor has just judged."""
    for cell in range(len(receipts)):
        own, batch = receipts[cell], prints[bounds[cell] : bounds[cell + 1]]
        accepted = np.zeros(len(batch), np.bool_)
        for index in range(len(batch)):
            row = rows[bounds[cell] + index]
            if math.isfinite(row.time_s):
                own.taken_s, own.latest_s = row.time_s, max(own.latest_s, row.time_s)
            if not row.flags & BAD_SAMPLE:
                if row.flags & GAP or own.accepted_s == -math.inf:
                    note_time(own.leaps, own.accepted_s, row.time_s, own.samples + index)
                # A lone leap forward may be a glitch, and must not make every sample after it late.
                own.settled_s = min(own.accepted_s, row.time_s) if row.flags & GAP else row.time_s
                own.accepted_s, accepted[index] = row.time_s, True
        _mark(own, batch)
        own.samples += len(batch)
        push(own.taken, batch)
        push(own.accepted, batch[accepted])
