import os
import subprocess
import sys

import pandas as pd
import pytest

from cellgauge import Monitor

HEADER = "Test Time / s,Current / A,Voltage / V\n"
ROWS = "0,0,3.7\n1,-1,3.68\n"


@pytest.mark.parametrize("file_format", ["csv", "parquet"])
def test_the_result_table_is_the_monitors(cli, bundle, bundle_path, demo_cells, unseen_log, file_format):
    done = cli("estimate", bundle_path, demo_cells / "sim6.bdf.parquet", "--out", "results", "--format", file_format)
    assert done.status == 0
    assert "sim6" in done.out
    written = getattr(pd, f"read_{file_format}")(f"results/sim6.{file_format}")
    written["flags"] = written["flags"].astype("str").fillna("")
    pd.testing.assert_frame_equal(written, Monitor(bundle).run(unseen_log), check_dtype=False, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("files", "arguments", "message"),
    [
        ({}, ["a.csv", "--out", "out"], "a.csv does not exist"),
        ({"a.csv": HEADER}, ["a.csv", "--out", "out"], "a.csv is empty"),
        ({"a.csv": "Test Time / s,Current / A\n0,1\n"}, ["a.csv", "--out", "out"], "oltage"),
        ({"a.csv": HEADER + ROWS}, ["a.csv", "--out", "."], "would overwrite the input"),
        ({"a.csv": HEADER + ROWS, "a.bdf.csv": HEADER + ROWS}, ["a.csv", "a.bdf.csv", "--out", "out"], "Rename one"),
        ({"a.csv": HEADER + ROWS}, ["a.csv", "--initial-soc", "80"], "not percent"),
        ({"a.csv": HEADER + ROWS}, ["a.csv", "--out", "s3://bucket/results"], "s3://bucket/results is a URL"),
        ({"a.csv": HEADER + ROWS}, ["a.csv", "--summary", "gs://bucket/a.csv"], "is a URL"),
        ({}, ["s3://bucket/a.csv", "--out", "out"], "is a URL"),
    ],
)
def test_a_mistake_gets_one_message_and_writes_nothing(cli, bundle_path, tmp_path, files, arguments, message):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    done = cli("estimate", bundle_path, *arguments)
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert message in done.err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_one_bad_log_does_not_stop_the_rest(cli, bundle_path, tmp_path):
    (tmp_path / "good.csv").write_text(HEADER + ROWS)
    done = cli("estimate", bundle_path, "absent.csv", "good.csv", "--out", "out")
    assert done.status == 2
    assert "absent.csv" in done.err
    assert len(pd.read_csv("out/good.csv")) == 2


def test_help_imports_nothing_heavy():
    program = "import sys, cellgauge.cli; print({'numpy', 'numba', 'pydantic', 'pandas'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.strip() == "set()"


def test_a_name_that_the_console_cannot_show_is_escaped(bundle_path, tmp_path):
    (tmp_path / "电池.csv").write_text(HEADER + ROWS)
    command = [sys.executable, "-m", "cellgauge", "estimate", bundle_path, "电池.csv", "--out", "结果"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert (done.returncode, rb"\u7535\u6c60" in done.stdout) == (0, True), done.stderr
    assert len(pd.read_csv(tmp_path / "结果/电池.csv")) == 2
