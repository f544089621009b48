import numpy as np
import pandas as pd
import pytest

from cellgauge import CellgaugeError, Monitor

LIMITS = ["discharge_limit_w", "charge_limit_w"]


def test_bad_samples_hold_the_limits_and_then_ramp_them_down(bundle):
    monitor = Monitor(bundle)
    assert monitor.update(0, 0, np.nan).discharge_limit_w == monitor.limit_current(-1) == 0
    good = monitor.update(0, 0, 3.7, 25)
    table = pd.DataFrame([monitor.update(np.nan, 0, 3.7) for _ in range(15)])
    shares = np.r_[1, 1, np.linspace(1, 0, 11), 0, 0]
    np.testing.assert_allclose(table[LIMITS], np.outer(shares, [good.discharge_limit_w, good.charge_limit_w]))
    assert not monitor.can_meet(-0.1)
    assert monitor.update(1, 0, 3.7, 25).discharge_limit_w == pytest.approx(good.discharge_limit_w, rel=0.05)


def test_limiter_forecast_and_state_of_function_agree_with_the_columns(bundle, unseen_log):
    monitor = Monitor(bundle)
    table = monitor.run(unseen_log)
    monitor = Monitor(bundle)
    discharge_w, charge_w = monitor.run(unseen_log[: table.soc.sub(0.5).abs().idxmin() + 1])[LIMITS].iloc[-1]
    assert monitor.forecast_power(10) == pytest.approx((discharge_w, charge_w))
    demands_w = (-1.01 * discharge_w, -0.99 * discharge_w, 0.99 * charge_w, 1.01 * charge_w)
    assert [monitor.can_meet(power_w) for power_w in demands_w] == [False, True, True, False]
    assert not monitor.can_meet(-0.99 * discharge_w, horizon_s=1800)
    assert monitor.limit_current(-0.5) == -0.5
    assert -bundle.manifest.power.max_discharge_a <= monitor.limit_current(-1e3) < -1
    assert 1 < monitor.limit_current(1e3) <= bundle.manifest.power.max_charge_a


def test_a_chosen_horizon_is_used_and_saved_with_the_state(bundle):
    usual, longer = Monitor(bundle), Monitor(bundle, state=Monitor(bundle, horizon_s=600).save_state())
    usual_w, longer_w = (monitor.update(0, 0, 3.7).discharge_limit_w for monitor in (usual, longer))
    assert usual.forecast_power(600)[0] == pytest.approx(longer_w)
    assert longer_w < usual_w


def test_impossible_questions_are_refused(bundle):
    monitor = Monitor(bundle)
    for ask, value in ((monitor.forecast_power, 0), (monitor.can_meet, np.nan), (monitor.limit_current, np.nan)):
        with pytest.raises(CellgaugeError):
            ask(value)


def test_estimate_takes_a_horizon(cli, bundle_path, demo_cells):
    arguments = ("estimate", bundle_path, demo_cells / "sim6.bdf.parquet")
    assert cli(*arguments, "--out", "usual").status == cli(*arguments, "--out", "long", "--horizon", 600).status == 0
    assert (pd.read_csv("long/sim6.csv")[LIMITS].mean() < pd.read_csv("usual/sim6.csv")[LIMITS].mean()).all()
    assert cli(*arguments, "--horizon", -1).status == 2
