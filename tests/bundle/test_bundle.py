import json
import shutil
from pathlib import Path

import pytest

from cellgauge import CellgaugeError, load


@pytest.fixture
def copy(bundle_path, tmp_path):
    return Path(shutil.copytree(bundle_path, tmp_path / "copy.bundle"))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def edit_manifest(folder, **changes):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_saving_a_loaded_bundle_gives_the_same_files(bundle, bundle_path, tmp_path):
    bundle.save(tmp_path / "again")
    assert contents(tmp_path / "again") == contents(bundle_path)
    assert {path.suffix for path in bundle_path.iterdir()} == {".json", ".onnx"}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda folder: (folder / "ann.onnx").unlink(), "ann.onnx is missing"),
        (lambda folder: (folder / "plelm.onnx").write_bytes(b"x"), "plelm.onnx does not match"),
        (lambda folder: (folder / "manifest.json").write_text("{"), "not readable JSON"),
        (lambda folder: (folder / "manifest.json").write_text("[]"), "lacks its format version"),
        (lambda folder: (folder / "manifest.json").unlink(), "is not a bundle"),
        (lambda folder: edit_manifest(folder, format_version=99), "format 99, which is newer"),
        (lambda folder: edit_manifest(folder, rated_capacity_ah="two"), "rated_capacity_ah"),
        (lambda folder: edit_manifest(folder, class_edges=[0.9]), "do not match its classes"),
        (lambda folder: edit_manifest(folder, files={"../other.json": "0"}), "not a plain file name"),
        (shutil.rmtree, "does not exist"),
    ],
)
def test_a_damaged_bundle_gets_a_clear_error(copy, spoil, message):
    spoil(copy)
    with pytest.raises(CellgaugeError, match=message):
        load(copy)


def test_a_bundle_replaces_only_a_bundle(bundle, copy):
    bundle.save(copy)
    (copy / "notes.txt").write_text("mine")
    before = contents(copy)
    with pytest.raises(CellgaugeError, match=r"notes\.txt"):
        bundle.save(copy)
    assert contents(copy) == before


def test_a_failed_write_leaves_the_old_bundle_whole(bundle, copy, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(CellgaugeError, match="No space left"):
        bundle.save(copy)
    assert load(copy).id == bundle.id
    assert list(copy.parent.iterdir()) == [copy]
