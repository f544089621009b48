"""The C library against the Python monitor. A change to one side alone fails here."""

from dataclasses import replace

import numpy as np
import onnx
import pytest
from onnx.numpy_helper import from_array, to_array

import cellgauge
from cellgauge.cell.ageing import extrapolated
from cellgauge.cell.simulate import simulate
from cellgauge.pipelines.demo import SERVICE_LOG
from tests import telemetry

QUICK = "CFLAGS=-O0"
SANITIZED = "CFLAGS=-fsanitize=address,undefined,float-cast-overflow,bounds-strict -fno-sanitize-recover=all"


def assert_parity(export, log, **options):
    flags = [text for name, value in options.items() for text in (flag_of(name), value)]
    found, expected = export.replay(log, *flags), cellgauge.Monitor(export.bundle, **options).run(log)
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found.time_s, expected.time_s, rtol=1e-12)
    assert np.isfinite(found.drop(columns=["time_s", "flags", "soh_measured"])).all(axis=None)
    for name in ("soc", "soc_std", "soh", "soh_low", "soh_high"):
        points = 100 * (found[name] - expected[name]).abs()
        assert points.quantile(0.999) <= 0.1, name
        assert points.max() <= 1, name
    for name in ("discharge_limit_w", "charge_limit_w"):
        assert (found[name] - expected[name]).abs().quantile(0.999) <= 0.02 * expected[name].max(), name
    for name in ("soh_class", "flags", "soh_measured"):
        assert (found[name] == expected[name]).mean() >= 0.999, name
    return found


def flag_of(name):
    return "--" + name.removesuffix("_s").replace("_", "-")


def spoiled(log, seed):
    """Missing and absurd readings, stuck sensors, heat, repeated times, gaps and a clock reset."""
    random = np.random.default_rng(seed)
    samples = np.array([log.time_s, log.current_a, log.voltage_v, log.cell_temperature_c()])
    time_s, current_a, voltage_v, temperature_c = samples
    voltage_v[300:380] = voltage_v[300]
    current_a[500:540], voltage_v[500:540:2] = 0.0, voltage_v[500:540:2] - 0.2
    temperature_c[700:760] = np.linspace(50, 65, 60)
    time_s[900:] += 1e4
    time_s[1000:] += 1e8
    time_s[1100] = time_s[1099]
    time_s[1300:] -= time_s[1300]
    voltage_v[:2] = current_a[1500:1520] = np.nan
    for value in (np.nan, np.inf, -np.inf, 1e300, -1e20, 1e-42):
        samples[random.integers(1, 4, 8), random.integers(len(log), size=8)] = value
    time_s[random.integers(len(log), size=8)] = np.nan
    return cellgauge.Log(time_s, current_a, voltage_v, temperature_c=temperature_c)


@pytest.fixture(scope="module")
def car():
    """Partial cycles with sleeps between, often in the cold."""
    return cellgauge.read_log(SERVICE_LOG)


def test_the_demo_cells(built, bundle, unseen_log, demo_cells):
    assert assert_parity(built(bundle), unseen_log).soh_class.nunique() >= 3
    assert_parity(built(bundle), cellgauge.read_log(demo_cells / "sim2.bdf.parquet"))


def test_a_car_in_service(built, bundle, car):
    found = assert_parity(built(bundle), car)
    assert found["flags"].str.contains("gap").sum() > 10
    assert (found.soh_measured[0], found.soh_measured.iloc[-1]) == (False, True)


def test_the_evidence_rests_on_a_characterised_circuit_and_its_ranges(built, bundle, car):
    colder = replace(bundle.manifest.ranges, min_temperature_c=-20.0)
    manifest = replace(bundle.manifest, characterised_ranges=colder)
    found = assert_parity(built(replace(bundle, manifest=manifest, characterised=bundle.circuits[1]), QUICK), car)
    assert (found.soh - built(bundle).replay(car).soh).abs().max() > 0.005


@pytest.mark.parametrize("guess", [{}, {"initial_soh": 0.85}])
def test_a_bundle_without_ageing_data_learns_soh_and_changes_circuit(built, untrained_bundle, unseen_log, car, guess):
    assert assert_parity(built(untrained_bundle), unseen_log, **guess).soh_class.nunique() >= 3
    assert assert_parity(built(untrained_bundle), car, **guess).soh_measured.iloc[-1]


def test_a_swapped_cell(built, bundle, unseen_log):
    log = unseen_log[(unseen_log.cycle <= 4) | (unseen_log.cycle >= 34)]
    time_s = np.r_[0.0, np.minimum(np.diff(log.time_s), 3600.0).cumsum()]
    assert np.ptp(assert_parity(built(bundle), replace(log, time_s=time_s)).soh) > 0.15


def test_a_slow_logger_has_no_gaps(built, bundle):
    current_a = np.tile(np.repeat([-0.31, 0.0, 0.31, 0.0], [40, 8, 40, 8]), 3)
    load = cellgauge.Log(900.0 * np.arange(len(current_a)), current_a, np.zeros(len(current_a)))
    log = replace(load, voltage_v=np.array(simulate(bundle.circuits[2], load, 0.9, 25.0).voltage_v))
    assert list(np.flatnonzero(assert_parity(built(bundle), log)["flags"].str.contains("gap"))) == [1, 2]


def test_a_failed_thermometer_derates_the_limits(built, bundle, unseen_log):
    log = unseen_log[:1000]
    temperature_c = log.cell_temperature_c().copy()
    temperature_c[:5], temperature_c[600:610], temperature_c[610:620] = -273.0, 151.0, np.nan
    found = assert_parity(built(bundle), replace(log, temperature_c=temperature_c))
    assert list(np.flatnonzero(found["flags"].str.contains("sensor_stuck"))) == list(range(600, 620))
    assert found.discharge_limit_w[600] < 0.6 * found.discharge_limit_w[599]


def test_a_late_voltage_and_spikes(built, bundle):
    current_a = np.repeat(np.random.default_rng(0).choice([-6.0, -2.0, 0.0, 3.0], 60), 10)
    load = cellgauge.Log(np.arange(600.0), current_a, np.zeros(600))
    voltage_v = np.roll(simulate(bundle.circuits[2], load, 0.95, 25.0).voltage_v, 1)
    voltage_v[55::100] -= 0.3
    assert_parity(built(bundle), replace(load, voltage_v=voltage_v)[1:])


def test_a_glitch_a_stuck_current_and_a_wrong_date(built, bundle, unseen_log):
    log = unseen_log[20_000:26_000]
    time_s, current_a, voltage_v = log.time_s.copy(), log.current_a.copy(), log.voltage_v.copy()
    glitch, stuck, dated = np.flatnonzero((current_a < -1) & (np.abs(voltage_v - 3.6) < 0.05))[[0, 100, -1]]
    current_a[glitch], voltage_v[glitch], current_a[stuck : stuck + 90] = 0.0, 4.2, 0.0
    time_s[dated] += 3e8
    assert_parity(built(bundle), replace(log, time_s=time_s, current_a=current_a, voltage_v=voltage_v))


@pytest.mark.parametrize("seed", range(8))
def test_a_current_that_is_stuck_for_an_hour(built, bundle, seed):
    rng, rows = np.random.default_rng(seed), 1000
    load = cellgauge.Log(5.0 * np.arange(rows), -np.repeat(rng.choice([0, 0, 0.3, 1, 2.5], 50), 20), np.zeros(rows))
    voltage_v = np.array(simulate(bundle.circuits[0], load, 0.8, 25.0).voltage_v) + rng.normal(0, 0.002, rows)
    current_a = np.where(np.arange(rows) < 280, load.current_a, -1.0)
    assert_parity(built(bundle), replace(load, current_a=current_a, voltage_v=voltage_v.round(3)))


def test_guesses_another_horizon_and_no_thermometer(built, bundle, unseen_log):
    log = replace(unseen_log[20_000:24_000], temperature_c=None, ambient_c=None)
    guesses = {"initial_soc": 0.2, "initial_soc_std": 0.1, "initial_soh": 0.83, "initial_soh_std": 0.05}
    assert_parity(built(bundle), log, **guesses, horizon_s=120)


@pytest.mark.parametrize(("step_s", "charge_a", "discharge_a"), [(10, 2.5, 5.0), (2, 1.5, 3.3), (30, 0.5, 1.0)])
def test_round_currents_that_reach_a_buffers_edge_exactly(built, bundle, step_s, charge_a, discharge_a):
    samples = [int(10_800 / discharge_a / step_s), 30, int(10_800 / charge_a / step_s), 30]
    current_a = np.tile(np.repeat([-discharge_a, 0, charge_a, 0], samples), 2)
    load = cellgauge.Log(step_s * np.arange(len(current_a), dtype=float), current_a, np.zeros(len(current_a)))
    voltage_v = np.round(np.array(simulate(bundle.circuits[2], load, 0.85, 25.0).voltage_v), 3)
    assert_parity(built(bundle), replace(load, voltage_v=voltage_v))


def test_a_round_current_on_a_threshold(built, untrained_bundle):
    """10 mA is 0.002 C of 5 Ah, the least reading that does not count as zero."""
    load = cellgauge.Log(60.0 * np.arange(3000), np.full(3000, -0.01), np.zeros(3000))
    voltage_v = simulate(untrained_bundle.circuits[0], replace(load, current_a=np.zeros(3000)), 0.6, 25.0).voltage_v
    assert_parity(built(untrained_bundle), replace(load, voltage_v=np.array(voltage_v)))


@pytest.mark.parametrize(("step_s", "rest_samples"), [(0.1, 100_000), (100.0, 50_000)])
def test_rests_that_are_sampled_fast_or_last_for_months(built, untrained_bundle, step_s, rest_samples):
    """The first moves a point's mean by less than its last digit. The second leaves the fit poorly conditioned."""
    steps_s = np.tile(np.repeat([10.0, step_s], [90, rest_samples]), 3)
    current_a = np.where(steps_s == step_s, 0.0, -4.7)
    load = cellgauge.Log(steps_s.cumsum().round(3), current_a, np.zeros(len(steps_s)))
    aged = extrapolated(untrained_bundle.circuits[0], 4.4)
    log = replace(load, voltage_v=np.array(simulate(aged, load, 0.95, 25.0).voltage_v))
    found = assert_parity(built(untrained_bundle), log, initial_soh=1.0, initial_soh_std=0.1)
    assert found.soh.iloc[-1] < 0.95


def test_a_bundle_from_telemetry_starts_and_learns_alike(built):
    bundle = cellgauge.fit_cell(telemetry.car(0.92)[0], rated_capacity_ah=telemetry.RATED_AH)
    bundle = replace(bundle, manifest=replace(bundle.manifest, ocv_fit_std=0.02))
    found = assert_parity(built(bundle), cellgauge.read_log(telemetry.car(0.8, seed=1)[0]))
    assert [found.soh.iloc[0], found.soh.iloc[-1]] == pytest.approx([0.92, 0.8], abs=0.02)


def test_a_small_current_sampled_fast_after_years_still_counts(built, cell_bundle):
    """Each step moves SOC by 2e-8, a third of a float's last digit."""
    time_s = 3e8 + 0.01 * np.arange(60_000)
    load = cellgauge.Log(time_s, np.full(len(time_s), -0.02), np.zeros(len(time_s)))
    log = replace(load, voltage_v=np.array(simulate(cell_bundle.circuits[0], load, 0.8, 20.0).voltage_v))
    found = built(cell_bundle, QUICK).replay(log, "--initial-soc", 0.8, "--initial-soc-std", 1e-4).soc
    expected = cellgauge.Monitor(cell_bundle, initial_soc=0.8, initial_soc_std=1e-4).run(log).soc
    assert np.ptp(expected) > 1e-3
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-6)


def test_bad_samples_under_the_sanitizers(built, bundle, unseen_log):
    found = assert_parity(built(bundle, SANITIZED), spoiled(unseen_log[:4000], seed=0))
    assert set("|".join(found["flags"]).split("|")) == {"", "bad_sample", "gap", "out_of_range", "sensor_stuck"}


def test_random_samples_under_the_sanitizers_give_usable_estimates(built, bundle):
    random, rows = np.random.default_rng(1), 5000
    time_s = np.cumsum(random.choice([0, 0.001, 1, 290, 1e6, -50], rows))
    time_s[-8:] = [8.9e15, *[-8.9e15] * 4, 8.9e15, 1e300, np.inf]
    current_a = random.normal(size=rows) * 10 ** random.uniform(-8, 2.5, rows)
    log = cellgauge.Log(time_s, current_a, random.uniform(1.4, 5.3, rows), temperature_c=random.uniform(-70, 160, rows))
    found = built(bundle, SANITIZED).replay(log).drop(columns=["time_s", "flags", "soh_measured"])
    assert (np.isfinite(found) & (found >= 0)).all(axis=None)
    assert found.soc.max() <= 1


def test_a_fit_cell_bundle_with_its_thermal_limit(built, cell_bundle, cell_logs):
    assert_parity(built(cell_bundle, QUICK), cell_logs.logs[0])
    assert_parity(built(cell_bundle, QUICK), spoiled(cell_logs.logs[1], seed=2))


def test_a_plain_elm_with_float_weights_timed_buffers_and_more_classes(built, bundle, unseen_log):
    graph = onnx.load_from_string(bundle.graphs["elm"])
    for tensor in graph.graph.initializer:
        if tensor.name in ("hidden_weights", "bias"):
            tensor.CopyFrom(from_array(to_array(tensor) * np.float32(1.001), tensor.name))
    timed = replace(bundle.manifest.windows, buffer_soc=0.0, buffer_s=90.0)
    edges = (*bundle.manifest.class_edges, 0.78)
    manifest = replace(bundle.manifest, regressor="elm", windows=timed, class_edges=edges)
    graphs = {"elm": graph.SerializeToString(), "ann": bundle.graphs["ann"]}
    export = built(cellgauge.Bundle(manifest, (*bundle.circuits, bundle.circuits[0]), graphs), QUICK)
    assert "const float hidden_weights" in (export.folder / "cellgauge_bundle.c").read_text()
    assert assert_parity(export, unseen_log).soh_class.max() == 6


def test_the_whole_life_of_a_measured_cell(built, nasa, measured):
    assert_parity(built(nasa.bundle), cellgauge.read_log(measured / "ageing/nasa/B0005.bdf.parquet"))


def test_long_logs_in_service(built, bundle, measured):
    folder = measured / "service" / "nmc"
    exports = built(bundle), built(cellgauge.fit_cell(sorted((folder / "fit").iterdir()), 5.0))  # round, for ties
    for path in sorted((folder / "field").iterdir()):
        for export in exports:
            assert_parity(export, cellgauge.read_log(path))


@pytest.mark.filterwarnings("ignore:No log has a surface temperature")
@pytest.mark.parametrize(
    ("cell", "capacity_ah", "fitted"), [("panasonic", 2.9, "25degC_Cycle_1"), ("a123", 2.578, "A002_DYN_50_P25")]
)
def test_measured_drive_cycles(built, measured, cell, capacity_ah, fitted):
    """Parity needs a real cell's tables, not the best fit, so one log is enough to fit on."""
    folder = measured / "drive" / cell
    export = built(cellgauge.fit_cell([folder / "fit" / f"{fitted}.bdf.parquet"], capacity_ah), QUICK)
    for path in sorted((folder / "test").iterdir()):
        assert_parity(export, cellgauge.read_log(path))
