"""Workers on a dask.distributed cluster."""

import logging
import operator
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Any

import distributed

import cellgauge
from cellgauge.errors import CellgaugeError, WorkersDiedError, held_notices, notice

CONNECT_S = 5


class Cluster:
    """A connection to a scheduler. Calls must be safe to repeat: those of a worker that dies are run again."""

    remote = True

    def __init__(self, address: str) -> None:
        self._address = address
        with ExitStack() as stack:
            log = logging.getLogger("distributed")  # its failures reach the user as exceptions anyway
            stack.callback(log.setLevel, log.level)
            log.setLevel(logging.CRITICAL + 1)
            self._client = _connect(address)
            stack.callback(self._client.close)
            if not self._client.nthreads():
                notice(f"The scheduler at {address} has no workers yet. The job waits for them.")
            self._cleanup = stack.pop_all()

    def each(self, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
        try:
            positions = {future: position for position, future in enumerate(self._submit(function, calls))}
            for future in distributed.as_completed(positions, loop=self._client.loop):
                position, result = positions.pop(future), _result(future)
                future.release()  # or Dask would run this finished call again if its worker died
                yield position, result
        except ModuleNotFoundError as error:
            raise CellgaugeError(
                f"A worker of {self._address} lacks {error.name}. Install cellgauge {cellgauge.__version__} on every "
                "worker, with the extras that it has here."
            ) from error
        except (CancelledError, OSError, distributed.client.ClosedClientError) as error:
            raise CellgaugeError(
                f"The scheduler at {self._address} was lost, or cancelled the job. Check it, and run this again."
            ) from error

    def close(self) -> None:
        with suppress(OSError):
            self._cleanup.close()

    def _submit(self, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[distributed.Future]:
        """Send bytes, so that Dask does not take arguments apart and the scheduler needs no cellgauge.

        The function, which may hold a bundle, travels once. It is a task, as scattered data would die with its worker.
        """
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            task = self._client.submit(pickle.loads, pickle.dumps(_Task(function)), pure=False)
            return [self._client.submit(operator.call, task, pickle.dumps(call), pure=False) for call in calls]


class _Task:
    """A function on a worker. It is unpacked only once the worker's release is known to match."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._release, self._packed = cellgauge.__version__, pickle.dumps(function)

    def __call__(self, call: bytes) -> tuple[Any, list[str]]:
        if self._release != cellgauge.__version__:
            raise CellgaugeError(f"A worker has cellgauge {cellgauge.__version__}. Install {self._release} on it.")
        with held_notices() as notices:
            return self._function(*pickle.loads(call)), notices

    @cached_property
    def _function(self) -> Callable[..., Any]:
        return pickle.loads(self._packed)


def _connect(address: str) -> distributed.Client:
    remedy = "Start it with `dask scheduler` and give the address that it prints, or leave out --scheduler."
    if not address.strip():  # Dask would start a cluster of its own
        raise CellgaugeError(f"The scheduler's address is empty. {remedy}")
    try:
        return distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
    except Exception as error:  # a malformed address, a closed port and another kind of server each have their own
        cause = str(error).strip().partition("\n")[0][:200]
        raise CellgaugeError(f"No Dask scheduler answers at {address} ({cause}). {remedy}") from error


def _result(future: distributed.Future) -> Any:
    try:
        result, notices = future.result()
    except distributed.KilledWorker:
        return WorkersDiedError("Each worker that tried this died. Read their logs: they may need more memory.")
    for message in notices:
        notice(message)
    return result
