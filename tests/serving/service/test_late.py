"""With --keep-days, the order in which samples arrive must not matter."""

import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

DAY_S = 86400.0
OF_THE_REQUEST = ("cell_id", "pack_id", "updated_unix_s")


@pytest.fixture(scope="module")
def client(either_store, serve_for_module):
    return serve_for_module(*either_store, "--keep-days", 30).client


@pytest.fixture
def name(request):
    return request.node.name


def days_of(readings, count):
    """Cut readings into days with a night between them. Return all the readings, and each day's slice."""
    cuts = np.linspace(0, readings.shape[1], count + 1).astype(int).tolist()
    readings = readings.copy()
    for cut in cuts[1:-1]:
        readings[0, cut:] += DAY_S / 2
    return readings, list(map(slice, cuts[:-1], cuts[1:]))


def assert_alike(client, path, other):
    """Two batteries have the same estimate, the same groups and the same history."""
    for part in ("", "/history"):
        got, wanted = (client.get(one + part).json() for one in (path, other))
        for group, twin in zip(got.pop("groups", ()), wanted.pop("groups", ()), strict=True):
            assert group == pytest.approx(twin, abs=1e-6)
        for field in got.keys() - {*OF_THE_REQUEST, "alerts"}:
            assert got[field] == pytest.approx(wanted[field], abs=1e-6), field


@pytest.mark.parametrize("offsets", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_days_in_any_order_equal_the_days_in_order(client, name, spoiled, as_json, assert_estimate, seed, offsets):
    (readings, days), random = days_of(spoiled(seed, 18_000), 7), np.random.default_rng(seed)
    sent = set()
    for day in [*random.permutation(7), *random.integers(7, size=3)] if seed else [6, 6, 5, 4, 5, 3, 2, 1, 0]:
        body = as_json(readings[:, days[day]], offset=days[day].start if offsets else None)
        reply = client.post(f"/v1/cells/{name}/samples", json=body).json()
        size, taken = len(body["time_s"]), reply["accepted"] + reply["rejected"]
        assert (taken, reply["skipped"], reply["late"]) == ((0, size, 0) if day in sent else (size, 0, 0))
        assert reply["reordered"] == (taken if day < max(sent, default=0) else 0) and reply["warning"] is None
        sent.add(day)
    assert_estimate(reply, readings)
    client.post(f"/v1/cells/{name} in order/samples", json=as_json(readings))
    assert_alike(client, f"/v1/cells/{name}", f"/v1/cells/{name} in order")


@pytest.mark.parametrize("offsets", [False, True])
def test_small_overlapping_pieces_in_any_order(client, name, clean, as_json, assert_estimate, offsets):
    random, readings = np.random.default_rng(1), clean[:, 400:2400]
    cuts = [0, *np.sort(random.choice(np.arange(1, 2000), 40, replace=False)).tolist(), 2000]
    for piece in random.permutation(41):
        start, end = max(cuts[piece] - int(random.choice([0, 3, 80])), 0), cuts[piece + 1]
        body = as_json(readings[:, start:end], offset=start if offsets else None)
        reply = client.post(f"/v1/cells/{name}/samples", json=body).json()
        assert not reply["late"]
    assert reply["samples"] == 2000
    assert_estimate(reply, readings)


def test_a_packs_days_in_any_order(client, name, clean):
    readings, days = days_of(clean[:, :4000], 4)
    voltage_v = readings[2, :, None] + [0.0, -0.02, 0.01]
    voltage_v[990:1010, 1] = voltage_v[-30:, 2] = np.nan

    def send(pack_id, rows):
        body = {"pack": "3s2p", "time_s": readings[0, rows].tolist(), "current_a": (2 * readings[1, rows]).tolist()}
        body["voltage_v"] = np.where(np.isnan(voltage_v), None, voltage_v)[rows].tolist()
        return client.post(f"/v1/packs/{pack_id}/samples", json=body).json()

    assert [send(name, days[day])["reordered"] for day in (2, 0, 3, 0, 1)] == [0, 1000, 0, 0, 1000]
    send(f"{name} in order", slice(None))
    assert_alike(client, f"/v1/packs/{name}", f"/v1/packs/{name} in order")


def test_a_bulk_request_may_be_late_for_only_some_cells(client, name, clean, as_json, assert_estimate):
    readings, days = days_of(clean[:, :1500], 3)
    for turn in ((0, 2), (1, 0), (2, 1)):
        cells = [as_json(readings[:, days[day]], cell_id=f"{name} {number}") for number, day in enumerate(turn)]
        replies = client.post("/v1/samples", json={"cells": cells}).json()["cells"]
    assert [reply["reordered"] for reply in replies] == [0, 500]
    for reply in replies:
        assert_estimate(reply, readings)


def test_a_late_day_raises_its_alerts_once_and_reopens_no_others(client, name, clean, as_json):
    (readings, days), path = days_of(clean[:, :2000], 4), f"/v1/cells/{name}"
    readings[3, 600:620] = readings[3, 1600:1700] = 85.0

    def send(day):
        alerts = client.post(f"{path}/samples", json=as_json(readings[:, days[day]])).json()["alerts"]
        return [(alert["count"], alert["first_time_s"], alert["last_time_s"]) for alert in alerts]

    assert send(3) == [(100, readings[0, 1600], readings[0, 1699])]
    assert send(1) == send(1) == send(2) == [(120, readings[0, 600], readings[0, 1699])]
    client.delete(f"{path}/alerts").raise_for_status()
    assert send(0) == []


@pytest.mark.parametrize("noun", ["cell", "pack"])
@pytest.mark.parametrize("order", ["forwards", "backwards", "shuffled"])
@pytest.mark.parametrize("size", [1, 2, 7])
def test_a_backlog_in_small_pieces_raises_the_alerts_of_the_samples_in_order(
    client, name, clean, as_json, noun, order, size
):
    readings = clean[:, :60].copy()
    readings[3, 15:45] = 85.0
    readings[2, 25:37] = np.nan

    def send(battery, part):
        body = as_json(readings[:, part])
        if noun == "pack":
            body |= {"pack": "2s", "voltage_v": [[voltage_v] * 2 for voltage_v in body["voltage_v"]]}
        alerts = client.post(f"/v1/{noun}s/{battery}/samples", json=body).json()["alerts"]
        return [(alert["name"], alert["count"], alert["first_time_s"], alert["last_time_s"]) for alert in alerts]

    starts = np.arange(10, 52, size)
    starts = {"forwards": starts, "backwards": starts[::-1], "shuffled": np.random.default_rng(0).permutation(starts)}
    send(name, slice(0, 10))
    send(name, slice(52, 60))
    for start in starts[order]:
        alerts = send(name, slice(start, start + size))
    assert alerts == send(f"{name} in order", slice(None))
    assert [alert[:2] for alert in alerts] == [("over_temperature", 30), ("sensor_fault", 12)]


def test_a_late_sample_leaves_a_run_of_live_ones_unbroken(client, name, clean, as_json):
    readings, path = clean[:, :30].copy(), f"/v1/cells/{name}/samples"
    readings[3, 20:] = 85.0
    client.post(path, json=as_json(readings[:, :10]))
    for live in range(20, 30):
        client.post(path, json=as_json(readings[:, live : live + 1]))
        alerts = client.post(path, json=as_json(readings[:, live - 10 : live - 9])).json()["alerts"]
    assert [(alert["name"], alert["count"]) for alert in alerts] == [("over_temperature", 10)]


@pytest.mark.parametrize("days", [2, 30, 20 * 365])
def test_a_battery_comes_back_from_dates_in_the_future(client, name, clean, as_json, assert_estimate, days):
    readings, path = clean[:, :800].copy(), f"/v1/cells/{name}/samples"
    readings[0] += time.time() - readings[0, 600]
    readings[0, 600:602] += days * 86400
    for part in (slice(0, 600), slice(600, 602), slice(602, 700), slice(700, 800)):
        reply = client.post(path, json=as_json(readings[:, part])).json()
        assert (reply["late"], reply["reordered"]) == (0, 0)
    assert_estimate(reply, readings)


def test_the_remedy_for_milliseconds_works(client, name, clean, as_json):
    path = f"/v1/cells/{name}/samples"
    warning = client.post(path, json=as_json(clean[:, :600] * [[1000], [1], [1], [1]])).json()["warning"]
    assert "milliseconds" in warning and "clock_reset" in warning
    client.post(path, json=as_json(clean[:, 600:700], clock_reset=True))
    assert client.post(path, json=as_json(clean[:, 700:800])).json()["time_s"] == clean[0, 799]


def test_other_readings_for_kept_times_are_late_until_a_reset_is_declared(client, name, clean, as_json):
    path, restarted = f"/v1/cells/{name}/samples", clean[:, 600:700].copy()
    restarted[0] = clean[0, :100]
    client.post(path, json=as_json(clean[:, :600]))
    reply = client.post(path, json=as_json(restarted)).json()
    assert (reply["late"], reply["samples"]) == (100, 600) and "clock_reset" in reply["warning"]
    assert client.post(path, json=as_json(restarted, clock_reset=True)).json()["accepted"] == 98


@pytest.mark.parametrize("noun", ["cell", "pack"])
def test_extreme_numbers_in_any_order_leave_a_battery_readable(client, name, noun):
    random, path = np.random.default_rng(0), f"/v1/{noun}s/{name}"
    extremes = [0, 5e-324, 1e-9, 1e308, -1e308, 1e18, None, 3.7, 3.7, 3.7, 200]
    dates = ["0001-01-01T00:00+14:00", "9999-12-31T23:59-12:00", "2026-03-01", "2026-03-01T00:00:10", None]
    for _ in range(150):
        size = int(random.choice([1, 3, 30]))
        shape = (size, 2) if noun == "pack" else size
        body = {quantity: random.choice(extremes, shape).tolist() for quantity in ("voltage_v", "temperature_c")}
        body |= {"current_a": random.choice(extremes, size).tolist()} | ({"pack": "2s"} if noun == "pack" else {})
        body |= [
            {"time_s": random.choice(extremes, size).tolist()},
            {"time_s": np.sort(random.uniform(0, 1000, size)).tolist()},
            {"time": random.choice(dates, size).tolist()},
        ][random.integers(3)]
        body |= {"offset": random.choice([None, None, 0, 40, 500, 2**53]), "clock_reset": random.random() < 0.1}
        reply = client.post(f"{path}/samples", json=body).raise_for_status().json()
        assert sum(reply[count] for count in ("accepted", "rejected", "skipped", "late")) == size
        assert np.isfinite([reply["soh_high"], reply["charge_limit_w"]]).all()
        for read in (path, f"{path}/history", "/v1/fleet"):
            client.get(read).raise_for_status()


def test_days_in_any_order_across_kills(serve, store_flags, spoiled, as_json, assert_estimate):
    server, (readings, days) = serve(*store_flags, "--keep-days", 30), days_of(spoiled(0, 24_000), 24)
    answered, killed = threading.Semaphore(0), threading.Event()

    def stream(name):
        """Each day is sent until it is answered, and then no more, which might hide a loss."""
        order = np.random.default_rng(ord(name)).permutation(len(days))
        for day in order:
            if day == order[-1]:
                assert killed.wait(600)
            body = as_json(readings[:, days[day]], offset=days[day].start if name == "b" else None)
            assert not server.post_until_answered(f"/v1/cells/{name}/samples", body)["late"]
            answered.release()

    with ThreadPoolExecutor() as pool:
        streams = [pool.submit(stream, name) for name in "ab"]
        try:
            for pause_s in (0.0, 0.01, 0.03):
                assert all(answered.acquire(timeout=120) for _ in range(10))
                time.sleep(pause_s)
                server.kill()
                server.start()
        finally:
            killed.set()
        for future in streams:
            future.result()
    server.client.post("/v1/cells/in order/samples", json=as_json(readings))
    for name in "ab":
        assert_estimate(server.client.get(f"/v1/cells/{name}").json(), readings)
        assert_alike(server.client, f"/v1/cells/{name}", "/v1/cells/in order")


def kept_blocks(server):
    with closing(sqlite3.connect(server.folder / "cellgauge.db")) as database:
        return database.execute("SELECT count(*) FROM cellgauge_samples").fetchone()[0]


@pytest.mark.parametrize(("keep_s", "named"), [(0, "--keep-days"), (2, "older than what is kept")])
def test_samples_are_kept_only_if_asked_and_only_so_long(serve, clean, as_json, keep_s, named):
    server, (readings, days) = serve("--keep-days", keep_s / DAY_S), days_of(clean[:, :300], 3)
    for day in (0, 2):
        before = server.client.post("/v1/cells/a/samples", json=as_json(readings[:, days[day]])).json()
    deadline = time.monotonic() + 60 * keep_s
    while kept_blocks(server):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    reply = server.client.post("/v1/cells/a/samples", json=as_json(readings[:, days[1]])).json()
    assert (reply["late"], reply["soc"]) == (100, before["soc"]) and named in reply["warning"]


def test_a_forgotten_cell_leaves_no_samples(serve, clean, as_json):
    server = serve("--keep-days", 1)
    server.client.post("/v1/cells/a/samples", json=as_json(clean[:, :100]))
    assert kept_blocks(server)
    server.client.delete("/v1/cells/a")
    assert not kept_blocks(server)
