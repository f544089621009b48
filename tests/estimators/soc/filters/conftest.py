from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from cellgauge import Bundle, Log
from cellgauge.bundle.manifest import Manifest
from cellgauge.cell.model import CellModel
from cellgauge.cell.simulate import simulate
from cellgauge.data.screening import SampleLimits
from cellgauge.estimators.power.limits import PowerLimits
from cellgauge.estimators.soh.ranges import Ranges

OCV_V = [3.0, 3.45, 3.55, 3.62, 3.68, 3.75, 3.84, 3.92, 4.0, 4.08, 4.18]


def model(r0_ohm=0.03, branches=((0.015, 10.0), (0.02, 120.0)), **others):
    return CellModel.constant(3.0, OCV_V, r0_ohm, branches, **others)


def bundle(cell=None):
    limits = SampleLimits(1.5, 5.2, 150.0, 120.0), Ranges(-20, 20, 2.5, 4.4), PowerLimits(2.5, 4.3, 20.0, 6.0)
    return Bundle(Manifest(3.0, *limits), (cell or model(),))


def drive(cell=None, current_a=None, soc=0.9, noise_v=0.002):
    """A simulated log at 1 Hz, and its true SOC."""
    random = np.random.default_rng(1)
    if current_a is None:
        current_a = np.r_[0.0, np.repeat(random.choice([-7.0, -4.0, -2.0, 0.0, 3.0, 4.0], 400), 15)]
    load = Log(np.arange(float(len(current_a))), current_a, np.zeros(len(current_a)), np.full(len(current_a), 25.0))
    truth = simulate(cell or model(), load, soc)
    return replace(load, voltage_v=random.normal(truth.voltage_v, noise_v)), truth.soc


@pytest.fixture(scope="session")
def known():
    """Makers of a known 3 Ah cell, of a bundle that holds one, and of its logs."""
    return SimpleNamespace(model=model, bundle=bundle, drive=drive)
