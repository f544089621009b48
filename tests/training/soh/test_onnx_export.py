import json

import numpy as np
import onnx
import onnxruntime
import pytest
from sklearn.base import clone

from cellgauge.errors import CellgaugeError
from cellgauge.models import ANNClassifier, ELMRegressor, PLELMRegressor
from cellgauge.training.soh.onnx_export import INPUT, Graph, add_model, check_export, export_onnx

INPUTS, UNSEEN = np.random.default_rng(0).normal([3.7, -2, 25], [0.2, 1, 5], (2, 300, 3))
SOH = 0.85 + 0.1 * np.tanh(5 * (INPUTS[:, 0] - 3.7) + 0.2 * INPUTS[:, 1])
CLASSES = np.digitize(SOH, [0.9, 0.8]) + 2


def run(exported, output, inputs):
    return onnxruntime.InferenceSession(exported).run([output], {"features": inputs})[0]


@pytest.mark.parametrize(
    "model", [ELMRegressor(), PLELMRegressor(), PLELMRegressor(1), PLELMRegressor(50, weights="halton")], ids=repr
)
@pytest.mark.parametrize("inputs", [UNSEEN, UNSEEN[:1], UNSEEN * 1e4], ids=["batch", "row", "far"])
def test_regressors_agree_on_unseen_inputs(model, inputs):
    soh = run(export_onnx(model.fit(INPUTS, SOH), INPUTS), "soh", inputs)
    np.testing.assert_allclose(soh, model.predict(inputs), atol=1e-10, rtol=0, strict=True)


@pytest.mark.parametrize("sizes", [(), (10, 10)])
def test_the_classifier_agrees_and_names_its_columns(sizes):
    model = ANNClassifier(sizes, max_iter=10).fit(INPUTS, CLASSES)
    exported = export_onnx(model, INPUTS)
    for inputs in (UNSEEN, UNSEEN * 1e4):
        expected = model.predict_proba(inputs)
        np.testing.assert_allclose(run(exported, "probabilities", inputs), expected, atol=1e-10, rtol=0, strict=True)
    metadata = onnxruntime.InferenceSession(exported).get_modelmeta().custom_metadata_map
    assert json.loads(metadata["classes"]) == [2, 3, 4]


@pytest.mark.parametrize("model", [PLELMRegressor(weights="random"), ANNClassifier(max_iter=3)], ids=repr)
def test_the_same_fit_gives_the_same_bytes(model):
    first, second = (export_onnx(clone(model).fit(INPUTS, CLASSES), INPUTS) for _ in range(2))
    assert first == second


def test_weights_are_named_and_stored_in_float32_where_exact():
    exported = export_onnx(PLELMRegressor(weights="random").fit(INPUTS, SOH), INPUTS)
    stored = {item.name: item.data_type for item in onnx.load_from_string(exported).graph.initializer}
    single = ["input_mean", "input_scale", "hidden_weights", "hidden_bias", "parallel_weights"]
    double = ["output_weights", "intercept"]
    assert stored == dict.fromkeys(single, onnx.TensorProto.FLOAT) | dict.fromkeys(double, onnx.TensorProto.DOUBLE)


def test_models_on_different_columns_share_one_graph():
    graph, outputs, expected = Graph("pair", 3), [], 0
    for name, columns in {"first": [0, 1], "second": [0, 2]}.items():
        model = PLELMRegressor().fit(INPUTS[:, columns], SOH)
        chosen = graph.node("Gather", [INPUT, graph.indices(f"{name}.columns", columns)], f"{name}.features", axis=1)
        outputs.append(add_model(graph, model, f"{name}.soh", prefix=f"{name}.", features=chosen))
        expected += model.predict(UNSEEN[:, columns])
    graph.node("Add", outputs, "total")
    np.testing.assert_allclose(run(graph.serialize({"total": ()}), "total", UNSEEN), expected, atol=1e-10)


@pytest.mark.parametrize("offset", [1e-4, np.nan])
def test_a_graph_that_disagrees_is_refused(offset):
    model = ELMRegressor().fit(INPUTS, SOH)
    with pytest.raises(CellgaugeError, match="soh differs"):
        check_export(export_onnx(model, INPUTS), INPUTS, {"soh": model.predict(INPUTS) + offset})
