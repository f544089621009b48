"""A bundle's constants as the C file that fills in `cellgauge_model.h`."""

import json
from collections.abc import Iterator
from itertools import count, takewhile
from typing import Any

import numpy as np

from cellgauge._types import Floats
from cellgauge.bundle.bundle import Bundle
from cellgauge.cell.circuit import HIGHEST_SOC, LOWEST_SOC
from cellgauge.cell.model import ERROR_TABLE, GRID_STEP, OCV_SOC, TABLE_SOC
from cellgauge.errors import CellgaugeError
from cellgauge.serving.c_export.initialisers import read_initialisers, read_metadata
from cellgauge.serving.c_export.syntax import Code, definition, fields_of
from cellgauge.serving.gauge.gauge import Gauge

WIDEST_LAYER = 16
"""Of the classifier. The C library keeps two layers on its stack."""

# The other sizes in `cellgauge_model.h`.
OCV_KNOTS, TABLE_KNOTS = len(OCV_SOC), len(TABLE_SOC)
GRID_SLOTS = round((HIGHEST_SOC - LOWEST_SOC) / GRID_STEP) + 1
TABLES = ERROR_TABLE + 1
"""R0, each branch's resistance, hysteresis, and the circuit's error."""


def model_source(bundle: Bundle, name: str) -> str:
    """The definition of ``cellgauge_bundle``, and of the tables that it points to."""
    gauge = Gauge.of(bundle)
    circuits, reference = _with_reference(list(gauge.circuits), gauge.constants["reference"])
    parts = [
        definition("static const cg_grid grid", _grid()),
        definition(
            "static const cg_circuit circuits[]", [{"grid": Code("&grid")} | fields_of(one) for one in circuits]
        ),
    ]
    model = {"name": name, "bundle_id": Code(f"UINT64_C(0x{bundle.id})")} | fields_of(gauge.constants)
    model |= {flag: bool(model[flag]) for flag in ("learned", "characterised")}
    model |= {"circuits": Code("circuits"), "edge_count": len(gauge.class_edges)}
    model |= {part: _bounds(gauge.constants[part]) for part in ("sample_limits", "ranges", "covered")}
    model["coldest_c"] = float(gauge.constants["coldest_c"])
    model["reference"] = Code(f"&circuits[{reference}]")
    if len(gauge.class_edges):
        parts.append(definition("static const float class_edges[]", gauge.class_edges))
        model["class_edges"] = Code("class_edges")
    if bundle.manifest.regressor:
        parts += _learned_parts(bundle)
        model |= {"regressor": Code("&regressor"), "classifier": Code("&classifier")}
    return "\n".join(['#include "cellgauge.h"\n', *parts, definition("const cellgauge_model cellgauge_bundle", model)])


def _with_reference(circuits: list[np.void], reference: np.void) -> tuple[list[np.void], int]:
    """The classes' circuits, and the reference's place. It follows them unless it is the first, which saves flash."""
    if reference.tobytes() == circuits[0].tobytes():
        return circuits, 0
    return [*circuits, reference], len(circuits)


def _grid() -> dict[str, Any]:
    centres = LOWEST_SOC + GRID_STEP * (0.5 + np.arange(GRID_SLOTS))
    return {
        "ocv_soc": OCV_SOC,
        "table_soc": TABLE_SOC,
        "ocv_segment": np.searchsorted(OCV_SOC[1:-1], centres),
        "table_segment": np.searchsorted(TABLE_SOC[1:-1], centres),
    }


def _bounds(record: np.void) -> dict[str, Any]:
    """Round ``min_`` and ``max_`` fields so that a reading on the bound is judged as in double precision.

    A bound such as 21.7 - 5 may lie just past the reading 16.7, although both round to the same float.
    """
    bounds = fields_of(record)
    for name, bound in bounds.items():
        single, inwards = np.float32(bound), {"min": 1, "max": -1}.get(name[:3], 0)
        if inwards * (bound - float(str(single))) > 0:
            bounds[name] = np.nextafter(single, np.float32(inwards * np.inf))
    return bounds


def _learned_parts(bundle: Bundle) -> list[str]:
    try:
        return [*_regressor(bundle.graphs[str(bundle.manifest.regressor)]), *_classifier(bundle.graphs["ann"])]
    except (LookupError, ValueError) as error:
        raise CellgaugeError(
            f"The models of bundle {bundle.id} are not laid out as this release writes them ({error}). "
            "Train it again, and then export it."
        ) from error


def _regressor(graph: bytes) -> Iterator[str]:
    tables = read_initialisers(graph)
    regressor: dict[str, Any] = {
        "neurons": len(tables["bias"]),
        "error_neurons": tables["log_std_weights"].shape[1],
        "weight_step": 2 * tables["half_weight_step"].item(),
    }
    regressor |= {name: tables[name].item() for name in ("lowest_log_std", "highest_log_std")}
    for name in ("hidden_weights", "bias", "parallel_weights"):
        if name in tables:
            c_type, field, values = _narrowest(tables[name].T.ravel())
            regressor[name] = {field: Code(name)}
            yield definition(f"static const {c_type} {name}[]", values)
    outputs = ("soh_weights", "log_std_weights")
    for name in outputs:
        yield definition(f"static const float {name}[][{tables[name].shape[1]}]", tables[name])
    own = ("centre", "scale", "lowest", "highest", "soh_intercept", "log_std_intercept")
    regressor["experts"] = [
        {name: tables[name][expert] for name in own} | {name: Code(f"{name}[{expert}]") for name in outputs}
        for expert in range(len(tables["centre"]))
    ]
    yield definition("static const cg_regressor regressor", regressor)


def _narrowest(weights: Floats) -> tuple[str, str, np.ndarray]:
    """The C type that holds these weights, the field of `cg_weights` for it, and the values."""
    whole = np.clip(weights, -128, 127).astype(np.int8)
    return ("int8_t", "bytes", whole) if np.array_equal(whole, weights) else ("float", "floats", weights)


def _classifier(graph: bytes) -> Iterator[str]:
    tables, layers = read_initialisers(graph), []
    hidden = takewhile(lambda name: f"{name}_bias" in tables, (f"hidden{number}" for number in count(1)))
    for name in (*hidden, "output"):
        weights, bias = tables[f"{name}_weights"], tables[f"{name}_bias"]
        if len(bias) > WIDEST_LAYER:
            raise ValueError(f"the classifier has a layer of more than {WIDEST_LAYER}")
        yield definition(f"static const float ann_{name}_weights[]", weights.T.ravel())
        yield definition(f"static const float ann_{name}_bias[]", bias)
        layers.append([len(bias), Code(f"ann_{name}_weights"), Code(f"ann_{name}_bias")])
    yield definition("static const cg_layer ann_layers[]", layers)
    yield definition("static const uint8_t ann_classes[]", json.loads(read_metadata(graph)["classes"]))
    classifier: dict[str, Any] = {name: tables[name] for name in ("input_mean", "input_scale")}
    classifier |= {"layer_count": len(layers), "layers": Code("ann_layers"), "classes": Code("ann_classes")}
    yield definition("static const cg_classifier classifier", classifier)
