"""`inspect`, `convert`, the reading flags, and tables of many cells."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.main import get_command

from cellgauge import Monitor, read_log
from cellgauge.cli import app
from cellgauge.data.datasets.dataset import read_dataset
from experiments.sample_exports import EXPORTS, cycling


def export(name, rows=None):
    Path(f"{name}.txt").write_bytes(EXPORTS[name].write(rows or cycling()))
    return f"{name}.txt"


def test_inspect_reports_each_file_and_plots(cli):
    done = cli("inspect", export("maccor_days"), "absent.csv", "--json", "--plot", "logs.png")
    maccor, absent = json.loads(done.out)
    assert (done.status, maccor["format"], maccor["rows"], maccor["cells"][0]["cycles"]) == (2, "Maccor", 360, 3)
    assert maccor["columns"]["voltage"] == {"name": "Volts", "unit": "mV"}
    assert "read as mV" in maccor["warnings"][0]
    assert [entry["capacity_ah"] for entry in maccor["cells"][0]["capacities"]] == pytest.approx([1.25 / 12] * 3)
    assert "does not exist" in absent["error"]
    assert Path("logs.png").read_bytes().startswith(b"\x89PNG")
    assert "0.1042 Ah in cycle 3" in cli("inspect", "maccor_days.txt").out


@pytest.mark.parametrize("out", ["cell.bdf.csv", "cell.bdf.parquet"])
def test_convert_loses_no_digit(cli, out):
    rows = [row._replace(voltage_v=row.voltage_v + np.pi * 1e-9) for row in cycling()]
    assert cli("convert", export("arbin", rows), "--out", out).status == 0
    np.testing.assert_equal(read_log(out).columns(), read_log("arbin.txt").columns())
    assert read_log(out).voltage_v.tolist() == [row.voltage_v for row in rows]


def test_convert_joins_formats_by_date_and_spares_its_input(cli):
    files = export("arbin", cycling()[200:]), export("landt", cycling()[:200])
    assert cli("convert", *files, "--out", "cell.bdf.csv").status == 0
    assert read_log("cell.bdf.csv").time_s.tolist() == [row.time_s for row in cycling()]
    assert "is an input" in cli("convert", "cell.bdf.csv", "--out", "cell.bdf.csv").err


def test_flags_go_over_the_options_file(cli):
    Path("log.csv").write_text("a,b,c\n0,500,3.6\n2,500,3.6\n")
    Path("read.toml").write_text('columns = {time = "a", current = "b"}\nunits = {time = "h", current = "mA"}')
    flags = "--column", "voltage=c", "--unit", "time=min", "--sign", "discharge-positive"
    assert cli("convert", "log.csv", "--out", "out.csv", "--read-options", "read.toml", *flags).status == 0
    assert pd.read_csv("out.csv").to_numpy().tolist() == [[0, -0.5, 3.6], [120, -0.5, 3.6]]


@pytest.mark.parametrize("name", ["train", "fit-cell", "evaluate", "estimate", "simulate", "forecast"])
def test_every_command_that_reads_logs_takes_the_flags(name):
    flags = [flag for parameter in get_command(app).commands[name].params for flag in parameter.opts]
    assert {"--column", "--unit", "--sign", "--cell", "--read-options"} <= set(flags)
    assert len(flags) == len(set(flags))


def test_a_table_of_cells_gives_a_result_each_inside_the_folder(cli, bundle, bundle_path, unseen_log, tmp_path):
    names = ["A", "a", "../../up", "=1+1", "NUL"]
    logs = {name: pd.DataFrame(unseen_log[100 * n : 100 * n + 90].columns()) for n, name in enumerate(names)}
    pd.concat(log.assign(cell_id=name) for name, log in logs.items()).sort_index(kind="stable").to_csv("fleet.csv")
    assert cli("estimate", bundle_path, "fleet.csv", "--out", "out").status == 0
    results = set(tmp_path.rglob("*.csv")) - {tmp_path / "fleet.csv"}
    assert {path.parent for path in results} == {tmp_path / "out" / "fleet"}
    written = sorted((pd.read_csv(path) for path in results), key=lambda table: table.time_s[0])
    for table, log in zip(written, logs.values(), strict=True):
        np.testing.assert_allclose(table.soc, Monitor(bundle).run(log).soc, atol=1e-9)
    assert "--cell" in cli("convert", "fleet.csv", "--out", "one.csv").err
    assert "90 rows" in cli("convert", "fleet.csv", "--out", "one.csv", "--cell", "a").out


def test_a_table_of_cells_is_a_dataset(tmp_path, demo_cells):
    tables = (pd.read_parquet(demo_cells / f"{name}.bdf.parquet").assign(battery_id=name) for name in ("sim1", "sim2"))
    pd.concat(tables).to_parquet(tmp_path / "all.parquet", index=False)
    (tmp_path / "Capacity.csv").write_text((demo_cells / "capacity.csv").read_text().upper())
    apart = read_dataset(demo_cells, 5).cells
    for source in (tmp_path, tmp_path / "all.parquet"):
        cells = read_dataset(source, 5).cells
        assert list(cells) == ["sim1", "sim2"]
        np.testing.assert_array_equal(cells["sim2"].soh, apart["sim2"].soh)


@pytest.mark.parametrize(("factor", "cause"), [(14, "looks like a pack"), (1000, "looks like mV")])
def test_a_voltage_that_is_no_cells_is_named(cli, bundle_path, factor, cause):
    rows = [row._replace(voltage_v=factor * row.voltage_v) for row in cycling()]
    done = cli("estimate", bundle_path, export("bdf", rows), "--out", "out")
    assert (done.status, done.err.count("Error"), Path("out").exists()) == (2, 1, False)
    assert cause in done.err


def test_inspecting_a_dataset_shows_its_sub_folders_and_passes_over_notes(cli):
    Path("cells/a").mkdir(parents=True)
    Path("cells/notes.txt").write_text("Chamber 2, started in February.\n")
    assert cli("inspect", "cells").status == cli("inspect", "cells/notes.txt").status == 2
    for log in ("cells/b.csv", "cells/a/part1.csv"):
        Path(log).write_text("time_s,current_a,voltage_v\n0,0,3.7\n1,0,3.7\n")
    done = cli("inspect", "cells", "--json")
    assert done.status == 0 and "notes.txt has no column" in done.err
    assert [entry["file"] for entry in json.loads(done.out)] == ["cells/b.csv", "cells/a/part1.csv"]
