"""The Open Inference Protocol (KServe V2, REST) for a bundle's ONNX models. A model's version is its bundle's ID."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any
from weakref import WeakKeyDictionary

import numpy as np
from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool

from cellgauge import __version__
from cellgauge._types import Floats
from cellgauge.bundle.bundle import Bundle
from cellgauge.errors import CellgaugeError
from cellgauge.features.windows import FEATURES, N_FEATURES
from cellgauge.serving.gauge.graphs import open_graph
from cellgauge.serving.service.context import Service
from cellgauge.serving.service.routes.tensors import (
    DATATYPE,
    JSON_LENGTH_HEADER,
    InferenceRequest,
    read_matrix,
    split_request,
    write_outputs,
)

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

_BATCH_ROWS = 512  # each row gathers its own copy of an expert's weights, so this bounds a request's memory
_EXAMPLE = {"inputs": [{"name": "features", "shape": [1, N_FEATURES], "datatype": DATATYPE, "data": [0] * N_FEATURES}]}
_BODY = {
    "requestBody": {
        "required": True,
        "description": f"The columns of `features` are {', '.join(FEATURES)}.",
        "content": {"application/json": {"schema": {"type": "object", "required": ["inputs"]}, "example": _EXAMPLE}},
    }
}

router = APIRouter(prefix="/v2", tags=["Open Inference Protocol"])


@dataclass(frozen=True)
class ServedGraph:
    """One ONNX model, ready to run."""

    name: str
    version: str
    session: "InferenceSession"


_GRAPHS: "WeakKeyDictionary[Bundle, dict[str, ServedGraph]]" = WeakKeyDictionary()


def _graphs_of(bundle: Bundle) -> dict[str, ServedGraph]:
    if bundle not in _GRAPHS:
        _GRAPHS[bundle] = {
            name: ServedGraph(name, bundle.id, open_graph(graph)) for name, graph in bundle.graphs.items()
        }
    return _GRAPHS[bundle]


def _find_graph(name: str, request: Request, service: Service) -> ServedGraph:
    graphs = dict(_graphs_of(service.types.named(None).current.bundle))
    for type_name, models in service.types.models.items():
        for own in _graphs_of(models.current.bundle).values() if type_name else ():
            graphs[f"{type_name}.{own.name}"] = replace(own, name=f"{type_name}.{own.name}")
    if name not in graphs:
        raise HTTPException(404, f"There is no model {name!r}. The service has {', '.join(sorted(graphs)) or 'none'}.")
    graph = graphs[name]
    if (version := request.path_params.get("version", graph.version)) != graph.version:
        raise HTTPException(404, f"Version {version!r} of {name} is not served. The served one is {graph.version}.")
    return graph


def _declare_version(version: str) -> None:
    """Put the path's version in the OpenAPI document. `_find_graph` checks it."""


NamedGraph = Annotated[ServedGraph, Depends(_find_graph)]
_VERSIONED = [Depends(_declare_version)]


@router.get("")
def server_metadata() -> dict[str, Any]:
    """The server's name, version and protocol extensions."""
    return {"name": "cellgauge", "version": __version__, "extensions": ["binary_tensor_data"]}


@router.get("/models/{name}/versions/{version}", dependencies=_VERSIONED)
@router.get("/models/{name}")
def model_metadata(graph: NamedGraph) -> dict[str, Any]:
    """A model's version, inputs and outputs. A bundle with learned SOH has `plelm`, `elm` and `ann`."""
    return {
        "name": graph.name,
        "versions": [graph.version],
        "platform": "onnx_onnxv1",
        "inputs": list(map(_describe, graph.session.get_inputs())),
        "outputs": list(map(_describe, graph.session.get_outputs())),
    }


def _describe(tensor: Any) -> dict[str, Any]:
    shape = [size if isinstance(size, int) else -1 for size in tensor.shape]
    return {"name": tensor.name, "datatype": DATATYPE, "shape": shape}


@router.get("/models/{name}/versions/{version}/ready", dependencies=_VERSIONED)
@router.get("/models/{name}/ready")
def model_ready(graph: NamedGraph) -> dict[str, Any]:
    """Whether the model is served. If not, the status is 404."""
    return {"name": graph.name, "ready": True}


@router.post("/models/{name}/versions/{version}/infer", dependencies=_VERSIONED, openapi_extra=_BODY)
@router.post("/models/{name}/infer", openapi_extra=_BODY)
async def infer(graph: NamedGraph, request: Request) -> Response:
    """Run a model on rows of window features, sent as JSON or by the binary tensor extension."""
    try:
        return await run_in_threadpool(_answer, graph, await request.body(), request.headers.get(JSON_LENGTH_HEADER))
    except CellgaugeError as error:
        raise HTTPException(400, str(error)) from error


def _answer(graph: ServedGraph, body: bytes, json_length: str | None) -> Response:
    request, binary = split_request(body, json_length)
    [expected] = graph.session.get_inputs()
    if [tensor.name for tensor in request.inputs] != [expected.name]:
        raise CellgaugeError(f"inputs: {graph.name} takes exactly one tensor, named {expected.name!r}.")
    names = _output_names(graph, request)
    outputs = _run(graph, read_matrix(request.inputs[0], binary, expected.shape[1]), names)
    head = {"model_name": graph.name, "model_version": graph.version, "id": request.id or ""}
    text, binary = write_outputs(head, request, outputs)
    if not binary:
        return Response(text, media_type="application/json")
    return Response(text + binary, media_type="application/octet-stream", headers={JSON_LENGTH_HEADER: str(len(text))})


def _output_names(graph: ServedGraph, request: InferenceRequest) -> list[str]:
    known = [tensor.name for tensor in graph.session.get_outputs()]
    asked = list(dict.fromkeys(output.name for output in request.outputs or ()))
    if unknown := [name for name in asked if name not in known]:
        raise CellgaugeError(f"outputs: {graph.name} has no {unknown[0]!r}. Choose from {', '.join(known)}.")
    return asked or known


def _run(graph: ServedGraph, features: Floats, names: Sequence[str]) -> dict[str, Floats]:
    input_name = graph.session.get_inputs()[0].name
    batches = [
        graph.session.run(names, {input_name: features[start : start + _BATCH_ROWS]})
        for start in range(0, len(features), _BATCH_ROWS)
    ]
    outputs = dict(zip(names, map(np.concatenate, zip(*batches, strict=True)), strict=True))
    for name, values in outputs.items():
        if not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(values))[0, 0]
            raise CellgaugeError(f"{input_name}: row {row} is so extreme that {name} overflows. Check its units.")
    return outputs
