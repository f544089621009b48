"""Tensors on the wire: the Open Inference Protocol's JSON, and Triton's binary tensor extension."""

import json
import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from cellgauge._types import Floats
from cellgauge.errors import CellgaugeError

JSON_LENGTH_HEADER = "Inference-Header-Content-Length"
DATATYPE = "FP64"
"""Every graph of a bundle takes and gives doubles."""

MAX_ROWS = 65_536

_DOUBLE = np.dtype("<f8")


class _Message(BaseModel):
    model_config = ConfigDict(strict=True)


class Parameters(_Message):
    """The parameters of the binary extension. Others are ignored."""

    binary_data_size: int | None = None
    binary_data: bool | None = None
    binary_data_output: bool = False


class RequestInput(_Message):
    """A tensor, with its values either in `data`, flat or nested, or in bytes after the JSON."""

    name: str
    shape: list[Annotated[int, Field(ge=0)]]
    datatype: str
    parameters: Parameters = Parameters()
    data: list[float | list[float]] | None = None


class RequestOutput(_Message):
    """An output to return."""

    name: str
    parameters: Parameters = Parameters()


class InferenceRequest(_Message):
    """The body of an inference. Without `outputs`, all of them are returned."""

    id: str | None = None
    parameters: Parameters = Parameters()
    inputs: list[RequestInput]
    outputs: list[RequestOutput] | None = None


def split_request(body: bytes, json_length: str | None) -> tuple[InferenceRequest, bytes]:
    """The request's JSON, and the binary data that follows it."""
    try:
        end = len(body) if json_length is None else int(json_length)
    except ValueError:
        end = -1
    if not 0 <= end <= len(body):
        raise CellgaugeError(f"{JSON_LENGTH_HEADER} must be the JSON's length in bytes, at most {len(body)} here.")
    try:
        return InferenceRequest.model_validate_json(body[:end]), body[end:]
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(str(part) for part in problem["loc"] if "float" not in str(part))  # not a union's branch
        raise CellgaugeError(f"{place or 'body'}: {problem['msg']}.") from error


def read_matrix(tensor: RequestInput, binary: bytes, columns: int) -> Floats:
    """An input's values, checked to be rows of this many finite numbers."""
    name, shape = tensor.name, tensor.shape
    if tensor.datatype != DATATYPE:
        raise CellgaugeError(f"{name}: the datatype is {tensor.datatype!r}. Send {DATATYPE}.")
    if len(shape) != 2 or shape[1] != columns or not 1 <= shape[0] <= MAX_ROWS:
        raise CellgaugeError(f"{name}: the shape is {shape}. Send [rows, {columns}], with 1 to {MAX_ROWS} rows.")
    is_binary = binary or tensor.parameters.binary_data_size is not None
    values = (_binary_values(tensor, binary) if is_binary else _json_values(tensor)).reshape(shape)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise CellgaugeError(f"{name}: row {row}, column {column} is {values[row, column]}. Send finite numbers.")
    return values


def _binary_values(tensor: RequestInput, binary: bytes) -> Floats:
    if tensor.data is not None:
        raise CellgaugeError(f"{tensor.name} has both data and binary data. Send one of them.")
    declared, needed = tensor.parameters.binary_data_size, math.prod(tensor.shape) * _DOUBLE.itemsize
    if not declared == len(binary) == needed:
        raise CellgaugeError(
            f"{tensor.name}: the shape {tensor.shape} takes {needed} bytes, but binary_data_size is {declared} "
            f"and {len(binary)} bytes follow the JSON."
        )
    return np.frombuffer(binary, _DOUBLE).astype(np.float64)  # the copy is aligned, and in this machine's byte order


def _json_values(tensor: RequestInput) -> Floats:
    count = math.prod(tensor.shape)
    mismatch = CellgaugeError(
        f"{tensor.name}: the data does not fit the shape {tensor.shape}. Send {count} numbers, flat or a list per row."
    )
    try:
        values = np.array(tensor.data or [], np.float64)
    except ValueError as error:
        raise mismatch from error
    if values.shape not in ((count,), tuple(tensor.shape)):
        raise mismatch
    return values


def write_outputs(
    head: Mapping[str, str], request: InferenceRequest, outputs: Mapping[str, Floats]
) -> tuple[bytes, bytes]:
    """The reply's JSON, and the binary data that follows it, with each output in the form that was asked for."""
    asked = {output.name: output.parameters.binary_data for output in request.outputs or ()}
    tensors, binary = [], b""
    for name, values in outputs.items():
        tensor: dict[str, Any] = {"name": name, "shape": values.shape, "datatype": DATATYPE}
        if request.parameters.binary_data_output if asked.get(name) is None else asked[name]:
            tensor["parameters"] = {"binary_data_size": values.nbytes}
            binary += values.astype(_DOUBLE).tobytes()
        else:
            tensor["data"] = values.ravel().tolist()
        tensors.append(tensor)
    return json.dumps({**head, "outputs": tensors}).encode(), binary
