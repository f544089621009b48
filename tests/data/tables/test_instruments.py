"""Binary files that cannot be read are refused with their cause, and the export to make."""

import numpy as np
import pytest
from scipy.io import savemat

from cellgauge import CellgaugeError, read_log

TEST = {"time_s": [0.0, 1, 2], "current_a": [0.0, 0, 0], "voltage_v": [3.7, 3.7, 3.7]}


@pytest.mark.parametrize("variables", [TEST, {"test": TEST}, {"study": {"note": "cold", "T10": {"rate1": TEST}}}])
def test_one_test_is_found_at_any_depth(tmp_path, variables):
    savemat(tmp_path / "log.mat", variables)
    assert list(read_log(tmp_path / "log.mat").voltage_v) == TEST["voltage_v"]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"study": {"T10": {"slow": TEST, "fast": TEST}, "T25": TEST}}, r"3 tests.*test = study\.T10\.slow; save"),
        ({"a": TEST, "b": TEST}, "2 tests.*test = a; save"),
        ({"steps": np.array([tuple(TEST.values())] * 2, [(key, "O") for key in TEST])}, r"test = steps\(1\); save"),
        ({"data": np.ones((5, 3))}, "matrix.*export it as CSV"),
    ],
)
def test_other_matlab_files_are_refused_with_the_way_out(tmp_path, variables, message):
    savemat(tmp_path / "log.mat", variables)
    with pytest.raises(CellgaugeError, match=message):
        read_log(tmp_path / "log.mat")


def test_an_old_neware_file_is_refused_with_the_export_to_make(tmp_path):
    pytest.importorskip("NewareNDA")
    (tmp_path / "log.nda").write_bytes((b"NEWARE20150101" + bytes([8])).ljust(4096, b"\0"))
    with pytest.raises(CellgaugeError, match=r"version 8.*BTSDA, and export it as CSV"):
        read_log(tmp_path / "log.nda")
