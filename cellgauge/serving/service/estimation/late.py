"""Working late samples in: a battery goes back to a checkpoint, and runs its kept samples again with them in place."""

import math
import time
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats, Record
from cellgauge.data.screening import BAD_SAMPLE
from cellgauge.serving.service.alerts.records import acknowledge, acknowledged, rewound
from cellgauge.serving.service.estimation.batteries import Batteries, Fields, Marks, Restore, Saved
from cellgauge.serving.service.estimation.blocks import (
    CHECKPOINT_SAMPLES,
    CHECKPOINT_SHARE,
    SHORTEST_BLOCK,
    Block,
    Kept,
    pack_readings,
    readings_of,
    squeeze,
    unsqueeze,
)
from cellgauge.serving.service.ordering.merging import (
    Merge,
    Numbers,
    merge_by_offset,
    merge_by_time,
    order_keys,
    reaches_back,
)
from cellgauge.serving.service.ordering.receipts import fingerprint
from cellgauge.serving.service.schemas import BatchOptions

MOST_RERUN = 5_000_000
"""How many samples a late batch may run again, counting each of a pack's groups. It bounds memory and lock time."""


class Rerun(NamedTuple):
    """A battery after its late samples. Its history and its blocks are replaced from sample `start` on."""

    saved: Saved
    last: Fields
    start: int
    points: list[Fields]
    blocks: list[Block]
    flags: NDArray[np.uint8]


class _Merged(NamedTuple):
    readings: Floats
    numbers: Numbers
    expires_unix_s: Floats
    fresh: Marks


def work_in(
    restore: Restore, present: Batteries, battery: int, options: BatchOptions, readings: Floats, kept: Kept
) -> tuple[Merge, Rerun | None] | None:
    """Deal with the part of a batch that lies in a battery's past. None leaves the whole batch to `sift`."""
    receipts, time_s = present.receipts[battery], readings[0]
    if options.clock_reset:
        return None
    if options.offset is None:
        if not reaches_back(receipts, time_s, present.gauge.manifest.sample_limits.gap_s):
            return None
        column, below = "after_s", float(order_keys(time_s, -math.inf)[0])
    else:
        first = int(receipts["origin"]) + options.offset
        if first >= receipts["samples"] or np.fmin.reduce(time_s) > receipts["latest_s"]:
            return None
        column, below = "start", first + 1
    blocks = kept.since(present.ids[battery], column, below, int(receipts["samples"]), MOST_RERUN // present.groups)
    if not blocks:
        return None
    old = np.hstack([readings_of(block) for block in blocks])
    numbers = np.concatenate([np.arange(block.first, block.stop) for block in blocks])
    if options.offset is None:
        merge = merge_by_time(time_s, fingerprint(readings), old[0], fingerprint(old), blocks[0].after_s)
    else:
        merge = merge_by_offset(first, fingerprint(readings), numbers, fingerprint(old), blocks[0].start)
    if merge is None or not (merge.seen or len(merge.taken)):
        return None
    if not len(merge.taken):
        return merge, None

    if options.offset is None:
        numbers = (
            blocks[0].start - 1 + np.cumsum(np.insert(np.diff(numbers, prepend=blocks[0].start - 1), merge.places, 1))
        )
    else:
        numbers = np.insert(numbers, merge.places, first + merge.taken)
    expiries = np.repeat([block.expires_unix_s for block in blocks], [block.stop - block.first for block in blocks])
    merged = _Merged(
        np.insert(old, merge.places, readings[:, merge.taken], axis=1),
        numbers,
        np.insert(expiries, merge.places, time.time() + kept.keep_s),
        np.insert(np.zeros(len(expiries), bool), merge.places, True),
    )
    saved = present.save(battery)
    rewinding = _rewind(restore, present.ids[battery], options, saved, blocks[0])
    return merge, _rerun(rewinding, saved, blocks[0], merged, kept.keep_s)


def _rewind(restore: Restore, battery_id: str, options: BatchOptions, present: Saved, checkpoint: Block) -> Batteries:
    """The battery at a checkpoint. Its receipts stay those of the present, as does what it has already raised."""
    earlier = Saved(unsqueeze(checkpoint.monitor or b""), present.receipts, unsqueeze(checkpoint.watch or b""))
    if checkpoint.start == 0 and (options.initial_soc, options.initial_soh) != (None, None):
        earlier = earlier._replace(monitor=restore([battery_id], [options], {}).save(0).monitor)
    return restore([battery_id], [options], {battery_id: earlier._replace(watch=rewound(present.watch, earlier.watch))})


def _rerun(battery: Batteries, present: Saved, checkpoint: Block, merged: _Merged, keep_s: float) -> Rerun:
    start, after_s, points, blocks, flags = checkpoint.start, checkpoint.after_s, [], [], []
    for part in _parts(merged, CHECKPOINT_SHARE * keep_s):
        readings, fresh, before = merged.readings[:, part], merged.fresh[part], battery.save(0)
        first, end = int(merged.numbers[part.start]), int(merged.numbers[part.stop - 1]) + 1
        expires_unix_s, states = float(merged.expires_unix_s[part].max()), map(squeeze, (before.monitor, before.watch))
        blocks.append(Block(start, first, end, after_s, expires_unix_s, pack_readings(readings), *states))
        stretch = battery.advance(readings, battery.rows(readings), np.array([0, end - first]), np.array([end]), fresh)
        accepted_s = readings[0, stretch.rows["flags"] & BAD_SAMPLE == 0]
        start, after_s = end, float(accepted_s[-1]) if len(accepted_s) else after_s
        points += stretch.points
        flags.append(stretch.rows["flags"][fresh])
    _note_count(battery.receipts[0], start)
    saved = battery.save(0)
    saved = saved._replace(watch=acknowledge(saved.watch, acknowledged(present.watch)))
    return Rerun(saved, stretch.last[0], checkpoint.start, points, blocks, np.concatenate(flags))


def _note_count(receipts: Record, samples: int) -> None:
    """The next block must have a checkpoint, since it cannot share the expiry of the last."""
    receipts["samples"], receipts["checkpoint_unix_s"] = samples, 0.0


def _parts(merged: _Merged, slack_s: float) -> list[slice]:
    """Cut where an offset skips, and between samples that expire far apart unless that would leave crumbs."""
    size = len(merged.numbers)
    skips = set((np.flatnonzero(np.diff(merged.numbers) > 1) + 1).tolist())
    apart = np.flatnonzero(np.diff(merged.expires_unix_s // slack_s)) + 1
    cuts = [0]
    for cut in [*sorted(skips.union(apart.tolist())), size]:
        cuts += range(cuts[-1] + CHECKPOINT_SAMPLES, cut, CHECKPOINT_SAMPLES)
        if cut in skips or cut == size or cut - cuts[-1] >= SHORTEST_BLOCK or len(apart) * SHORTEST_BLOCK < size:
            cuts.append(cut)
    return [slice(*ends) for ends in pairwise(cuts)]
