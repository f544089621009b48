"""Moving saved batteries on by a batch of samples."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats, Records
from cellgauge.data.screening import BAD_SAMPLE
from cellgauge.errors import CellgaugeError
from cellgauge.serving.service.batch import SampleBatch
from cellgauge.serving.service.estimation import history
from cellgauge.serving.service.estimation.batteries import IN_ORDER, Batteries, Fields, Restore, Saved, cannot_carry_on
from cellgauge.serving.service.estimation.blocks import (
    CHECKPOINT_SAMPLES,
    CHECKPOINT_SHARE,
    SHORTEST_BLOCK,
    Block,
    Kept,
    pack_readings,
    squeeze,
)
from cellgauge.serving.service.estimation.causes import order_cause, reading_causes
from cellgauge.serving.service.estimation.history import Counts
from cellgauge.serving.service.estimation.late import Rerun, work_in
from cellgauge.serving.service.ordering.offsets import REFUSED
from cellgauge.serving.service.ordering.receipts import Prints, acknowledge, fingerprint
from cellgauge.serving.service.ordering.sifting import NO_OFFSET, sift

COUNTS = ("accepted", "rejected", "skipped", "late", "reordered")
_LATE, _REORDERED = COUNTS.index("late"), COUNTS.index("reordered")


class Tally(NamedTuple):
    """For the metrics of one model: the sums of `COUNTS`, each new sample's flags, and the voltage errors."""

    model: str
    counts: dict[str, int]
    flags: NDArray[np.uint8]
    residuals_v: Floats


@dataclass(frozen=True)
class Outcome:
    """What a batch did. A battery without a new sample is not in `latest`, nor in `saved` unless its receipts changed.

    Attributes
    ----------
    counts
        The fields of `replies.Counts` for each battery of the batch.
    saved, latest
        The new state, and the row for the table of latest estimates.
    rewound
        The sample from which a battery's history and blocks are replaced.
    points, strides, blocks
        New points of history, the new stride of each history that must be thinned, and the samples to keep.
    """

    counts: dict[str, Fields] = field(default_factory=dict)
    saved: dict[str, Saved] = field(default_factory=dict)
    latest: dict[str, Fields] = field(default_factory=dict)
    rewound: dict[str, int] = field(default_factory=dict)
    points: list[Fields] = field(default_factory=list)
    strides: dict[str, int] = field(default_factory=dict)
    blocks: list[tuple[str, Block]] = field(default_factory=list)
    tallies: list[Tally] = field(default_factory=list)


def ingest(
    restore: Restore,
    batch: SampleBatch,
    saved: Mapping[str, Saved],
    outcome: Outcome,
    type_name: str = "",
    kept: Kept | None = None,
) -> Outcome:
    """Run the new samples of batteries of one type, and add what they did to `outcome`."""
    ids, counts = batch.ids, np.zeros((len(COUNTS), len(batch.ids)), np.int64)
    batteries = restore(ids, batch.options, saved)
    old_samples, rows = batteries.receipts["samples"].copy(), batteries.rows(batch.readings)
    causes = reading_causes(rows, batch.bounds, batteries.receipts, batteries.gauge.constants, batteries.noun)
    reruns = _work_in(restore, batteries, batch, kept, counts) if kept else {}
    if reruns:
        batteries = restore(ids, batch.options, {**saved, **{ids[k]: rerun.saved for k, rerun in reruns.items()}})
    batch, rows, prints = _without_heads(batch, rows, fingerprint(batch.readings), counts[:_REORDERED].sum(axis=0))

    starts = batteries.receipts["samples"].copy()
    skipped, late, counters = _sift(batteries, batch, rows, prints)
    batch, rows, prints = _without_heads(batch, rows, prints, skipped + late)
    taken = np.diff(batch.bounds)
    if kept:
        outcome.blocks.extend((ids[k], block) for k, rerun in reruns.items() for block in rerun.blocks)
        outcome.blocks.extend(_blocks(batteries, batch, starts, kept.keep_s))
    else:
        batteries.receipts["checkpoint_unix_s"] = 0.0
    samples = batteries.receipts["samples"] + taken
    stretch = batteries.advance(batch.readings, rows, batch.bounds, samples, IN_ORDER)
    acknowledge(batteries.receipts, rows, prints, batch.bounds)

    rejected = np.diff(np.searchsorted(np.flatnonzero(rows["flags"] & BAD_SAMPLE), batch.bounds))
    counts[:_REORDERED] += taken - rejected, rejected, skipped, late
    for k in np.flatnonzero(counts[_LATE] | counters).tolist():
        causes[k] = causes[k] or order_cause(batch.options[k], counts[_LATE, k], counters[k], kept is not None)
    for battery_id, tally, cause in zip(ids, counts.T.tolist(), causes, strict=True):
        outcome.counts[battery_id] = dict(zip(COUNTS, tally, strict=True), warning=cause)

    latest = batteries.latest({k: rerun.last for k, rerun in reruns.items()} | stretch.last)
    for k in {*np.flatnonzero(taken | (counters == REFUSED)).tolist(), *reruns}:
        dated = batch.dated[k] or (ids[k] in saved and saved[ids[k]].dated)
        outcome.saved[ids[k]] = batteries.save(k)._replace(type=type_name, dated=dated)
        if ids[k] in latest:
            outcome.latest[ids[k]] = latest[ids[k]] | {"type": type_name, "dated": dated}
    for k, rerun in reruns.items():
        outcome.rewound[ids[k]] = rerun.start
        outcome.points.extend(rerun.points)
        old_samples[k] = 0  # its early blocks' points were chosen by a shorter stride
    outcome.points.extend(stretch.points)
    outcome.strides.update((ids[k], stride) for k, stride in history.outgrown(old_samples, samples))
    outcome.tallies.append(
        Tally(
            f"{batteries.gauge.bundle_id:016x}",
            dict(zip(COUNTS, counts.sum(axis=1).tolist(), strict=True)),
            np.concatenate([rows["flags"], *(rerun.flags for rerun in reruns.values())]),
            batteries.residuals_v()[taken > rejected],
        )
    )
    return outcome


def _work_in(
    restore: Restore, batteries: Batteries, batch: SampleBatch, kept: Kept, counts: Counts
) -> dict[int, Rerun]:
    """Deal with the samples that lie in their battery's past, and count them."""
    reruns = {}
    earliest_s = np.fmin.reduceat(batch.readings[0], batch.bounds[:-1])
    for k in np.flatnonzero(
        ~(earliest_s > batteries.receipts["latest_s"]) & (batteries.receipts["samples"] > 0)
    ).tolist():
        readings = batch.readings[:, batch.bounds[k] : batch.bounds[k + 1]]
        try:
            found = work_in(restore, batteries, k, batch.options[k], readings, kept)
        except CellgaugeError as error:
            if type(error) is not CellgaugeError:  # the store is away, or the error already names the battery
                raise
            raise cannot_carry_on(batteries.noun, batch.ids[k], error) from error
        if found:
            merge, rerun = found
            taken, rejected = len(merge.taken), np.count_nonzero(rerun.flags & BAD_SAMPLE) if rerun else 0
            counts[:, k] = taken - rejected, rejected, merge.seen, merge.head - merge.seen - taken, taken
            if rerun:
                reruns[k] = rerun
    return reruns


def _without_heads(
    batch: SampleBatch, rows: Records, prints: Prints, heads: Counts
) -> tuple[SampleBatch, Records, Prints]:
    if not heads.any():
        return batch, rows, prints
    sizes = np.diff(batch.bounds)
    left = np.arange(len(rows)) >= np.repeat(batch.bounds[:-1] + heads, sizes)
    options = [
        given.model_copy(update={"offset": given.offset + head}) if head and given.offset is not None else given
        for given, head in zip(batch.options, heads.tolist(), strict=True)
    ]
    bounds = np.concatenate([[0], np.cumsum(sizes - heads)])
    return replace(batch, options=options, readings=batch.readings[:, left], bounds=bounds), rows[left], prints[left]


def _sift(batteries: Batteries, batch: SampleBatch, rows: Records, prints: Prints) -> Counts:
    offsets = np.array([NO_OFFSET if options.offset is None else options.offset for options in batch.options])
    resets = np.array([options.clock_reset for options in batch.options])
    limits = batteries.gauge.constants["sample_limits"]
    return sift(batteries.receipts, batteries.clocks(), limits, rows, prints, batch.bounds, offsets, resets)


def _blocks(batteries: Batteries, batch: SampleBatch, starts: Counts, keep_s: float) -> list[tuple[str, Block]]:
    """A block of each battery's new samples, before they are run. Late ones mostly belong in gaps."""
    moved, now_s, receipts = np.flatnonzero(np.diff(batch.bounds)), time.time(), batteries.receipts
    firsts, after_s = receipts["samples"][moved], receipts["accepted_s"][moved]
    with np.errstate(all="ignore"):
        gap = batch.readings[0, batch.bounds[moved]] - after_s > batteries.gauge.manifest.sample_limits.gap_s
    due = firsts - receipts["checkpoint_samples"][moved] >= np.where(gap, SHORTEST_BLOCK, CHECKPOINT_SAMPLES)
    due |= (firsts > starts[moved]) | (now_s - receipts["checkpoint_unix_s"][moved] > CHECKPOINT_SHARE * keep_s)
    receipts["checkpoint_samples"][moved[due]], receipts["checkpoint_unix_s"][moved[due]] = firsts[due], now_s
    expiries = receipts["checkpoint_unix_s"][moved] + (1 + CHECKPOINT_SHARE) * keep_s
    blocks = []
    columns = (moved, starts[moved], firsts, after_s, expiries, due)
    for k, start, first, last_s, expires_unix_s, checkpoint in zip(*(part.tolist() for part in columns), strict=True):
        readings = batch.readings[:, batch.bounds[k] : batch.bounds[k + 1]]
        block = Block(
            start, first, first + readings.shape[1], last_s, expires_unix_s, pack_readings(readings), None, None
        )
        if checkpoint:
            before = batteries.save(k)
            block = block._replace(monitor=squeeze(before.monitor), watch=squeeze(before.watch))
        blocks.append((batch.ids[k], block))
    return blocks
