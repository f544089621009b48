from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cellgauge
from cellgauge.cell.model import OCV_SOC
from cellgauge.errors import CellgaugeError, CellgaugeWarning
from cellgauge.pipelines.fit_cell import characterise
from cellgauge.pipelines.indicators import indicator_table
from cellgauge.training.circuit.self_check import with_true_interval
from tests.telemetry import BMS_SOC, CURRENT, PACK, RATED_AH, TIME, VOLTAGE, car

pytestmark = pytest.mark.filterwarnings("ignore::cellgauge.CellgaugeWarning")


def fit(*logs, **settings):
    return characterise(logs, None, {}, None, None, None, rated_capacity_ah=RATED_AH, **settings)


@pytest.fixture(scope="module")
def fitted():
    return fit(car(0.92)[0])


def test_the_fit_recovers_capacity_soc_and_the_circuit(fitted):
    model, inside = fitted.fit.model, (OCV_SOC > 0.35) & (OCV_SOC < 0.9)
    assert model.capacity_ah == pytest.approx(0.92 * RATED_AH, rel=0.005)
    (log, true_soc), (found,) = car(0.92), fitted.fit.logs
    assert len(found.soc) > 0.99 * len(log)
    assert found.soc == pytest.approx(np.interp(found.time_s, log[TIME], true_soc), abs=0.006)
    assert model.ocv_v[inside] == pytest.approx(PACK.ocv_v[inside], abs=0.6)
    assert model.resistance_ohm[0, 7, 3] == pytest.approx(0.04, rel=0.15)
    assert fitted.bundle.manifest.rated_capacity_ah == RATED_AH


def test_a_new_monitor_starts_from_the_measured_soh_with_room_for_another_vehicle(fitted):
    first = cellgauge.Monitor(fitted.bundle).update(0.0, 0.0, 350.0)
    assert first.soh == pytest.approx(0.92, abs=0.005)
    assert first.soh_low < 0.8 < 1.0 < first.soh_high
    assert not first.soh_measured


@pytest.mark.parametrize("soh", [1.0, 0.92, 0.78])
def test_another_car_is_gauged_without_its_soc_column(fitted, soh):
    log, true_soc = car(soh, seed=1)
    found = cellgauge.Monitor(fitted.bundle).run(log.drop(columns=BMS_SOC))
    late = found[len(found) // 4 :]
    assert np.sqrt(np.mean((found.soc - true_soc)[late.index] ** 2)) < 0.015
    assert late.soh.to_numpy() == pytest.approx(soh, abs=0.03)
    assert ((late.soh_low < soh) & (soh < late.soh_high)).all()
    assert (late.soh_high - late.soh_low).mean() < 0.125


def test_vehicles_of_different_age_each_get_their_capacity():
    found = fit(car(0.98)[0], car(0.8, seed=1)[0])
    assert [log.capacity_ah / RATED_AH for log in found.fit.logs] == pytest.approx([0.98, 0.8], abs=0.005)
    assert max(log.voltage_rmse_mv for log in found.fit.logs) < 600
    assert found.bundle.manifest.health.prior_soh == pytest.approx(0.89, abs=0.005)


def test_codes_for_no_data_and_a_correction_by_the_bms_change_nothing(fitted):
    log = car(0.92)[0]
    log.loc[100::97, BMS_SOC], log.loc[130::211, BMS_SOC], log.loc[150::301, VOLTAGE] = 255, 1, 6553.5
    log.loc[2000:2900, BMS_SOC], log.loc[170::401, CURRENT] = np.nan, 6553.5
    log.loc[4000:4100, BMS_SOC] -= 4
    found = fit(log).fit
    assert found.model.capacity_ah == pytest.approx(fitted.fit.model.capacity_ah, rel=0.005)
    assert found.ranges["soc"] == pytest.approx(fitted.fit.ranges["soc"], abs=0.02)


@pytest.mark.parametrize(
    "coarsen",
    [lambda soc: 5 * (soc / 5).round(), lambda soc: soc.where(soc.index % 30 == 10).ffill()],
    ids=["steps of 5 points", "refreshed every 5 minutes"],
)
def test_a_coarse_soc_still_shows_the_capacity(coarsen):
    log, true_soc = car(0.85, days=3)
    log[BMS_SOC] = coarsen(log[BMS_SOC].where(log[BMS_SOC] > 0))
    (found,) = fit(log, structure="rint").fit.logs
    assert found.capacity_ah == pytest.approx(0.85 * RATED_AH, rel=0.02)
    assert np.sqrt(np.mean((found.soc - np.interp(found.time_s, log[TIME], true_soc)) ** 2)) < 0.02


def test_one_table_may_hold_several_vehicles(tmp_path):
    cars = [car(soh, days=2)[0].assign(vehicle_id=name) for name, soh in (("new", 0.98), ("old", 0.8))]
    pd.concat(cars).sort_values(TIME, kind="stable").to_csv(tmp_path / "fleet.csv", index=False)
    found = fit(tmp_path / "fleet.csv", structure="rint")
    sohs = {log.name: log.capacity_ah / RATED_AH for log in found.fit.logs}
    assert sohs == pytest.approx({"new": 0.98, "old": 0.8}, abs=0.01)
    assert set(found.bundle.manifest.data_sha256) == {"new", "old"}


def test_a_gauge_that_its_own_logs_contradict_trusts_the_voltage_less(fitted):
    log, bundle = cellgauge.read_log(car(0.92)[0]), fitted.bundle
    assert with_true_interval(bundle, [log], [0.92 * RATED_AH]) is bundle
    with pytest.warns(CellgaugeWarning, match="interval has been widened"):
        widened = with_true_interval(bundle, [log], [0.99 * RATED_AH])
    before, after = ((cellgauge.estimate(one, log).soh_high > 0.99).mean() for one in (bundle, widened))
    assert before < 0.5 < 0.85 < after
    assert widened.circuits == bundle.circuits


def test_below_the_soc_that_was_seen_the_ocv_goes_on_gently(fitted):
    assert np.interp(0.15, OCV_SOC, fitted.fit.model.ocv_v - PACK.ocv_v) == pytest.approx(0, abs=5)


def test_the_structures_are_ranked_on_telemetry_too():
    found = fit(car(0.92, days=3)[0], structure="best")
    errors_mv = {score.name: score.left_out_rmse_mv for score in found.ranking.scores}
    assert errors_mv["1rc"] < errors_mv["rint"]
    assert found.fit.model.capacity_ah == pytest.approx(0.92 * RATED_AH, rel=0.01)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda log: log.drop(columns=BMS_SOC), "no reading of its BMS's SOC.*--column soc=NAME"),
        (lambda log: log.assign(**{BMS_SOC: 100 - log[BMS_SOC]}), "falls as it charges"),
        (lambda log: log.assign(**{BMS_SOC: 1.3 * log[BMS_SOC]}), r"to 1\.[12]\d, which is impossible"),
        (lambda log: log.assign(**{BMS_SOC: 55.0}), "never moves steadily"),
        (lambda log: log.assign(**{CURRENT: 2 * log[CURRENT]}), "by its SOC log holds 27"),
    ],
)
def test_an_impossible_soc_is_refused_with_its_cause(spoil, cause, tmp_path):
    with pytest.raises(CellgaugeError, match=cause):
        cellgauge.fit_cell(spoil(car(0.92, days=3)[0]), rated_capacity_ah=RATED_AH, out=tmp_path / "car.bundle")
    assert not (tmp_path / "car.bundle").exists()


def test_telemetry_is_not_taken_for_a_lab_run():
    with pytest.raises(
        CellgaugeError, match=r"would run from -0\.\d+ to 0\.\d+, which is impossible.*--rated-capacity"
    ):
        cellgauge.fit_cell(car(0.92, days=2)[0], RATED_AH)


def test_a_lab_run_that_its_own_soc_column_contradicts_is_noticed(cell_logs):
    log = cell_logs.logs[0]
    with pytest.warns(CellgaugeWarning, match="points from its own column of SOC"):
        cellgauge.fit_cell(replace(log, bms_soc=np.linspace(0.4, 0.1, len(log))), 3.0, structure="rint")


def test_with_both_capacities_the_count_sets_soc_and_the_rated_one_soh(cell_logs):
    alone, both = (
        cellgauge.fit_cell(cell_logs.logs, 3.0, rated_capacity_ah=ah, structure="rint") for ah in (None, 3.3)
    )
    assert both.circuits[0].to_dict() == alone.circuits[0].to_dict()
    assert cellgauge.Monitor(both).update(0.0, 0.0, 3.8).soh == pytest.approx(3.0 / 3.3)
    with pytest.raises(CellgaugeError, match="impossible for a battery rated 3300 Ah"):
        cellgauge.fit_cell(cell_logs.logs, 3.0, rated_capacity_ah=3300)


def test_the_command_finds_the_soc_by_its_usual_name_and_shows_the_capacity(cli):
    car(0.92, days=3)[0].rename(columns={BMS_SOC: "SOC"}).to_csv("car.csv", index=False)
    done = cli("fit-cell", "car.csv", "--rated-capacity", RATED_AH, "--out", "car.bundle")
    assert done.status == 0, done.err
    assert "BMS's own SOC" in done.out
    assert cellgauge.load("car.bundle").circuits[0].capacity_ah == pytest.approx(138, abs=1)
    refused = cli("fit-cell", "car.csv", "--out", "other.bundle")
    assert refused.status == 2
    assert "--rated-capacity for telemetry" in refused.err


@pytest.mark.parametrize("with_soc", [True, False])
def test_indicators_do_not_call_a_partial_discharge_measured(with_soc):
    log = car(0.92, days=2)[0]
    log[TIME] = 10.0 * np.arange(len(log))
    with pytest.warns(CellgaugeWarning, match="stop short of empty"):
        table = indicator_table(cellgauge.read_log(log if with_soc else log.drop(columns=BMS_SOC)), RATED_AH)
    assert table[["measured_soh", "capacity_soh"]].isna().all(axis=None)
    assert ("bms_soh" in table) == with_soc
    if with_soc:
        assert table.bms_soh.to_numpy() == pytest.approx(0.92, abs=0.01)


def test_a_measured_car_gauges_its_twin(measured):
    first, second = (measured / "fleet" / f"vehicle0{number}.bdf.parquet" for number in (1, 2))
    bundle, log = cellgauge.fit_cell(first, rated_capacity_ah=150), cellgauge.read_log(second)
    found = cellgauge.Monitor(bundle).run(log)
    assert np.sqrt(np.nanmean((found.soc - log.bms_soc) ** 2)) < 0.025
    assert found.soh.median() == pytest.approx(133 / 150, abs=0.025)
    assert indicator_table(cellgauge.read_log(first), 150).measured_soh.isna().all()
