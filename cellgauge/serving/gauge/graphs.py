"""The learned models in ONNX Runtime."""

import json
from typing import TYPE_CHECKING

import numpy as np

from cellgauge._types import Floats
from cellgauge.bundle.bundle import Bundle
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.soh.classes import classifier_pull
from cellgauge.features.windows import N_FEATURES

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
        self._regressor = _open_checked(bundle, str(manifest.regressor), EVIDENCE)
        self._classifier = _open_checked(bundle, "ann", ())
        self._class_columns = _class_columns(bundle, self._classifier)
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


def _open_checked(bundle: Bundle, name: str, outputs: tuple[str, ...]) -> "InferenceSession":
    try:
        session = open_graph(bundle.graphs[name])
    except Exception as error:  # ONNX Runtime's errors share no narrower base
        cause = str(error).strip().partition("\n")[0][:200]
        raise _unusable(bundle, name, f"does not open in this ONNX Runtime ({cause})") from error
    inputs = [(entry.name, entry.type, *entry.shape[1:]) for entry in session.get_inputs()]
    if inputs != [("features", "tensor(double)", N_FEATURES)]:
        taken = "; ".join(" ".join(map(str, entry)) for entry in inputs)
        raise _unusable(bundle, name, f"does not take the {N_FEATURES} features of this release (it takes {taken})")
    if missing := set(outputs) - {entry.name for entry in session.get_outputs()}:
        raise _unusable(bundle, name, f"has no output {min(missing)}")
    return session


def _class_columns(bundle: Bundle, classifier: "InferenceSession") -> np.ndarray:
    known = range(1, len(bundle.manifest.class_edges) + 2)
    try:
        classes = json.loads(classifier.get_modelmeta().custom_metadata_map["classes"])
        return np.array([known.index(number) for number in classes])
    except (KeyError, TypeError, ValueError) as error:
        raise _unusable(bundle, "ann", "does not list the bundle's classes") from error


def _unusable(bundle: Bundle, name: str, problem: str) -> CellgaugeError:
    return CellgaugeError(
        f"{name}.onnx of bundle {bundle.id} {problem}. Use the release of cellgauge that wrote it, or train it again."
    )
