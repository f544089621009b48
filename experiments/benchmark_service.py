"""Throughput, latency and memory of `cellgauge serve` with durable commits, beside `mlflow models serve`.

Give it the bundle of `cellgauge demo`. Each cell replays another stretch of a simulated cell, 60 samples at a time.
Client and server share the machine. CPU time is the service's own, without PostgreSQL's.
Run it with and without --keep-days to see what that costs. With it, the row `keeping` gives bytes and late days too.
"""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import pyarrow as pa
import sqlalchemy
from harness import print_table, row_parser

import cellgauge

BATCH_SAMPLES, BULK_CELLS, REQUESTS_PER_S = 60, 1000, 200
DAY_SAMPLES, KEPT_DAYS, KEEPING_CELLS = 2880, 7, 20
NAMES = ("time_s", "current_a", "voltage_v", "temperature_c")
JSON, ARROW = "application/json", "application/vnd.apache.arrow.stream"


class Request(NamedTuple):
    path: str
    body: bytes
    content_type: str = JSON


class Fleet:
    """Makes requests in which each cell carries on where it stopped."""

    def __init__(self, cells: int) -> None:
        log = cellgauge.read_log(Path(cellgauge.__file__).parent / "pipelines" / "demo_cells" / "sim6.bdf.parquet")
        self._readings = np.array([log.time_s, log.current_a, log.voltage_v, log.cell_temperature_c()]).round(4)
        self._next = np.random.default_rng(0).integers(len(log) // 2, size=cells)
        self.cells = cells

    def bulk_round(self, form: str) -> list[Request]:
        """A batch for every cell, as `arrow`, `json` or `mlflow` requests."""
        groups = np.array_split(np.arange(self.cells), -(-self.cells // BULK_CELLS))
        return [getattr(self, f"_{form}")(group) for group in groups]

    def singles(self, count: int, form: str) -> list[Request]:
        """Requests of one batch each, for random cells."""
        cells = np.resize(np.random.default_rng(1).permutation(self.cells), count)
        if form == "mlflow":
            return [self._mlflow([cell]) for cell in cells]
        return [Request(f"/v1/cells/cell{cell}/samples", json.dumps(self._lists(cell)).encode()) for cell in cells]

    def stretch(self, cell_id: str, start: int, samples: int) -> Request:
        """Any part of the log, for a cell of any name."""
        lists = dict(zip(NAMES, self._readings[:, start : start + samples].tolist(), strict=True))
        return Request(f"/v1/cells/{cell_id}/samples", json.dumps(lists).encode())

    def _take(self, cell: int) -> np.ndarray:
        self._next[cell] += BATCH_SAMPLES
        return self._readings[:, self._next[cell] - BATCH_SAMPLES : self._next[cell]]

    def _lists(self, cell: int) -> dict[str, list[float]]:
        return dict(zip(NAMES, self._take(cell).tolist(), strict=True))

    def _json(self, cells: Sequence[int]) -> Request:
        entries = [{"cell_id": f"cell{cell}", **self._lists(cell)} for cell in cells]
        return Request("/v1/samples", json.dumps({"cells": entries}).encode())

    def _arrow(self, cells: Sequence[int]) -> Request:
        ids = np.repeat([f"cell{cell}" for cell in cells], BATCH_SAMPLES)
        table = pa.table([ids, *np.hstack([self._take(cell) for cell in cells])], ["cell_id", *NAMES])
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return Request("/v1/samples", sink.getvalue().to_pybytes(), ARROW)

    def _mlflow(self, cells: Sequence[int]) -> Request:
        rows = [[*sample, f"cell{cell}"] for cell in cells for sample in self._take(cell).T.tolist()]
        table = {"columns": [*NAMES, "cell"], "data": rows}
        return Request("/invocations", json.dumps({"dataframe_split": table}).encode())


class Server:
    """A server's processes, and a connection to it for each thread."""

    def __init__(self, process: psutil.Process, port: int) -> None:
        self._process, self._port, self._local = process, port, threading.local()

    def send(self, request: Request) -> bytes:
        if time.monotonic() - getattr(self._local, "used_s", -np.inf) > 2.0:  # servers close idle connections
            self._local.connection = http.client.HTTPConnection("127.0.0.1", self._port)
        connection, method = self._local.connection, "POST" if request.body else "GET"
        connection.request(method, request.path, request.body, {"Content-Type": request.content_type})
        reply = connection.getresponse()
        content, self._local.used_s = reply.read(), time.monotonic()
        if reply.status != 200:
            raise SystemExit(f"{request.path} gave {reply.status}: {content[:300]!r}")
        return content

    def cpu_s(self) -> float:
        return sum(sum(process.cpu_times()[:2]) for process in self._family())

    def memory_mb(self) -> float:
        return sum(process.memory_info().rss for process in self._family()) / 1e6

    def _family(self) -> list[psutil.Process]:
        return [self._process, *self._process.children(recursive=True)]


@contextmanager
def running(command: Sequence[str], ready_path: str, folder: str) -> Iterator[Server]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    log = Path(folder, "server.log")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with log.open("w") as output:
        process = psutil.Popen(
            [sys.executable, "-m", *command, "--host", "127.0.0.1", "--port", str(port)],
            env=environment,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    try:
        server = Server(process, port)
        while process.poll() is None:
            with suppress(OSError):
                server.send(Request(ready_path, b""))
                break
            time.sleep(0.2)
        else:
            raise SystemExit(log.read_text())
        yield server
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
        process.wait()


def throughput(server: Server, requests: list[Request], samples: int, clients: int) -> tuple[float, float]:
    """Samples a second by the clock, and by the server's CPU time."""
    start_s, cpu_s = time.perf_counter(), server.cpu_s()
    with ThreadPoolExecutor(clients) as pool:
        list(pool.map(lambda request: len(server.send(request)), requests))
    return samples / (time.perf_counter() - start_s), samples / (server.cpu_s() - cpu_s)


def latency_ms(server: Server, requests: list[Request]) -> tuple[float, float, float]:
    """The median, p99 and CPU time. Each request is timed from when it was due, so a backlog counts."""

    def timed(request: Request, due_s: float) -> float:
        server.send(request)
        return time.perf_counter() - due_s

    start_s, cpu_s, timings = time.perf_counter(), server.cpu_s(), []
    with ThreadPoolExecutor(16) as pool:
        for number, request in enumerate(requests):
            due_s = start_s + number / REQUESTS_PER_S
            time.sleep(max(due_s - time.perf_counter(), 0.0))
            timings.append(pool.submit(timed, request, due_s))
    median_s, p99_s = np.quantile([timing.result() for timing in timings], [0.5, 0.99])
    return 1e3 * median_s, 1e3 * p99_s, 1e3 * (server.cpu_s() - cpu_s) / len(requests)


def measure(server: Server, fleet: Fleet, forms: Sequence[str], seconds: float, clients: int) -> dict[str, float]:
    """Bulk in each form, and then single requests in the last."""
    figures = {}
    for request in fleet.singles(50, forms[-1]):
        server.send(request)
    for form in forms:
        rates = throughput(server, fleet.bulk_round(form), fleet.cells * BATCH_SAMPLES, clients)
        name = "Arrow" if form == "arrow" else "JSON"
        figures[f"Bulk {name}, samples/s"], figures[f"Bulk {name}, samples per CPU second"] = rates
    times_ms = latency_ms(server, fleet.singles(int(seconds * REQUESTS_PER_S), forms[-1]))
    return figures | {f"Single, {name} ms": ms for name, ms in zip(("median", "p99", "CPU"), times_ms, strict=True)}


def soak(server: Server, fleet: Fleet, rounds: int, clients: int) -> Iterator[tuple[int, str]]:
    """The service's memory after each round of bulk and single requests."""
    for number in range(1, rounds + 1):
        with ThreadPoolExecutor(clients) as pool:
            list(pool.map(server.send, fleet.bulk_round("arrow") + fleet.singles(500, "json")))
        yield number, f"{server.memory_mb():.0f}"


def kept_bytes(store: str) -> int:
    """The pages of the table of raw samples, with its checkpoints and indexes."""
    if "://" in store:
        url = sqlalchemy.make_url(store).set(drivername="postgresql+psycopg")
        query = "SELECT pg_total_relation_size('cellgauge_samples')"
    else:
        url = sqlalchemy.URL.create("sqlite", database=store)
        query = "SELECT sum(pgsize) FROM dbstat WHERE name LIKE '%cellgauge_samples%'"
    with sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool).connect() as connection:
        return connection.execute(sqlalchemy.text(query)).scalar_one()


def keeping(server: Server, fleet: Fleet, store: str) -> Iterator[tuple[str, str]]:
    """What kept samples take on disk, and how long a day's samples take by how late they are."""
    cells = range(KEEPING_CELLS)
    for size, samples in ((1, 500), (BATCH_SAMPLES, DAY_SAMPLES), (DAY_SAMPLES, KEPT_DAYS * DAY_SAMPLES)):
        before = kept_bytes(store)
        for start in range(0, samples, size):
            for cell in cells:
                server.send(fleet.stretch(f"by{size}-{cell}", 500 * cell + start, size))
        yield f"Bytes per sample, in batches of {size:,}", f"{(kept_bytes(store) - before) / samples / len(cells):.1f}"
    for later_days in (0, 1, KEPT_DAYS - 2):
        times_s, held = [], KEPT_DAYS - 1 - later_days
        for cell in cells:
            days = [
                fleet.stretch(f"late{later_days}-{cell}", day * DAY_SAMPLES, DAY_SAMPLES) for day in range(KEPT_DAYS)
            ]
            for request in days[:held] + days[held + 1 :]:
                server.send(request)
            start_s = time.perf_counter()
            reply = json.loads(server.send(days[held]))
            times_s.append(time.perf_counter() - start_s)
            if reply["samples"] != KEPT_DAYS * DAY_SAMPLES:
                raise SystemExit(f"A late day was not worked in: {reply}")
        yield f"A day of {DAY_SAMPLES:,} samples after {later_days} later days, ms", f"{1e3 * np.median(times_s):.0f}"


def measure_mlflow(bundle: str, cells: int, seconds: float, workers: int, folder: str) -> dict[str, float]:
    os.environ |= {"MLFLOW_TRACKING_URI": f"sqlite:///{folder}/mlflow.db", "MLFLOW_DISABLE_TELEMETRY": "true"}
    os.environ.pop("MLFLOW_REGISTRY_URI", None)
    from cellgauge.pipelines.register import register

    uri = register(bundle, "benchmark").uri
    command = ["mlflow", "models", "serve", "-m", uri, "--env-manager", "local", "--workers", str(workers)]
    with running(command, "/ping", folder) as server:
        return measure(server, Fleet(cells), ["mlflow"], seconds, workers)


def main() -> None:
    parser = row_parser(__doc__, ["speed", "mlflow", "memory", "keeping"])
    parser.add_argument("bundle", type=Path)
    parser.add_argument("--store", default="benchmark.db", help="an empty database; default: a new SQLite file")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--keep-days", default="0")
    parser.add_argument("--cells", type=int, default=10_000)
    parser.add_argument("--seconds", type=float, default=20.0, help="of single requests")
    parser.add_argument("--rounds", type=int, default=20, help="of the memory test")
    given = parser.parse_args()
    bundle, fleet, ours, theirs = str(given.bundle.resolve()), Fleet(given.cells), {}, {}
    os.environ.pop("CELLGAUGE_TOKEN", None)
    with tempfile.TemporaryDirectory(dir=Path.cwd()) as folder, chdir(folder):  # /tmp may be memory, not a disk
        command = ["cellgauge", "serve", bundle, "--store", given.store, "--workers", str(given.workers)]
        with running([*command, "--keep-days", given.keep_days], "/v2/health/ready", folder) as server:
            if json.loads(server.send(Request("/v1/fleet", b"")))["cells"]:
                raise SystemExit("The store holds cells. Give an empty database.")
            for request in fleet.bulk_round("arrow"):
                server.send(request)
            if "speed" in given.rows:
                ours = measure(server, fleet, ["arrow", "json"], given.seconds, given.workers)
            if "memory" in given.rows:
                print_table(["Round", "Resident memory, MB"], soak(server, fleet, given.rounds, given.workers))
            if "keeping" in given.rows and float(given.keep_days):
                print_table(["With --keep-days", "Figure"], keeping(server, fleet, given.store))
        if "mlflow" in given.rows:
            theirs = measure_mlflow(bundle, given.cells, given.seconds, given.workers, folder)
    rows = []
    for name in ours | theirs:
        values = [f"{side[name]:,.{0 if 'Bulk' in name else 1}f}" if name in side else "-" for side in (ours, theirs)]
        rows.append([name, *values, f"{ours[name] / theirs[name]:.3g}" if "-" not in values else "-"])
    print_table(["Figure", "cellgauge serve", "mlflow models serve", "Ratio"], rows)


if __name__ == "__main__":
    main()
