"""Try a gauge on the telemetry that it was fitted to, where each vehicle's capacity is known.

A circuit that matches the voltage can still mislead the OCV fit, above all on a flat curve. The gauge is then told to
trust that fit less. Passing on its own logs does not show that the gauge is right on others.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cellgauge.bundle.bundle import Bundle
from cellgauge.data.log import Log
from cellgauge.errors import notice
from cellgauge.serving.gauge.monitor import Monitor, run_columns

FURTHER_STDS = (0.0, 0.02, 0.035, 0.05, 0.07, 0.1)
MOST_MISSED_SHARE = 0.15
"""Of a log's samples, for a 90% interval."""


def with_true_interval(bundle: Bundle, logs: Sequence[Log], capacities_ah: Sequence[float]) -> Bundle:
    """The bundle with the least doubt in its OCV fit at which the SOH interval holds each log's own capacity."""
    sohs = np.divide(capacities_ah, bundle.manifest.rated_capacity_ah)
    for std in FURTHER_STDS:
        if std:
            bundle = replace(bundle, manifest=replace(bundle.manifest, ocv_fit_std=std))
        missed = [log.name for log, soh in zip(logs, sohs, strict=True) if _misses(bundle, log, soh)]
        if not missed:
            break
    if missed:
        notice(f"The gauge's SOH interval misses the capacity of {', '.join(missed)}. Fit only vehicles of one type.")
    elif std:
        notice("The voltage in these logs is a poor guide to capacity, so the gauge's SOH interval has been widened.")
    return bundle


def _misses(bundle: Bundle, log: Log, soh: float) -> bool:
    found = run_columns(Monitor(bundle), log)
    return bool(np.mean((soh < found["soh_low"]) | (soh > found["soh_high"])) > MOST_MISSED_SHARE)
