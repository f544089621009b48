"""The gauge on the demo's simulated car, which is never full or empty, and often colder than any training cell."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import cellgauge
from cellgauge import Monitor
from cellgauge.pipelines.demo import SERVICE_LOG, run_in_service
from cellgauge.training.scoring.metrics import soc_figures, soh_figures


@pytest.fixture(scope="module")
def car():
    return cellgauge.read_log(SERVICE_LOG)


@pytest.fixture(scope="module")
def new_cell_bundle(unseen_log, demo_cells):
    """A `fit-cell` bundle of one cell's first cycles, which knows nothing of ageing."""
    capacity_ah = pd.read_csv(demo_cells / "capacity.csv").query("cell == 'sim6'").capacity_ah.iloc[0]
    return cellgauge.fit_cell([unseen_log[unseen_log.cycle <= 2]], capacity_ah)


def test_a_trained_bundle_follows_the_car_within_a_useful_interval(bundle):
    table = run_in_service(bundle)
    soh, soc = soh_figures(table), soc_figures(table)
    assert soh["rmse"] < 2.5
    assert soh["coverage"] > 90
    assert soh["width"] < 22  # the bundle knows no cold, so the winter gives it little evidence
    assert soh_figures(table[-len(table) // 3 :])["width"] < 16
    assert soc["rmse"] < 1
    assert soc["coverage"] > 95


def test_a_bundle_without_ageing_data_learns_the_cars_capacity(new_cell_bundle):
    table = run_in_service(new_cell_bundle)
    assert (table.soh[0], table.soh_measured[0], table.soh_measured.iloc[-1]) == (1.0, False, True)
    later = table[len(table) // 10 :].assign(true_soh=table.true_soh * 5 / new_cell_bundle.manifest.rated_capacity_ah)
    assert soh_figures(later)["rmse"] < 3
    assert soh_figures(later)["coverage"] > 85
    assert soc_figures(later)["rmse"] < 2
    assert soc_figures(table[len(table) // 4 :])["coverage"] > 95


def test_a_bundle_without_ageing_data_starts_from_an_initial_soh(new_cell_bundle, unseen_log):
    old = unseen_log[unseen_log.cycle == 38]
    told, untold = (Monitor(new_cell_bundle, initial_soh=soh).run(old) for soh in (0.77, None))
    assert told.soh[0] == 0.77
    assert told.soh.to_numpy() == pytest.approx(0.77, abs=0.03)
    assert told.soh_high[0] < untold.soh_low[0] < 0.85
    assert untold.soh.iloc[-1] == pytest.approx(told.soh.iloc[-1], abs=0.015)


def test_a_swapped_cell_is_noticed(bundle, unseen_log):
    old, new = unseen_log[unseen_log.cycle > 34], unseen_log[unseen_log.cycle <= 6]
    monitor = Monitor(bundle)
    assert monitor.run(old).soh.iloc[-1] < 0.78
    assert monitor.run(replace(new, time_s=new.time_s + old.time_s[-1] + 3600)).soh.iloc[-1] > 0.93


@pytest.mark.parametrize("name", ["bundle", "new_cell_bundle"])
def test_service_gives_the_same_answers_across_saves_and_restores(request, name, car):
    bundle, state, parts = request.getfixturevalue(name), None, []
    cuts = [0, *np.sort(np.random.default_rng(0).integers(1, len(car), 200)), len(car)]
    for start, stop in pairwise(cuts):
        if stop > start:
            monitor = Monitor(bundle, state=state)
            parts.append(monitor.run(car[start:stop]))
            state = monitor.save_state()
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), Monitor(bundle).run(car), atol=1e-6)


def test_a_table_with_dates_gives_the_same_answers_in_chunks(bundle, car):
    car = car[:2000]
    dates = pd.Timestamp("2026-01-05", tz="UTC") + pd.to_timedelta(car.time_s, unit="s")
    table = pd.DataFrame({"timestamp": dates, "current_a": car.current_a, "voltage_v": car.voltage_v})
    first = Monitor(bundle)
    parts = [first.run(table[:700]), first.run(table[700:701]), first.run(table[701:1200])]
    parts.append(Monitor(bundle, state=first.save_state()).run(table[1200:]))
    pd.testing.assert_frame_equal(pd.concat(parts), Monitor(bundle).run(table), atol=1e-6)
