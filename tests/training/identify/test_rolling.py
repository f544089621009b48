import numpy as np
import pytest

from cellgauge import CellgaugeError
from cellgauge.training.identify import identify_rolling
from cellgauge.training.identify.subspace import subspace_pole

GOULD = {"branches": [(0.03, 150.0)], "bulk_f": 90000.0, "noise_v": 1e-3, "rested_v": 13.3}


def drive(seconds, seed=1):
    return np.repeat(np.random.default_rng(seed).uniform(-40, 25, seconds // 5), 5)


def test_the_subspace_alone_finds_the_pole(respond):
    log = respond(drive(400), 1.0, 0.08, [(0.03, 20.0)], bulk_f=np.inf, noise_v=1e-3)
    assert -1 / np.log(subspace_pole(log.current_a, log.voltage_v)) == pytest.approx(20, rel=0.03)


@pytest.mark.parametrize("bulk_f", [None, 90000.0])
def test_goulds_battery_is_recovered_in_both_coordinates(respond, bulk_f):
    result = identify_rolling(respond(drive(1800), 1.0, 0.08, **GOULD), every_s=50, bulk_capacitance_f=bulk_f)
    table = result.tables["windows"]
    truth = {"ri_ohm": 0.08, "rt_ohm": 0.03, "cs_f": 5000, "rn_ohm": 0.03343, "cp_f": 4736.8, "cn_f": 85263}
    assert dict(table[list(truth)].median()) == pytest.approx(truth, rel=0.03)
    assert (abs(table.rt_ohm - 0.03) < 2 * table.rt_std_ohm).mean() > 0.8
    assert result.parameters["tau1_s"].value == pytest.approx(150, rel=0.03)
    assert not table.sudden_rise.any()


def test_a_sudden_rise_is_flagged_and_a_slow_one_is_not(respond):
    time_s = np.arange(2000)
    sudden = identify_rolling(respond(drive(2000), 1.0, np.where(time_s < 1200, 0.08, 0.12), **GOULD), every_s=20)
    table = sudden.tables["windows"]
    assert 1200 < table.time_s[table.sudden_rise].min() <= 1300
    assert "rose suddenly" in sudden.warnings[-1]
    slow = identify_rolling(respond(drive(2000), 1.0, 0.08 + 0.04 * time_s / 2000, **GOULD), every_s=20)
    assert not slow.tables["windows"].sudden_rise.any()


def test_values_are_held_through_a_steady_current(respond):
    result = identify_rolling(respond(np.r_[drive(400), np.full(400, -10.0)], 1.0, 0.08, **GOULD), every_s=50)
    steady = result.tables["windows"].query("time_s > 520")
    assert steady.resistance_held.all() and steady.branch_held.all()
    np.testing.assert_allclose(steady.ri_ohm, 0.08, rtol=0.01)
    assert "hold the last value" in result.warnings[0]


def test_a_reversed_current_is_refused(respond):
    with pytest.raises(CellgaugeError, match="--sign"):
        identify_rolling(respond(drive(300), 1.0, -0.08, **GOULD))
