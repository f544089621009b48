"""Prometheus metrics. None is labelled by cell, so their number does not grow with the fleet."""

import os
from collections.abc import Iterator, Mapping

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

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
        self._reordered = counter("reordered_samples", "Late samples that were worked in.", "model")
        self._flags = counter("flagged_samples", "New samples that carried a flag.", "model", "flag")
        self._residuals = histogram(
            "voltage_residual_volts", "Size of the filter's voltage error at a batch's end.", "model", _VOLTS
        )
        self._changes = counter("model_changes", "Attempts to change the model.", "outcome")

    def count_request(self, route: str, status: int, duration_s: float) -> None:
        """Note an answered request. `route` is its pattern, not its path."""
        self._requests.labels(route, status).inc()
        self._durations.labels(route).observe(duration_s)

    def count_samples(self, outcome: Outcome) -> None:
        """Note a committed batch."""
        for model, counts, flags, residuals_v in outcome.tallies:
            for name, count in counts.items():
                (self._reordered.labels(model) if name == "reordered" else self._samples.labels(model, name)).inc(count)
            for bit, name in enumerate(FLAG_NAMES):
                self._flags.labels(model, name).inc(int(np.count_nonzero(flags & (1 << bit))))
            residuals = self._residuals.labels(model)
            for residual_v in residuals_v.tolist():
                residuals.observe(residual_v)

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


class OpenAlerts(Collector):
    """The alerts' counts, by battery, type and name. They come from the store, so every host gives the same."""

    def __init__(self, counts: Mapping[tuple[str, str, str], int]) -> None:
        self._counts = counts

    def collect(self) -> Iterator[GaugeMetricFamily]:
        family = GaugeMetricFamily("cellgauge_alerts", "Batteries with an alert.", labels=("battery", "type", "alert"))
        for labels, count in sorted(self._counts.items()):
            family.add_metric(labels, count)
        yield family

    def text(self) -> bytes:
        """In Prometheus's text format."""
        registry = CollectorRegistry()
        registry.register(self)
        return generate_latest(registry)
