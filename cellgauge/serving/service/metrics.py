"""Prometheus metrics. None is labelled by cell, so their number does not grow with the fleet."""

import os

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector

from cellgauge.data.screening import FLAG_NAMES
from cellgauge.serving.service.estimation.ingest import Outcome

SHARED_FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
"""Names the folder through which several workers add up their metrics."""

_SECONDS = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 1.0, 5.0)
_VOLTS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2)


class Metrics:
    """The counters of one worker."""

    def __init__(self) -> None:
        registry = self._registry = CollectorRegistry()

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(name, meaning, labels, "cellgauge", registry=registry)

        def histogram(name: str, meaning: str, label: str, buckets: tuple[float, ...]) -> Histogram:
            return Histogram(name, meaning, [label], "cellgauge", registry=registry, buckets=buckets)

        self._requests = counter("requests", "Requests answered.", "route", "status")
        self._durations = histogram("request_seconds", "Time to answer.", "route", _SECONDS)
        self._samples = counter("samples", "Samples received, by what became of them.", "model", "outcome")
        self._flags = counter("flagged_samples", "New samples that carried a flag.", "model", "flag")
        self._residuals = histogram(
            "voltage_residual_volts", "Size of the filter's voltage error at a batch's end.", "model", _VOLTS
        )
        self._changes = counter("model_changes", "Attempts to change the model.", "outcome")

    def count_request(self, route: str, status: int, duration_s: float) -> None:
        """Note an answered request. `route` is its pattern, not its path."""
        self._requests.labels(route, status).inc()
        self._durations.labels(route).observe(duration_s)

    def count_samples(self, model_id: str, outcome: Outcome) -> None:
        """Note a committed batch."""
        for name in ("accepted", "rejected", "skipped", "late"):
            self._samples.labels(model_id, name).inc(sum(counts[name] for counts in outcome.counts.values()))
        for bit, name in enumerate(FLAG_NAMES):
            self._flags.labels(model_id, name).inc(int(np.count_nonzero(outcome.flags & (1 << bit))))
        residuals = self._residuals.labels(model_id)
        for residual_v in outcome.residuals_v.tolist():
            residuals.observe(abs(residual_v))

    def count_model_change(self, outcome: str) -> None:
        """Note that a model was `adopted` or `refused`."""
        self._changes.labels(outcome).inc()

    def text(self) -> bytes:
        """The metrics of all this host's workers, in Prometheus's text format."""
        if SHARED_FOLDER_VARIABLE not in os.environ:
            return generate_latest(self._registry)
        shared = CollectorRegistry()
        MultiProcessCollector(shared)
        return generate_latest(shared)
