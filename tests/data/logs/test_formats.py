"""One simulated test, as each cycler exports it, is the same log."""

import json
import zipfile
from datetime import UTC
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

from cellgauge import CellgaugeError, read_log
from cellgauge.data.datasets.dataset import read_dataset
from cellgauge.data.read import open_log, stream_log
from cellgauge.data.tables import text
from experiments.sample_exports import EXPORTS, cycling

pytestmark = pytest.mark.filterwarnings("ignore::cellgauge.CellgaugeWarning")
ROWS = cycling()
TRUTH = pd.DataFrame(ROWS)


def assert_is_the_test(log):
    np.testing.assert_allclose(log.time_s - log.time_s[0], TRUTH.time_s - 10, atol=1e-5)
    np.testing.assert_array_equal(log.current_a, TRUTH.current_a)
    np.testing.assert_allclose(log.voltage_v, TRUTH.voltage_v, rtol=1e-12)
    dates = [row.date.replace(tzinfo=UTC).timestamp() for row in ROWS]
    truths = {"temperature_c": TRUTH.temperature_c, "cycle": TRUTH.cycle, "net_capacity_ah": TRUTH.net_ah}
    for field, truth in (truths | {"unix_time_s": dates}).items():
        if getattr(log, field) is not None:
            np.testing.assert_allclose(getattr(log, field), truth, rtol=0, atol=1e-5, err_msg=field)


@pytest.mark.parametrize("name", EXPORTS)
def test_each_export_is_recognised_by_content(tmp_path, name):
    (path := tmp_path / "export.xls").write_bytes(EXPORTS[name].write(ROWS))
    assert open_log(path).format.name == EXPORTS[name].format
    log = read_log(path)
    assert_is_the_test(log)
    assert (log.cycle is None) == (name == "logger")
    assert (log.net_capacity_ah is not None) == (name in ("arbin", "neware", "biologic", "basytec", "digatron"))


@pytest.mark.parametrize("name", [name for name in EXPORTS if name != "logger"])
def test_where_the_blocks_are_cut_does_not_matter(tmp_path, monkeypatch, name):
    monkeypatch.setattr(text, "FIRST_BLOCK_BYTES", 1500)  # this ends before the first discharge
    monkeypatch.setattr(text, "BLOCK_BYTES", 333)
    (path := tmp_path / "export.txt").write_bytes(EXPORTS[name].write(ROWS))
    assert len(list(stream_log(path))) > 10
    assert_is_the_test(read_log(path))


def write_workbook(path, sheets):
    """The least that makes an xlsx file. A sheet is a list of rows, or its own XML."""

    def cell(value):
        if isinstance(value, str):
            return f'<c t="inlineStr"><is><t>{escape(value)}</t></is></c>'
        return f"<c><v>{value}</v></c>"

    numbers = range(len(sheets))
    listed = "".join(f'<sheet name="{name}" sheetId="{n + 1}" r:id="s{n}"/>' for n, name in enumerate(sheets))
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    links = "".join(f'<Relationship Id="s{n}" Type="{kind}/worksheet" Target="worksheets/{n}.xml"/>' for n in numbers)
    with zipfile.ZipFile(path, "w") as book:
        root = f'<Relationship Id="b" Type="{kind}/officeDocument" Target="xl/workbook.xml"/>'
        book.writestr("_rels/.rels", f"<Relationships>{root}</Relationships>")
        book.writestr("xl/workbook.xml", f'<workbook xmlns:r="{kind}"><sheets>{listed}</sheets></workbook>')
        book.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        for number, rows in enumerate(sheets.values()):
            xml = rows if isinstance(rows, str) else "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows)
            book.writestr(f"xl/worksheets/{number}.xml", f"<worksheet><sheetData>{xml}</sheetData></worksheet>")


HEADER = ["Data_Point", "Test_Time(s)", "Current(A)", "Voltage(V)"]
CELLS = [[row.number, row.time_s, row.current_a, row.voltage_v] for row in ROWS]


def test_a_workbooks_continued_sheets_are_joined_and_its_summaries_skipped(tmp_path):
    sheets = {"Info": [["Report"]], "Channel_3_1": [HEADER, *CELLS[:99]], "Channel_3_2": [HEADER, *CELLS[99:]]}
    write_workbook(tmp_path / "book.csv", sheets | {"Statistics_3": [HEADER, CELLS[5]]})
    assert_is_the_test(read_log(tmp_path / "book.csv"))


def test_sheets_of_different_cells_need_a_choice(tmp_path):
    write_workbook(path := tmp_path / "book.xlsx", {"Channel_3": [HEADER, *CELLS[:9]], "Channel_4": [HEADER, *CELLS]})
    with pytest.raises(CellgaugeError, match="--sheet"):
        read_log(path)
    assert_is_the_test(read_log(path, sheet="channel_4"))


def test_a_sheet_with_a_far_corner_is_refused(tmp_path):
    corners = '<row r="1"><c r="A1"><v>1</v></c></row><row r="1048576"><c r="ZZ1048576"><v>1</v></c></row>'
    write_workbook(tmp_path / "book.xlsx", {"data": corners})
    with pytest.raises(CellgaugeError, match="limit"):
        read_log(tmp_path / "book.xlsx")


def test_a_matlab_struct_is_a_table(tmp_path):
    fields = {"Time": "time_s", "Current": "current_a", "Voltage": "voltage_v", "Ah": "net_ah"}
    meas = {name: TRUTH[field].to_numpy() for name, field in (fields | {"Battery_Temp_degC": "temperature_c"}).items()}
    savemat(tmp_path / "run.mat", {"meas": meas}, do_compression=True)
    assert open_log(tmp_path / "run.mat").format.name == "Kollmeyer set"
    assert_is_the_test(read_log(tmp_path / "run.mat"))
    whole = (tmp_path / "run.mat").read_bytes()  # without its checksum, damage would reach SciPy and can crash it
    (tmp_path / "run.mat").write_bytes(whole[:132] + (len(whole) - 140).to_bytes(4, "little") + whole[136:-4])
    with pytest.raises(CellgaugeError, match="damaged"):
        read_log(tmp_path / "run.mat")


@pytest.mark.parametrize("form", ["mat", "csv"])
def test_nasas_operations_are_joined_by_their_start(tmp_path, form):
    names = {"Time": "time_s", "Current_measured": "current_a", "Voltage_measured": "voltage_v"}
    records, index = [], ["type,start_time,ambient_temperature,battery_id,filename", "impedance,[1 1],4,B1,none.csv"]
    (tmp_path / "data").mkdir()
    for number in reversed(range(6)):
        part, date = TRUTH[60 * number : 60 * number + 60], ROWS[60 * number].date.timetuple()[:6]
        data = {
            name: part[field].to_numpy() for name, field in (names | {"Temperature_measured": "temperature_c"}).items()
        }
        data["Time"] = data["Time"] - data["Time"][0]
        kind = ("charge", "discharge")[number % 2]
        records.append({"type": kind, "time": np.array(date, float), "ambient_temperature": 4, "data": data})
        index.append(f"{kind},[{' '.join(map(str, date))}],4,B1,../../{number}.csv")
        pd.DataFrame(data).to_csv(tmp_path / "data" / f"{number}.csv", index=False)
    savemat(tmp_path / "metadata.mat", {"B1": {"cycle": records}})
    (tmp_path / "metadata.csv").write_text("\n".join(index))
    assert_is_the_test(read_log(tmp_path / f"metadata.{form}"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"BIO-LOGIC MODULAR FILE\x1a" + bytes(50), "binary BioLogic"),
        (np.random.default_rng(0).bytes(5000), "binary file"),
        (b"PK\3\4 and no more", "cannot be read"),
        (b"\x1f\x8b\x08 and no more", "cannot be read"),
    ],
    ids=range(4),
)
def test_a_binary_file_under_a_text_name_is_named(tmp_path, content, message):
    (tmp_path / "export.txt").write_bytes(content)
    with pytest.raises(CellgaugeError, match=message):
        read_log(tmp_path / "export.txt")


def test_real_exports_give_their_known_values(measured):
    pytest.importorskip("NewareNDA")
    for name, known in json.loads((measured / "formats" / "expected.json").read_text()).items():
        log = read_log(measured / "formats" / name)
        peak_a = max(-known["current_min_a"], known["current_max_a"])
        assert len(log) == known["rows"], name
        assert np.ptp(log.time_s) == pytest.approx(known["duration_s"], abs=0.01), name
        for values, key, tolerance in (
            (log.voltage_v, "voltage_{}_v", 1e-3),
            (log.current_a, "current_{}_a", peak_a / 200),
        ):
            extremes = [known[key.format(end)] for end in ("min", "max")]
            assert [values.min(), values.max()] == pytest.approx(extremes, abs=tolerance), name


def test_raw_nasa_capacities_agree_with_the_publishers(measured):
    records = loadmat(measured / "raw/nasa_mat/B0025.mat", simplify_cells=True)["B0025"]["cycle"]
    listed = pd.read_csv(measured / "raw/nasa_csv/metadata.csv").dropna(subset="Capacity")
    own = {cell: rows.Capacity.to_numpy() for cell, rows in listed.groupby("battery_id")}
    own["B0025"] = np.array([record["data"]["Capacity"] for record in records if record["type"] == "discharge"])
    cells = read_dataset(measured / "raw/nasa_mat", 2).cells | read_dataset(measured / "raw/nasa_csv", 2).cells
    assert cells.keys() == own.keys()
    for name, cell in cells.items():
        assert len(cell.capacities.cycle) >= len(own[name]) - 1
        np.testing.assert_allclose(cell.capacities.capacity_ah, own[name][cell.capacities.cycle.astype(int) - 1], 0.01)


def test_raw_calce_capacities_agree_with_the_cyclers_counter(measured):
    cell = read_dataset(measured / "raw/calce_CS2_35", 1.1).cells["CS2_35"]
    drawn_ah = np.maximum(-np.diff(cell.log.net_capacity_ah), 0)
    assert (np.diff(cell.log.time_s) > 0).all()
    assert len(cell.capacities.cycle) == 18
    counted_ah = [drawn_ah[cell.log.cycle[1:] == cycle].sum() for cycle in cell.capacities.cycle]
    np.testing.assert_allclose(cell.capacities.capacity_ah, counted_ah, rtol=0.01)
