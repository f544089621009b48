"""The constants of an ONNX graph.

ONNX Runtime does not hand them out, and the onnx package is not in the base install. The few protobuf fields that hold
them are read here.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from cellgauge._types import Floats

# Field numbers from onnx.proto.
_MODEL_GRAPH, _MODEL_METADATA, _GRAPH_INITIALISER = 7, 14, 5
_DIMENSIONS, _TYPE, _NAME, _RAW_DATA = 1, 2, 8, 9
_KEY, _VALUE = 1, 2

_TYPES = {1: "<f4", 3: "i1", 7: "<i8", 11: "<f8"}
_VARINT, _SIZED = 0, 2
_FIXED_BYTES = {1: 8, 5: 4}


def read_initialisers(model: bytes) -> dict[str, Floats]:
    """Each initialiser of a graph that cellgauge wrote, by name."""
    tensors = map(_fields, _fields(_fields(model)[_MODEL_GRAPH][0])[_GRAPH_INITIALISER])
    return {tensor[_NAME][0].decode(): _values(tensor) for tensor in tensors}


def read_metadata(model: bytes) -> dict[str, str]:
    """The model's metadata entries."""
    entries = map(_fields, _fields(model)[_MODEL_METADATA])
    return {entry[_KEY][0].decode(): entry[_VALUE][0].decode() for entry in entries}


def _values(tensor: dict[int, list[Any]]) -> Floats:
    return np.frombuffer(tensor[_RAW_DATA][0], _TYPES[tensor[_TYPE][0]]).reshape(tensor[_DIMENSIONS]).astype(float)


def _fields(message: bytes) -> dict[int, list[Any]]:
    """The values under each field number: integers, or else bytes."""
    fields: dict[int, list[Any]] = defaultdict(list)
    position = 0
    while position < len(message):
        tag, position = _varint(message, position)
        number, encoding = divmod(tag, 8)
        if encoding == _VARINT:
            value, position = _varint(message, position)
            fields[number].append(value)
        else:
            size, start = _varint(message, position) if encoding == _SIZED else (_FIXED_BYTES[encoding], position)
            position = start + size
            fields[number].append(message[start:position])
    return fields


def _varint(message: bytes, start: int) -> tuple[int, int]:
    """An integer in groups of seven bits, lowest first, and the position after it."""
    end = start
    while message[end] & 0x80:
        end += 1
    return sum((byte & 0x7F) << 7 * place for place, byte in enumerate(message[start : end + 1])), end + 1
