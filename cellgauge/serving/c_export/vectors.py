"""The self-test's vectors: a short simulated day of the bundle's own cell, and what Python estimates for it."""

import math

import numpy as np

from cellgauge._types import Floats
from cellgauge.bundle.bundle import Bundle
from cellgauge.cell.simulate import simulate
from cellgauge.data.log import Log
from cellgauge.serving.c_export.syntax import Code, definition, initialiser
from cellgauge.serving.gauge.estimate import TEXTS
from cellgauge.serving.gauge.monitor import Monitor

_REST, _DISCHARGE, _CHARGE = 12, 90, 48
"""Samples of each part."""
_DEPTH = 0.97


def vectors_source(bundle: Bundle) -> str:
    """The definitions that `selftest.h` declares."""
    monitor = Monitor(bundle)
    vectors = [_vector(monitor, *sample) for sample in _with_faults(_cycle(bundle), bundle).T.tolist()]
    return "\n".join(
        [
            '#include "selftest.h"\n',
            definition("const cellgauge_vector cellgauge_vectors[]", vectors),
            definition("const int cellgauge_vector_count", len(vectors)),
        ]
    )


def _cycle(bundle: Bundle) -> Floats:
    """Rows of time, current, voltage and temperature: a rest at full, an uneven discharge, and part of a charge."""
    manifest, circuit = bundle.manifest, bundle.circuits[len(bundle.circuits) // 2]
    load_a = min(0.8 * circuit.capacity_ah, 0.8 * manifest.power.max_discharge_a or math.inf)
    step_s = min(3600 * _DEPTH * circuit.capacity_ah / (load_a * _DISCHARGE), 0.9 * manifest.sample_limits.gap_s)
    shape = np.repeat([0.0, -1.0, 0.6], [_REST, _DISCHARGE, _CHARGE])
    rows = np.arange(len(shape), dtype=np.float64)
    time_s, current_a = step_s * rows, load_a * shape * (1 + 0.15 * np.sin(rows // 5))
    temperature_c = np.full(len(rows), circuit.typical_temperature_c)
    load = Log(time_s, current_a, np.zeros(len(rows)), temperature_c=temperature_c)
    return np.array([time_s, current_a, simulate(circuit, load, 1.0, temperature_c[0]).voltage_v, temperature_c])


def _with_faults(samples: Floats, bundle: Bundle) -> Floats:
    """Spoil the first sample and the end of the charge, and round to what a `cellgauge_sample` holds."""
    time_s, current_a, voltage_v, temperature_c = samples
    voltage_v[0] = time_s[-24] = temperature_c[-22] = math.nan
    time_s[-20:] += 10 * bundle.manifest.sample_limits.gap_s
    current_a[-16:-11] = math.nan
    time_s[-9:] -= time_s[-9]  # the clock is reset
    temperature_c[-3:] += 40.0
    return np.vstack([time_s.round(3), samples[1:].astype(np.float32)])


def _vector(monitor: Monitor, time_s: float, *readings: float) -> Code:
    now = monitor.update(time_s, *readings)
    sample = [Code("CELLGAUGE_NO_TIME") if math.isnan(time_s) else round(1000 * time_s), *readings]
    limits_a = [abs(monitor.limit_current(request_a)) for request_a in (-math.inf, math.inf)]
    fractions = [now.soc, now.soc_std, now.soh, now.soh_low, now.soh_high]
    limits = [now.discharge_limit_w, now.charge_limit_w, *limits_a]
    labels = [now.soh_class, *(texts.index(getattr(now, name)) for name, texts in TEXTS.items()), now.soh_measured]
    expected = [*(round(value, 5) for value in fractions + limits), *labels]
    return Code(f"{{{initialiser(sample, 1)},\n     {{{', '.join(map(initialiser, expected))}}}}}")
