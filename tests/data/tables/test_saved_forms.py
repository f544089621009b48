"""A table gives the same result however it was saved, or else a message that names the option to give."""

import gzip
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from cellgauge import CellgaugeError, CellgaugeWarning, read_log
from cellgauge.data.datasets.labels import read_labels
from cellgauge.data.options import ReadOptions, read_options
from cellgauge.data.tables.small_table import read_table
from experiments.sample_exports import cycling

pytestmark = pytest.mark.filterwarnings("error::cellgauge.CellgaugeWarning")
ROWS = cycling()
HEADER = "Test Time / s,Current / A,Voltage / V\n"
DATE_SPELLINGS = [
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M:%S"),
    *("%Y/%m/%d %H:%M:%S", "%d-%b-%Y %H:%M:%S", "%b %d, %Y %I:%M:%S %p", "%Y%m%dT%H%M%S", "%a, %d %b %Y %H:%M:%S GMT"),
    *("%Y-%m-%d %H:%M:%S UTC+0", "%Y年%m月%d日 %H:%M:%S", "%Y-%m-%d_%H-%M-%S", "%a %b %d %H:%M:%S %Y"),
]


def save(path, names, units, rows, rng):
    """Write a table in a random one of the ways in which people and spreadsheets do."""
    delimiter, mark, case = rng.choice(",;\t|"), rng.choice(".,"), rng.choice([str, str.upper, str.lower])
    always_quoted, padding, trailing = rng.random() < 0.2, rng.choice(["", "", " "]), rng.choice([[], [], [""]])
    pattern = rng.choice(["{} ({})", "{} [{}]", "{}/{}", "{}_{}"])
    labels = [case(pattern.format(name, unit)) if unit else name for name, unit in zip(names, units, strict=True)]
    head = rng.choice([[labels], [[case(name) for name in names], [unit and f"[{unit}]" for unit in units]]])
    table = [*rng.choice([[], [["Bench 3"], []], [["Cell test", "2024"], [""] * len(names)]]), *head]
    for row in rows:
        table.append([repr(value).replace(".", mark) if isinstance(value, float) else str(value) for value in row])
        table += rng.choice([[]] * 200 + [[[]], [[""] * len(names)]])
    lines = [
        delimiter.join(f'"{x}"' if always_quoted or delimiter in x else padding + x for x in row + trailing)
        for row in table
    ]
    ending = rng.choice(["\n", "\r\n", "\r"])
    text = ending.join(lines) + rng.choice(["", ending, 3 * ending])
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", *(["cp1252"] if "年" not in text else [])]
    path.write_bytes(rng.choice([bytes, bytes, gzip.compress])(text.encode(rng.choice(encodings))))
    return path


@pytest.mark.parametrize("seed", range(150))
def test_a_log_survives_any_way_of_saving_it(tmp_path, seed):
    rng = random.Random(seed)
    spelling, order = rng.choice(DATE_SPELLINGS), rng.sample(range(4), 4)
    columns = [("Timestamp", ""), ("Current", "mA"), ("Voltage", "V"), ("Temperature", "°C")]
    rows = [[f"{r.date:{spelling}}", 1000 * r.current_a, r.voltage_v, r.temperature_c] for r in ROWS]
    names, units = zip(*(columns[n] for n in order), strict=True)
    log = read_log(save(tmp_path / "log.xlsx", names, units, [[row[n] for n in order] for row in rows], rng))
    expected = [(r.time_s - 10, r.date.replace(tzinfo=UTC).timestamp(), *r[3:6]) for r in ROWS]
    np.testing.assert_array_equal(
        np.c_[log.time_s, log.unix_time_s, log.current_a, log.voltage_v, log.temperature_c], expected
    )


@pytest.mark.parametrize("seed", range(50))
def test_labels_survive_any_way_of_saving_them(tmp_path, seed):
    rows = [["Zelle ä", 1, 2.05], ["007", 1, 1.9], ["Zelle ä", 20, 1.875]]
    labels = read_labels(
        save(tmp_path / "c.csv", ["cell", "cycle", "capacity"], ["", "", "Ah"], rows, random.Random(seed))
    )
    assert {cell: np.array(found).tolist() for cell, found in labels.items()} == {
        "Zelle ä": [[1, 20], [2.05, 1.875]],
        "007": [[1], [1.9]],
    }


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_options_come_from_toml_and_keywords_win(tmp_path, encoding):
    toml = "Sign = “discharge-positive”\r\ncutoff-v = 2.7\r\n[units]\r\ncurrent = 'µA'\r\ntime = 'h'\r\n"
    (tmp_path / "read.toml").write_bytes(toml.encode(encoding))
    expected = ReadOptions(units={"current": "µA", "time": "ms"}, sign="discharge-positive", cutoff_v=2.7)
    assert read_options(tmp_path / "read.toml", units={"time": "ms"}) == expected


@pytest.mark.parametrize(
    "settings",
    [{"sing": 1}, {"sign": "up"}, {"units": {"current": "V"}}, {"columns": {"amps": "I"}}, {"timezone": "../x"}],
)
def test_a_wrong_option_lists_the_right_ones(settings):
    with pytest.raises(CellgaugeError, match=r"Use these|Give"):
        read_options(**settings)


def read_text(tmp_path, text, **settings):
    (tmp_path / "log.csv").write_text(text)
    return read_log(tmp_path / "log.csv", **settings)


@pytest.mark.parametrize("ending", ["12,-1.0", "12,-1.0,", "12,-1.0,3.", "12,-1.0,3.7"])
def test_a_cut_off_last_line_is_left_out_with_a_notice(tmp_path, ending):
    with pytest.warns(CellgaugeWarning, match="line 14: the last line is cut off"):
        log = read_text(tmp_path, HEADER + "".join(f"{n},-1.0,3.710\n" for n in range(12)) + ending)
    assert log.voltage_v.tolist() == [3.71] * 12


def test_a_last_value_that_may_be_whole_is_kept(tmp_path):
    with pytest.warns(CellgaugeWarning, match="may be cut off"):
        assert read_text(tmp_path, HEADER + "0,-1,3.712\n" * 12 + "1,-1,3.7").voltage_v[-1] == 3.7


def test_lines_without_measurements_are_left_out_with_a_notice(tmp_path):
    with (
        pytest.warns(CellgaugeWarning, match="missing in 1 of 2 rows"),
        pytest.warns(CellgaugeWarning, match="line 3 holds no measurement"),
    ):
        log = read_text(tmp_path, f"{HEADER}0,1,3.7\n{HEADER}# resumed\n1,N/A,3.8\nTotal,1,7.5\nEnd of test\n")
    np.testing.assert_array_equal(log.current_a, [1, np.nan])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,1,3.7\n1,1,5,3,7\n", "line 3 has 5 fields"),
        ('0,1,3.7\n1,"1,3.7\n2,1,3.7\n3,1",3.7\n', "line 3.*quotation mark"),
        ("0,1,3.7\nTest Time / s,Voltage / V,Current / A\n1,3.7,1\n", "line 3 starts a table"),
        ('0,1,"3,712"\n1,1,"3,713"\n', "--decimal"),
        ('0,1,3.7\n\n1,1,"3,7"\n', "line 4.*one mark throughout"),
        ("0,1," + "3" * 2_000_000, "line longer than the limit"),
    ],
    ids=range(6),
)
def test_what_could_be_misread_is_refused(tmp_path, rows, message):
    with pytest.raises(CellgaugeError, match=message):
        read_text(tmp_path, HEADER + rows)


def test_grouped_thousands_are_read(tmp_path):
    text = "Test Time / s;Current / A;Voltage / V\n999,5;\u22121;3,7\n1.000;-1;3,7\n1 000,5;-1;3,7\n"
    log = read_text(tmp_path, text)
    assert (log.time_s.tolist(), log.current_a[0]) == ([999.5, 1000, 1000.5], -1)


def test_width_and_expansion_are_limited(tmp_path):
    with pytest.raises(CellgaugeError, match="limit of 5000"):
        read_text(tmp_path, "x," * 6000 + HEADER)
    (tmp_path / "log.gz").write_bytes(gzip.compress(HEADER.encode()) + gzip.compress(b"0,0,3.7\n" * 2**20) * 500)
    with (
        pytest.warns(CellgaugeWarning, match="many rows share"),
        pytest.raises(CellgaugeError, match="unpacks to more"),
    ):
        read_log(tmp_path / "log.gz")


def dated(stamps, header="date"):
    return f"{header},current (A),voltage (V)\n" + "".join(f"{stamp},0,3.7\n" for stamp in stamps)


def test_an_ambiguous_day_needs_the_date_order(tmp_path):
    text = dated(["01/02/2024 10:00", "01/05/2024 10:00"])
    with pytest.raises(CellgaugeError, match="--date-order"):
        read_text(tmp_path, text)
    assert [read_text(tmp_path, text, date_order=order).time_s[1] / 86400 for order in ("mdy", "dmy")] == [3, 90]
    with pytest.warns(CellgaugeWarning, match="elapsed time but no dates"):
        log = read_text(tmp_path, dated(["01/02/2024 10:00", "01/02/2024 10:01"]))
    assert (log.time_s.tolist(), log.unix_time_s) == ([0, 60], None)


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("date", ["01/02/2024 23:59:30", "02/02/2024 00:00:00", "02/02/2024 00:00:30"]),
        ("time", ["2024-02-01 23:59:30", "2024-02-02", "2024-02-02 02:00:30+02:00"]),
        ("Date,Time", ["2024-02-01,23:59:30", "2024-02-02,00:00:00", "2024-02-02,12:00:30 AM"]),
        ("time", [1706831970000, 1706832000000, 1706832030000]),
        ("date", [45324 - 1 / 2880, 45324, 45324 + 1 / 2880]),
    ],
)
def test_dates_stand_in_for_seconds(tmp_path, header, stamps):
    log = read_text(tmp_path, dated(stamps, header))
    np.testing.assert_allclose([log.time_s, log.unix_time_s - 1706831970], [[0, 30, 60]] * 2, atol=1e-5)


@pytest.mark.parametrize("start", [datetime(2024, 3, 31, tzinfo=UTC), datetime(2024, 10, 26, 23, tzinfo=UTC)])
def test_daylight_saving_is_noticed_and_undone(tmp_path, start):
    local = [(start + timedelta(minutes=5 * n)).astimezone(ZoneInfo("Europe/Berlin")) for n in range(50)]
    naive = dated(f"{moment:%F %T}" for moment in local)
    with pytest.warns(CellgaugeWarning) as caught:
        read_text(tmp_path, naive)
    assert "--timezone" in str(caught[0].message)
    frame = pd.DataFrame({"current (A)": 0, "voltage (V)": 3.7}, index=pd.DatetimeIndex(local))
    with_zone = read_text(tmp_path, dated(f"{moment:%F %T %Z}" for moment in local))
    for log in (read_text(tmp_path, naive, timezone="Europe/Berlin"), with_zone, read_log(frame)):
        np.testing.assert_array_equal(log.unix_time_s, start.timestamp() + 300 * np.arange(50))


def test_a_name_in_another_code_page_asks_for_the_encoding(tmp_path):
    (path := tmp_path / "capacity.csv").write_bytes("cell,cycle,capacity_ah\nЯчейка,1,2\n".encode("cp1251"))  # noqa: RUF001
    with pytest.warns(CellgaugeWarning, match="--encoding"):
        read_labels(path)
    assert list(read_labels(path, ReadOptions(encoding="cp1251"))) == ["Ячейка"]


def test_a_grid_is_read_by_its_labels(tmp_path):
    (tmp_path / "map.csv").write_text("Fuel map\ntorque;100;200\n10;0,5;0,75\n20;1;1,5\n")
    numbers = read_table(tmp_path / "map.csv").numbers
    assert {label: list(values) for label, values in numbers.items()} == {
        "torque": [10, 20],
        "100": [0.5, 1],
        "200": [0.75, 1.5],
    }
