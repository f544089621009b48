"""Several types of battery in one service."""

import shutil

import pytest

import cellgauge
from cellgauge.cli.serve import read_types

ONE = {"time_s": [0], "current_a": [0], "voltage_v": [3.7]}
NEXT = ONE | {"time_s": [10]}


@pytest.fixture(scope="module")
def small(cell_bundle_path):
    return cellgauge.load(cell_bundle_path)


@pytest.fixture(scope="module")
def client(serve_for_module, bundle_path, cell_bundle_path):
    return serve_for_module(f"small={cell_bundle_path}", bundle=f"large={bundle_path}").client


def test_each_battery_runs_on_its_own_types_bundle(client, bundle, small, cell_logs, clean, as_json, assert_estimate):
    log = cell_logs.logs[0]
    columns = {name: getattr(log, name).tolist() for name in (*ONE, "temperature_c")}
    cells = [as_json(clean[:, :500], cell_id=name, type="large") for name in "ac"]
    cells.insert(1, columns | {"cell_id": "b", "type": "small"})
    replies = client.post("/v1/samples", json={"cells": cells}).json()["cells"]
    assert [(reply["type"], reply["model"]) for reply in replies[:2]] == [("large", bundle.id), ("small", small.id)]
    assert replies[1]["soc"] == pytest.approx(cellgauge.Monitor(small).run(log).soc.iloc[-1])
    assert_estimate(client.post("/v1/cells/c/samples", json=as_json(clean[:, 500:900])).json(), clean[:, :900])
    assert client.post("/v1/packs/a/samples", json=ONE | {"pack": "1s2p", "type": "small"}).json()["model"] == small.id
    state = client.post("/v1/estimate", json=ONE | {"type": "small"}).json()["state"]
    assert client.post("/v1/estimate", json=NEXT | {"state": state}).json()["model"] == small.id

    assert [cell["cell_id"] for cell in client.get("/v1/cells?type=large&sort=cell_id").json()["cells"]] == ["a", "c"]
    assert client.get("/v1/fleet").json()["types"] == {"large": 2, "small": 1}
    narrowed = client.get("/v1/fleet?type=small").json()
    assert (narrowed["cells"], narrowed["packs"], narrowed["model"]["model"]) == (1, 1, small.id)
    assert client.get("/v2/models/large.plelm").json()["versions"] == [bundle.id]


def test_a_missing_unknown_or_changed_type_is_refused(client):
    client.post("/v1/packs/known/samples", json=ONE | {"pack": "1s", "type": "small"}).raise_for_status()
    for path, more, status, named in [
        ("/v1/cells/new/samples", {}, 422, "large, small"),
        ("/v1/cells/new/samples", {"type": "Large"}, 422, "large, small"),
        ("/v1/estimate", {}, 422, "large, small"),
        ("/v1/packs/known/samples", {"type": "large"}, 409, "DELETE"),
    ]:
        reply = client.post(path, json=NEXT | more)
        assert (reply.status_code, named in reply.json()["detail"]) == (status, True), reply.text
        assert "''" not in reply.text
    assert client.get("/v1/cells/new").status_code == 404


def test_cells_carry_on_when_their_bundle_gets_a_name_and_company(serve, bundle_path, cell_bundle_path, tmp_path):
    store, folder = ("--store", tmp_path / "a.db"), shutil.copytree(cell_bundle_path, tmp_path / "small")
    before = serve(*store)
    assert before.client.post("/v1/cells/a/samples", json=ONE).json()["type"] is None
    assert "NAME=BUNDLE" in before.client.post("/v1/cells/b/samples", json=ONE | {"type": "large"}).json()["detail"]
    before.kill()

    client = serve(f"large={bundle_path}", *store, bundle=f"small={folder}").client
    reply = client.post("/v1/cells/a/samples", json=NEXT).json()
    assert (reply["type"], reply["samples"]) == ("large", 2)
    client.post("/v1/cells/b/samples", json=ONE | {"type": "small"}).raise_for_status()
    shutil.rmtree(folder)
    shutil.copytree(bundle_path, folder)
    assert client.post("/v1/model/reload?type=large").status_code == 200
    assert "type small" in client.post("/v1/model/reload").json()["detail"]
    assert client.post("/v1/cells/b/samples", json=NEXT).json()["accepted"] == 1


def test_a_path_that_exists_is_never_a_name(cli, tmp_path):
    (tmp_path / "lr=0.1").mkdir()
    assert read_types(["lr=0.1"]) == {"": "lr=0.1"}
    assert read_types(["nmc=lr=0.1", "lfp=models:/lfp@champion"]) == {"nmc": "lr=0.1", "lfp": "models:/lfp@champion"}
    for arguments, named in [(("lr=0.1", "b=c"), "TYPE=BUNDLE"), (("a=b", "a=c"), "twice"), (("a=absent",), "absent")]:
        done = cli("serve", *arguments, "--port", 0)
        assert done.status == 2 and named in done.err
    assert not (tmp_path / "cellgauge.db").exists()
