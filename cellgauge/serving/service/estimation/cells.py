"""Single cells, many at a time."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cellgauge._types import Floats, Records
from cellgauge.serving.gauge.estimate import FIELDS
from cellgauge.serving.gauge.rows import ROW
from cellgauge.serving.gauge.state import encode_state
from cellgauge.serving.service.estimation import history
from cellgauge.serving.service.estimation.batteries import Batteries, Marks, Stretch, fields_of
from cellgauge.serving.service.estimation.history import Counts
from cellgauge.serving.service.schemas import READINGS

_SAMPLES_PER_THREAD = 10_000
_THREADS = ThreadPoolExecutor(os.cpu_count())


def cell_rows(readings: Floats) -> Records:
    """A `ROW` for each sample. `readings` has the quantities of `READINGS`."""
    rows = np.zeros(readings.shape[1], ROW)
    for name, values in zip(READINGS, readings, strict=True):
        rows[name] = values
    return rows


class Cells(Batteries):
    """A large batch's cells are spread over the cores. The gauge is most of its cost, and runs without the GIL."""

    noun = "cell"

    def rows(self, readings: Floats) -> Records:
        return cell_rows(readings)

    def clocks(self) -> Records:
        return self.states["clock"].copy()

    def advance(self, readings: Floats, rows: Records, bounds: Counts, samples: Counts, fresh: Marks) -> Stretch:
        parts = min(len(rows) // _SAMPLES_PER_THREAD, len(self.ids))
        if parts > 1:
            cuts = np.arange(parts + 1) * len(self.ids) // parts
            list(_THREADS.map(lambda first, end: self._advance(first, end, rows, bounds, fresh), cuts[:-1], cuts[1:]))
        else:
            self._advance(0, len(self.ids), rows, bounds, fresh)
        kept, owners, numbers = history.choose(bounds, samples)
        points = fields_of(rows[kept], history.FIELDS)
        for point, owner, number in zip(points, owners.tolist(), numbers.tolist(), strict=True):
            point |= {"cell_id": self.ids[owner], "samples": number}
        moved, ratios = np.flatnonzero(np.diff(bounds)), self._ratios()
        last = dict(zip(moved.tolist(), fields_of(rows[bounds[moved + 1] - 1], tuple(FIELDS)), strict=True))
        for cell, fields in last.items():
            fields["resistance_ratio"] = ratios[cell]
        return Stretch(rows, points, last)

    def _advance(self, first: int, end: int, rows: Records, bounds: Counts, fresh: Marks) -> None:
        own = slice(bounds[first], bounds[end])
        self._run(first, end, rows[own], bounds[first : end + 1] - bounds[first], fresh[own])

    def _restore(self, monitor: bytes) -> bytes:
        return self._adopted(monitor)

    def _monitor(self, battery: int) -> bytes:
        return encode_state(self.states[battery : battery + 1])
