"""Changing the model of a running service."""

import socket
import time
from dataclasses import replace

import httpx
import pytest

import cellgauge


@pytest.fixture(scope="module")
def successor(bundle):
    health = replace(bundle.manifest.health, prior_soh=0.7)
    return replace(bundle, manifest=replace(bundle.manifest, health=health))


def wait_for_model(server, model_id):
    """Until many new connections in a row, and so all workers, name the model."""
    deadline = time.monotonic() + 120
    with httpx.Client(base_url=server.url, headers={"Connection": "close"}, timeout=60, trust_env=False) as client:
        while any(client.get("/v1/model").json()["model"] != model_id for _ in range(40)):
            assert time.monotonic() < deadline, server.output
            time.sleep(0.2)


def test_a_reload_keeps_each_cell_or_says_why_not(serve, store_flags, bundle, successor, clean, as_json, tmp_path):
    path = tmp_path / "live.bundle"
    bundle.save(path)
    server, monitor = serve(*store_flags, bundle=path), cellgauge.Monitor(bundle)
    client = server.client
    client.post("/v1/cells/a/samples", json=as_json(clean[:, :3000]))
    monitor.run(cellgauge.Log(*clean[:3, :3000], temperature_c=clean[3, :3000]))

    replace(bundle, manifest=replace(bundle.manifest, rated_capacity_ah=2.0)).save(path)
    refused = client.post("/v1/model/reload")
    assert refused.status_code == 409 and "rated 5 Ah" in refused.json()["detail"]
    assert "rated 5 Ah" in client.get("/v1/model").json()["refused"]
    successor.save(path)
    circuits = (path / "circuits.json").read_bytes()
    (path / "circuits.json").write_text("[]")
    assert "damaged" in client.post("/v1/model/reload").json()["detail"]
    assert client.get("/v1/model").json()["model"] == bundle.id

    (path / "circuits.json").write_bytes(circuits)
    assert client.post("/v1/model/reload").json()["refused"] is None
    wait_for_model(server, successor.id)
    assert client.get("/v1/cells/a").json()["model"] == bundle.id
    reply = client.post("/v1/cells/a/samples", json=as_json(clean[:, 2990:3001])).json()
    expected = cellgauge.Monitor(successor, state=monitor.save_state()).update(*clean[:, 3000])
    assert (reply["model"], reply["samples"], reply["skipped"]) == (successor.id, 3001, 10)
    assert (reply["soc"], reply["soh"]) == pytest.approx((expected.soc, expected.soh), abs=1e-6)


def test_the_service_follows_an_alias(serve, bundle, successor, clean, as_json, tmp_path, monkeypatch):
    from mlflow import MlflowClient

    from cellgauge.pipelines.register import register

    uri = f"sqlite:///{tmp_path}/mlflow.db"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    register(bundle, "nmc")
    register(successor, "nmc")
    MlflowClient(uri, uri).set_registered_model_alias("nmc", "champion", "1")
    server = serve("--poll", 0.2, bundle="models:/nmc@champion")
    assert server.client.post("/v1/cells/a/samples", json=as_json(clean[:, :100])).json()["model"] == bundle.id
    MlflowClient(uri, uri).set_registered_model_alias("nmc", "champion", "2")
    wait_for_model(server, successor.id)
    reply = server.client.post("/v1/cells/a/samples", json=as_json(clean[:, 100:200])).json()
    assert (reply["model"], reply["samples"]) == (successor.id, 200)
    assert server.client.get("/v1/model").json()["version"] == 2


def test_the_last_good_bundle_is_served_while_the_registry_is_away(serve, store_flags, bundle, tmp_path, monkeypatch):
    from cellgauge.pipelines.register import register

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{tmp_path}/mlflow.db")
    register(bundle, "nmc")
    server = serve(*store_flags, bundle="models:/nmc/1")
    assert server.client.get("/v1/model").json()["refused"] is None
    server.kill()
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        server.environment["MLFLOW_TRACKING_URI"] = f"http://127.0.0.1:{not_listening.getsockname()[1]}"
        server.environment["MLFLOW_HTTP_REQUEST_MAX_RETRIES"] = "0"
        model = server.start().client.get("/v1/model").json()
        assert (model["model"], model["version"]) == (bundle.id, 1)
        assert "last good" in model["refused"] and "last good" in server.output
        one = {"time_s": [0], "current_a": [0], "voltage_v": [3.7]}
        assert server.client.post("/v1/cells/a/samples", json=one).json()["model"] == bundle.id
    server.kill()
    server.environment["MLFLOW_TRACKING_URI"] = uri
    assert server.start().client.get("/v1/model").json()["refused"] is None
