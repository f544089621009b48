"""The learned models as float64 ONNX graphs.

The graphs are written by hand, so they are a few readable nodes and their bytes depend on the weights alone.
`export_onnx` exports one model. To join several in one graph, call `add_model` for each under its own prefix,
combine the outputs with `Graph.node`, and finish with `Graph.serialize` and `check_export`.
"""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import onnx
import onnxruntime
from numpy.typing import ArrayLike
from onnx import TensorProto, helper, numpy_helper
from sklearn.utils.validation import check_is_fitted

from cellgauge._types import Floats
from cellgauge.errors import CellgaugeError
from cellgauge.models.elm import ELMRegressor, PLELMRegressor

if TYPE_CHECKING:
    from cellgauge.models.ann import ANNClassifier

INPUT = "features"
TOLERANCE = 1e-6

# Pinned, because the onnx package defaults to versions newer than most runtimes read.
_OPSET = 17
_IR_VERSION = 8


class Graph:
    """An ONNX graph under construction. Each method that adds a value returns its name."""

    def __init__(self, name: str, n_features: int) -> None:
        self._name = name
        self._n_features = n_features
        self._nodes: list[onnx.NodeProto] = []
        self._initializers: list[TensorProto] = []

    def node(self, operator: str, inputs: Sequence[str], output: str, **attributes: Any) -> str:
        """Apply an ONNX operator."""
        self._nodes.append(helper.make_node(operator, inputs, [output], **attributes))
        return output

    def constant(self, name: str, values: ArrayLike) -> str:
        """A float64 value. Its initialiser is called `name`, and is int8 or float32 where that loses nothing."""
        double = np.asarray(values, dtype=np.float64)
        for narrow in (np.int8, np.float32):
            with np.errstate(over="ignore", invalid="ignore"):
                stored = double.astype(narrow)
            if np.array_equal(stored, double):
                return self.node("Cast", [self._store(name, stored)], f"{name}.double", to=TensorProto.DOUBLE)
        return self._store(name, double)

    def indices(self, name: str, values: ArrayLike) -> str:
        """An int64 value, for axes, shapes and column numbers."""
        return self._store(name, np.asarray(values, dtype=np.int64))

    def serialize(self, outputs: Mapping[str, Sequence[int]], metadata: Mapping[str, str] | None = None) -> bytes:
        """The model file. `outputs` maps each output's name to the shape of one of its rows."""
        graph = helper.make_graph(
            self._nodes,
            self._name,
            [_batch_of(INPUT, [self._n_features])],
            [_batch_of(name, shape) for name, shape in outputs.items()],
            self._initializers,
        )
        opsets = [helper.make_opsetid("", _OPSET)]
        model = helper.make_model(graph, producer_name="cellgauge", ir_version=_IR_VERSION, opset_imports=opsets)
        helper.set_model_props(model, dict(metadata or {}))
        onnx.checker.check_model(model, full_check=True)
        return model.SerializeToString(deterministic=True)

    def _store(self, name: str, values: np.ndarray) -> str:
        self._initializers.append(numpy_helper.from_array(values, name))
        return name


def export_onnx(model: "ELMRegressor | ANNClassifier", check_inputs: ArrayLike) -> bytes:
    """Export a fitted model with its scaling, and prove on `check_inputs` that ONNX Runtime agrees with it.

    The input is ``features`` [N, n]. A regressor's output is ``soh`` [N]. The classifier's is ``probabilities``
    [N, classes], and the metadata entry ``classes`` lists the columns' labels as JSON.
    """
    check_is_fitted(model)
    if isinstance(model, ELMRegressor):
        output, expected, metadata = "soh", model.predict(check_inputs), {}
    else:
        output, expected = "probabilities", model.predict_proba(check_inputs)
        metadata = {"classes": json.dumps(model.classes_.tolist())}
    graph = Graph(type(model).__name__, model.n_features_in_)
    add_model(graph, model, output)
    exported = graph.serialize({output: expected.shape[1:]}, metadata)
    check_export(exported, check_inputs, {output: expected})
    return exported


def add_model(
    graph: Graph, model: "ELMRegressor | ANNClassifier", output: str, *, prefix: str = "", features: str = INPUT
) -> str:
    """Add the nodes that turn the value `features` into `output`. Every other new name starts with `prefix`."""
    mean = graph.constant(f"{prefix}input_mean", model.input_mean_)
    scale = graph.constant(f"{prefix}input_scale", model.input_scale_)
    centred = graph.node("Sub", [features, mean], f"{prefix}centred")
    scaled = graph.node("Div", [centred, scale], f"{prefix}scaled")
    if isinstance(model, ELMRegressor):
        return _add_elm(graph, model, scaled, output, prefix)
    return _add_ann(graph, model, scaled, output, prefix)


def check_export(exported: bytes, inputs: ArrayLike, expected: Mapping[str, Floats]) -> None:
    """Raise unless ONNX Runtime gives every expected output to within `TOLERANCE`."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(exported, options, providers=["CPUExecutionProvider"])
    results = session.run(list(expected), {INPUT: np.ascontiguousarray(inputs, dtype=np.float64)})
    for (name, wanted), result in zip(expected.items(), results, strict=True):
        error = np.abs(result - wanted).max() if result.shape == wanted.shape else np.inf
        if not error <= TOLERANCE:
            raise CellgaugeError(
                f"The ONNX graph's {name} differs from the Python model's by {error:.2g}, more than {TOLERANCE:g}. "
                "An ill-conditioned fit does this: raise alpha and standardise the inputs."
            )


def _add_elm(graph: Graph, model: ELMRegressor, scaled: str, output: str, prefix: str) -> str:
    sums = _add_layer(graph, f"{prefix}hidden", scaled, model.hidden_weights_, model.hidden_bias_)
    hidden = graph.node("Sigmoid", [sums], f"{prefix}hidden")
    if isinstance(model, PLELMRegressor):
        sums = _add_layer(graph, f"{prefix}parallel", scaled, model.parallel_weights_)
        parallel = graph.node("Sigmoid", [sums], f"{prefix}parallel")
        hidden = graph.node("Mul", [hidden, parallel], f"{prefix}product")
    sums = _add_layer(graph, f"{prefix}output", hidden, model.output_weights_)
    return graph.node("Add", [sums, graph.constant(f"{prefix}intercept", model.intercept_)], output)


def _add_ann(graph: Graph, model: "ANNClassifier", scaled: str, output: str, prefix: str) -> str:
    *hidden_layers, output_layer = zip(model.coefs_, model.intercepts_, strict=True)
    values = scaled
    for number, layer in enumerate(hidden_layers, start=1):
        name = f"{prefix}hidden{number}"
        values = graph.node("Tanh", [_add_layer(graph, name, values, *layer)], name)
    return graph.node("Softmax", [_add_layer(graph, f"{prefix}output", values, *output_layer)], output, axis=1)


def _add_layer(graph: Graph, name: str, inputs: str, weights: Floats, bias: Floats | None = None) -> str:
    operands = [inputs, graph.constant(f"{name}_weights", weights)]
    if bias is None:
        return graph.node("MatMul", operands, f"{name}_sums")
    return graph.node("Gemm", [*operands, graph.constant(f"{name}_bias", bias)], f"{name}_sums")


def _batch_of(name: str, row_shape: Sequence[int]) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["N", *row_shape])
