"""What raises an alert, how long it lasts, and what Prometheus makes of it."""

import json
import shutil
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from cellgauge.serving.service.alerts.records import NAMES

RULES = Path(__file__).parents[3] / "docs" / "prometheus-rules.yml"
TIME, CURRENT, VOLTAGE, TEMPERATURE = range(4)
YOUNG = slice(0, 12_000)


@pytest.fixture(scope="module")
def client(either_store, serve_for_module):
    return serve_for_module(*either_store).client


@pytest.fixture
def path(request):
    return f"/v1/cells/{request.node.name}"


@pytest.fixture
def send(client, path, as_json):
    """Send readings to the test's own cell, and return its alerts by name."""

    def post(readings, **more):
        reply = client.post(f"{path}/samples", json=as_json(readings, **more)).json()
        assert reply["alerts"] == client.get(path).json()["alerts"]
        return {alert["name"]: alert for alert in reply["alerts"]}

    return post


def counted(client):
    (family,) = (f for f in text_string_to_metric_families(client.get("/metrics").text) if f.name == "cellgauge_alerts")
    return {(sample.labels["battery"], sample.labels["alert"]): sample.value for sample in family.samples}


@pytest.mark.parametrize(
    ("name", "quantity", "value"),
    [
        ("over_temperature", TEMPERATURE, 85.0),
        ("over_voltage", VOLTAGE, 4.4),
        ("under_voltage", VOLTAGE, 2.0),
        ("over_current", CURRENT, -30.0),
        ("over_current", CURRENT, 8.0),
        ("sensor_fault", VOLTAGE, np.nan),
        ("sensor_fault", TEMPERATURE, -127.0),
    ],
)
def test_an_event_lasts_until_it_is_acknowledged(client, path, send, clean, name, quantity, value):
    readings, before = clean[:, :1500].copy(), counted(client)["cell", name]
    readings[quantity, 500:700] = readings[quantity, 1400:1410] = value
    assert send(readings[:, :501]) == {}
    send(readings[:, 501:600])
    alert = send(readings[:, 550:1300])[name]
    assert (alert["count"], alert["first_time_s"], alert["last_time_s"]) == (200, *readings[TIME, [500, 699]])
    assert alert["worst"] == (None if name == "sensor_fault" else value)
    assert counted(client)["cell", name] == before + 1 == client.get("/v1/fleet").json()["alerts"][name]
    query = {"alert": name, "search": path.rpartition("/")[2]}
    assert client.get("/v1/cells", params=query).json()["total"] == 1

    assert client.delete(f"{path}/alerts/{name}").status_code == 204
    assert (counted(client)["cell", name], client.get("/v1/cells", params=query).json()["total"]) == (before, 0)
    assert name not in send(readings[:, 1300:1400])
    assert send(readings[:, 1400:])[name]["count"] == 10


def test_a_young_cell_with_lone_gaps_and_spikes_has_no_alert(send, clean):
    readings = clean[:, YOUNG].copy()
    for quantity, value in enumerate([np.nan, -40.0, 4.6, 85.0]):
        readings[quantity, 100 + 50 * quantity :: 1000] = np.nan
        readings[quantity, 400 + 50 * quantity :: 1000] = value
    for part in np.array_split(readings, 12, axis=1):
        assert send(part) == {}


def test_a_sensor_fault_clears_after_a_sound_week(send, clean):
    readings = clean[:, :400].copy()
    readings[VOLTAGE, 100:120] = np.nan
    readings[TIME, 200:] += 6 * 86400
    readings[TIME, 300:] += 86400
    assert list(send(readings[:, :300])) == ["sensor_fault"]
    assert send(readings[:, 300:]) == {}


def test_wild_dates_clear_no_sensor_fault(send, clean):
    readings = clean[:, :300].copy()
    readings[VOLTAGE, 100:120] = np.nan
    readings[TIME, 200:202] += 20 * 365 * 86400
    send(readings[:, :202])
    assert send(readings[:, 202:])["sensor_fault"]["count"] == 20


@pytest.mark.parametrize(("quantity", "value"), [(VOLTAGE, np.nan), (VOLTAGE, 0.3), (CURRENT, np.nan)])
def test_heat_is_an_alert_although_another_reading_has_failed(send, clean, quantity, value):
    readings = clean[:, :200].copy()
    readings[quantity, 50:150] = value
    readings[TEMPERATURE, 50:100], readings[TEMPERATURE, 100:150] = 85.0, 850.0
    alert = send(readings)["over_temperature"]
    assert (alert["count"], alert["worst"]) == (50, 85.0)


def test_a_whole_life_raises_only_low_soh_and_only_when_it_is_sure(client, path, send, clean):
    parts, alerts = iter(np.array_split(clean, 40, axis=1)), {}
    while not alerts:
        assert client.get(path).json().get("soh_high", 1.0) >= 0.8
        alerts = send(next(parts), initial_soh=0.98)
    assert list(alerts) == ["low_soh"] and alerts["low_soh"]["worst"] < alerts["low_soh"]["limit"] == 0.8
    client.delete(f"{path}/alerts").raise_for_status()
    assert not any(map(send, parts)), "an acknowledged condition stays closed while it holds"


def test_the_list_can_put_exceeded_limits_first(client, clean, as_json):
    cells = {name: clean[:, :20].copy() for name in ("rank-sound", "rank-flagged", "rank-faulty", "rank-hot")}
    cells["rank-flagged"][VOLTAGE, -1] = cells["rank-faulty"][VOLTAGE, 5:15] = np.nan
    cells["rank-hot"][TEMPERATURE, 5:15] = 85.0
    client.post("/v1/samples", json={"cells": [as_json(cells[name], cell_id=name) for name in cells]})
    listed = client.get("/v1/cells?sort=alerts&search=rank-").json()["cells"]
    assert [cell["cell_id"] for cell in listed] == list(reversed(cells))


def test_a_low_guess_is_no_alert(send, clean):
    assert send(clean[:, :3], initial_soh=0.5) == {}


def test_a_loose_contact_is_a_rise_in_resistance(send, clean):
    readings = clean[:, : 2 * YOUNG.stop].copy()
    readings[VOLTAGE, YOUNG.stop :] += 0.03 * readings[CURRENT, YOUNG.stop :]
    assert send(readings[:, YOUNG]) == {}
    alert = send(readings[:, YOUNG.stop :])["resistance_rise"]
    assert alert["first_time_s"] > readings[TIME, YOUNG.stop] and alert["worst"] > alert["limit"]


def test_a_cell_that_is_much_larger_does_not_fit_its_type(send, clean):
    assert "type_mismatch" in send(clean[:, YOUNG] * [[1], [2.5], [1], [1]])


def test_a_cell_of_another_chemistry_does_not_fit_its_type(send, clean):
    readings = clean[:, YOUNG].copy()
    readings[VOLTAGE] = 3.28 + 0.15 * (readings[VOLTAGE] - 3.7)  # as flat as LFP
    assert "type_mismatch" in send(readings)


def test_a_packs_alert_names_the_group_and_has_dates(client):
    body = {"pack": "3s", "time": [f"2026-03-01T12:00:{second}0Z" for second in range(5)], "current_a": [0] * 5}
    body |= {"voltage_v": [[3.7, 3.7, 3.7]] * 5, "temperature_c": [[25, 85, 70]] * 4 + [[25, 25, 25]]}
    (alert,) = client.post("/v1/packs/hot/samples", json=body).json()["alerts"]
    assert (alert["name"], alert["group"], alert["count"], alert["worst"]) == ("over_temperature", 2, 4, 85)
    assert (alert["first_time"], alert["last_time"]) == (body["time"][0], body["time"][3])
    assert counted(client)["pack", "over_temperature"] == 1
    statuses = [client.delete(f"/v1/packs/{end}").status_code for end in ("hot/alerts/hot", "x/alerts", "hot/alerts")]
    assert (statuses, client.get("/v1/packs/hot").json()["alerts"]) == ([422, 404, 204], [])


def test_silence_is_an_alert_until_the_next_sample(serve, store_flags, clean, as_json):
    client = serve(*store_flags, "--silent-hours", 0.5 / 3600).client

    def alerts_after_a_pause():
        time.sleep(0.6)
        names = [alert["name"] for alert in client.get("/v1/cells/a").json()["alerts"]]
        assert counted(client)["cell", "silent"] == client.get("/v1/cells?alert=any").json()["total"] == len(names)
        return names

    for start in (0, 10):
        client.post("/v1/cells/a/samples", json=as_json(clean[:, start : start + 10])).raise_for_status()
        assert alerts_after_a_pause() == ["silent"]
        client.delete("/v1/cells/a/alerts/silent").raise_for_status()
        assert alerts_after_a_pause() == []


def test_alerts_outlive_a_crash_and_cold_charging_is_one(serve, bundle, tmp_path, clean, as_json):
    power = replace(bundle.manifest.power, min_charge_temperature_c=0.0)
    replace(bundle, manifest=replace(bundle.manifest, power=power)).save(tmp_path / "cold.bundle")
    server, readings = serve(bundle=tmp_path / "cold.bundle"), clean[:, :1000].copy()
    readings[TEMPERATURE] = -5.0
    server.client.post("/v1/cells/a/samples", json=as_json(readings)).raise_for_status()
    server.kill()
    alerts = {alert["name"]: alert for alert in server.start().client.get("/v1/cells/a").json()["alerts"]}
    assert 0 < alerts["cold_charge"]["count"] <= np.count_nonzero(readings[CURRENT] > 0)


@pytest.mark.skipif(not shutil.which("promtool"), reason="install Prometheus's promtool to check the example rules")
def test_promtool_takes_the_metrics_and_a_rule_fires_for_every_alert(client, tmp_path):
    def promtool(*arguments, text=""):
        done = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    promtool("check", "metrics", text=client.get("/metrics").text)
    promtool("check", "rules", RULES)
    fired = {"expr": 'count(ALERTS{alertstate="firing"})', "eval_time": "70m", "exp_samples": [{"value": 1}]}
    series = (line.rpartition(" ")[0] for line in client.get("/metrics").text.splitlines() if 'battery="cell"' in line)
    tests = [
        {"interval": "1m", "input_series": [{"series": one, "values": "2+0x70"}], "promql_expr_test": [fired]}
        for one in series
    ]
    assert len(tests) == len(NAMES)
    (tmp_path / "test.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": tests}))
    promtool("test", "rules", tmp_path / "test.yml")
