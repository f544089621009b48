"""Files that earlier releases wrote must open whole and carry on. Never write them again.

What was stored is checked exactly. Estimates may change, so that old files benefit from corrections: the first after a
restore must not jump, and the later ones must be as close to the simulated truth as they were when frozen.
"""

import random
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import cellgauge
from cellgauge.serving.gauge.state import STATE_VERSION
from tests.formats import runs
from tests.formats.freeze import layouts, make_room
from tests.formats.runs import BUNDLES, FILTERS, body, read_json, stored
from tests.local_service import service

FOLDERS = runs.folders(Path(__file__).parent)

JUMP_POINTS = 0.5
"""How far the first SOC and SOH after a restore may lie from the frozen ones."""
MARGIN_POINTS = 0.25
"""How much their RMSE may grow. A change that helps on the whole can cost a little on one stretch of one cell."""
STATE_HEADER_BYTES = 12
MOVED = {"filter_flags": "belief.flags"}
"""Where a migration has put a field of an older state."""


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def answers(folder):
    return read_json(folder / "answers.json")


def assert_holds(found, recorded, path=""):
    """Exactly, but later releases may add fields."""
    if isinstance(recorded, dict):
        for name, part in recorded.items():
            assert_holds(found[name], part, f"{path}.{name}")
    elif isinstance(recorded, list):
        for place, pair in enumerate(zip(found, recorded, strict=True)):
            assert_holds(*pair, f"{path}[{place}]")
    else:
        assert found == recorded, path


def assert_as_accurate(folder, name, estimates):
    found, frozen = runs.score(folder, estimates), read_json(folder / "accuracy.json")[name]
    for quantity, rmse in frozen["rmse"].items():
        assert found["rmse"][quantity] <= rmse + MARGIN_POINTS, quantity


def assert_carries_on(folder, name, estimates):
    frozen = read_json(folder / "accuracy.json")[name]
    assert runs.score(folder, estimates)["first"] == pytest.approx(frozen["first"], abs=JUMP_POINTS)
    assert_as_accurate(folder, name, estimates)


def state_fields(saved, layout):
    fields = (re.fullmatch(r"(\S+) (.\w+)(\[.*\])? at \d+", line).groups("") for line in layout["state"])
    record = np.dtype([(name, kind, tuple(map(int, re.findall(r"\d+", shape)))) for name, kind, shape in fields])
    values = np.frombuffer(saved, record, 1, STATE_HEADER_BYTES)[0]
    return {name: values[name] for name in record.names}


def test_the_saved_records_have_the_layout_of_their_version():
    frozen = [read_json(folder / "layouts.json") for folder in FOLDERS]
    present = [layout for layout in frozen if layout.pop("state_version") == STATE_VERSION]
    assert present, "Freeze the new version with tests/formats/freeze.py."
    assert layouts() == present[-1], "A saved record changed. Raise STATE_VERSION, and keep reading the old layout."


@pytest.mark.parametrize("name", BUNDLES)
def test_a_bundle_keeps_its_id_and_its_values(folder, answers, name, tmp_path):
    bundle = cellgauge.load(path := stored(folder, f"{name}.bundle"))
    assert bundle.id == answers["ids"][name], "With another ID, every saved state would drop its windows."
    bundle.save(again := tmp_path / "again.bundle")
    manifest = read_json(path / "manifest.json")
    del manifest["format_version"]
    assert_holds(read_json(again / "manifest.json"), manifest)
    assert_holds(read_json(again / "circuits.json"), read_json(path / "circuits.json"))
    assert bundle.graphs == {graph.stem: graph.read_bytes() for graph in path.glob("*.onnx")}


@pytest.mark.parametrize("name", BUNDLES)
def test_a_bundle_is_as_accurate_as_it_was(folder, name):
    assert_as_accurate(folder, f"{name}.bundle", runs.run_bundle(folder, name))


@pytest.mark.parametrize("name", FILTERS)
def test_a_state_opens_whole_and_carries_on(folder, name):
    monitor = runs.restored(folder, name)
    assert monitor.filter == name
    found = state_fields(monitor.save_state(), layouts())
    frozen = state_fields((folder / f"{name}.state").read_bytes(), read_json(folder / "layouts.json"))
    for field, value in frozen.items():  # an array that has grown keeps its old entries first
        kept = found[MOVED.get(field, field)][tuple(map(slice, value.shape))]
        np.testing.assert_array_equal(kept, value, field)
    assert_carries_on(folder, f"{name}.state", runs.run_state(folder, name))


@pytest.mark.skipif(not shutil.which("cc"), reason="install gcc to test the C export")
@pytest.mark.parametrize("name", BUNDLES)
def test_a_c_state_carries_on_whatever_follows_it_in_flash(folder, name, tmp_path):
    """Later firmware passes its own CELLGAUGE_SAVED_BYTES, which may be more than was saved."""
    cell = runs.c_cell(folder, name, tmp_path)
    grown = max(len(cell.save()) - (folder / f"{name}.c-state").stat().st_size, 1)
    exact = runs.run_c_state(folder, name, cell)
    assert_carries_on(folder, f"{name}.c-state", exact)
    for junk in (bytes(grown), b"\xff" * grown, random.Random(0).randbytes(grown + 4096)):
        assert runs.run_c_state(folder, name, cell, junk).equals(exact)


def test_a_store_keeps_its_cells_their_history_and_its_receipts(folder, answers, tmp_path):
    recorded, (before, after) = answers["service"], runs.split_samples(folder)
    store = shutil.copyfile(folder / "store.sqlite", tmp_path / "store.sqlite")
    with service(stored(folder, "trained.bundle"), store) as client:
        assert_holds(client.get("/v1/cells").json(), recorded["cells"])
        assert_holds(client.get("/v1/cells/a/history").json(), recorded["history"])
        if pack := recorded.get("pack"):  # format 1 had none
            assert_holds(client.get("/v1/packs/a").json(), pack)
            sample = {"time_s": [pack["time_s"] + 10], "current_a": [0], "voltage_v": [[3.7, 3.7]]}
            assert_holds(client.post("/v1/packs/a/samples", json=sample).json()["alerts"], pack["alerts"])
        assert client.post("/v1/cells/a/samples", json=body(before)).json()["skipped"] == len(before)
        counts = ("time_s", "model", "samples", "accepted", "rejected", "skipped", "late")
        for path, state in (("/v1/cells/a/samples", {}), ("/v1/estimate", {"state": recorded["state"]})):
            reply = client.post(path, json=body(after) | state).json()
            assert_holds(reply, {name: recorded["next"][name] for name in counts})


@pytest.mark.parametrize("keeper", ["store", "client"])
def test_a_served_cell_carries_on(folder, keeper, tmp_path):
    assert_carries_on(folder, keeper, runs.run_service(folder, keeper, tmp_path))


def test_only_an_unreleased_folder_is_frozen_again(tmp_path):
    for name in ("format_1", "format_99", "notes"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "file").touch()
    make_room(tmp_path / "format_99")
    for name in ("format_1", "notes"):
        with pytest.raises(SystemExit, match=name):
            make_room(tmp_path / name)
    assert {path.parent.name for path in tmp_path.glob("*/file")} == {"format_1", "notes"}
