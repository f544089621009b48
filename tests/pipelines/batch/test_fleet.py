import json
import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cellgauge import Monitor, ReadOptions
from cellgauge.pipelines.batch.fleet import estimate_fleet
from cellgauge.pipelines.batch.journal import JOURNAL_FILE


@pytest.fixture(scope="module")
def rows(unseen_log):
    return pd.DataFrame({name: getattr(unseen_log, name)[:1800] for name in ("time_s", "current_a", "voltage_v")})


@pytest.fixture
def logs(rows, tmp_path):
    (folder := tmp_path / "logs").mkdir()
    for number, name in enumerate("abc"):
        rows[600 * number :].to_csv(folder / f"{name}.csv", index=False)
    return folder


def write(table, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_parquet(path, index=False)


def assert_estimates(path, bundle, rows):
    np.testing.assert_allclose(pd.read_csv(path)[["soc", "soh"]], Monitor(bundle).run(rows)[["soc", "soh"]], atol=1e-9)


def redone(bundle, logs, **options):
    cells = estimate_fleet(bundle, [logs], logs.parent / "out", resume=True, **options).cells
    return "".join(cell.name for cell in cells if not cell.resumed)


def test_a_folder_gives_a_result_per_log_and_a_summary_that_lists_the_bad_one(cli, bundle, bundle_path, logs, rows):
    (logs / "bad.csv").write_text("time_s,current_a,voltage_v\n")
    (logs / "README.txt").write_text("notes")
    done = cli("estimate", bundle_path, logs, "--out", "out")
    assert (done.status, done.err.count("Error"), "bad.csv" in done.err) == (2, 1, True)
    assert "3 estimated, 0 already finished, 1 failed" in done.out
    assert sorted(path.name for path in logs.parent.glob("out/*.csv")) == ["a.csv", "b.csv", "c.csv"]
    summary = pd.read_csv("out/_fleet/summary.csv", index_col="cell")
    assert summary.index[-1] == "bad"
    assert "empty" in summary.error["bad"]
    assert summary.soh[:3].is_monotonic_increasing
    monitor = Monitor(bundle)
    last = monitor.run(rows).iloc[-1]
    assert summary.loc["a", ["soh", "resistance_ratio", "rows"]].tolist() == pytest.approx(
        [last.soh, monitor.resistance_ratio, len(rows)]
    )


def test_files_get_a_summary_only_on_request(bundle, logs, tmp_path):
    estimate_fleet(bundle, sorted(logs.iterdir()), tmp_path / "out")
    assert len(list(tmp_path.glob("out/**/*.csv"))) == 3
    estimate_fleet(bundle, sorted(logs.iterdir()), None, summary=tmp_path / "fleet.parquet")
    assert sorted(pd.read_parquet(tmp_path / "fleet.parquet").cell) == ["a", "b", "c"]


@pytest.mark.parametrize(
    "layout", ["cell={cell}/{part}.parquet", "day={part}/cell_id={cell}/0.parquet", "{cell}/{part}.pq"]
)
def test_a_cells_files_are_joined_by_time_not_by_name(bundle, rows, tmp_path, layout):
    for cell, own in {"A": rows, "B": rows[300:]}.items():
        write(own[:700], tmp_path / "data" / layout.format(cell=cell, part="z"))
        write(own[700:], tmp_path / "data" / layout.format(cell=cell, part="a"))
    assert [cell.name for cell in estimate_fleet(bundle, [tmp_path / "data"], tmp_path / "out").cells] == ["A", "B"]
    assert_estimates(tmp_path / "out/A.csv", bundle, rows)
    assert_estimates(tmp_path / "out/B.csv", bundle, rows[300:])


@pytest.mark.parametrize("layout", ["part-{}.parquet", "day={}/data.parquet"])
def test_cells_run_on_across_the_pieces_of_one_table(bundle, rows, tmp_path, layout):
    for number, part in enumerate([rows[900:], rows[:900]]):
        write(pd.concat([part.assign(cell="A"), part.assign(cell="B")]), tmp_path / "data" / layout.format(number))
    estimate_fleet(bundle, [tmp_path / "data"], tmp_path / "out")
    assert_estimates(tmp_path / "out/data/B.csv", bundle, rows)


def test_one_unbelievable_cell_does_not_stop_its_table(bundle, rows, tmp_path):
    pack = rows[:200].assign(cell="pack", voltage_v=48.0)
    write(pd.concat([pack, rows.assign(cell="good")]), tmp_path / "table.parquet")
    cells = {cell.name: cell for cell in estimate_fleet(bundle, [tmp_path / "table.parquet"], None).cells}
    assert "like a pack" in cells["table/pack"].error
    assert cells["table/good"].rows == len(rows)


def test_names_from_partitions_stay_text_and_inside_the_folder(bundle, rows, tmp_path):
    names = ["=1+1", "../up", "007", "_fleet", "summary"]
    pd.concat(rows[:50].assign(cell=name) for name in names).to_parquet(tmp_path / "data", partition_cols=["cell"])
    fleet = estimate_fleet(bundle, [tmp_path / "data"], tmp_path / "out")
    summary = pd.read_csv(fleet.summary, dtype=str)
    assert sorted(summary.cell) == sorted(["'=1+1", *names[1:]])
    assert sorted(summary.result) == sorted(path.name for path in tmp_path.glob("out/*.csv"))
    exact = estimate_fleet(bundle, [tmp_path / "data"], tmp_path / "exact", "parquet").summary
    assert sorted(pd.read_parquet(exact).cell) == sorted(names)


def test_resume_redoes_only_what_changed(bundle, logs, rows, tmp_path):
    first = estimate_fleet(bundle, [logs], tmp_path / "out").summary.read_bytes()
    stamp = (tmp_path / "out/a.csv").stat().st_mtime_ns
    assert redone(bundle, logs) == ""
    assert (tmp_path / "out/a.csv").stat().st_mtime_ns == stamp
    assert (tmp_path / "out/_fleet/summary.csv").read_bytes() == first
    rows[:100].to_csv(logs / "b.csv", index=False)
    (tmp_path / "out/c.csv").unlink()
    assert redone(bundle, logs) == "bc"
    assert redone(bundle, logs, initial_soc=0.5) == redone(bundle, logs) == "abc"
    assert redone(bundle, logs, reading=ReadOptions(decimal=".")) == redone(bundle, logs) == "abc"
    assert redone(replace(bundle, manifest=replace(bundle.manifest, regressor="elm")), logs) == "abc"


def test_resume_survives_a_record_that_was_cut_short(bundle, logs, tmp_path):
    estimate_fleet(bundle, [logs], tmp_path / "out")
    journal = tmp_path / "out" / JOURNAL_FILE
    last = json.loads(journal.read_text().splitlines()[-1])["result"]
    os.truncate(journal, journal.stat().st_size - 20)
    assert redone(bundle, logs) == last[0]
    assert redone(bundle, logs) == ""


def test_results_inside_the_folder_are_not_taken_for_logs(bundle, logs):
    for _ in range(2):
        assert [cell.name for cell in estimate_fleet(bundle, [logs], logs / "results").cells] == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["logs", "--resume"], "Give --out"),
        (["logs", "--out", "logs"], "folder of its own"),
        ([".", "--out", "logs"], "folder of its own"),
        (["logs", "logs/a.csv", "--out", "out"], "Rename one"),
        (["logs", "--out", "out", "--summary", "out/A.csv"], "where a log's result goes"),
        (["logs/a.csv", "--summary", "logs/a.csv"], "is an input"),
        (["logs", "--summary", "logs/fleet.csv"], "taken for a log"),
        (["logs", "--summary", "fleet.xlsx"], ".csv or .parquet"),
        (["empty"], "holds no logs"),
    ],
)
def test_a_mistake_gets_one_message_and_writes_nothing(cli, bundle_path, logs, tmp_path, arguments, message):
    (tmp_path / "empty").mkdir()
    before = sorted(tmp_path.rglob("*"))
    done = cli("estimate", bundle_path, *arguments)
    assert (done.status, done.err.count("\n"), message in done.err) == (2, 1, True)
    assert sorted(tmp_path.rglob("*")) == before
