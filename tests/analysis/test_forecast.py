import numpy as np
import pytest
from scipy.signal import lfilter

from cellgauge.analysis.forecast import forecast_cell
from cellgauge.analysis.forecast_curves import METHODS, fit_line, fit_nejad

CYCLE = np.arange(1.0, 201)


def noise(seed, memory=0.0, size=0.001):
    return lfilter([1.0], [1.0, -memory], np.random.default_rng(seed).normal(0, size, len(CYCLE)))


def test_the_line_crosses_where_polyfit_does():
    soh = 1 - 0.0005 * CYCLE + noise(0)
    slope, start = np.polyfit(CYCLE, soh, 1)
    result = forecast_cell(CYCLE, 2 * soh, 2.0, "line")
    assert result.end_of_life_cycle == round((0.8 - start) / slope)
    assert result.cycles_left == result.end_of_life_cycle - 200
    assert result.cycles_left_low < result.cycles_left < result.cycles_left_high


def test_nejads_curve_gives_the_published_prediction():
    cycle = CYCLE[:100]
    soh = np.exp(cycle**-0.08172) / (cycle**-0.2393 + 1.733)
    assert fit_nejad(cycle, soh, np.array([250.0]), np.random.default_rng(0)).best == pytest.approx(0.9454, abs=2e-4)
    assert forecast_cell(cycle, soh, 1.0, "nejad").status == "too_far"


def test_the_default_follows_a_knee_and_the_lines_interval_allows_for_it():
    soh = 1 - 0.0002 * CYCLE - 0.14 * (np.maximum(CYCLE - 110, 0) / 190) ** 2 + noise(1)
    knee, line = (forecast_cell(CYCLE, soh, 1.0, method) for method in ("knee", "line"))
    assert knee.end_of_life_cycle == pytest.approx(300, rel=0.1)
    assert line.end_of_life_cycle > 500
    assert line.end_of_life_low <= knee.end_of_life_low < 300 < knee.end_of_life_high


def test_the_fits_own_band_holds_under_correlated_noise():
    random, covered = np.random.default_rng(0), 0
    for seed in range(200):
        draws = fit_line(CYCLE, 1 - 0.0005 * CYCLE + noise(seed, 0.9), np.array([400.0]), random).draws
        low, high = np.quantile(draws, [0.05, 0.95])
        covered += low <= 0.8 <= high
    assert 0.84 <= covered / 200 <= 0.97


def test_the_interval_holds_when_the_fade_rate_changes_after_the_record():
    random, covered = np.random.default_rng(5), 0
    for seed in range(40):
        result = forecast_cell(CYCLE, 1 - 0.0005 * CYCLE + noise(seed, 0.8), 1.0)
        covered += result.cycles_left_low <= 200 / random.lognormal(0, 0.3) <= result.cycles_left_high
    assert covered >= 34


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("soh", "status"),
    [
        (np.array([1.0]), "too_few_cycles"),
        (1 - 0.01 * CYCLE[:7], "too_few_cycles"),
        (np.ones(200), "no_fade"),
        (0.95 + 0.0001 * CYCLE + noise(2), "no_fade"),
        (1 - 0.00005 * CYCLE + noise(3, size=0.0002), "too_far"),
    ],
)
def test_data_that_cannot_support_a_forecast_gets_a_reason(soh, status, method):
    result = forecast_cell(CYCLE[: len(soh)], soh, 1.0, method)
    assert (result.status, result.end_of_life_cycle, result.cycles_left) == (status, None, None)
    assert result.reason


@pytest.mark.parametrize(("start", "cycle"), [(1.001, 101), (0.79, None)])
def test_a_cell_past_its_end_of_life(start, cycle):
    result = forecast_cell(CYCLE, start - 0.002 * CYCLE, 1.0)
    assert (result.status, result.end_of_life_cycle, result.cycles_left) == ("past_end_of_life", cycle, 0)


def test_interrupted_discharges_do_not_end_a_life():
    soh = 1 - 0.0005 * CYCLE + noise(4)
    broken = np.where(np.isin(CYCLE, [50, 200]), 0.4, soh)
    result = forecast_cell(CYCLE, broken, 1.0)
    assert result.outliers == 2
    assert result.end_of_life_cycle == pytest.approx(forecast_cell(CYCLE, soh, 1.0).end_of_life_cycle, rel=0.03)
