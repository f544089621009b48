"""From a request's samples to a committed estimate."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext
from functools import partial
from typing import NamedTuple, TypeVar

from cellgauge.errors import CellgaugeError
from cellgauge.serving.service.batch import SampleBatch, from_json
from cellgauge.serving.service.battery_types import BatteryTypes
from cellgauge.serving.service.estimation.batteries import Fields
from cellgauge.serving.service.metrics import Metrics
from cellgauge.serving.service.problems import UnavailableError
from cellgauge.serving.service.schemas import PackSamples, Samples
from cellgauge.serving.service.store.database import PATIENCE_S, LockedError
from cellgauge.serving.service.store.store import Advance, BatteryStore, Store

GROUP_SAMPLES = 5000
"""A group stops growing here, which keeps its first request from waiting long."""

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.005, 0.5
_BETWEEN_TURNS_S = 0.15
"""A batch holds its other cells while it queues for a locked one. For this long after, no retry takes them."""

Result = TypeVar("Result")


class _Waiting(NamedTuple):
    cell_id: str
    samples: Samples
    reply: asyncio.Future[Fields]
    deadline_s: float


class Intake:
    """Commits batches.

    Most of a small request's cost is its transaction. So requests for one cell that arrive during a commit share the
    next one. Nothing waits for company, and the busier the service is, the less each request costs.

    A request that meets a locked cell steps aside and tries again. In between it holds no thread, connection or lock,
    so the other cells go on.
    """

    def __init__(self, types: BatteryTypes, store: Store, metrics: Metrics) -> None:
        self._types, self._store, self._metrics = types, store, metrics
        self._waiting: deque[_Waiting] = deque()
        self._draining: asyncio.Task[None] | None = None
        self._aside: dict[str, asyncio.Task[None]] = {}  # the last request of each cell that has stepped aside
        self._retrying = asyncio.Lock()

    async def commit_batch(self, batch: SampleBatch) -> list[Fields]:
        """Apply a batch whole or not at all, and return the reply for each cell."""
        # It queues for its locks, or it would never find all of many busy cells free at once.
        return await self.write(partial(self._commit_cells, batch, queue=True))

    async def commit_pack(self, pack_id: str, samples: PackSamples) -> Fields:
        """Apply a pack's samples, and return its reply."""
        advance = partial(self._types.ingest_pack, pack_id, samples)
        return (await self.write(partial(self._commit, self._store.packs, [pack_id], advance, queue=True)))[0]

    async def commit_cell(self, cell_id: str, samples: Samples) -> Fields:
        """`commit_batch` for one cell."""
        reply: asyncio.Future[Fields] = asyncio.get_running_loop().create_future()
        self._waiting.append(_Waiting(cell_id, samples, reply, _deadline_s()))
        if self._draining is None or self._draining.done():
            self._draining = asyncio.create_task(self._drain())
        return await asyncio.shield(reply)

    async def write(self, change: Callable[[], Result]) -> Result:
        """Make a change to the store, once no lock is in its way."""
        return await _when_unlocked(change, _deadline_s(), self._retrying)

    def _commit(self, store: BatteryStore, ids: Sequence[str], advance: Advance, queue: bool) -> list[Fields]:
        outcome, replies = store.update(ids, advance, queue)
        self._metrics.count_samples(outcome)
        return replies

    def _commit_cells(self, batch: SampleBatch, queue: bool) -> list[Fields]:
        return self._commit(self._store.cells, batch.ids, partial(self._types.ingest_cells, batch), queue)

    def _commit_group(self, group: list[_Waiting]) -> list[Fields]:
        cell_ids, samples, *_ = zip(*group, strict=True)
        return self._commit_cells(from_json(cell_ids, samples), queue=False)

    async def _drain(self) -> None:
        while self._waiting:
            if group := self._next_group():
                await self._answer(group)

    def _next_group(self) -> list[_Waiting]:
        """The longest run from the front of the queue that names no cell twice."""
        group: dict[str, _Waiting] = {}
        size = 0
        while self._waiting and self._waiting[0].cell_id not in group:
            if self._waiting[0].cell_id in self._aside:
                self._step_aside(self._waiting.popleft())
                continue
            size += len(self._waiting[0].samples.seconds)
            if group and size > GROUP_SAMPLES:
                break
            request = self._waiting.popleft()
            group[request.cell_id] = request
        return list(group.values())

    async def _answer(self, group: list[_Waiting]) -> None:
        try:
            results = await asyncio.to_thread(self._commit_group, group)
        except Exception as error:
            refused = isinstance(error, CellgaugeError) and not isinstance(error, UnavailableError)
            for request in group:
                if refused or isinstance(error, LockedError):  # one cell's trouble is not the others'
                    self._step_aside(request)
                else:
                    request.reply.set_exception(error)
        else:
            for request, result in zip(group, results, strict=True):
                request.reply.set_result(result)

    def _step_aside(self, request: _Waiting) -> None:
        self._aside[request.cell_id] = asyncio.create_task(
            self._answer_alone(request, self._aside.get(request.cell_id))
        )

    async def _answer_alone(self, request: _Waiting, earlier: asyncio.Task[None] | None) -> None:
        if earlier:  # a cell's requests keep their order
            await earlier
        try:
            (result,) = await _when_unlocked(partial(self._commit_group, [request]), request.deadline_s, nullcontext())
        except Exception as error:
            request.reply.set_exception(error)
        else:
            request.reply.set_result(result)
        if self._aside[request.cell_id] is asyncio.current_task():
            del self._aside[request.cell_id]


def _deadline_s() -> float:
    return time.monotonic() + PATIENCE_S


async def _when_unlocked(
    write: Callable[[], Result], deadline_s: float, turn: AbstractAsyncContextManager[None]
) -> Result:
    """Run a write in a thread until no lock is in its way. Retries take turns if each holds a connection a while."""
    pause_s = 0.0
    while True:
        async with turn if pause_s else nullcontext():
            try:
                return await asyncio.to_thread(write)
            except LockedError:
                if time.monotonic() > deadline_s:
                    raise
            pause_s = min(max(2 * pause_s, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
            await asyncio.sleep(min(pause_s, _BETWEEN_TURNS_S))
        await asyncio.sleep(max(pause_s - _BETWEEN_TURNS_S, 0.0))
