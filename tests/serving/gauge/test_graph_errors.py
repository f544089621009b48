from dataclasses import replace

import onnx
import pytest

from cellgauge import CellgaugeError, Monitor


def narrower(graph):
    features = onnx.helper.make_tensor_value_info("features", onnx.TensorProto.DOUBLE, [None, 3])
    soh = onnx.helper.make_tensor_value_info("soh", onnx.TensorProto.DOUBLE, [None, 3])
    model = onnx.load_from_string(graph)
    copy = onnx.helper.make_node("Identity", ["features"], ["soh"])
    model.graph.CopyFrom(onnx.helper.make_graph([copy], "narrow", [features], [soh]))
    return model.SerializeToString()


def unlabelled(graph):
    model = onnx.load_from_string(graph)
    model.ClearField("metadata_props")
    return model.SerializeToString()


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("plelm", lambda graph: graph[:100], "does not open"),
        ("plelm", narrower, "does not take the"),
        ("ann", narrower, "does not take the"),
        ("ann", unlabelled, "does not list the bundle's classes"),
    ],
)
def test_a_graph_that_cannot_run_is_named(bundle, name, spoil, message):
    with pytest.raises(CellgaugeError, match=f"{name}.onnx .* {message}"):
        Monitor(replace(bundle, graphs=bundle.graphs | {name: spoil(bundle.graphs[name])}))
