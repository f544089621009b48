"""Moving saved cells on by a batch of samples. It knows neither HTTP nor SQL."""

import math
import os
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Records
from cellgauge.data.screening import BAD_SAMPLE
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.soh.resistance import resistance_ratio
from cellgauge.serving.gauge.estimate import COLUMNS, FLAG_TEXTS
from cellgauge.serving.gauge.gauge import Gauge
from cellgauge.serving.gauge.rows import ROW, Bounds
from cellgauge.serving.gauge.state import STATE, decode_state, encode_state
from cellgauge.serving.service.batch import SampleBatch
from cellgauge.serving.service.estimation import history
from cellgauge.serving.service.estimation.causes import order_cause, reading_causes
from cellgauge.serving.service.ordering.offsets import REFUSED
from cellgauge.serving.service.ordering.receipts import RECEIPTS, acknowledge, fingerprint, new_receipts
from cellgauge.serving.service.ordering.sifting import NO_OFFSET, sift
from cellgauge.serving.service.problems import ConflictError
from cellgauge.serving.service.schemas import READINGS
from cellgauge.serving.service.store.migrations import upgrade_receipts

Fields = dict[str, Any]

_SAMPLES_PER_THREAD = 10_000
_THREADS = ThreadPoolExecutor(os.cpu_count())


class Saved(NamedTuple):
    """All that is needed to carry on with a cell."""

    monitor: bytes
    receipts: bytes


@dataclass(frozen=True)
class Outcome:
    """What a batch did. A cell without a new sample is not in `latest`, nor in `saved` unless its receipts changed.

    Attributes
    ----------
    counts, warnings
        The fields of `schemas.Counts` for each cell of the batch.
    saved, latest
        The new state, and the fields of `schemas.Cell`.
    points, strides
        New points of history, and the new stride of each history that must be thinned.
    flags, residuals_v
        The flag bits of each new sample, and the voltage residual of each cell that had a good one.
    """

    counts: dict[str, Fields]
    warnings: dict[str, str | None]
    saved: dict[str, Saved]
    latest: dict[str, Fields]
    points: list[Fields]
    strides: dict[str, int]
    flags: NDArray[np.uint8]
    residuals_v: NDArray[np.float64]


def ingest(gauge: Gauge, batch: SampleBatch, saved: Mapping[str, Saved]) -> Outcome:
    """Run the batch's new samples. A cell that is not in `saved` starts afresh."""
    states, receipts = _restore(gauge, batch, saved)
    rows, prints = np.zeros(batch.readings.shape[1], ROW), fingerprint(batch.readings)
    for name, values in zip(READINGS, batch.readings, strict=True):
        rows[name] = values
    old_samples = receipts["samples"].copy()
    causes = reading_causes(batch, receipts, gauge.constants)
    skipped, late, counters = _sift(gauge, batch, states, receipts, rows, prints)
    for cell in np.flatnonzero(late | counters).tolist():
        causes[cell] = causes[cell] or order_cause(batch, cell, late[cell], counters[cell])
    sizes = np.diff(batch.bounds)
    taken = sizes - skipped - late
    if skipped.any() or late.any():
        new = np.arange(len(rows)) >= np.repeat(batch.bounds[1:] - taken, sizes)
        rows, prints = rows[new], prints[new]
    bounds = np.concatenate([[0], np.cumsum(taken)])

    _advance(gauge, states, rows, bounds)
    acknowledge(receipts, rows, prints, bounds)

    rejected = np.diff(np.searchsorted(np.flatnonzero(rows["flags"] & BAD_SAMPLE), bounds))
    tallies = np.array([taken - rejected, rejected, skipped, late]).T.tolist()
    ids, moved = batch.cell_ids, np.flatnonzero(taken).tolist()
    changed = np.flatnonzero((taken > 0) | (counters == REFUSED)).tolist()
    return Outcome(
        counts={
            cell_id: dict(zip(("accepted", "rejected", "skipped", "late"), tally, strict=True))
            for cell_id, tally in zip(ids, tallies, strict=True)
        },
        warnings=dict(zip(ids, causes, strict=True)),
        saved={ids[k]: Saved(encode_state(states[k : k + 1]), receipts[k : k + 1].tobytes()) for k in changed},
        latest=_latest(gauge, batch, moved, states, receipts["samples"], rows[bounds[1:][moved] - 1]),
        points=_points(batch, rows, bounds, receipts["samples"]),
        strides={ids[k]: stride for k, stride in history.outgrown(old_samples, receipts["samples"])},
        flags=rows["flags"],
        residuals_v=_residuals_v(states)[taken > rejected],
    )


def reply_of(latest: Fields, outcome: Outcome, cell_id: str) -> Fields:
    """A cell's estimate and what became of its samples, with `soh_measured` last."""
    reply = latest | outcome.counts[cell_id]
    reply["warning"] = outcome.warnings[cell_id]
    reply["soh_measured"] = reply.pop("soh_measured")
    return reply


def _restore(gauge: Gauge, batch: SampleBatch, saved: Mapping[str, Saved]) -> tuple[Records, Records]:
    states, receipts = bytearray(), bytearray()  # NumPy copies nested records field by field, which is far slower
    for cell_id, options in zip(batch.cell_ids, batch.options, strict=True):
        if cell_id in saved:
            state, own = _adopted(gauge, cell_id, saved[cell_id])
            states += state.tobytes()
            receipts += own
        else:
            states += gauge.new_state(options.initial_soc, initial_soh=options.initial_soh).tobytes()
            receipts += new_receipts().tobytes()
    return np.frombuffer(states, STATE), np.frombuffer(receipts, RECEIPTS)


def _adopted(gauge: Gauge, cell_id: str, saved: Saved) -> tuple[Records, bytes]:
    try:
        state = decode_state(saved.monitor)
        gauge.adopt(state)
        return state, upgrade_receipts(saved.receipts)
    except CellgaugeError as error:
        if not cell_id:
            raise ConflictError(f"state: {error}") from error
        raise ConflictError(f"Cell {cell_id!r} cannot carry on. {error} DELETE the cell to start afresh.") from error


def _sift(
    gauge: Gauge, batch: SampleBatch, states: Records, receipts: Records, rows: Records, prints: NDArray[np.uint64]
) -> Bounds:
    offsets = np.array([NO_OFFSET if options.offset is None else options.offset for options in batch.options])
    resets = np.array([options.clock_reset for options in batch.options])
    clocks, limits = states["clock"].copy(), gauge.constants["sample_limits"]
    return sift(receipts, clocks, limits, rows, prints, batch.bounds, offsets, resets)


def _advance(gauge: Gauge, states: Records, rows: Records, bounds: Bounds) -> None:
    """Spread a large batch's cells over the cores. The gauge is most of its cost, and runs without the GIL."""

    def advance_cells(first: int, end: int) -> None:
        gauge.advance(states[first:end], rows[bounds[first] : bounds[end]], bounds[first : end + 1] - bounds[first])

    parts = min(len(rows) // _SAMPLES_PER_THREAD, len(states))
    if parts > 1:
        cuts = np.arange(parts + 1) * len(states) // parts
        list(_THREADS.map(advance_cells, cuts[:-1], cuts[1:]))
    else:
        gauge.advance(states, rows, bounds)


def _residuals_v(states: Records) -> NDArray[np.float64]:
    return states["spkf"]["residual_v"]


def _latest(
    gauge: Gauge, batch: SampleBatch, moved: list[int], states: Records, samples: Bounds, last_rows: Records
) -> dict[str, Fields]:
    shared = {"model": f"{gauge.bundle_id:016x}", "updated_unix_s": time.time()}
    resistances, latest = states["resistance"], {}
    for cell, fields in zip(moved, _fields(last_rows, tuple(COLUMNS)), strict=True):
        cell_id, ratio = batch.cell_ids[cell], _finite(resistance_ratio(resistances[cell]))
        latest[cell_id] = {"cell_id": cell_id, **fields, "resistance_ratio": ratio, "samples": int(samples[cell])}
        latest[cell_id] |= shared
    return latest


def _points(batch: SampleBatch, rows: Records, bounds: Bounds, samples: Bounds) -> list[Fields]:
    kept, owners, numbers = history.choose(bounds, samples)
    return [
        {"cell_id": batch.cell_ids[owner], "samples": number, **fields}
        for owner, number, fields in zip(
            owners.tolist(), numbers.tolist(), _fields(rows[kept], history.FIELDS), strict=True
        )
    ]


def _fields(rows: Records, names: tuple[str, ...]) -> list[Fields]:
    columns = {name: rows[name].tolist() for name in names}
    columns["time_s"] = map(_finite, columns["time_s"])
    columns["flags"] = map(FLAG_TEXTS.__getitem__, columns["flags"])
    return [dict(zip(names, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
