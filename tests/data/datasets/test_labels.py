"""Cells' names outlast the code page that a spreadsheet saved `capacity.csv` in."""

import pytest

from cellgauge import ReadOptions
from cellgauge.data.datasets.labels import listed_labels, read_labels

pytestmark = pytest.mark.filterwarnings("error::cellgauge.CellgaugeWarning")


def write(folder, names, encoding):
    rows = "".join(f"{name},1,{number}\n" for number, name in enumerate(names, 1))
    (folder / "capacity.csv").write_text("cell,cycle,capacity_ah\n" + rows, encoding=encoding)
    return folder / "capacity.csv"


@pytest.mark.parametrize(
    ("names", "encoding"),
    [(["セル1", "電池2"], "shift_jis"), (["Größe", "générale \u2013 l\u2019été"], "cp1252"), (["セル"], "utf-8")],
)
def test_shift_jis_is_told_from_western_text(tmp_path, names, encoding):
    assert list(read_labels(write(tmp_path, names, encoding))) == names


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["甲1", "乙2"], "shift_jis"),
        (["电芯1", "电芯2"], "gbk"),
        (["Щит1", "B2"], "cp1251"),
        (["셀1", "셀2"], "cp949"),
    ],
)
def test_the_logs_names_show_the_code_page(tmp_path, names, encoding):
    write(tmp_path, names, encoding)
    labels = listed_labels(tmp_path, names, ReadOptions())
    assert {name: found.capacity_ah[0] for name, found in labels.items()} == dict(zip(names, (1, 2), strict=True))
