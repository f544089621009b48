"""The experts as one ONNX graph: each window picks its expert's weights from stacked tables."""

from collections.abc import Callable

import numpy as np
from onnx import TensorProto

from cellgauge.data.log import Floats
from cellgauge.features.windows import EXPERT, EXPERTS, N_FEATURES
from cellgauge.models.elm import SPARSE_STEP, ELMRegressor, PLELMRegressor
from cellgauge.models.experts import LOG_STD_LIMITS, Expert, Experts
from cellgauge.training.onnx_export import INPUT, Graph, check_export


def export_experts(experts: Experts, check_inputs: Floats) -> bytes:
    """A graph from ``features`` to ``soh``, ``soh_std`` and ``novelty``, proved against the Python models."""
    graph = Graph("Experts", N_FEATURES)
    column = graph.node("Gather", [INPUT, graph.indices("expert_column", EXPERT)], "expert_number", axis=1)
    known = _clip(graph, column, graph.constant("first_expert", 0), graph.constant("last_expert", EXPERTS - 1))
    index = graph.node("Cast", [known], "expert", to=TensorProto.INT64)

    def rows(name: str, part: Callable[[Expert], Floats | float], absent: float = 0.0) -> str:
        return graph.rows_of(name, _stack(experts, part, absent).astype(np.float32), index)

    centred = graph.node("Sub", [INPUT, rows("centre", lambda expert: expert.centre)], "centred")
    scaled = _asinh(graph, graph.node("Div", [centred, rows("scale", lambda expert: expert.scale, 1.0)], "standard"))
    inside = _clip(graph, scaled, rows("lowest", lambda e: e.lowest), rows("highest", lambda e: e.highest))
    beyond = graph.node("Abs", [graph.node("Sub", [scaled, inside], "excess")], "beyond")
    graph.node("ReduceMax", [beyond], "novelty", axes=[1], keepdims=0)

    inputs = graph.node("Unsqueeze", [inside, graph.indices("axis_1", [1])], "inputs")
    soh = _add_machine(graph, experts, "soh", index, inputs)
    graph.node("Add", [soh, rows("soh_intercept", lambda e: e.soh_model.intercept_, experts.prior_soh)], "soh")
    log_std = _add_machine(graph, experts, "log_std", index, inputs)
    intercept = rows("log_std_intercept", lambda expert: _machine(expert, "log_std").intercept_)
    limits = graph.constant("lowest_log_std", LOG_STD_LIMITS[0]), graph.constant("highest_log_std", LOG_STD_LIMITS[1])
    graph.node("Exp", [_clip(graph, graph.node("Add", [log_std, intercept], "log_std"), *limits)], "soh_std")

    exported = graph.serialize({"soh": [], "soh_std": [], "novelty": []})
    check_export(exported, check_inputs, experts.predict(check_inputs)._asdict())
    return exported


def _machine(expert: Expert, name: str) -> ELMRegressor:
    return getattr(expert, f"{name}_model")


def _stack(experts: Experts, part: Callable[[Expert], Floats | float], absent: float = 0.0) -> Floats:
    parts = {number: np.asarray(part(expert)) for number, expert in experts.members.items()}
    blank = np.full_like(next(iter(parts.values())), absent)
    return np.stack([parts.get(number, blank) for number in range(EXPERTS)])


def _add_machine(graph: Graph, experts: Experts, name: str, index: str, inputs: str) -> str:
    """The output of the machine `name` less its intercept. Its hidden layers are stored as bytes where they fit."""

    def table(attribute: str) -> Floats:
        return _stack(experts, lambda expert: getattr(_machine(expert, name), attribute))

    def hidden_rows(attribute: str, values: Floats) -> str:
        steps = values / SPARSE_STEP
        small = np.array_equal(steps, steps.astype(np.int8))
        return graph.rows_of(f"{name}_{attribute}", steps.astype(np.int8 if small else np.float32), index)

    def activate(sums: str) -> str:
        return graph.node("Sigmoid", [graph.node("Mul", [sums, step], f"{sums}.scaled")], f"{sums}.active")

    step = graph.constant(f"{name}_weight_step", SPARSE_STEP)
    sums = graph.node("MatMul", [inputs, hidden_rows("hidden_weights", table("hidden_weights_"))], f"{name}_sums")
    bias = hidden_rows("hidden_bias", table("hidden_bias_")[:, None, :])
    hidden = activate(graph.node("Add", [sums, bias], f"{name}_hidden"))
    if isinstance(_machine(next(iter(experts.members.values())), name), PLELMRegressor):
        weights = hidden_rows("parallel_weights", table("parallel_weights_"))
        parallel = activate(graph.node("MatMul", [inputs, weights], f"{name}_parallel"))
        hidden = graph.node("Mul", [hidden, parallel], f"{name}_product")
    weights = graph.rows_of(f"{name}_output_weights", table("output_weights_")[:, None, :].astype(np.float32), index)
    terms = graph.node("Mul", [hidden, weights], f"{name}_terms")
    return graph.node("ReduceSum", [terms, graph.indices(f"{name}_axes", [1, 2])], f"{name}_sum", keepdims=0)


def _clip(graph: Graph, values: str, lowest: str, highest: str) -> str:
    return graph.node("Min", [graph.node("Max", [values, lowest], f"{values}.raised"), highest], f"{values}.clipped")


def _asinh(graph: Graph, values: str) -> str:
    """ONNX Runtime has Asinh in single precision only."""
    square = graph.node("Mul", [values, values], "square")
    root = graph.node("Sqrt", [graph.node("Add", [square, graph.constant("one", 1.0)], "square_plus_one")], "root")
    return graph.node("Log", [graph.node("Add", [values, root], "exponential")], "scaled")
