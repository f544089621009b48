"""Saving and restoring a C state, and migrating one that the first release saved."""

import struct
import subprocess
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cellgauge
from cellgauge import Monitor
from cellgauge.estimators.soh.ocv_points import POINTS
from tests.formats import runs
from tests.serving.c_export.firmware import DAMAGED, OK, OTHER_CELL, OTHER_VERSION, Cell

FORMAT_1 = Path(runs.__file__).with_name("format_1")
HEADER = struct.Struct("=4I")  # magic, version, size, checksum
POOL_OFFSET_IN_1 = 1444


def offset_of(field, folder, scratch):
    source = '#include <stdio.h>\n#include "cellgauge.h"\n'
    source += f'int main(void) {{ printf("%zu", offsetof(cellgauge_state, {field})); }}'
    subprocess.run(["cc", "-I", folder, "-xc", "-", "-o", scratch / "offset"], input=source, text=True, check=True)
    return int(subprocess.check_output(scratch / "offset"))


def with_byte(saved, offset, value):
    """As if the state had been overwritten before it was saved, so the checksum holds."""
    body = bytearray(saved[HEADER.size :])
    body[offset] = value
    return HEADER.pack(*HEADER.unpack_from(saved)[:3], zlib.crc32(body)) + body


def assert_every_flipped_bit_is_refused(cell, saved):
    for place in range(len(saved)):
        flipped = saved[:place] + bytes([saved[place] ^ 1 << place % 8]) + saved[place + 1 :]
        assert cell.restore(flipped) == (OTHER_VERSION if 4 <= place < 12 else DAMAGED)
    assert cell.restore(saved[:-1]) == DAMAGED


def test_a_restored_state_carries_on_exactly_and_a_wrong_one_changes_nothing(built, bundle, cell_bundle, unseen_log):
    first, second = Cell(built(bundle).folder), Cell(built(bundle).folder)
    first.run(unseen_log[:1500])
    saved = first.save()
    assert second.restore(saved + b"\xff" * 100) == OK  # the rest of a flash page
    assert_every_flipped_bit_is_refused(second, saved)
    assert {second.restore(wrong) for wrong in (b"", b"\xff" * 4096, bytes(4096))} == {DAMAGED}
    assert second.restore(Cell(built(cell_bundle, "CFLAGS=-O0").folder).save()) == OTHER_CELL
    assert second.run(unseen_log[1500:2500]) == first.run(unseen_log[1500:2500])


@pytest.mark.parametrize(
    ("field", "most"), [("ocv_points.points", POINTS), ("ocv_points.unfitted", POINTS), ("health.pool_offset", 2)]
)
def test_an_index_beyond_its_array_is_refused(built, bundle, unseen_log, tmp_path, field, most):
    cell = Cell(built(bundle).folder)
    cell.run(unseen_log[:3000])
    saved, offset = cell.save(), offset_of(field, built(bundle).folder, tmp_path)
    assert {cell.restore(with_byte(saved, offset, value)) for value in (most + 1, 255)} == {DAMAGED}
    assert cell.save() == saved
    assert cell.restore(with_byte(saved, offset, most)) == OK


def test_a_new_bundle_takes_over_a_state_as_in_python(built, bundle, unseen_log):
    newer = replace(bundle, manifest=replace(bundle.manifest, health=replace(bundle.manifest.health, offset_std=0.03)))
    before, after = unseen_log[20_000:22_000], unseen_log[22_000:23_000]
    old, new, monitor = Cell(built(bundle).folder), Cell(built(newer).folder), Monitor(bundle)
    old.run(before)
    monitor.run(before)
    assert new.restore(old.save()) == OK
    expected = Monitor(newer, state=monitor.save_state()).run(after).loc[:, "soc":"soh_high"]
    np.testing.assert_allclose(np.array(new.run(after))[:, :5], expected, atol=1e-3)


@pytest.fixture(scope="module")
def first_release(built):
    """Today's export of the first release's bundle, and a state that this release saved."""
    export = built(cellgauge.load(FORMAT_1 / "trained.bundle"))
    return export.folder, (FORMAT_1 / "trained.c-state").read_bytes()


def test_version_1_is_migrated_as_python_migrates_its_state_of_the_same_samples(first_release):
    folder, saved = first_release
    old, again = Cell(folder), Cell(folder)
    assert old.restore(saved) == OK
    assert HEADER.unpack_from(old.save())[1] == 2
    assert again.restore(old.save()) == OK
    after = runs.split_samples(FORMAT_1)[1]
    log = cellgauge.Log(**{name: after[name].to_numpy() for name in runs.READINGS})
    found = old.run(log)
    assert found == again.run(log)
    expected = runs.run_state(FORMAT_1, "spkf").loc[:, "soc":"soh_high"]
    np.testing.assert_allclose(np.array(found)[:, :5], expected, rtol=0, atol=1e-4)


def test_a_wrong_state_of_version_1_changes_nothing(built, cell_bundle, first_release):
    folder, saved = first_release
    cell = Cell(folder)
    fresh = cell.save()
    assert_every_flipped_bit_is_refused(cell, saved)
    assert cell.restore(with_byte(saved, POOL_OFFSET_IN_1, 3)) == DAMAGED
    assert cell.save() == fresh
    assert Cell(built(cell_bundle, "CFLAGS=-O0").folder).restore(saved) == OTHER_CELL
