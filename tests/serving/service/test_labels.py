"""Labels, and the lists as CSV, on both kinds of store."""

import csv
import io
import json

import pytest

from cellgauge.serving.service.settings import MAX_LABEL_NAME_LENGTH, MAX_LABEL_VALUE_LENGTH, MAX_LABELS

ONE = {"time_s": [0], "current_a": [0], "voltage_v": [3.7]}
AWKWARD = {"=cmd|' /C calc'!A0": '"north", <b>&</b>', "站点": "a:b%_\\", "'; DROP TABLE x; --": ""}


@pytest.fixture(scope="module")
def client(either_store, serve_for_module):
    return serve_for_module(*either_store).client


@pytest.fixture(params=["cell", "pack"])
def noun(request):
    return request.param


def add(client, noun, name, labels):
    body = ONE | ({"pack": "1s"} if noun == "pack" else {})
    client.post(f"/v1/{noun}s/{name}/samples", json=body).raise_for_status()
    assert client.put(f"/v1/{noun}s/{name}/labels", json=labels).json() == labels
    return body


def labelled(client, noun, *labels):
    listed = client.get(f"/v1/{noun}s", params={"label": labels, "sort": f"{noun}_id"}).json()[f"{noun}s"]
    assert client.get("/v1/fleet", params={"label": labels}).json()[f"{noun}s"] == len(listed)
    return [battery[f"{noun}_id"] for battery in listed]


def rows_of(client, noun, **query):
    reply = client.get(f"/v1/{noun}s.csv", params=query)
    assert reply.headers["content-type"].startswith("text/csv") and "content-length" not in reply.headers
    return list(csv.DictReader(io.StringIO(reply.text), strict=True))


def test_labels_filter_lists_and_figures_until_they_are_replaced(client, noun):
    body = add(client, noun, "a", {"site": "north", "rack": "1"})
    add(client, noun, "b", {"site": "north", "rack": "2"})
    add(client, noun, "c", {"site": "North"})
    assert labelled(client, noun, "site:north") == ["a", "b"]
    assert labelled(client, noun, "site:north", "rack:2") == ["b"]
    assert client.post(f"/v1/{noun}s/a/samples", json=body | {"time_s": [5]}).json()["labels"]["rack"] == "1"
    client.put(f"/v1/{noun}s/a/labels", json={"rack": "2"})
    assert (labelled(client, noun, "site:north"), labelled(client, noun, "rack:2")) == (["b"], ["a", "b"])
    client.delete(f"/v1/{noun}s/b")
    assert client.post(f"/v1/{noun}s/b/samples", json=body).json()["labels"] == {}


def test_labels_and_ids_stay_text(client, noun):
    add(client, noun, "=1+1", AWKWARD)
    assert client.get(f"/v1/{noun}s/=1+1").json()["labels"] == AWKWARD
    for name, value in AWKWARD.items():
        assert labelled(client, noun, f"{name}:{value}") == ["=1+1"]
    assert labelled(client, noun, "站点:a:b%") == []
    (row,) = rows_of(client, noun, search="1+1")
    assert (row[f"{noun}_id"], json.loads(row["labels"])) == ("'=1+1", AWKWARD)


def test_labels_have_limits(client, noun):
    largest = {f"{k:é>{MAX_LABEL_NAME_LENGTH}}": "電" * MAX_LABEL_VALUE_LENGTH for k in range(MAX_LABELS)}
    add(client, noun, "full", largest)
    for labels in (
        largest | {"more": ""},
        {"x" * (MAX_LABEL_NAME_LENGTH + 1): ""},
        {"x": "x" * (MAX_LABEL_VALUE_LENGTH + 1)},
        *({name: "x"} for name in ("", "a:b", "a\n")),
        *({"x": value} for value in (1, None, "\0")),
        ["site:north"],
    ):
        assert client.put(f"/v1/{noun}s/full/labels", json=labels).status_code == 422
    assert client.get(f"/v1/{noun}s/full").json()["labels"] == largest
    assert client.put(f"/v1/{noun}s/absent/labels", json={}).status_code == 404
    assert "NAME:VALUE" in client.get(f"/v1/{noun}s?label=north").json()["detail"]


def test_the_csv_is_the_whole_list(client):
    cells = [ONE | {"cell_id": f"csv{number}", "voltage_v": [3.5 + number / 4000]} for number in range(2100)]
    client.post("/v1/samples", json={"cells": cells}).raise_for_status()
    query = {"search": "csv", "sort": "soc", "order": "desc"}
    rows, first = rows_of(client, "cell", **query), client.get("/v1/cells", params=query).json()["cells"][0]
    assert [row["cell_id"] for row in rows] == [cell["cell_id"] for cell in reversed(cells)]
    assert rows[0].keys() == first.keys() and float(rows[0]["soc"]) == first["soc"]
    assert rows_of(client, "cell", flagged=True, **query) == []
