"""The SOC that a BMS reports is kept as a fraction, and never stands in the way of the other columns."""

import numpy as np
import pytest

from cellgauge import CellgaugeWarning, ReadOptions, read_log
from cellgauge.data.read import join_logs
from cellgauge.pipelines.convert import convert_files

pytestmark = pytest.mark.filterwarnings("error::cellgauge.CellgaugeWarning")


def write(tmp_path, label, cells):
    rows = [f"{10 * n};0;3.7;{cell}" for n, cell in enumerate(cells)]
    (path := tmp_path / "log.csv").write_text("\n".join([f"Time (s);Current (A);Voltage (V);{label}", *rows, ""]))
    return path


@pytest.mark.parametrize(
    ("label", "cells", "soc"),
    [
        ("SOC(%)", [1, 1, 0.5], [0.01, 0.01, 0.005]),
        ("State of charge", [80, 255, 79], [0.8, np.nan, 0.79]),
        ("bms_soc", [0.8, 0.75, ""], [0.8, 0.75, np.nan]),
        ("SoC", ["80%", "79,5 %", "fault"], [0.8, 0.795, np.nan]),
        ("SOC", [80, 79, "fault"], [0.8, 0.79, np.nan]),
    ],
)
def test_the_soc_is_a_fraction(tmp_path, label, cells, soc):
    np.testing.assert_allclose(read_log(write(tmp_path, label, cells)).bms_soc, soc)


def test_its_column_and_unit_can_be_named(tmp_path):
    assert read_log(path := write(tmp_path, "gauge", [800, 790])).bms_soc is None
    with pytest.warns(CellgaugeWarning, match="--unit soc="):
        assert read_log(path, columns={"soc": "gauge"}).bms_soc is None
    assert list(read_log(path, columns={"soc": "gauge"}, units={"soc": "permille"}).bms_soc) == [0.8, 0.79]


def test_it_outlasts_slicing_joining_and_conversion(tmp_path):
    log = read_log(path := write(tmp_path, "SOC", [80, 79, 78]), units={"soc": "%"})
    convert_files([path], out := tmp_path / "out.bdf.csv", ReadOptions())
    assert list(join_logs([log[:1], log[1:]], "cell").bms_soc) == list(read_log(out).bms_soc) == [0.8, 0.79, 0.78]
