import shutil

import pandas as pd
import pytest


def test_the_demo_scores_an_unseen_cell_and_says_where_things_are(demo):
    assert "simulated" in demo.printed
    assert "mlflow ui" in demo.printed
    report = (demo.folder / "report.html").read_text(encoding="utf-8")
    assert all(text in report for text in ("(simulated)", "Unseen cells", "Precision", "Ridge", "Boosted trees"))
    assert "Without a full cycle" in report
    assert "In service" in demo.printed
    assert all((demo.folder / name).read_bytes().startswith(b"\x89PNG") for name in ("sim6.png", "car.png"))
    assert pd.read_csv(demo.folder / "sim6.csv").soh.iloc[-1] == pytest.approx(0.747, abs=0.02)


def test_the_operating_limits_are_printed_with_their_origin(cli, demo_cells, tmp_path):
    (tmp_path / "cells").mkdir()
    for name in ("sim1.bdf.parquet", "sim2.bdf.parquet"):
        shutil.copy(demo_cells / name, tmp_path / "cells")
    (tmp_path / "mine.toml").write_text("neurons = 20\n[power]\nmax_discharge_a = 15\nmax_temperature_c = 60")
    done = cli("train", "cells", "--rated-capacity", 5, "--out", "new.bundle", "--config", "mine.toml")
    assert {
        "Highest voltage, V 4.2 inferred max_voltage_v",
        "Discharge current, A 15 given max_discharge_a",
        "Highest temperature, °C 60 given max_temperature_c",
        "Lowest temperature in charge, °C none default min_charge_temperature_c",
    } <= {" ".join(line.split()) for line in done.out.splitlines()}


@pytest.mark.parametrize(
    ("arguments", "config", "message"),
    [
        (["--rated-capacity", 5000], None, "mAh"),
        (["--test-cells", "sim9"], None, "no cell sim9"),
        (["--test-cells", "sim1,sim2,sim3,sim4,sim5,sim6"], None, "at least one"),
        (["--out", "."], None, "mine.toml"),
        (["--report", "mine.toml"], None, "not a cellgauge report"),
        (["--report", "new.bundle/report.html"], None, "inside a bundle"),
        (["--config", "mine.toml"], "nuerons = 3", "nuerons is not a setting"),
        (["--config", "mine.toml"], "class_edges = [0.8, 0.9]", "must fall"),
        (["--config", "mine.toml"], "seed =", "not valid TOML"),
    ],
)
def test_a_mistake_gets_one_message_and_writes_nothing(cli, demo_cells, tmp_path, arguments, config, message):
    (tmp_path / "mine.toml").write_text(config or "")
    done = cli("train", demo_cells, "--rated-capacity", 5, "--out", "new.bundle", *arguments)
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert message in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["mine.toml"]
