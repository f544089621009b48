"""The data routes, on both kinds of store."""

import gzip
import json
import zlib
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pytest
from prometheus_client.parser import text_string_to_metric_families

from cellgauge.serving.service.settings import MAX_BODY_BYTES, MAX_CELLS, MAX_SAMPLES

ONE = {"time_s": [0], "current_a": [0], "voltage_v": [3.7]}
ARROW = {"Content-Type": "application/vnd.apache.arrow.stream"}
JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def server(either_store, serve_for_module):
    return serve_for_module(*either_store)


@pytest.fixture
def client(server):
    yield server.client
    for cell in server.client.get("/v1/cells").json()["cells"]:
        server.client.delete(path_of(cell["cell_id"])).raise_for_status()


def path_of(cell_id):
    return f"/v1/cells/{quote(cell_id, safe='')}"


def arrow(**columns):
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table, max_chunksize=1000)
    return sink.getvalue().to_pybytes()


def listed(client, **query):
    return [cell["cell_id"] for cell in client.get("/v1/cells", params=query).json()["cells"]]


def test_a_cell_is_stored_read_and_forgotten(client, bundle, spoiled, as_json, assert_estimate):
    readings = spoiled(0, 3000)
    reply = client.post("/v1/cells/a/samples", json=as_json(readings)).json()
    assert_estimate(reply, readings)
    assert (reply["model"], reply["accepted"] + reply["rejected"]) == (bundle.id, 3000)
    assert client.get("/v1/cells/a").json().items() <= reply.items()
    assert client.delete("/v1/cells/a").status_code == 204
    gone = client.get("/v1/cells/a"), client.get("/v1/cells/a/history"), client.delete("/v1/cells/a")
    assert [reply.status_code for reply in gone] == [404] * 3
    assert client.post("/v1/cells/a/samples", json=as_json(readings)).json()["skipped"] == 0


def test_arrow_rows_of_cells_may_interleave(client, spoiled, as_json, assert_estimate):
    logs = [spoiled(seed, 8000) for seed in range(3)]  # enough to be spread over threads
    columns = as_json(np.stack(logs, axis=2).reshape(4, -1))
    body = arrow(cell_id=pa.array(["z", "y", "x"] * 8000).dictionary_encode(), offset=[10, 0, None] * 8000, **columns)
    cells = client.post("/v1/samples", content=body, headers=ARROW).json()["cells"]
    assert [(cell["cell_id"], cell["samples"]) for cell in cells] == [("z", 8010), ("y", 8000), ("x", 8000)]
    for cell, readings in zip(cells, logs, strict=True):
        assert_estimate(cell, readings)


def test_the_state_can_travel_with_the_client(client, spoiled, as_json, assert_estimate):
    readings, state = spoiled(1, 3000), None
    for start, end in ((0, 1000), (900, 3000), (0, 1000)):
        reply = client.post("/v1/estimate", json=as_json(readings[:, start:end], state=state)).json()
        state = reply["state"]
    assert_estimate(reply, readings)
    assert listed(client) == []
    damaged = client.post("/v1/estimate", json=ONE | {"state": state[:50] + state[54:]})
    assert (damaged.status_code, damaged.json()["detail"][:6]) == (422, "state:")


def test_history_is_bounded_even_and_independent_of_batching(client, clean, as_json):
    readings = clean[:, :40_000]
    client.post("/v1/cells/whole/samples", json=as_json(readings))
    for piece in np.array_split(readings, 7, axis=1):
        latest = client.post("/v1/cells/cut/samples", json=as_json(piece)).json()
    whole, cut = (client.get(f"/v1/cells/{name}/history").json() for name in ("whole", "cut"))
    assert whole["samples"] == cut["samples"]
    assert 128 < len(cut["samples"]) <= 257 and len(set(np.diff(cut["samples"][:-1]))) == 1
    assert cut["soh"] == pytest.approx(whole["soh"]) and cut["soh"][-1] == latest["soh"]
    assert cut["time_s"] == readings[0, np.array(cut["samples"]) - 1].tolist()


def test_the_list_and_the_summary_put_the_flagged_and_weak_first(client, clean, as_json):
    assert client.get("/v1/fleet").json()["soh_histogram"] == {"edges": [], "counts": []}
    ages = {"good": 0.0, "flagged": 0.3, "Émile_1": 0.6, "weak": 0.9}
    cells = [as_json(clean[:, int(age * clean.shape[1]) :][:, :3000], cell_id=name) for name, age in ages.items()]
    cells[1]["voltage_v"][-1] = None
    replies = client.post("/v1/samples", json={"cells": [*cells, ONE | {"cell_id": "new", "initial_soh": 0.5}]})
    *health, _ = (cell["soh"] for cell in replies.json()["cells"])
    assert [cell["soh_measured"] for cell in replies.json()["cells"]] == [True] * 4 + [False]
    assert listed(client) == ["flagged", "weak", "Émile_1", "good", "new"]
    assert listed(client, sort="soh", order="desc", offset=1, limit=2) == ["flagged", "Émile_1"]
    assert listed(client, sort="cell_id", flagged=False) == ["good", "new", "weak", "Émile_1"]
    assert listed(client, search="éM") == listed(client, search="_") == ["Émile_1"]
    assert listed(client, search="%") == []
    fleet = client.get("/v1/fleet").json()
    assert (fleet["cells"], fleet["unmeasured"], fleet["flagged"], fleet["flags"]["bad_sample"]) == (5, 1, 1, 1)
    assert (fleet["soh_min"], fleet["soh_mean"]) == pytest.approx((min(health), np.mean(health)))
    histogram = fleet["soh_histogram"]
    assert histogram["counts"] == np.histogram(health, histogram["edges"])[0].tolist()
    assert sum(fleet["classes"].values()) == 4


@pytest.mark.parametrize(
    ("scale", "shift", "named"),
    [
        ([1, 1, 96, 1], 0, "a pack's"),
        ([1, 1, 1000, 1], 0, "millivolts"),
        ([1000, 1, 1, 1], 0, "milliseconds"),
        ([1000, 1, 1, 1], 1.7e12, "milliseconds"),
    ],
)
def test_a_wrong_unit_is_named_and_stays_out_of_the_fleets_figures(client, clean, as_json, scale, shift, named):
    readings = clean[:, 500:700] * np.array(scale)[:, None]
    readings[0] += shift
    reply = client.post("/v1/cells/a/samples", json=as_json(readings)).json()
    assert named in reply["warning"] and list(reply.items())[-1] == ("soh_measured", False)
    fleet = client.get("/v1/fleet").json()
    assert (fleet["cells"], fleet["unmeasured"], fleet["soh_mean"]) == (1, 1, None)


def test_milliamperes_and_kelvin_are_named(client, clean, as_json):
    for named, readings in {
        "milliamperes": clean * [[1], [1000], [1], [1]],
        "kelvin": np.add(clean, [[0], [0], [0], [273]]),
    }.items():
        assert named in client.post(f"/v1/cells/{named}/samples", json=as_json(readings[:, 500:700])).json()["warning"]


def test_a_sound_life_gets_no_warning(client, clean, as_json):
    for part in np.array_split(clean[:, :6000], 100, axis=1):
        assert client.post("/v1/cells/a/samples", json=as_json(part)).json()["warning"] is None


@pytest.mark.parametrize(("encoding", "pack"), [("gzip", gzip.compress), ("deflate", zlib.compress), ("gzip", bytes)])
def test_a_body_may_be_compressed(client, encoding, pack):
    for path, body, headers in [
        ("/v1/cells/a/samples", json.dumps(ONE).encode(), JSON),
        ("/v1/samples", arrow(cell_id=["b"], **ONE), ARROW),
    ]:
        client.post(path, content=pack(body), headers=headers | {"Content-Encoding": encoding}).raise_for_status()
    assert listed(client, sort="cell_id") == ["a", "b"]


def test_an_unknown_query_parameter_is_named_in_a_header(client):
    reply = client.get("/v1/cells", params={"limit": 1, "flaged": 1, "a\r\nb: é": 1})
    assert (reply.status_code, reply.headers["Cellgauge-Ignored-Parameters"]) == (200, "flaged, a%0D%0Ab%3A%20%C3%A9")
    assert "Cellgauge-Ignored-Parameters" not in client.get("/v1/cells", params={"limit": 1}).headers


@pytest.mark.parametrize("cell_id", ["<b>x</b>", "a/history", "'; DROP TABLE x; --", "100%2F", "電池 ?#", "é" * 128])
def test_an_id_stays_text(client, cell_id):
    assert client.post(f"{path_of(cell_id)}/samples", json=ONE).json()["cell_id"] == cell_id
    assert client.get(path_of(cell_id)).json()["cell_id"] == cell_id
    assert listed(client, search=cell_id) == [cell_id]


def test_bad_input_gets_a_4xx_that_names_the_field_and_stores_nothing(client):
    good, many = ONE | {"cell_id": "a"}, np.zeros(MAX_SAMPLES + 1)
    one, bulk = "/v1/cells/a/samples", "/v1/samples"
    for path, body, headers, status, named in [
        (one, ONE | {"voltage_v": ["3.7"]}, JSON, 422, "voltage_v[0]"),
        (one, ONE | {"current_a": [True]}, JSON, 422, "current_a[0]"),
        (one, ONE | {"current_a": [10**400]}, JSON, 422, "current_a[0]"),
        (one, ONE | {"temperature_c": [1, 2]}, JSON, 422, "temperature_c has 2"),
        (one, ONE | {"temperature": [1]}, JSON, 422, "temperature"),
        (one, ONE | {"initial_soc": 80}, JSON, 422, "initial_soc"),
        (one, ONE | {"\ud800": 1}, JSON, 422, "body"),
        (one, {"time_s": [0]}, JSON, 422, "current_a"),
        (one, b"{", JSON, 422, "JSON"),
        (one, ONE, {"Content-Type": "text/plain"}, 422, "Content-Type"),
        (one, b" " * (MAX_BODY_BYTES + 1), JSON, 413, "MiB"),
        (one, iter([b" " * 2**20] * 33), JSON, 413, "MiB"),
        (f"/v1/cells/{'x' * 129}/samples", ONE, JSON, 422, "cell_id"),
        ("/v1/cells/a%00/samples", ONE, JSON, 422, "cell_id"),
        ("/v1/cells/a%ff/samples", ONE, JSON, 422, "cell_id"),
        (bulk, {"cells": [good, good | {"cell_id": "b", "time_s": 1}]}, JSON, 422, "cells[1].time_s"),
        (one, dict.fromkeys(ONE, many.tolist()), JSON, 422, "at most 500000"),
        (one, gzip.compress(b" " * (MAX_BODY_BYTES + 1)), JSON | {"Content-Encoding": "gzip"}, 413, "unpacking"),
        (one, gzip.compress(b"{}")[:-4], JSON | {"Content-Encoding": "gzip"}, 400, "cut short"),
        (one, b"\x0b\x00", JSON | {"Content-Encoding": "br"}, 415, "Content-Encoding"),
        (bulk, {"cells": [good, good]}, JSON, 422, "twice"),
        (bulk, {"cells": [good]}, {}, 415, "Content-Type"),
        (bulk, b"not arrow", ARROW, 422, "Arrow"),
        (bulk, arrow(cell_id=["a"], **ONE)[:-20], ARROW, 422, "Arrow"),
        (bulk, arrow(**ONE), ARROW, 422, "cell_id"),
        (bulk, arrow(cell_id=pa.array([None], pa.string()), **ONE), ARROW, 422, "cell_id"),
        (bulk, arrow(cell_id=["a"], **ONE | {"time_s": ["0"]}), ARROW, 422, "time_s"),
        (bulk, arrow(cell_id=["a"], offset=[-1], **ONE), ARROW, 422, "offset"),
        (bulk, arrow(cell_id=["a"] * len(many), **dict.fromkeys(ONE, many)), ARROW, 413, "samples"),
        (bulk, arrow(**dict.fromkeys(good, range(MAX_CELLS + 1))), ARROW, 413, "cells"),
    ]:
        reply = client.post(path, content=json.dumps(body) if isinstance(body, dict) else body, headers=headers)
        assert (reply.status_code, named in reply.json()["detail"]) == (status, True), reply.text
    assert listed(client) == []


def test_extreme_numbers_leave_the_cell_usable(client):
    random, extremes = np.random.default_rng(0), [0, 5e-324, 1e-9, 1e308, -1e308, 1e18, None, 3.7, 3.7, 3.7, 200]
    for offset in range(0, 600, 30):
        body = {name: random.choice(extremes, 30).tolist() for name in (*ONE, "temperature_c")}
        reply = client.post("/v1/cells/a/samples", json=body | {"offset": offset}).raise_for_status().json()
        assert np.isfinite([reply["soc"], reply["soh_high"], reply["charge_limit_w"]]).all()


def test_metrics_show_flags_and_a_drifting_voltage(client, clean, as_json):
    def metric(name, **labels):
        samples = (s for family in text_string_to_metric_families(client.get("/metrics").text) for s in family.samples)
        return sum(s.value for s in samples if s.name == f"cellgauge_{name}" and labels.items() <= s.labels.items())

    def growth(cell_id, readings):
        before = metric("voltage_residual_volts_sum"), metric("flagged_samples_total", flag="bad_sample")
        client.post(f"/v1/cells/{cell_id}/samples", json=as_json(readings)).raise_for_status()
        return np.subtract(
            (metric("voltage_residual_volts_sum"), metric("flagged_samples_total", flag="bad_sample")), before
        )

    drifted = clean[:, :500].copy()
    drifted[2, -1] -= 0.15
    drifted[1, 10:13] = np.nan
    (usual_v, usual_bad), (drifted_v, drifted_bad) = growth("usual", clean[:, :500]), growth("drifted", drifted)
    assert usual_v < 0.05 < drifted_v
    assert (usual_bad, drifted_bad) == (0, 3)
    assert "drifted" not in client.get("/metrics").text
