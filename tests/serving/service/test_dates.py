"""`time` in place of `time_s`."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

START = pd.Timestamp("2026-03-28T22:00:00.25Z")  # Berlin's clocks go forward three hours later
ARROW = {"Content-Type": "application/vnd.apache.arrow.stream"}


@pytest.fixture(scope="module")
def client(serve_for_module):
    return serve_for_module().client


@pytest.fixture(scope="module")
def dated(clean):
    """Dates, the same readings with Unix seconds, and the rest of a body."""
    dates = (START + pd.to_timedelta(clean[0, :1500], "s")).round("ms")
    readings = np.array([[date.timestamp() for date in dates], *clean[1:, :1500]])
    return dates, readings, dict(zip(("current_a", "voltage_v", "temperature_c"), readings[1:].tolist(), strict=True))


def post_arrow(client, **columns):
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return client.post("/v1/samples", content=sink.getvalue().to_pybytes(), headers=ARROW)


def test_a_date_is_the_same_sample_however_it_is_written(client, dated, assert_estimate):
    dates, readings, rest = dated
    local, naive = dates.tz_convert("Europe/Berlin"), dates.tz_localize(None)
    reply = client.post("/v1/cells/a/samples", json=rest | {"time": [date.isoformat() for date in local]}).json()
    assert_estimate(reply, readings)
    assert pd.Timestamp(reply["time"]) == dates[-1] and reply["time"].endswith("Z")
    forms = ("%Y-%m-%dT%H:%M:%S.%f000Z", "%Y-%m-%dt%H:%M:%S.%fz", "%Y%m%dT%H%M%S.%fZ")
    for texts in (list(map(str, naive)), *(list(dates.strftime(form)) for form in forms)):
        assert client.post("/v1/cells/a/samples", json=rest | {"time": texts}).json()["skipped"] == 1500
    for column in (local.as_unit("ns"), naive.as_unit("ms"), list(map(str, local))):
        assert post_arrow(client, cell_id=["a"] * 1500, time=column, **rest).json()["cells"][0]["skipped"] == 1500
    history = client.get("/v1/cells/a/history").json()
    assert list(map(pd.Timestamp, history["time"])) == list(dates[np.array(history["samples"]) - 1])


def test_only_a_dated_battery_shows_dates(client):
    one = {"current_a": [0], "voltage_v": [3.7]}
    for path, more in (("/v1/cells/b/samples", {}), ("/v1/packs/b/samples", {"pack": "1s"}), ("/v1/estimate", {})):
        assert client.post(path, json=one | more | {"time_s": [1.8e9]}).json()["time"] is None
        assert client.post(path, json=one | more | {"time": ["2031-01-02"]}).json()["time"] == "2031-01-02T00:00:00Z"
    client.post("/v1/cells/c/samples", json=one | {"time_s": [5]})
    assert client.get("/v1/cells/c/history").json()["time"] is None


def test_seconds_from_before_a_battery_sent_dates_are_not_shown_as_1970(client):
    hot = {"current_a": [0] * 3, "voltage_v": [3.7] * 3, "temperature_c": [85] * 3}
    dates = [f"2026-03-01T14:30:{second}0Z" for second in range(3)]
    client.post("/v1/cells/g/samples", json=hot | {"time_s": [0, 10, 20]})
    (alert,) = client.post("/v1/cells/g/samples", json=hot | {"time": dates}).json()["alerts"]
    assert (alert["first_time_s"], alert["first_time"], alert["last_time"]) == (0, None, dates[-1])
    assert client.get("/v1/cells/g/history").json()["time"] == [None, dates[-1]]


def test_a_missing_date_is_a_bad_sample_and_a_wrong_one_is_refused(client):
    two, date = {"current_a": [0, 0], "voltage_v": [3.7, 3.7]}, "2026-03-01T14:30:00Z"
    assert client.post("/v1/cells/d/samples", json=two | {"time": [date, None]}).json()["rejected"] == 1
    missing = pa.array([0, None], pa.timestamp("s"))
    assert post_arrow(client, cell_id=["e", "e"], time=missing, **two).json()["cells"][0]["rejected"] == 1
    for times, named in [
        ({"time": [date, "01/03/2026"]}, "time[1]"),
        ({"time": [date, 1.8e9]}, "time[1]"),
        ({"time": [date, "1711011200000"]}, "time[1]"),
        ({"time": [date]}, "time has 1"),
        ({"time": [date, date], "time_s": [0, 1]}, "time_s"),
        ({}, "time_s"),
    ]:
        reply = client.post("/v1/cells/f/samples", json=two | times)
        assert (reply.status_code, named in reply.json()["detail"]) == (422, True), reply.text
    for times in ({"time": [0.0, 1.0]}, {"time": [date, "noon"]}, {"time": missing, "time_s": [0, 1]}):
        assert post_arrow(client, cell_id=["f", "f"], **times, **two).json()["detail"].startswith("time:")
    assert client.get("/v1/cells/f").status_code == 404
