import numpy as np
import pandas as pd
import pytest

from cellgauge import CellgaugeError
from cellgauge.pipelines.files.results import record_batch, result_writer, text_column


def batch(start, text="gap"):
    choices = np.array([0, 1, 0], np.uint8)
    return record_batch({"time_s": np.arange(start, start + 6.0)[::2], "flags": text_column(["", text], choices)})


@pytest.mark.parametrize("name", ["result.csv", "result.parquet"])
def test_batches_arrive_in_order(tmp_path, name):
    with result_writer(tmp_path / name, batch(0).schema) as write:
        for start in range(0, 600, 6):
            write(batch(start))
    table = (pd.read_csv if name.endswith("csv") else pd.read_parquet)(tmp_path / name).fillna("")
    assert table.time_s.tolist() == list(range(0, 600, 2))
    assert table["flags"].tolist() == ["", "gap", ""] * 100


def test_a_failure_in_the_last_background_write_keeps_the_earlier_file(tmp_path):
    path = tmp_path / "result.csv"
    path.write_text("earlier")
    with pytest.raises(ValueError, match="structural characters"), result_writer(path, batch(0).schema) as write:
        write(batch(0, "a comma, unquoted"))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_place_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(CellgaugeError, match="--out"), result_writer(tmp_path / "file/result.csv", batch(0).schema):
        pass
