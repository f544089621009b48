import numpy as np
import pandas as pd
import pytest

import cellgauge

pytestmark = pytest.mark.filterwarnings("ignore:.*beyond those of the fit")


def drive(parallel=2):
    cell_a = np.r_[np.zeros(5), np.repeat(np.random.default_rng(0).uniform(-5, 1, 60), 10)]
    return pd.DataFrame({"time_s": 4.0 * np.arange(len(cell_a)), "current_a": parallel * cell_a})


@pytest.fixture(scope="module")
def cell(cell_bundle_path):
    return cellgauge.load(cell_bundle_path)


@pytest.fixture(scope="module")
def log(cell):
    spread = {"soc_spread": 0.04, "capacity_spread": 0.02, "resistance_spread": 0.03}
    return cellgauge.simulate(cell, drive(), 0.8, ambient_c=20, pack="4s2p", groups=True, **spread)


def test_the_groups_of_a_simulated_pack_are_tracked(cell, log):
    result, truth = cellgauge.estimate_pack(cell, log, "4s2p"), log.filter(regex=r"group_\d_soc").to_numpy()
    assert np.abs(result.groups.soc.to_numpy().reshape(truth.shape) - truth)[10:].max() < 0.02
    last = result.pack.iloc[-1]
    assert last.weakest_group == truth[-1].argmin() + 1
    assert last.imbalance == pytest.approx(np.ptp(truth[-1]), abs=0.01)
    assert last.usable_charge_ah == pytest.approx(6 * truth[-1].min(), abs=0.1)
    assert last.usable_capacity_ah == pytest.approx(6 * last.lowest_soh * (1 - last.imbalance), rel=1e-3)


def test_an_aged_group_is_found(bundle):
    load = pd.DataFrame({"time_s": np.arange(0.0, 5000, 10), "current_a": np.r_[np.zeros(5), np.full(495, -2.5)]})
    groups = [cellgauge.simulate(bundle, load, 1.0, ambient_c=25, soh=soh) for soh in (0.96, 0.97, 0.82, 0.95)]
    log = load.assign(current_a=3 * load.current_a, **{f"V{n}": group.voltage_v for n, group in enumerate(groups, 1)})
    result = cellgauge.estimate_pack(bundle, log, "4s3p")
    assert result.pack.weakest_group.iloc[-1] == 3
    assert result.groups.tail(4).set_index("group").soh.idxmin() == 3


def test_equal_groups_give_the_scaled_cell(cell):
    log = cellgauge.simulate(cell, drive(), 0.8, ambient_c=20, pack="3s2p", groups=True)
    one = log[["time_s", "temperature_c"]].assign(current_a=log.current_a / 2, voltage_v=log.group_1_voltage_v)
    pack, alone = cellgauge.estimate_pack(cell, log, "3s2p").pack, cellgauge.Monitor(cell).run(one)
    np.testing.assert_allclose(pack.soc, alone.soc)
    for name in ("discharge_limit_w", "charge_limit_w"):
        np.testing.assert_allclose(pack[name], 6 * alone[name])


def test_the_tightest_group_binds_the_current(cell):
    log = pd.DataFrame({"time_s": [0.0, 1.0], "current_a": 0.0, "V1": 3.25, "V2": 3.8, "V3": 4.12})
    last = cellgauge.estimate_pack(cell, log, "3s2p", horizon_s=120).pack.iloc[-1]
    empty, full = cellgauge.Monitor(cell, horizon_s=120), cellgauge.Monitor(cell, horizon_s=120)
    for time_s in log.time_s:
        empty.update(time_s, 0.0, 3.25), full.update(time_s, 0.0, 4.12)
    assert last.discharge_limit_a == pytest.approx(-2 * empty.limit_current(-100))
    assert last.charge_limit_a == pytest.approx(2 * full.limit_current(100))
    assert 0 < last.discharge_limit_a < -2 * full.limit_current(-100)
    assert 8.8 < last.discharge_limit_w / last.discharge_limit_a < 3.25 + 3.8 + 4.12


def test_missing_readings_harm_only_their_group(cell, log):
    holed = log.copy()
    holed.loc[200:400, "group_2_voltage_v"] = np.nan
    whole, result = (cellgauge.estimate_pack(cell, table, "4s2p") for table in (log, holed))
    others = whole.groups.group != 2
    pd.testing.assert_frame_equal(result.groups[others], whole.groups[others])
    assert (result.pack.imbalance - whole.pack.imbalance)[:401].abs().max() < 0.01
    assert (result.pack["flags"][400], result.pack.discharge_limit_w[400]) == ("bad_sample", 0)
    assert result.pack.discharge_limit_w[401] > 0


def test_a_group_that_is_never_read_is_named_and_left_out(cell, log):
    with pytest.warns(cellgauge.CellgaugeWarning, match="voltage of group 1"):
        result = cellgauge.estimate_pack(cell, log.assign(group_1_voltage_v=np.nan), "4s2p")
    assert (result.pack.weakest_group > 1).all()


@pytest.mark.parametrize(("voltage", "temperature"), [("Cell {} (mV)", "Temp {} (K)"), ("U{:02}", "T{:02}_K")])
@pytest.mark.filterwarnings("ignore:.*read in mV")
def test_a_loggers_names_and_units_are_read(cell, log, tmp_path, voltage, temperature):
    table = pd.DataFrame({"Time (s)": log.time_s, "Current (A)": log.current_a})
    for group in (4, 3, 2, 1):
        table[voltage.format(group)] = 1000 * log[f"group_{group}_voltage_v"]
        table[temperature.format(group)] = 273.15 + log[f"group_{group}_temperature_c"]
    table.to_csv(tmp_path / "bms.csv", sep=";", decimal=",", index=False)
    read, plain = (cellgauge.estimate_pack(cell, source, "4s2p") for source in (tmp_path / "bms.csv", log))
    pd.testing.assert_frame_equal(read.groups, plain.groups, atol=1e-6)


def test_power_beyond_the_pack_is_noticed(cell):
    load = pd.DataFrame({"time_s": [0.0, 1.0, 2.0], "Power / kW": [0.0, -0.1, -50.0]})
    with pytest.warns(cellgauge.CellgaugeWarning, match="more power.*first at row 3"):
        result = cellgauge.simulate(cell, load, 0.8, ambient_c=20, pack="4s2p", power_column="Power / kW")
    assert result.voltage_v[1] * result.current_a[1] == pytest.approx(-100)
    assert result.voltage_v[2] > 0


def test_the_commands_chain(cli, cell_bundle_path, tmp_path):
    drive().to_csv(tmp_path / "drive.csv", index=False)
    simulate = ["simulate", cell_bundle_path, "drive.csv", "--initial-soc", 0.8, "--ambient", 20, "--pack", "4s2p"]
    assert cli(*simulate, "--out", "plain").status == 0
    assert list(pd.read_csv("plain/drive.csv")) == ["time_s", "voltage_v", "soc", "temperature_c"]
    assert cli(*simulate, "--out", "sim", "--groups", "--soc-spread", 0.04).status == 0
    done = cli("estimate-pack", cell_bundle_path, "sim/drive.csv", "--pack", "4s2p", "--out", "out")
    pack, groups = pd.read_csv("out/drive.pack.csv"), pd.read_csv("out/drive.groups.csv")
    assert (len(pack), len(groups)) == (605, 4 * 605)
    assert f"Weakest group:    {pack.weakest_group.iloc[-1]}" in done.out
    for arguments, words in (
        (["estimate-pack", cell_bundle_path, "sim/drive.csv", "--pack", "5s2p"], "give the layout 4s2p"),
        (["estimate-pack", cell_bundle_path, "drive.csv", "--pack", "4s2p"], "no group's voltage"),
        ([*simulate, "--soc-spread", 5], "not percent"),
        ([*simulate, "--power-column", "watts"], "Give --power-column one of"),
    ):
        refused = cli(*arguments, "--out", "refused")
        assert (refused.status, words in refused.err) == (2, True)
    assert not (tmp_path / "refused").exists()
