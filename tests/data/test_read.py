import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from cellgauge import Log, read_log
from cellgauge.data.read import log_name, stream_log
from cellgauge.errors import CellgaugeError

LABELS = ["Test Time / s", "Current / A", "Voltage / V"]
HEADER = ",".join(LABELS) + "\n"
ROWS = np.array([[0, 1.5, 3.7], [1, np.nan, 0], [0.5, -2, np.nan]])


@pytest.mark.parametrize("names", [LABELS, ["test_time_second", "current_ampere", "voltage_volt"]])
@pytest.mark.parametrize("form", ["csv", "parquet", "frame"])
def test_every_row_is_kept(tmp_path, names, form):
    source = pd.DataFrame(ROWS, columns=names).assign(note="text", cycle_count=[1, 1, 2])
    if form != "frame":
        getattr(source, f"to_{form}")(path := tmp_path / f"cell.bdf.{form}", index=False)
        source = path
    log = read_log(source)
    np.testing.assert_array_equal(np.c_[log.time_s, log.current_a, log.voltage_v], ROWS)
    assert log.cycle.tolist() == [1, 1, 2]
    assert log.temperature_c is None
    assert read_log(log) is log


def test_chunks_join_up_to_the_whole(tmp_path):
    values = np.random.default_rng(0).normal(size=(300_000, 3))
    values[::7, 1] = np.nan
    pd.DataFrame(values, columns=LABELS).to_parquet(tmp_path / "long.parquet")
    chunks = list(stream_log(tmp_path / "long.parquet"))
    assert len(chunks) > 1
    np.testing.assert_array_equal(np.concatenate([chunk.current_a for chunk in chunks]), values[:, 1])


def test_files_are_read_without_pandas(tmp_path):
    pd.DataFrame(ROWS, columns=LABELS).assign(cycle=1).to_parquet(tmp_path / "a.parquet")
    code = "import sys, cellgauge; cellgauge.read_log(sys.argv[1]); sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "a.parquet"]).returncode == 0


def test_a_load_profile_needs_no_voltage():
    log = read_log(pd.DataFrame({"time_s": [0, 1], "current_a": [1, 2]}), require_voltage=False)
    assert np.isnan(log.voltage_v).tolist() == [True, True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "does not exist"),
        ("", "is empty"),
        (HEADER, "is empty"),
        ("Test Time / s,Current / A\n0,1\n", "no column 'Voltage / V'"),
        (HEADER + "0,1,3.7\n1,high,3.7\n", "line 3.*high"),
        ("time_s," + HEADER + "0,0,1,3.7\n", "Keep one"),
        ("PAR1 and then nothing", "cannot be read"),
    ],
)
def test_mistakes_name_the_file(tmp_path, text, message):
    if text is not None:
        (tmp_path / "cell.csv").write_text(text)
    with pytest.raises(CellgaugeError, match=f"cell.csv.*{message}"):
        read_log(tmp_path / "cell.csv")


def test_names_lose_only_known_extensions():
    assert [log_name(path) for path in ("a/B0005.bdf.parquet", "run_0.5C.CSV")] == ["B0005", "run_0.5C"]


def test_columns_become_contiguous_floats():
    log = Log([0, 1], np.arange(4)[::2], np.float32([3, 4]))
    assert all(column.dtype == np.float64 and column.flags.c_contiguous for column in log.columns().values())


@pytest.mark.parametrize(
    ("time_s", "message"),
    [([0], "time_s has 1"), (["a", "b"], "not numeric"), (np.array([0, 1], "M8[s]"), "dates"), ([[0], [1]], "shape")],
)
def test_malformed_columns_are_refused(time_s, message):
    with pytest.raises(CellgaugeError, match=message):
        Log(time_s, [0, 0], [3, 3])
