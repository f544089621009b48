"""The learned models in ONNX Runtime."""

import json
from typing import TYPE_CHECKING

import numpy as np

from cellgauge.bundle.bundle import Bundle
from cellgauge.data.log import Floats
from cellgauge.estimators.health import classifier_pull

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

EVIDENCE = ("soh", "soh_std", "novelty")
SOH, SOH_STD, NOVELTY = range(3)

_BATCH_WINDOWS = 128  # few enough that the weights gathered for them stay in the processor's cache


def open_graph(graph: bytes) -> "InferenceSession":
    """A session on one thread. The graphs are tiny, so cores are better spent on separate logs."""
    import onnxruntime  # a bundle without learned SOH never needs it

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


class HealthModels:
    """A bundle's regressor and classifier, joined into one estimate per window."""

    def __init__(self, bundle: Bundle) -> None:
        manifest = bundle.manifest
        self._regressor = open_graph(bundle.graphs[str(manifest.regressor)])
        self._classifier = open_graph(bundle.graphs["ann"])
        self._class_columns = np.array(json.loads(self._classifier.get_modelmeta().custom_metadata_map["classes"])) - 1
        self._class_edges = np.array(manifest.class_edges)
        self._classifier_weight = manifest.health.classifier_weight

    def __call__(self, features: Floats) -> Floats:
        """A row of `EVIDENCE` for each window."""
        evidence = np.empty((len(features), len(EVIDENCE)))
        for start in range(0, len(features), _BATCH_WINDOWS):
            batch = slice(start, start + _BATCH_WINDOWS)
            evidence[batch].T[:] = self._regressor.run(EVIDENCE, {"features": features[batch]})
        probabilities = np.zeros((len(features), len(self._class_edges) + 1))
        probabilities[:, self._class_columns] = self._classifier.run(None, {"features": features})[0]
        evidence[:, SOH] += self._classifier_weight * classifier_pull(
            evidence[:, SOH], probabilities, self._class_edges
        )
        return evidence
