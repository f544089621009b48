"""Where a job's independent parts run: on this machine's cores, or on a dask.distributed cluster."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager
from typing import Any, Protocol

from cellgauge.errors import WorkersDiedError, require_extra


class Workers(Protocol):
    """Runs one function on many sets of arguments."""

    remote: bool

    def each(self, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
        """Yield each call's position and result as soon as it is there."""

    def close(self) -> None:
        """Drop the calls that have not begun."""


class Cores:
    """A thread per core. Threads suffice, because the kernels, Arrow, BLAS and ONNX Runtime release the GIL."""

    remote = False

    def __init__(self) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self._pool = ThreadPoolExecutor(cores)

    def each(self, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
        positions = {self._pool.submit(function, *arguments): position for position, arguments in enumerate(calls)}
        for future in as_completed(positions):
            yield positions[future], future.result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


@contextmanager
def open_workers(scheduler: str | None) -> Iterator[Workers]:
    """The cluster at this address, or else the local cores."""
    workers: Workers
    if scheduler is None:
        workers = Cores()
    else:
        require_extra("dask", "distributed")
        from cellgauge.pipelines.batch.cluster import Cluster

        workers = Cluster(scheduler)
    with closing(workers):
        yield workers


def map_on(workers: Workers, function: Callable[..., Any], *columns: Iterable[Any]) -> list[Any]:
    """The built-in `map`, for a job that needs every result."""
    results = {}
    for position, result in workers.each(function, list(zip(*columns, strict=True))):
        if isinstance(result, WorkersDiedError):
            raise result
        results[position] = result
    return [results[position] for position in range(len(results))]
