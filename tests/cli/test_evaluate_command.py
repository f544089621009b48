import json
import re
import shutil
import subprocess
import sys

import pytest

BASE_INSTALL = """
import sys
sys.modules.update(dict.fromkeys(["sklearn", "torch", "onnx", "mlflow", "threadpoolctl"]))
from cellgauge.cli import main
main(sys.argv[1:])
"""


def test_the_base_install_writes_an_offline_report_that_keeps_names_as_text(bundle_path, demo_cells, tmp_path):
    name = "<b>&$x^{$ 電池"
    (folder := tmp_path / "cells").mkdir()
    shutil.copy(demo_cells / "sim6.bdf.parquet", folder / f"{name}.parquet")
    arguments = ["evaluate", bundle_path, folder, "--out", tmp_path, "--json"]
    done = subprocess.run([sys.executable, "-c", BASE_INSTALL, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Note" not in done.stderr
    scores = json.loads(done.stdout)
    assert scores["seen"] is None
    assert scores["cells"][name] == {"seen": False} | scores["unseen"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;&amp;$x^{$ 電池" in page
    assert "<b>" not in page
    assert f">{scores['unseen']['piece_soh_rmse']:.2f}<" in page
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))


def test_seen_cells_are_shown_apart_and_a_report_replaces_a_report(cli, bundle_path, demo_cells, tmp_path):
    report = tmp_path / "cellgauge-evaluation" / "report.html"
    assert cli("evaluate", bundle_path, demo_cells, "--cells", "sim6").status == 0
    assert "Seen in training" not in report.read_text(encoding="utf-8")
    done = cli("evaluate", bundle_path, demo_cells, "--cells", "sim1,sim6")
    assert "trained on the data or the name of sim1." in done.err
    assert re.search("Unseen cells.*sim6.*seen in training.*sim1", done.out, re.DOTALL)
    assert re.search("simulated.*<h2>Unseen.*<h2>Seen in training", report.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--cells", "sim9"], "no cell sim9"),
        (["--out", "."], "not a cellgauge report"),
        (["--out", "report.html"], "not a writable folder"),
        (["--out", "own.bundle"], "inside a bundle"),
    ],
)
def test_a_mistake_gets_one_message_and_writes_nothing(cli, bundle_path, demo_cells, tmp_path, arguments, message):
    shutil.copytree(bundle_path, tmp_path / "own.bundle")
    (tmp_path / "report.html").write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    done = cli("evaluate", "own.bundle", demo_cells, *arguments)
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert message in done.err
    assert sorted(tmp_path.rglob("*")) == before
    assert (tmp_path / "report.html").read_text() == "mine"


def test_a_bundle_without_learned_soh_is_refused(cli, cell_bundle_path, demo_cells):
    done = cli("evaluate", cell_bundle_path, demo_cells)
    assert done.status == 2
    assert "no learned SOH" in done.err
