import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path

import httpx
import numpy as np
import pytest

import cellgauge


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Server:
    """A real `cellgauge serve` on loopback, in a process group of its own."""

    def __init__(self, folder, bundle, arguments, token):
        self.folder, port = folder, free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.command = [sys.executable, "-m", "cellgauge", "serve", *map(str, (bundle, "--port", port, *arguments))]
        self.environment = {k: v for k, v in os.environ.items() if k not in ("CELLGAUGE_TOKEN", "CELLGAUGE_STORE")}
        self.environment |= {"TMPDIR": str(folder)} | ({"CELLGAUGE_TOKEN": token} if token else {})
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.client = httpx.Client(base_url=self.url, headers=headers, timeout=60, trust_env=False)

    @property
    def output(self):
        return (self.folder / "serve.log").read_text()

    def start(self):
        with (self.folder / "serve.log").open("a") as log:
            self.process = subprocess.Popen(
                self.command, cwd=self.folder, env=self.environment, stdout=log, stderr=log, start_new_session=True
            )
        deadline = time.monotonic() + 300
        while self.process.poll() is None and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                self.client.get("/v2/health/live")
                return self
            time.sleep(0.05)
        self.kill()
        pytest.fail(f"The service did not start:\n{self.output}")

    def post_until_answered(self, path, body):
        deadline = time.monotonic() + 300
        while time.monotonic() < deadline:
            try:
                return self.client.post(path, json=body).raise_for_status().json()
            except httpx.TransportError:
                time.sleep(0.05)
        raise TimeoutError(self.output)

    def kill(self):
        """`kill -9` the service and all its workers."""
        if self.process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()


def _servers(bundle_path, tmp_path_factory):
    servers = []

    def start(*arguments, bundle=None, token=None):
        servers.append(Server(tmp_path_factory.mktemp("service"), bundle or bundle_path, arguments, token))
        return servers[-1].start()

    yield start
    for server in servers:
        server.kill()
        server.client.close()


@pytest.fixture
def serve(bundle_path, tmp_path_factory):
    """Start a service with these flags, by default on a new SQLite store. It ends with the test."""
    yield from _servers(bundle_path, tmp_path_factory)


@pytest.fixture(scope="module")
def serve_for_module(bundle_path, tmp_path_factory):
    """`serve`, for a service that a module's tests share."""
    yield from _servers(bundle_path, tmp_path_factory)


class Cluster:
    """A throwaway PostgreSQL on loopback, which tests may crash."""

    def __init__(self, programs, folder):
        self.programs, self.folder, self.port = programs, folder, free_port()
        self.user = "postgres" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
        if self.user:
            shutil.chown(folder, self.user)
        self.run("initdb", "--no-sync", "--auth=trust", "--username=postgres", "--encoding=UTF8", "--locale=C", "data")

    def run(self, program, *arguments):
        command = [self.programs / program, *arguments]
        subprocess.run(command, cwd=self.folder, user=self.user, check=True, stdout=subprocess.DEVNULL)

    def start(self):
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''"
        self.run("pg_ctl", "start", "--wait", "-D", "data", "-l", "log", "-o", options)

    def crash(self):
        self.run("pg_ctl", "stop", "--wait", "-D", "data", "-m", "immediate")

    def new_database(self):
        name = f"test_{uuid.uuid4().hex}"
        self.run("createdb", "-h", "127.0.0.1", "-p", str(self.port), "-U", "postgres", name)
        return f"postgresql://postgres@127.0.0.1:{self.port}/{name}"


@pytest.fixture(scope="session")
def postgresql():
    """A running `Cluster`. CELLGAUGE_POSTGRES_BIN names the folder of PostgreSQL's programs, and forbids skipping."""
    programs = os.environ.get("CELLGAUGE_POSTGRES_BIN")
    if not programs:
        pytest.importorskip("psycopg", reason="install cellgauge[postgres] to test on PostgreSQL")
        initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
        if not initdb:
            pytest.skip("install PostgreSQL, or set CELLGAUGE_POSTGRES_BIN to the folder of its initdb")
        programs = Path(initdb).resolve().parent
    with tempfile.TemporaryDirectory(prefix="cellgauge-postgresql-") as folder:
        cluster = Cluster(Path(programs), folder)
        cluster.start()
        yield cluster
        cluster.crash()


@pytest.fixture(params=["sqlite", "postgresql"])
def store_flags(request):
    """Flags for a new store of each kind: SQLite with one worker, and PostgreSQL with two."""
    if request.param == "sqlite":
        return ()
    return "--store", request.getfixturevalue("postgresql").new_database(), "--workers", 2


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def either_store(request):
    """The same for a module's shared service, which has one worker."""
    return "--store", "a.db" if request.param == "sqlite" else request.getfixturevalue("postgresql").new_database()


@pytest.fixture(scope="session")
def clean(unseen_log):
    """The unseen cell's time, current, voltage and temperature, as the rows of an array."""
    return np.array([unseen_log.time_s, unseen_log.current_a, unseen_log.voltage_v, unseen_log.cell_temperature_c()])


@pytest.fixture(scope="session")
def spoiled(clean):
    """Make readings with missing values, wild voltages, repeated times and stray times from the past."""

    def spoil(seed, count):
        random, readings = np.random.default_rng(seed), clean[:, :count].copy()
        repeated, wild, stray = random.choice(np.arange(30, count - 30, 5), (3, count // 60), replace=False)
        readings[0, repeated] = readings[0, repeated - 1]
        readings[1, repeated] += 0.01
        readings[2, wild] = 99.0
        readings[0, stray] = readings[0, stray - 20]
        readings[:, :-1][random.random((4, count - 1)) < 0.02] = np.nan
        readings[2, count // 2 : count // 2 + 25] = np.nan
        return readings

    return spoil


@pytest.fixture(scope="session")
def as_json():
    """Turn readings into the body of a request."""

    def convert(readings, **more):
        names = ("time_s", "current_a", "voltage_v", "temperature_c")
        return dict(zip(names, np.where(np.isnan(readings), None, readings).tolist(), strict=True)) | more

    return convert


@pytest.fixture(scope="session")
def assert_estimate(bundle):
    """Assert that a reply holds the last row of `estimate` for these readings."""

    def check(reply, readings):
        monitor = cellgauge.Monitor(bundle)
        expected = monitor.run(cellgauge.Log(*readings[:3], temperature_c=readings[3])).iloc[-1].to_dict()
        expected["resistance_ratio"] = monitor.resistance_ratio
        got = {name: np.nan if reply[name] is None else reply[name] for name in expected}
        assert got == pytest.approx(expected, abs=1e-6, nan_ok=True)

    return check
