import numpy as np
import pytest

from cellgauge import Log
from cellgauge.data.screening import SampleLimits, screen_log

LIMITS = SampleLimits(min_voltage_v=1.5, max_voltage_v=5.0, max_current_a=100.0, gap_s=120.0)


def resting(time_s, **columns):
    return Log(time_s, np.zeros(len(time_s)), np.full(len(time_s), 3.7), **columns)


@pytest.mark.parametrize(
    "bad", [(1, 0, 0), (1, 0, 8.4), (1, 0, np.nan), (1, np.nan, 3.7), (1, -500, 3.7), (np.inf, 0, 3.7), (-1, 0, 3.7)]
)
def test_a_bad_sample_passes_its_time_on(bad):
    screened = screen_log(Log(*zip((0, 0, 3.7), bad, (2, 0, 3.7), strict=True)), LIMITS)
    assert screened.rows.tolist() == [0, 2]
    assert screened.step_s.tolist() == [0, 2]


def test_repeated_times_count_and_long_steps_are_gaps():
    assert screen_log(resting([0, 0, 120, 241]), LIMITS).gap.tolist() == [False, False, False, True]


def test_a_reset_clock_is_followed_after_a_gap():
    screened = screen_log(resting([500, 501, 0, 1, 2, 3]), LIMITS)
    assert screened.rows.tolist() == [0, 1, 4, 5]
    assert screened.step_s.tolist() == [0, 1, np.inf, 1]


def test_a_broken_thermometer_costs_only_the_temperature():
    log = resting([0, 1], temperature_c=[25, -273])
    np.testing.assert_array_equal(screen_log(log, LIMITS).log.temperature_c, [25, np.nan])
    assert log.temperature_c[1] == -273


def test_the_gap_limit_follows_the_sampling():
    log = Log(np.arange(100) * 30, np.ones(100), np.full(100, 3.7))
    assert SampleLimits.from_logs([log], 2.0).gap_s == 300
