"""Crashes and races, on real servers and databases."""

import signal
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import httpx
import numpy as np
import psutil
import pytest

KILLS = 3


def test_streams_equal_estimate_across_kills(serve, store_flags, spoiled, as_json, assert_estimate):
    server, logs = serve(*store_flags), {name: spoiled(seed, 20_000) for seed, name in enumerate("abcd")}
    answered, killing = threading.Semaphore(0), threading.Event()
    killing.set()

    def stream(names, seed):
        """Send one cell by its own route, or several in bulk. Nothing is sent twice that might hide a loss."""
        random, end, samples = np.random.default_rng(seed), 0, 0
        while end < 20_000:
            start = max(end - random.choice([0, 5, 100]), 0)
            end = min(end + (random.integers(1, 120) if killing.is_set() else 3000), 20_000)
            cells = [as_json(logs[name][:, start:end], cell_id=name) for name in names]
            if len(names) > 1:
                reply = server.post_until_answered("/v1/samples", {"cells": cells})["cells"][0]
            else:
                reply = server.post_until_answered(f"/v1/cells/{cells[0].pop('cell_id')}/samples", cells[0])
            assert reply["samples"] >= samples + reply["accepted"] + reply["rejected"], "acknowledged samples were lost"
            samples = reply["samples"]
            answered.release()

    random = np.random.default_rng(0)
    with ThreadPoolExecutor() as pool:
        streams = [pool.submit(stream, names, seed) for seed, names in enumerate(["a", "b", "cd"])]
        for _ in range(KILLS):
            for _ in range(random.integers(10, 40)):
                assert answered.acquire(timeout=120)
            time.sleep(random.uniform(0, 0.02))
            assert not any(future.done() for future in streams)
            server.kill()
            server.start()
        killing.clear()
        for future in streams:
            future.result()
    for name, readings in logs.items():
        assert_estimate(server.client.get(f"/v1/cells/{name}").json(), readings)


def test_racing_writers_lose_nothing_and_count_nothing_twice(serve, store_flags, clean, as_json, assert_estimate):
    server = serve(*store_flags)

    def write(writer):
        """All writers send the same log, each in its own order of cells, and each adds samples to a shared cell."""
        accepted, names = 0, np.random.default_rng(writer).permutation(list("abcdef")).tolist()
        with httpx.Client(base_url=server.url, timeout=60, trust_env=False) as client:
            for start in range(0, 600, 40):
                cells = [as_json(clean[:, start : start + 40], cell_id=name) for name in names]
                reply = client.post("/v1/samples", json={"cells": cells}).raise_for_status().json()
                accepted += sum(cell["accepted"] for cell in reply["cells"])
                own = {"time_s": [0], "current_a": [writer + start / 1000], "voltage_v": [3.7]}
                assert client.post("/v1/cells/shared/samples", json=own).json()["accepted"] == 1
        return accepted

    with ThreadPoolExecutor(6) as pool:
        assert sum(pool.map(write, range(6))) == 6 * 600
    assert server.client.get("/v1/cells/shared").json()["samples"] == 6 * 15
    for name in "abcdef":
        assert_estimate(server.client.get(f"/v1/cells/{name}").json(), clean[:, :600])
    assert 'outcome="accepted"} 3690.0' in server.client.get("/metrics").text  # whichever worker answers
    server.process.send_signal(signal.SIGTERM)
    assert server.process.wait(60) == 0
    assert "Traceback" not in server.output
    assert not list(server.folder.glob("*-wal"))


def test_a_lost_database_gives_503_and_the_service_recovers(serve, postgresql, clean, as_json, assert_estimate):
    url = postgresql.new_database()

    def statuses():
        sent = client.post("/v1/cells/a/samples", json=as_json(clean[:, 100:200]))
        return [sent.status_code, *(client.get(path).status_code for path in paths)]

    paths = ("/v1/cells", "/v2/health/ready", "/v2/health/live", "/metrics")
    postgresql.crash()
    try:
        client = serve("--store", url).client
        assert statuses() == [503, 503, 503, 200, 200]
    finally:
        postgresql.start()
    client.post("/v1/cells/a/samples", json=as_json(clean[:, :100])).raise_for_status()
    postgresql.crash()
    try:
        assert statuses() == [503, 503, 503, 200, 200]
    finally:
        postgresql.start()
    assert statuses() == [200] * 5
    assert_estimate(client.get("/v1/cells/a").json(), clean[:, :200])


@pytest.mark.parametrize(
    ("sabotage", "status"),
    [
        ("CREATE TRIGGER full BEFORE INSERT ON cellgauge_history BEGIN SELECT no_such_function(); END", 503),
        ("UPDATE cellgauge_states SET monitor = x'00' WHERE cell_id = 'b'", 409),
    ],
)
def test_a_request_that_fails_midway_changes_nothing(serve, clean, as_json, sabotage, status):
    server = serve()

    def send(names, piece):
        return server.client.post("/v1/samples", json={"cells": [as_json(piece, cell_id=name) for name in names]})

    send("ab", clean[:, :100])
    with closing(sqlite3.connect(server.folder / "cellgauge.db", isolation_level=None)) as database:
        database.execute(sabotage)
        before = list(database.iterdump())
        assert send("abc", clean[:, 100:300]).status_code == status
        assert list(database.iterdump()) == before


def test_a_damaged_cell_does_not_fail_the_requests_that_share_its_commit(serve, clean, as_json):
    server, names = serve(), list("abcdef")
    server.client.post("/v1/cells/c/samples", json=as_json(clean[:, :10]))

    def send(name):
        return server.client.post(f"/v1/cells/{name}/samples", json=as_json(clean[:, 10:20])).status_code

    with closing(sqlite3.connect(server.folder / "cellgauge.db")) as database, ThreadPoolExecutor(6) as pool:
        database.execute("UPDATE cellgauge_states SET monitor = x'00'")  # holds the write lock, so requests pile up
        statuses = pool.map(send, names)
        time.sleep(0.3)
        database.commit()
        assert list(statuses) == [200, 200, 409, 200, 200, 200]


def test_on_postgresql_only_a_locked_cells_own_requests_wait(serve, postgresql, clean, as_json):
    import psycopg

    client = serve("--store", url := postgresql.new_database()).client

    def send(name, start):
        return client.post(f"/v1/cells/{name}/samples", json=as_json(clean[:, start : start + 10])).json()

    def send_bulk(start):
        cells = [as_json(clean[:, start : start + 10], cell_id=name) for name in ("a", "locked too")]
        return client.post("/v1/samples", json={"cells": cells})

    send("locked", 0), send_bulk(0)
    with ThreadPoolExecutor(24) as pool, psycopg.connect(url) as other:
        other.execute("SELECT 1 FROM cellgauge_states WHERE cell_id LIKE 'locked%' FOR UPDATE")
        waiting = [pool.submit(send, "locked", 10) for _ in range(12)]  # more than there are connections
        bulk = [pool.submit(send_bulk, 0) for _ in range(12)]
        time.sleep(0.5)
        # The bulk requests keep coming back for "a". If it is seldom free, they give up before this ends.
        assert [send(name, start)["accepted"] for name in "ab" for start in range(10, 310, 10)] == [10] * 60
        assert client.get("/v1/cells/locked").json()["samples"] == 10
        assert not any(request.done() for request in (*waiting, *bulk))
        other.rollback()
        assert sum(request.result()["accepted"] for request in waiting) == 10
        assert {request.result().status_code for request in bulk} == {200}


def test_workers_end_when_their_parent_is_killed(serve):
    server = serve("--workers", 2)
    workers = psutil.Process(server.process.pid).children()
    assert len(workers) >= 2
    server.process.kill()
    deadline = time.monotonic() + 120
    while any(map(is_running, workers)):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    server.process.wait()
    assert server.start().client.get("/v2/health/ready").status_code == 200


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False
