"""Stream logs into a running service, paced as if the cells were live."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.log import Log
from cellgauge.data.options import OptionsSource
from cellgauge.data.read import log_name, logs_by_cell, open_log, read_log
from cellgauge.data.screening import SHORTEST_GAP_S, SampleLimits, screen_log
from cellgauge.errors import CellgaugeError, notice
from cellgauge.pipelines.service_client import ServiceClient

SIMULATED_CELLS = Path(__file__).with_name("demo_cells")
SIMULATED_CAPACITY_AH = 5.0
SIMULATED_COPIES = 8
HISTORY_SAMPLES = 1_000_000
"""How much of their past the simulated cells send at once, all together, so that the page starts with histories."""

ROUND_S = 1.0
LONGEST_PAUSE_S = 3600.0
BATCH_SAMPLES, REQUEST_SAMPLES, REQUEST_CELLS = 50_000, 100_000, 1000
OUTCOMES = ("accepted", "skipped", "late", "rejected")

_ANY_READING = SampleLimits(-math.inf, math.inf, math.inf, SHORTEST_GAP_S)


@dataclass(frozen=True, eq=False)
class Recording:
    """A log, the seconds from its start at which each row is due, and the rows at which its clock was reset."""

    log: Log
    due_s: Floats
    resets: tuple[int, ...]

    @classmethod
    def of(cls, log: Log) -> "Recording":
        screened = screen_log(log, _ANY_READING)
        is_reset = np.isinf(screened.step_s)
        step_s = np.zeros(len(log))
        step_s[screened.rows] = np.where(is_reset, 0.0, np.minimum(screened.step_s, LONGEST_PAUSE_S))
        return cls(log, np.cumsum(step_s), tuple(screened.rows[is_reset].tolist()))


@dataclass(eq=False)
class Feed:
    """One cell's way through a recording: the next row to send, and the recording's time when the replay began."""

    cell_id: str
    recording: Recording
    row: int = 0
    start_s: float = 0.0

    @property
    def finished(self) -> bool:
        return self.row >= len(self.recording.log)

    def due_row(self, elapsed_s: float) -> int:
        """The first row that is not due yet."""
        return int(np.searchsorted(self.recording.due_s, self.start_s + elapsed_s, side="right"))

    def take(self, elapsed_s: float) -> dict[str, Any]:
        """The next batch of the rows that are due. A reset of the clock begins a batch of its own."""
        log, resets, first = self.recording.log, self.recording.resets, self.row
        self.row = min(self.due_row(elapsed_s), first + BATCH_SAMPLES, *(reset for reset in resets if reset > first))
        part = log[first : self.row]
        return {
            "cell_id": self.cell_id,
            "clock_reset": first in resets,
            "time_s": _with_nulls(part.time_s),
            "current_a": _with_nulls(part.current_a),
            "voltage_v": _with_nulls(part.voltage_v),
            "temperature_c": _with_nulls(part.cell_temperature_c()),
        }

    def skip_to(self, time_s: float | None) -> None:
        """Jump to the time that an earlier replay reached, rather than spend that time again."""
        rows = np.flatnonzero(self.recording.log.time_s == time_s)
        if len(rows) and rows[0] > self.row:
            self.row, self.start_s = int(rows[0]), max(self.start_s, float(self.recording.due_s[rows[0]]))


def _with_nulls(values: Floats) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]


def _copy_names(name: str, copies: int) -> list[str]:
    return [name] if copies == 1 else [f"{name}-{copy:0{len(str(copies))}}" for copy in range(1, copies + 1)]


def log_feeds(paths: Sequence[Path], copies: int, reading: OptionsSource = None) -> list[Feed]:
    """Feeds named after the logs, or after the cells of a table that has IDs."""
    feeds: dict[str, Feed] = {}
    for path in paths:
        reader = open_log(path, options=reading)
        for name, log in logs_by_cell(reader.chunks()).items():
            recording = Recording.of(log)
            for cell_id in _copy_names(name if "cell" in reader.sources else log_name(path), copies):
                if cell_id in feeds:
                    raise CellgaugeError(f"{path} would be a second cell named {cell_id}. Rename one of the two.")
                feeds[cell_id] = Feed(cell_id, recording)
    return list(feeds.values())


def simulated_feeds(copies: int) -> list[Feed]:
    """Copies of the embedded simulated cells, at ages spread evenly over most of their life."""
    paths = sorted(SIMULATED_CELLS.glob("*.parquet"))
    ages = iter(np.random.default_rng(0).permutation(np.linspace(0.03, 0.9, len(paths) * copies)))
    history_rows = HISTORY_SAMPLES // (len(paths) * copies)
    feeds = []
    for number, path in enumerate(paths, start=1):
        recording = Recording.of(read_log(path))
        for cell_id in _copy_names(f"simulated-{number}", copies):
            row = int(next(ages) * len(recording.log))
            feeds.append(Feed(cell_id, recording, max(row - history_rows, 0), float(recording.due_s[row])))
    return feeds


def prepare_feeds(
    client: ServiceClient, logs: Sequence[Path], copies: int | None, reading: OptionsSource = None
) -> list[Feed]:
    """Check that the service is there, and only then read the logs. Without logs, the cells are simulated."""
    capacity_ah = (client.get("/v1/model") or {}).get("rated_capacity_ah")
    if capacity_ah is None:
        raise client.not_a_service()
    if not logs and capacity_ah != SIMULATED_CAPACITY_AH:
        notice(
            f"The simulated cells are rated {SIMULATED_CAPACITY_AH:g} Ah and the service's bundle is for "
            f"{capacity_ah:g} Ah, so their estimates will mean nothing. Serve the bundle from `cellgauge demo`."
        )
    feeds = log_feeds(logs, copies or 1, reading) if logs else simulated_feeds(copies or SIMULATED_COPIES)
    for feed in feeds:
        if feed.recording.resets and client.get(path := f"/v1/cells/{quote(feed.cell_id, safe='')}"):
            raise CellgaugeError(
                f"The service already has {feed.cell_id}, and its log's clock starts again, so samples would be "
                f"counted twice. Rename the log, or forget the cell with DELETE {client.url}{path}."
            )
    return feeds


def replay_feeds(client: ServiceClient, feeds: Sequence[Feed], speed: float) -> Iterator[Counter[str]]:
    """Send each sample once it is due. After each request, yield how many of its samples met each of `OUTCOMES`."""
    by_id = {feed.cell_id: feed for feed in feeds}
    began = time.monotonic()
    while True:
        now = time.monotonic()
        for batches in _due_requests(feeds, speed * (now - began) if math.isfinite(speed) else math.inf):
            cells = client.post("/v1/samples", {"cells": batches})["cells"]
            for cell in cells:
                if cell["skipped"] + cell["late"] and not cell["accepted"]:
                    by_id[cell["cell_id"]].skip_to(cell["time_s"])
            yield Counter({outcome: sum(cell[outcome] for cell in cells) for outcome in OUTCOMES})
        if all(feed.finished for feed in feeds):
            return
        time.sleep(max(now + ROUND_S - time.monotonic(), 0.0))


def _due_requests(feeds: Sequence[Feed], elapsed_s: float) -> Iterator[list[dict[str, Any]]]:
    """All that is due, in requests well within the service's limits. None names a cell twice."""
    while feeds := [feed for feed in feeds if feed.due_row(elapsed_s) > feed.row]:
        batches, samples = [], 0
        for feed in feeds:
            batches.append(feed.take(elapsed_s))
            samples += len(batches[-1]["time_s"])
            if samples >= REQUEST_SAMPLES or len(batches) == REQUEST_CELLS or feed is feeds[-1]:
                yield batches
                batches, samples = [], 0
