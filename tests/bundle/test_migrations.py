"""A ceiling that format 1 took from wild readings is not used, and stays stored."""

from dataclasses import replace
from pathlib import Path

import pytest

import cellgauge
from cellgauge.bundle.migrations import trusted_limits


@pytest.fixture(scope="module")
def old():
    return cellgauge.load(Path(__file__).parents[1] / "formats/format_1/trained.bundle")


def with_ceiling(bundle, ceiling_v, highest_read_v):
    manifest = bundle.manifest
    power, ranges = (
        replace(manifest.power, max_voltage_v=ceiling_v),
        replace(manifest.ranges, max_voltage_v=highest_read_v),
    )
    return replace(bundle, manifest=replace(manifest, power=power, ranges=ranges))


def charge_limit_w(bundle):
    monitor = cellgauge.Monitor(bundle, initial_soc=0.9, initial_soc_std=0.01)
    return monitor.update(0.0, 0.0, 4.09, 25.0).charge_limit_w


def test_a_wild_ceiling_is_lowered_in_use_and_kept_in_the_files(old, tmp_path):
    wild = with_ceiling(old, 4.9868, 4.98718)
    wild.save(tmp_path / "wild.bundle")
    with pytest.warns(cellgauge.CellgaugeWarning, match=r"4\.99 V.*keep to 4\.19 V"):
        loaded = cellgauge.load(tmp_path / "wild.bundle")
    assert (loaded.id, loaded.manifest.power.max_voltage_v) == (wild.id, 4.9868)
    assert 0 < charge_limit_w(loaded) < charge_limit_w(old) < charge_limit_w(with_ceiling(old, 4.9, 4.98718))


@pytest.mark.parametrize(("ceiling_v", "highest_read_v"), [(4.202, 4.204), (4.2531, 4.99), (4.4, 4.99), (4.455, 4.204)])
def test_a_likely_ceiling_or_a_given_one_stands(old, ceiling_v, highest_read_v):
    assert trusted_limits(with_ceiling(old, ceiling_v, highest_read_v).manifest).max_voltage_v == ceiling_v
