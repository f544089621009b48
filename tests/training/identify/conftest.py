import numpy as np
import pytest
from scipy.signal import lfilter

from cellgauge import Log


@pytest.fixture(scope="session")
def respond():
    """The noisy log of a linear cell with a sloping OCV, simulated without the package's own code."""

    def simulated(current_a, step_s, r0_ohm, branches, bulk_f=15000.0, noise_v=2e-4, rested_v=3.7):
        voltage_v = rested_v + np.cumsum(current_a) * step_s / bulk_f + r0_ohm * current_a
        for ohm, tau_s in branches:
            kept = np.exp(-step_s / tau_s)
            voltage_v += ohm * lfilter([1 - kept], [1, -kept], current_a)
        noise = np.random.default_rng(0).normal(0, noise_v, len(current_a))
        return Log(step_s * np.arange(len(current_a)), current_a, voltage_v + noise, np.full(len(current_a), 25.0))

    return simulated
