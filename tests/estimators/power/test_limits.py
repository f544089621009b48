import numpy as np
import pytest

from cellgauge import CellgaugeError, CellgaugeWarning, Log
from cellgauge.estimators.power.limits import PowerLimits
from cellgauge.training.settings import read_settings


@pytest.fixture
def log():
    return Log(np.arange(40.0), np.repeat([-6.0, 2.0], 20), np.repeat([3.0, 4.1], 20), np.full(40, 25.0))


def test_limits_come_from_the_user_or_else_the_data_without_its_spikes(log):
    log.current_a[[0, 30]], log.voltage_v[[5, 39]], log.temperature_c[9] = (-50, 40), (2.0, 5.0), 120
    assert PowerLimits.from_logs([log], 2.0) == PowerLimits(3.0, 4.1, 6.0, 2.0)
    assert PowerLimits.from_logs([log], 2.0, max_charge_a=1, min_soc=None) == PowerLimits(3.0, 4.1, 6.0, 1.0)


def test_logs_that_never_charge_allow_no_charging_and_say_so(log):
    log.current_a[20:] = 0.001
    with pytest.warns(CellgaugeWarning, match="max_charge_a"):
        assert PowerLimits.from_logs([log], 2.0).max_charge_a == 0


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ({"max_discharge_a": -5}, "without a sign"),
        ({"max_soc": 90}, "fraction"),
        ({"horizon_s": np.nan}, "seconds"),
        ({"min_voltage_v": 4.5}, "not below max_voltage_v"),
        ({"volts": 3}, "Use these: min_voltage_v"),
    ],
)
def test_impossible_limits_are_refused(log, chosen, message):
    with pytest.raises(CellgaugeError, match=message):
        PowerLimits.from_logs([log], 2.0, **chosen)


def test_the_power_table_of_a_configuration_is_checked_when_read(tmp_path):
    path = tmp_path / "train.toml"
    path.write_text("[power]\nhorizon_s = 30")
    assert read_settings(path).power == {"horizon_s": 30}
    path.write_text("[power]\nhorizon_s = 0")
    with pytest.raises(CellgaugeError, match=r"train\.toml: .*horizon_s is 0"):
        read_settings(path)
