"""Files that earlier releases wrote must open, and give the answers that they gave then. Never write them again."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import cellgauge
from cellgauge.serving.gauge.state import STATE_VERSION
from tests.formats.freeze import body, layouts, some_rows
from tests.local_service import service

FOLDERS = sorted(Path(__file__).parent.glob("format_*"))

# Other processors round differently. The power limits come from a search, which may then stop a trial sooner or later.
TOLERANCE, LIMIT_TOLERANCE = {"rel": 1e-5, "abs": 1e-6}, {"rel": 0.01, "abs": 0.01}


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def answers(folder):
    return json.loads((folder / "answers.json").read_text())


@pytest.fixture
def samples(folder):
    return pd.read_csv(folder / "samples.csv")


def assert_agrees(found, recorded):
    """Later releases may add fields."""
    for name in recorded.keys() - {"updated_unix_s", "state"}:
        tolerance = LIMIT_TOLERANCE if name.endswith("_limit_w") else TOLERANCE
        is_text = name in ("flags", "cell_id", "model")
        assert found[name] == (recorded[name] if is_text else pytest.approx(recorded[name], **tolerance)), name


def test_the_saved_records_have_the_layout_of_their_version():
    frozen = [json.loads((folder / "layouts.json").read_text()) for folder in FOLDERS]
    present = [layout for layout in frozen if layout.pop("state_version") == STATE_VERSION]
    assert present, "Freeze the new version with tests/formats/freeze.py."
    assert layouts() == present[-1], "A saved record changed. Raise STATE_VERSION, and keep reading the old layout."


@pytest.mark.parametrize("name", ["trained", "fitted"])
def test_a_bundle_keeps_its_id_and_its_estimates(folder, answers, samples, name):
    bundle = cellgauge.load(folder / f"{name}.bundle")
    assert bundle.id == answers["ids"][name], "With another ID, every saved state would drop its windows."
    assert_agrees(some_rows(cellgauge.Monitor(bundle).run(samples)), answers["bundles"][name])


@pytest.mark.parametrize("name", ["trained", "fitted"])
def test_a_bundle_still_exports_as_c(folder, cli, name):
    done = cli("export-c", folder / f"{name}.bundle", "--out", "gauge")
    assert done.status == 0 and Path("gauge/cellgauge.h").is_file(), done.err


@pytest.mark.parametrize("name", ["spkf", "dual-ekf"])
def test_a_state_carries_on(folder, answers, samples, name):
    monitor = cellgauge.Monitor(folder / "trained.bundle", state=(folder / f"{name}.state").read_bytes())
    assert monitor.filter == name
    assert_agrees(some_rows(monitor.run(samples[answers["saved_at"] :])), answers["states"][name])


def test_a_store_and_a_client_s_state_carry_on(folder, answers, samples, tmp_path):
    recorded, saved_at = answers["service"], answers["saved_at"]
    before, after = body(samples[:saved_at]), body(samples[saved_at:])
    store = shutil.copyfile(folder / "store.sqlite", tmp_path / "store.sqlite")
    with service(folder / "trained.bundle", store) as client:
        for found, cell in zip(client.get("/v1/cells").json()["cells"], recorded["cells"]["cells"], strict=True):
            assert_agrees(found, cell)
        assert_agrees(client.get("/v1/cells/a/history").json(), recorded["history"])
        assert client.post("/v1/cells/a/samples", json=before).json()["skipped"] == saved_at
        assert_agrees(client.post("/v1/cells/a/samples", json=after).json(), recorded["next"])
        assert_agrees(client.post("/v1/estimate", json=after | {"state": recorded["state"]}).json(), recorded["next"])
