"""Stream logs into a running service, paced as if the batteries were live."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

import numpy as np

from cellgauge._types import Floats
from cellgauge.cell.layout import PackLayout
from cellgauge.data.log import Log
from cellgauge.data.options import OptionsSource
from cellgauge.data.pack_log import PackLog, read_pack_log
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
_DATE_SLACK_S = 2.0  # dates are often rounded to the second
_DATE_ROUNDING_S = 1e-5


@dataclass(frozen=True, eq=False)
class Recording:
    """A log, the seconds from its start at which each row is due, and the rows at which its clock was reset.

    `epoch_unix_s` is the date at time 0, if dates are sent. `groups` has a pack's readings group by group.
    """

    log: Log
    due_s: Floats
    resets: tuple[int, ...]
    epoch_unix_s: float | None = None
    groups: PackLog | None = None

    @classmethod
    def of(cls, log: Log, groups: PackLog | None = None) -> "Recording":
        screened = screen_log(log, _ANY_READING)
        is_reset = np.isinf(screened.step_s)
        step_s = np.zeros(len(log))
        step_s[screened.rows] = np.where(is_reset, 0.0, np.minimum(screened.step_s, LONGEST_PAUSE_S))
        return cls(log, np.cumsum(step_s), tuple(screened.rows[is_reset].tolist()), _epoch_unix_s(log), groups)

    def readings(self, rows: slice) -> dict[str, list[Any]]:
        """Some rows as the columns of a request."""
        log, groups = self.log[rows], self.groups
        columns = {
            "time_s": log.time_s,
            "current_a": log.current_a,
            "voltage_v": groups.voltage_v[rows] if groups else log.voltage_v,
            "temperature_c": groups.temperature_c[rows] if groups else log.cell_temperature_c(),
        }
        lists = {
            name: np.where(np.isfinite(values), values, np.array(None)).tolist() for name, values in columns.items()
        }
        if self.epoch_unix_s is not None:
            with np.errstate(invalid="ignore"):
                dates = (1e6 * (self.epoch_unix_s + log.time_s)).round().astype("datetime64[us]")
            lists["time"] = np.where(np.isnat(dates), np.array(None), np.datetime_as_string(dates)).tolist()
            del lists["time_s"]
        return lists


@dataclass(eq=False)
class Feed:
    """One battery's way through a recording: the next row to send, and the recording's time when the replay began."""

    battery_id: str
    recording: Recording
    row: int = 0
    start_s: float = 0.0
    type: str | None = None
    pack: PackLayout | None = None

    @property
    def finished(self) -> bool:
        return self.row >= len(self.recording.log)

    @property
    def path(self) -> str:
        return f"/v1/{'packs' if self.pack else 'cells'}/{quote(self.battery_id, safe='')}"

    def due_row(self, elapsed_s: float) -> int:
        """The first row that is not due yet."""
        return int(np.searchsorted(self.recording.due_s, self.start_s + elapsed_s, side="right"))

    def take(self, elapsed_s: float) -> dict[str, Any]:
        """The next batch of the rows that are due. A reset of the clock begins a batch of its own."""
        resets, groups, first = self.recording.resets, self.recording.groups, self.row
        most = max(BATCH_SAMPLES // len(groups.groups), 1) if groups else BATCH_SAMPLES
        self.row = min(self.due_row(elapsed_s), first + most, *(reset for reset in resets if reset > first))
        batch: dict[str, Any] = {"pack": str(self.pack)} if self.pack else {"cell_id": self.battery_id}
        if self.type is not None:
            batch["type"] = self.type
        return batch | {"clock_reset": first in resets} | self.recording.readings(slice(first, self.row))

    def skip_to(self, time_s: float | None) -> None:
        """Jump to the time that an earlier replay reached, rather than spend that time again."""
        sent_s = self.recording.log.time_s + (self.recording.epoch_unix_s or 0.0)
        rows = np.flatnonzero(np.abs(sent_s - (math.nan if time_s is None else time_s)) < _DATE_ROUNDING_S)
        if len(rows) and rows[0] > self.row:
            self.row, self.start_s = int(rows[0]), max(self.start_s, float(self.recording.due_s[rows[0]]))


def _epoch_unix_s(log: Log) -> float | None:
    """None unless the log's dates keep step with its time, since the estimates must stay those of the file."""
    if log.unix_time_s is None:
        return None
    epochs = log.unix_time_s - log.time_s
    epochs = epochs[np.isfinite(epochs)]
    return float(epochs[0]) if len(epochs) and np.ptp(epochs) <= _DATE_SLACK_S else None


def _copy_names(name: str, copies: int) -> list[str]:
    return [name] if copies == 1 else [f"{name}-{copy:0{len(str(copies))}}" for copy in range(1, copies + 1)]


def _recordings(path: Path, pack: PackLayout | None, reading: OptionsSource) -> dict[str, Recording]:
    if pack and pack.series > 1:
        try:
            groups = read_pack_log(path, reading)
        except CellgaugeError as error:
            notice(f"Using the pack's own voltage. {error}")
        else:
            if len(groups.groups) != pack.series:
                raise CellgaugeError(
                    f"{path} has the voltages of {len(groups.groups)} groups, and --pack {pack} has {pack.series}. "
                    "Correct --pack."
                )
            log = Log(groups.time_s, groups.current_a, np.fmax.reduce(groups.voltage_v, axis=1))
            return {log_name(path): Recording.of(log, groups)}
    reader = open_log(path, options=reading)
    logs = logs_by_cell(reader.chunks())
    return {name if "cell" in reader.sources else log_name(path): Recording.of(log) for name, log in logs.items()}


def log_feeds(
    paths: Sequence[Path], copies: int, reading: OptionsSource = None, pack: PackLayout | None = None
) -> list[Feed]:
    """Feeds named after the logs, or after the batteries of a table that has IDs."""
    feeds: dict[str, Feed] = {}
    for path in paths:
        for name, recording in _recordings(path, pack, reading).items():
            for battery_id in _copy_names(name, copies):
                if battery_id in feeds:
                    noun = "pack" if pack else "cell"
                    raise CellgaugeError(f"{path} would be a second {noun} named {battery_id}. Rename one of the two.")
                feeds[battery_id] = Feed(battery_id, recording, pack=pack)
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
    client: ServiceClient,
    logs: Sequence[Path],
    copies: int | None,
    reading: OptionsSource = None,
    type_name: str | None = None,
    pack: PackLayout | None = None,
) -> list[Feed]:
    """Check that the service is there, and only then read the logs. Without logs, the cells are simulated."""
    capacity_ah = _rated_capacity_ah(client, type_name)
    if not logs and capacity_ah != SIMULATED_CAPACITY_AH:
        notice(
            f"The simulated cells are rated {SIMULATED_CAPACITY_AH:g} Ah and the service's bundle is for "
            f"{capacity_ah:g} Ah, so their estimates will mean nothing. Serve the bundle from `cellgauge demo`."
        )
    feeds = log_feeds(logs, copies or 1, reading, pack) if logs else simulated_feeds(copies or SIMULATED_COPIES)
    for feed in feeds:
        feed.type, recording = type_name, feed.recording
        if (recording.resets or recording.epoch_unix_s is not None) and (stored := client.get(feed.path)):
            if recording.resets:
                raise CellgaugeError(
                    f"The service already has {feed.battery_id}, and its log's clock starts again, so samples would "
                    f"be counted twice. Rename the log, or forget the battery with DELETE {client.url}{feed.path}."
                )
            if not stored.get("time"):  # it was sent seconds before, and the same samples with dates would look new
                feed.recording = replace(recording, epoch_unix_s=None)
    return feeds


def _rated_capacity_ah(client: ServiceClient, type_name: str | None) -> float:
    model = client.get("/v1/model" if type_name is None else f"/v1/model?{urlencode({'type': type_name})}") or {}
    if "rated_capacity_ah" not in model:
        raise client.not_a_service()
    if type_name is None and model.get("type"):
        types = [served["type"] for served in (client.get("/v1/fleet") or {}).get("models", ())]
        if len(types) > 1:
            raise CellgaugeError(f"{client.url} serves several types. Give --type one of {', '.join(types)}.")
    return model["rated_capacity_ah"]


def replay_feeds(client: ServiceClient, feeds: Sequence[Feed], speed: float) -> Iterator[Counter[str]]:
    """Send each sample once it is due. After each request, yield how many of its samples met each of `OUTCOMES`."""
    began, warnings = time.monotonic(), set[str | None]([None])
    while True:
        now = time.monotonic()
        for request in _due_requests(feeds, speed * (now - began) if math.isfinite(speed) else math.inf):
            replies = _send(client, request)
            for feed, reply in zip(request, replies, strict=True):
                if reply["skipped"] + reply["late"] and not reply["accepted"]:
                    feed.skip_to(reply["time_s"])
                elif not reply["late"] and (warning := reply.get("warning")) not in warnings:
                    warnings.add(warning)
                    notice(f"{feed.battery_id}: {warning}".replace("Send it to /v1/packs", "Give its layout as --pack"))
            yield Counter({outcome: sum(reply[outcome] for reply in replies) for outcome in OUTCOMES})
        if all(feed.finished for feed in feeds):
            return
        time.sleep(max(now + ROUND_S - time.monotonic(), 0.0))


def _send(client: ServiceClient, request: dict[Feed, dict[str, Any]]) -> list[dict[str, Any]]:
    first = next(iter(request))
    if first.pack:
        return [client.post(f"{first.path}/samples", request[first])]
    return client.post("/v1/samples", {"cells": list(request.values())})["cells"]


def _due_requests(feeds: Sequence[Feed], elapsed_s: float) -> Iterator[dict[Feed, dict[str, Any]]]:
    """All that is due, in requests well within the service's limits. Each has one pack, or distinct cells."""
    while feeds := [feed for feed in feeds if feed.due_row(elapsed_s) > feed.row]:
        batches, samples = {}, 0
        for feed in feeds:
            batches[feed] = feed.take(elapsed_s)
            samples += len(batches[feed]["current_a"])
            if feed.pack or samples >= REQUEST_SAMPLES or len(batches) == REQUEST_CELLS or feed is feeds[-1]:
                yield batches
                batches, samples = {}, 0
