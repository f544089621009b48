import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cellgauge

CYCLE = np.arange(100)
FADING = pd.DataFrame({"cycle": CYCLE, "capacity_ah": 2 - 0.002 * CYCLE})


@pytest.fixture
def table(tmp_path):
    cells = {"fading": FADING, "$new^$": FADING[:3], "worn": FADING.assign(capacity_ah=2 - 0.0075 * CYCLE)}
    pd.concat(cells, names=["cell"]).reset_index("cell").to_csv(tmp_path / "cells.csv", index=False)
    return "cells.csv"


def test_json_holds_every_cell_with_nulls_and_reasons(cli, table):
    done = cli("forecast", table, "--rated-capacity", 2, "--method", "line", "--json", "--plot", "life.png")
    fading, new, worn = json.loads(done.out)["cells"]
    assert (fading["end_of_life_cycle"], fading["cycles_left"], fading["reason"]) == (200, 101, None)
    assert (new["status"], new["cycles_left"]) == ("too_few_cycles", None)
    assert (worn["status"], worn["end_of_life_cycle"]) == ("past_end_of_life", 54)
    assert Path("life.png").read_bytes().startswith(b"\x89PNG")


def test_without_a_rated_capacity_the_early_one_is_used_and_named(cli, table):
    done = cli("forecast", table, "--cell", "worn")
    assert "No rated capacity" in done.err
    assert "early capacity" in done.out and "past its end of life" in done.out and "fading" not in done.out


def test_a_frame_without_a_cell_column_gives_a_frozen_result():
    result = cellgauge.forecast(FADING.sample(frac=1, random_state=0), 2.0, method="line", end_of_life_soh=0.7)
    assert result.cells["cell"].end_of_life_cycle == 300
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.method = "knee"


def test_logs_and_folders_agree_with_the_listed_capacities(demo_cells, tmp_path):
    log = shutil.copy(demo_cells / "sim6.bdf.parquet", tmp_path)
    listed, folder, unlisted, measured = (
        cellgauge.forecast(source, 5.0, cell="sim6", method="line", end_of_life_soh=0.6).cells["sim6"]
        for source in (demo_cells / "capacity.csv", demo_cells, tmp_path, log)
    )
    assert listed == folder and unlisted == measured
    assert measured.end_of_life_cycle == pytest.approx(listed.end_of_life_cycle, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--cell", "other"], "Choose from: fading"),
        (["--method", "spline"], "knee, line, nejad"),
        (["--end-of-life-soh", "80"], "between 0 and 1"),
        (["--rated-capacity", "2000"], "mAh"),
        (["--rated-capacity", "nan"], "positive number"),
        (["--plot", "cells.csv"], ".png"),
    ],
)
def test_a_wrong_option_gives_one_message(cli, table, options, message):
    done = cli("forecast", table, *options)
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cycle,size\n1,2\n", "no column capacity_ah"),
        ("cycle,capacity_ah\n1,\n", "lists no capacity"),
        ("cycle,capacity_ah\n1,2\n2,-1\n", "line 3"),
        ("time_s,current_a,voltage_v\n0,-1,3.7\n1,-1,3.6\n", "no discharge from full to empty"),
    ],
)
def test_a_wrong_file_gives_one_message(cli, text, message):
    Path("bad.csv").write_text(text)
    done = cli("forecast", "bad.csv")
    assert done.status == 2
    assert "bad.csv" in done.err and message in done.err
