import numpy as np
import pandas as pd
import pytest

import cellgauge


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def steady(current_a, seconds=1800, step_s=10, **columns):
    time_s = np.arange(0.0, seconds + 1, step_s)
    return pd.DataFrame({"time_s": time_s, "current_a": current_a, **columns}, index=time_s + 7)


def test_voltage_and_temperature_follow_from_the_current_and_the_first_reading(cell_bundle_path, cell_logs):
    log = cell_logs.logs[1]
    load = pd.DataFrame({"time_s": log.time_s, "current_a": log.current_a, "temperature_c": log.temperature_c[0]})
    result = cellgauge.simulate(cell_bundle_path, load, 1.0, predict_temperature=True)
    assert list(result) == ["time_s", "voltage_v", "soc", "temperature_c"]
    assert rmse(result.voltage_v - log.voltage_v) < 0.005
    assert np.ptp(log.temperature_c) > 5
    assert rmse(result.temperature_c - log.temperature_c) < 0.3


def test_a_surface_reading_is_used_as_it_is(cell_bundle_path):
    load = steady(-3.0, temperature_c=21.0)
    result = cellgauge.simulate(cell_bundle_path, load, 0.9)
    assert (result.temperature_c == 21).all()
    assert result.index.equals(load.index)


@pytest.mark.parametrize("step_s", [10, 900])
def test_soc_counts_charge_however_coarse_the_profile(cell_bundle_path, step_s):
    result = cellgauge.simulate(cell_bundle_path, steady(-3.0, step_s=step_s), 0.9, ambient_c=20)
    assert result.soc.iloc[-1] == pytest.approx(0.4)


def test_an_aged_cell_empties_sooner_and_sags_more(bundle):
    new, aged = (cellgauge.simulate(bundle, steady(-4.0), 1.0, ambient_c=25, soh=soh) for soh in (1.0, 0.8))
    assert (new.soc.iloc[-1], aged.soc.iloc[-1]) == pytest.approx((0.6, 0.5))
    assert aged.voltage_v.iloc[-1] < new.voltage_v.iloc[-1]


def test_what_the_model_cannot_know_is_noticed(cell_bundle_path):
    load = steady(-20.0).drop(index=np.arange(107.0, 507.0, 10))
    load.iloc[3, 1] = np.nan
    with pytest.warns(cellgauge.CellgaugeWarning) as notices:
        result = cellgauge.simulate(cell_bundle_path, load, 0.5, ambient_c=20)
    said = " ".join(str(notice.message) for notice in notices)
    assert all(words in said for words in ("first at row 4", "gap in time", "past empty", "beyond those of the fit"))
    assert np.isfinite(result.to_numpy()).all()
