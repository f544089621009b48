from dataclasses import replace

import numpy as np
import onnx
import pandas as pd
import pytest

from cellgauge import Log, Monitor
from cellgauge.estimators.soh.classes import CLASS_MARGIN, soh_classes


def width(table):
    return (table.soh_high - table.soh_low).to_numpy()


def flagged(table):
    return table["flags"].str.contains("out_of_range").to_numpy()


def test_life_is_tracked_within_its_interval_unflagged_and_with_a_matching_class(bundle, unseen_log, demo_cells):
    table = Monitor(bundle).run(unseen_log)
    labels = pd.read_csv(demo_cells / "capacity.csv").query("cell == 'sim6'")
    ends = table.groupby(unseen_log.cycle).last()
    truth = labels.capacity_ah.to_numpy() / 5
    assert np.sqrt(np.mean((ends.soh - truth) ** 2)) < 0.008
    assert np.mean((ends.soh_low <= truth) & (truth <= ends.soh_high)) >= 0.85
    assert width(table)[0] > 5 * width(table)[-1]
    assert not flagged(table).any()
    soh, edges = table.soh.to_numpy(), bundle.manifest.class_edges
    assert table.soh_class.between(soh_classes(soh + CLASS_MARGIN, edges), soh_classes(soh - CLASS_MARGIN, edges)).all()


@pytest.mark.parametrize("column", ["temperature_c", "current_a", "voltage_v"])
def test_unfamiliar_input_is_flagged_and_widens_the_interval(bundle, unseen_log, column):
    piece = unseen_log[50:250]
    strange = {
        "temperature_c": piece.temperature_c - 35,
        "current_a": piece.current_a * 5,
        "voltage_v": 8 - piece.voltage_v,
    }
    usual, table = Monitor(bundle).run(piece), Monitor(bundle).run(replace(piece, **{column: strange[column]}))
    assert flagged(table)[-1]
    assert width(table)[-1] > 2 * width(usual)[-1]


def test_the_flag_outlasts_the_input_until_a_window_is_familiar_or_the_circuit_fits(bundle, unseen_log):
    log = unseen_log[np.arange(1000)]
    log.temperature_c[100:110] = -20.0
    flags = flagged(Monitor(bundle).run(log))
    assert (flags[99], flags[125], flags[-1]) == (False, True, False)


def test_an_initial_soh_is_the_start_and_evidence_overrules_it(bundle, unseen_log):
    table = Monitor(bundle, initial_soh=0.9).run(unseen_log[:4000])
    assert (table.soh[0], table.soh_class[0]) == (0.9, 2)
    assert table.soh.iloc[-1] == pytest.approx(0.99, abs=0.015)


def test_resistance_health_recovers_an_added_resistance(bundle, unseen_log):
    def ratio(extra_ohm):
        log, monitor = unseen_log[:3000], Monitor(bundle)
        assert np.isnan(monitor.resistance_ratio)
        monitor.run(Log(log.time_s, log.current_a, log.voltage_v + extra_ohm * log.current_a, log.temperature_c))
        return monitor.resistance_ratio

    assert ratio(0.0) == pytest.approx(1, abs=0.15)
    assert ratio(0.5 * bundle.manifest.windows.step_ohm) - ratio(0.0) == pytest.approx(0.5, abs=0.12)


def test_the_served_weights_fit_a_microcontroller(bundle):
    tensors = [t for name in ("plelm", "ann") for t in onnx.load_from_string(bundle.graphs[name]).graph.initializer]
    arrays = map(onnx.numpy_helper.to_array, tensors)
    assert sum(array.size * min(array.itemsize, 4) for array in arrays) < 32_000
