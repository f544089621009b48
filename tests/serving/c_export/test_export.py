"""The command, the programs that it writes, and the library's interface."""

import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import onnx
import pytest

from cellgauge.errors import CellgaugeError
from cellgauge.serving.c_export.export import export_c, library_files
from cellgauge.serving.c_export.initialisers import read_initialisers, read_metadata
from cellgauge.serving.c_export.syntax import definition

HEADER = b"time_s,current_a,voltage_v,temperature_c\n"
QUICK = "CFLAGS=-O0"

needs_arm = pytest.mark.skipif(
    not (shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")),
    reason="install gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm to test the Cortex-M4F build",
)


def test_an_export_replaces_only_an_export(cli, built, cell_bundle, cell_bundle_path, tmp_path):
    assert "passed" in built(cell_bundle, QUICK).make("replay", "check")
    folder = shutil.copytree(built(cell_bundle, QUICK).folder, tmp_path / "gauge")
    assert cli("export-c", cell_bundle_path, "--out", "gauge").status == 0
    assert not (folder / "replay").exists()
    assert all((folder / file.name).read_bytes() == file.read_bytes() for file in library_files())
    tables = (folder / "cellgauge_bundle.c").read_text()
    assert cell_bundle.id in tables.partition("\n")[0]
    assert '"cell.bundle"' in tables

    (folder / "main.c").write_text("mine")
    (tmp_path / "project").mkdir()
    (tmp_path / "project" / "Makefile").write_text("mine")
    for out, kept in (("gauge", "main.c"), ("project", "Makefile"), (cell_bundle_path, "circuits.json")):
        done = cli("export-c", cell_bundle_path, "--out", out)
        assert (done.status, kept in done.err, (tmp_path / out / kept).exists()) == (2, True, True)


def test_a_name_stays_text(built, tmp_path):
    name = 'a"b\\ */ ??/\n%s é1 \udcff'
    source = "#include <stdio.h>\n" + definition("const char *name", name) + "int main(void) { fputs(name, stdout); }"
    subprocess.run(["cc", "-std=c99", "-xc", "-", "-o", tmp_path / "name"], input=source, text=True, check=True)
    assert subprocess.check_output(tmp_path / "name") == name.encode(errors="surrogateescape")


def test_initialisers_are_read_as_the_onnx_package_reads_them(bundle):
    for graph in bundle.graphs.values():
        model = onnx.load_from_string(graph)
        expected = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in model.graph.initializer}
        np.testing.assert_equal(read_initialisers(graph), expected)
        assert read_metadata(graph) == {entry.key: entry.value for entry in model.metadata_props}


def test_models_of_another_layout_are_refused(bundle, tmp_path):
    renamed = {name: graph.replace(b"soh_intercept", b"soh_constant_") for name, graph in bundle.graphs.items()}
    with pytest.raises(CellgaugeError, match="Train it again"):
        export_c(replace(bundle, graphs=renamed), tmp_path / "gauge", "other")
    assert not (tmp_path / "gauge").exists()


def test_replay_takes_a_spreadsheets_csv(built, cell_bundle):
    done = built(cell_bundle, QUICK).run(
        b"\xef\xbb\xbf" + HEADER[:-1] + b"\r\n0, -1, 3.8,\r\n\r\n,,,\r\n1.5,-1,3.79,25"
    )
    rows = [line.split(",") for line in done.stdout.decode().splitlines()[1:]]
    assert [(row[0], row[-2]) for row in rows] == [("0", ""), ("", "bad_sample"), ("1.5", "")]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (b"", (), "line 1"),
        (b"time,voltage,current\n", (), "time_s,current_a"),
        (HEADER + b"0,1,3.7,25\n1,one,3.7,25\n", (), "line 3"),
        (HEADER + b"0,1,3.7\n", (), "line 2"),
        (HEADER + b"0" * 5000, (), "too long"),
        (HEADER, ("--initial-soc", 80), "not percent"),
        (HEADER, ("--initial-soc",), "Usage"),
        (HEADER, ("--soc", 1), "Usage"),
    ],
    ids=range(8),
)
def test_replay_names_a_mistake(built, cell_bundle, text, options, message):
    done = built(cell_bundle, QUICK).run(text, *options)
    assert (done.returncode, message in done.stderr.decode()) == (2, True)


def test_the_self_test_fails_once_the_library_changes(built, bundle, tmp_path):
    folder = shutil.copytree(built(bundle).folder, tmp_path / "gauge")
    source = folder / "cellgauge_constants.h"
    source.write_text(re.sub(r"NESTED_SHARE \S+", "NESTED_SHARE 0.2f", source.read_text()))
    done = subprocess.run(["make", "-C", folder, "check", QUICK], capture_output=True, text=True)
    assert (done.returncode != 0, "FAILED at vector" in done.stdout) == (True, True)


@needs_arm
def test_the_gauge_fits_a_cortex_m4f_without_a_heap_or_doubles(built, bundle):
    export = built(bundle)
    text, data, *_ = export.make("size").splitlines()[1].split()
    assert int(text) + int(data) <= 96_000
    listing = subprocess.check_output(["arm-none-eabi-nm", export.folder / "gauge.elf"], text=True)
    symbols = {name: kind for *_, kind, name in map(str.split, listing.splitlines())}
    assert {"cellgauge_step", "cellgauge_restore", "cellgauge_bundle"} <= symbols.keys()
    assert not [name for name in symbols if "malloc" in name or name.startswith("__aeabi_d")]


@needs_arm
def test_the_self_test_passes_on_an_emulated_cortex_m4f(built, bundle):
    printed = built(bundle).make("emulate")
    assert printed.startswith("Self-test passed")
    assert int(printed.split()[-2]) <= 2500  # bytes of state
