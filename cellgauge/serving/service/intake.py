"""From a request's samples to a committed estimate."""

import asyncio
from collections import deque
from typing import NamedTuple

from cellgauge.serving.service.batch import SampleBatch, from_json
from cellgauge.serving.service.ingest import Fields, ingest
from cellgauge.serving.service.metrics import Metrics
from cellgauge.serving.service.models import Models
from cellgauge.serving.service.problems import ConflictError
from cellgauge.serving.service.schemas import Samples
from cellgauge.serving.service.store import Store

GROUP_SAMPLES = 5000
"""A group stops growing here, which keeps its first request from waiting long."""


class _Waiting(NamedTuple):
    cell_id: str
    samples: Samples
    reply: asyncio.Future[Fields]


class Intake:
    """Commits batches.

    Most of a small request's cost is its transaction. So requests for one cell that arrive during a commit share the
    next one. Nothing waits for company, and the busier the service is, the less each request costs.
    """

    def __init__(self, models: Models, store: Store, metrics: Metrics) -> None:
        self._models, self._store, self._metrics = models, store, metrics
        self._waiting: deque[_Waiting] = deque()
        self._draining: asyncio.Task[None] | None = None

    def commit(self, batch: SampleBatch) -> list[Fields]:
        """Apply a batch whole or not at all, and return the reply for each cell. It blocks."""
        model = self._models.current
        outcome, latest = self._store.update(batch.cell_ids, lambda saved: ingest(model.gauge, batch, saved))
        self._metrics.count_samples(model.id, outcome)
        return [latest[cell_id] | counts for cell_id, counts in outcome.counts.items()]

    async def commit_cell(self, cell_id: str, samples: Samples) -> Fields:
        """`commit` for one cell."""
        reply: asyncio.Future[Fields] = asyncio.get_running_loop().create_future()
        self._waiting.append(_Waiting(cell_id, samples, reply))
        if self._draining is None or self._draining.done():
            self._draining = asyncio.create_task(self._drain())
        return await asyncio.shield(reply)

    async def _drain(self) -> None:
        while self._waiting:
            await self._answer(self._next_group())

    def _next_group(self) -> list[_Waiting]:
        """The longest run from the front of the queue that names no cell twice."""
        group: dict[str, _Waiting] = {}
        size = 0
        while self._waiting and self._waiting[0].cell_id not in group:
            size += len(self._waiting[0].samples.time_s)
            if group and size > GROUP_SAMPLES:
                break
            request = self._waiting.popleft()
            group[request.cell_id] = request
        return list(group.values())

    async def _answer(self, group: list[_Waiting]) -> None:
        cell_ids, samples, replies = zip(*group, strict=True)
        try:
            results = await asyncio.to_thread(lambda: self.commit(from_json(cell_ids, samples)))
        except Exception as error:
            for request in group:
                if isinstance(error, ConflictError) and len(group) > 1:  # one cell's trouble is not the others'
                    await self._answer([request])
                else:
                    request.reply.set_exception(error)
        else:
            for reply, result in zip(replies, results, strict=True):
                reply.set_result(result)
