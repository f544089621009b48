from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cellgauge
from cellgauge.cell.model import OCV_SOC
from cellgauge.cell.simulate import simulate
from cellgauge.data.ocv_table import read_ocv_table
from cellgauge.errors import CellgaugeError, CellgaugeWarning
from cellgauge.pipelines.fit_cell import characterise
from tests.telemetry import CELL_OCV_V, RATED_AH, SERIES, car

pytestmark = pytest.mark.filterwarnings("ignore::cellgauge.CellgaugeWarning")

SOC = np.linspace(0, 1, 11)


def table_of(model):
    return pd.DataFrame({"soc": SOC, "ocv_v": np.interp(SOC, OCV_SOC, model.ocv_v)})


def run_from(cell_logs, start):
    load = cell_logs.logs[0][:900]
    return cellgauge.Log(load.time_s, load.current_a, simulate(cell_logs.model, load, start, 25.0).voltage_v)


def test_logs_that_start_anywhere_are_placed_and_the_table_is_kept(cell_logs):
    logs, table = [run_from(cell_logs, start) for start in (0.9, 0.55)], table_of(cell_logs.model)
    fit = characterise(logs, 3.0, {}, None, None, None, ocv_table=table).fit
    assert [log.soc[0] for log in fit.logs] == pytest.approx([0.9, 0.55], abs=0.01)
    assert np.interp(SOC[1:], OCV_SOC, fit.model.ocv_v) == pytest.approx(table.ocv_v[1:], abs=0.005)
    assert fit.model.resistance_ohm[0, 7, 3] == pytest.approx(0.03, rel=0.1)
    assert fit.voltage_rmse_mv < 3


@pytest.mark.parametrize(("counter_start", "placed"), [(0.72, 0.72), (0.3, 0.7), (1.0, 0.7)])
def test_a_counter_that_was_set_at_full_is_believed_if_the_voltage_agrees(cell_logs, counter_start, placed):
    log = run_from(cell_logs, 0.7)
    log = replace(log, net_capacity_ah=3.0 * (counter_start - 1) + np.cumsum(log.current_a) * 2 / 3600)
    fit = characterise([log], 3.0, {}, None, None, None, structure="rint", ocv_table=table_of(cell_logs.model)).fit
    assert fit.logs[0].soc[0] == pytest.approx(placed, abs=0.008)


def test_the_command_shows_where_each_log_starts(cli, cell_logs):
    pd.DataFrame(run_from(cell_logs, 0.7).columns()).to_csv("run.csv", index=False)
    table_of(cell_logs.model).to_csv("ocv.csv", index=False)
    done = cli("fit-cell", "run.csv", "--capacity", 3, "--ocv-table", "ocv.csv", "--out", "cell.bundle")
    assert done.status == 0, done.err
    first_soc = done.out.split("Last SOC, %")[1].split("run")[1].split()[0]
    assert float(first_soc) == pytest.approx(70, abs=1)


def test_a_flat_table_that_cannot_place_a_log_is_noticed(cell_logs):
    load = cell_logs.logs[0][:300]
    noise_v = np.random.default_rng(0).normal(0, 0.003, len(load))
    log = cellgauge.Log(load.time_s, load.current_a, 3.3 + 0.03 * load.current_a + noise_v)
    with pytest.warns(CellgaugeWarning, match="may start anywhere"):
        cellgauge.fit_cell(log, 3.0, ocv_table=pd.DataFrame({"soc": SOC, "ocv": 3.298 + 0.004 * SOC}), structure="rint")


def test_the_table_of_another_battery_is_refused(cell_logs):
    with pytest.raises(CellgaugeError, match="fits the OCV table at no SOC"):
        cellgauge.fit_cell(run_from(cell_logs, 0.9), 3.0, ocv_table=pd.DataFrame({"soc": SOC, "ocv": 2 + SOC / 5}))
    log, table = car(0.92, days=2)[0], pd.DataFrame({"soc": SOC, "ocv": CELL_OCV_V})
    with pytest.raises(CellgaugeError, match="off the OCV table at its own SOC"):
        cellgauge.fit_cell(log, rated_capacity_ah=RATED_AH, ocv_table=table)
    bundle = cellgauge.fit_cell(log, rated_capacity_ah=RATED_AH, ocv_table=table * [1, SERIES])
    assert np.interp(0.1, OCV_SOC, bundle.circuits[0].ocv_v) == pytest.approx(SERIES * CELL_OCV_V[1], abs=1.5)


@pytest.mark.parametrize(
    "text",
    [
        "soc,ocv_v\n0,3\n0.25,3.5\n0.5,3.7\n0.75,3.9\n1,4.2\n",
        "SOC (%);Cell voltage (V)\n100;4.2\n75;3.9\n50;3.7\n25;3.5\n0;3\n",
        "SOC (%);Voltage (mV)\n100;4200\n75;3900\n50;3700\n25;3500\n0;3000\n",
        "Cell A\nState of charge;OCV\n0;3,0\n25;3,5\n50;3,7\n75;3,9\n100;4,2\n;\n",
        "soc,ocv\n0,3000\n25,3500\n50,3690\n50,3710\n75,3900\n100,4200\n",
    ],
)
def test_a_table_is_read_as_people_save_it(tmp_path, text):
    (tmp_path / "ocv.csv").write_text(text)
    table = read_ocv_table(tmp_path / "ocv.csv")
    assert table.soc == pytest.approx([0, 0.25, 0.5, 0.75, 1])
    assert table.ocv_v == pytest.approx([3, 3.5, 3.7, 3.9, 4.2])


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"soc": SOC, "ocv": 4 - SOC}, "not the depth of discharge"),
        ({"soc": SOC / 2, "ocv": 3 + SOC}, "from 0 to 0.5"),
        ({"soc": SOC, "ocv": np.where(SOC == 0.5, np.nan, 3 + SOC)}, "lacks its SOC or its OCV"),
        ({"charge": SOC, "ocv": 3 + SOC}, "no column soc"),
    ],
)
def test_a_table_that_is_no_ocv_curve_is_refused(columns, cause):
    with pytest.raises(CellgaugeError, match=cause):
        read_ocv_table(pd.DataFrame(columns))
