"""The routes of packs, on both kinds of store."""

import numpy as np
import pandas as pd
import pytest

import cellgauge

ONE = {"pack": "2s", "time_s": [0], "current_a": [0], "voltage_v": [[3.7, 3.8]]}

pytestmark = pytest.mark.filterwarnings("ignore::cellgauge.CellgaugeWarning")


@pytest.fixture(scope="module")
def client(either_store, serve_for_module):
    return serve_for_module(*either_store).client


@pytest.fixture(scope="module")
def table(clean):
    """A 4s3p pack whose third group is the emptiest, with readings that drop out."""
    time_s, current_a, voltage_v, temperature_c = clean[:, 300:1800]
    columns = {"time_s": time_s, "current_a": 3 * current_a}
    for group, shift_v in enumerate([0.0, 0.01, -0.06, 0.005], 1):
        columns[f"group_{group}_voltage_v"] = voltage_v + shift_v
        columns[f"group_{group}_temperature_c"] = temperature_c + group
    table = pd.DataFrame(columns)
    table.loc[:4, "group_1_voltage_v"] = table.loc[690:720, "group_2_voltage_v"] = np.nan
    table.loc[900:902, "current_a"] = np.nan
    return table


def body_of(table):
    table = table.astype(object).where(table.notna(), None)
    body = {name: table.filter(like=f"_{name}").to_numpy().tolist() for name in ("voltage_v", "temperature_c")}
    return body | {name: table[name].tolist() for name in ("time_s", "current_a")}


def test_every_reply_is_that_row_of_estimate_pack(client, bundle, table):
    expected, start = cellgauge.estimate_pack(bundle, table, "4s3p"), 0
    for end in (3, 200, 700, 701, 715, 902, 1500):
        body = body_of(table[max(start - 2, 0) : end]) | ({} if start else {"pack": "4s3p"})
        reply, row = client.post("/v1/packs/bus 7%2Fa/samples", json=body).json(), expected.pack.iloc[end - 1].to_dict()
        assert {name: reply[name] for name in row} == pytest.approx(row, abs=1e-6)
        assert (reply["samples"], reply["skipped"]) == (end, 2 if start else 0)
        start = end
    stored = client.get("/v1/packs/bus 7%2Fa").json()
    assert (stored["pack_id"], stored["weakest_group"], list(stored)[-1]) == ("bus 7/a", 3, "soh_measured")
    for group, row in zip(
        stored["groups"], expected.groups[-4:].drop(columns="time_s").to_dict("records"), strict=True
    ):
        assert {name: group[name] for name in row} == pytest.approx(row, abs=1e-6)
    history = client.get("/v1/packs/bus 7%2Fa/history").json()
    for name in ("soc", "imbalance", "lowest_soh"):
        assert history[name] == pytest.approx(expected.pack[name][np.array(history["samples"]) - 1].tolist(), abs=1e-6)


def test_one_hot_thermometer_among_few_binds_the_limits_and_raises_an_alert(client, bundle, table):
    table = table[950:1100].drop(columns=table.filter(like="temperature").columns).assign(T1=25.0, T2=25.0, T3=63.0)
    body = body_of(table) | {"pack": "4s3p", "temperature_c": table[["T1", "T2", "T3"]].to_numpy().tolist()}
    reply = client.post("/v1/packs/hot/samples", json=body).json()
    row = cellgauge.estimate_pack(bundle, table, "4s3p").pack.iloc[-1].to_dict()
    assert {name: reply[name] for name in row} == pytest.approx(row, abs=1e-6) and reply["discharge_limit_a"] == 0
    alerts = [(alert["name"], alert["worst"], alert["group"]) for alert in reply["alerts"]]
    assert alerts == [("over_temperature", 63.0, None)]


def test_a_pack_that_gives_its_own_voltage_is_its_average_cell(client, clean, as_json):
    readings = clean[:, :1100]
    cell = client.post("/v1/cells/twin/samples", json=as_json(readings)).json()
    pack = client.post("/v1/packs/twin/samples", json=as_json(readings * [[1], [2], [96], [1]], pack="96s2p")).json()
    assert (pack["soc"], pack["lowest_soh"]) == pytest.approx((cell["soc"], cell["soh"]), abs=1e-6)
    for name in ("discharge_limit_w", "charge_limit_w"):
        assert pack[name] == pytest.approx(192 * cell[name], rel=1e-6)
    assert (pack["imbalance"], pack["weakest_group"], client.get("/v1/packs/twin").json()["groups"]) == (None, None, [])
    assert client.delete("/v1/packs/twin").status_code == 204
    assert [client.get(f"/v1/{kind}/twin").status_code for kind in ("packs", "cells")] == [404, 200]


def test_packs_are_listed_and_summed_up_apart_from_cells(client):
    for name, voltage_v in {"list-even": [3.8, 3.8], "list-uneven": [3.6, 4.0], "list-unread": [None, None]}.items():
        client.post(f"/v1/packs/{name}/samples", json=ONE | {"voltage_v": [voltage_v]}).raise_for_status()
    packs = client.get("/v1/packs", params={"search": "list-", "sort": "imbalance", "order": "desc"}).json()["packs"]
    assert [pack["pack_id"] for pack in packs] == ["list-uneven", "list-even", "list-unread"]
    fleet = client.get("/v1/fleet?search=list-").json()
    assert (fleet["cells"], fleet["packs"], fleet["pack_summary"]["unmeasured"]) == (0, 3, 3)


def test_a_wrong_layout_is_named(client):
    client.post("/v1/packs/known/samples", json=ONE).raise_for_status()
    for name, change, status, named in [
        ("new", {"pack": None}, 422, "96s2p"),
        ("new", {"pack": "two"}, 422, "14s6p"),
        ("new", {"pack": "3s"}, 422, "3 groups"),
        ("new", {"pack": "5000s"}, 422, "1000 groups"),
        ("new", {"voltage_v": [[3.7]]}, 422, "2 groups"),
        ("new", {"voltage_v": [None]}, 422, "voltage_v"),
        ("new", {"voltage_v": [[3.7, "3.8"]]}, 422, "voltage_v[0]"),
        ("new", {"time_s": [0, 1], "current_a": [0, 0], "voltage_v": [[3.7, 3.8], 7.5]}, 422, "one length"),
        ("known", {"pack": "2s2p"}, 409, "DELETE"),
        ("known", {"voltage_v": [7.5]}, 409, "its own voltage"),
    ]:
        reply = client.post(f"/v1/packs/{name}/samples", json=ONE | change)
        assert (reply.status_code, named in reply.json()["detail"]) == (status, True), reply.text
    assert client.get("/v1/packs/new").status_code == 404
    assert (
        "groups in series" in client.post("/v1/packs/long/samples", json=ONE | {"voltage_v": [355]}).json()["warning"]
    )
