"""The experts as one ONNX graph: each window picks its expert's numbers from stacked tables."""

import numpy as np
from onnx import TensorProto

from cellgauge._types import Floats
from cellgauge.features.windows import EXPERT, N_FEATURES
from cellgauge.models.experts import LOG_STD_LIMITS, Expert, Experts
from cellgauge.models.hidden import SPARSE_STEP, HiddenLayer
from cellgauge.training.soh.onnx_export import INPUT, Graph, check_export


def export_experts(experts: Experts, check_inputs: Floats) -> bytes:
    """A graph from ``features`` to ``soh``, ``soh_std`` and ``novelty``, proved against the Python model."""
    graph = Graph("Experts", N_FEATURES)
    number = graph.node("Gather", [INPUT, graph.indices("expert_column", EXPERT)], "number", axis=1)
    last = graph.constant("last_expert", len(experts.members) - 1)
    index = graph.node("Cast", [_clip(graph, number, graph.constant("zero", 0), last)], "expert", to=TensorProto.INT64)
    own = {
        name: graph.node("Gather", [graph.constant(name, np.stack(table)), index], f"own_{name}")
        for name, table in zip(Expert._fields, zip(*experts.members, strict=True), strict=True)
    }

    centred = graph.node("Sub", [INPUT, own["centre"]], "centred")
    scaled = _asinh(graph, graph.node("Div", [centred, own["scale"]], "standard"))
    inside = _clip(graph, scaled, own["lowest"], own["highest"])
    beyond = graph.node("Abs", [graph.node("Sub", [scaled, inside], "excess")], "beyond")
    graph.node("ReduceMax", [beyond], "novelty", axes=[1], keepdims=0)

    axis = graph.indices("neuron_axis", [1])

    def output(name: str, active: str) -> str:
        terms = graph.node("Mul", [active, own[f"{name}_weights"]], f"{name}_terms")
        total = graph.node("ReduceSum", [terms, axis], f"{name}_sum", keepdims=0)
        return graph.node("Add", [total, own[f"{name}_intercept"]], name)

    active = _add_hidden(graph, experts.hidden, inside)
    output("soh", active)
    span = graph.indices("start", [0]), graph.indices("stop", [len(experts.members[0].log_std_weights)])
    log_std = output("log_std", graph.node("Slice", [active, *span, axis], "first_active"))
    limits = graph.constant("lowest_log_std", LOG_STD_LIMITS[0]), graph.constant("highest_log_std", LOG_STD_LIMITS[1])
    graph.node("Exp", [_clip(graph, log_std, *limits)], "soh_std")

    exported = graph.serialize({"soh": [], "soh_std": [], "novelty": []})
    check_export(exported, check_inputs, experts.predict(check_inputs)._asdict())
    return exported


def _add_hidden(graph: Graph, hidden: HiddenLayer, inputs: str) -> str:
    """The weights are stored in steps of `SPARSE_STEP`, which makes sparse ones whole numbers of one byte.

    A sigmoid is written as (1 + tanh(x / 2)) / 2, which ONNX Runtime works out twice as fast in double precision.
    """
    half_step, half = graph.constant("half_weight_step", SPARSE_STEP / 2), graph.constant("half", 0.5)

    def halved(name: str, values: Floats) -> str:
        return graph.node("Mul", [graph.constant(name, values / SPARSE_STEP), half_step], f"{name}.halved")

    def sigmoid(half_sums: str, name: str) -> str:
        swing = graph.node("Mul", [graph.node("Tanh", [half_sums], f"{name}.tanh"), half], f"{name}.swing")
        return graph.node("Add", [swing, half], name)

    sums = graph.node("Gemm", [inputs, halved("hidden_weights", hidden.weights), halved("bias", hidden.bias)], "sums")
    active = sigmoid(sums, "hidden")
    if hidden.parallel_weights is None:
        return active
    sums = graph.node("MatMul", [inputs, halved("parallel_weights", hidden.parallel_weights)], "parallel_sums")
    return graph.node("Mul", [active, sigmoid(sums, "parallel")], "product")


def _clip(graph: Graph, values: str, lowest: str, highest: str) -> str:
    return graph.node("Min", [graph.node("Max", [values, lowest], f"{values}.raised"), highest], f"{values}.clipped")


def _asinh(graph: Graph, values: str) -> str:
    """ONNX Runtime has Asinh in single precision only."""
    square = graph.node("Mul", [values, values], "square")
    root = graph.node("Sqrt", [graph.node("Add", [square, graph.constant("one", 1.0)], "square_plus_one")], "root")
    return graph.node("Log", [graph.node("Add", [values, root], "exponential")], "scaled")
