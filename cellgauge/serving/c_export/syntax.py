"""Python values as C99 initialisers."""

import math
import os
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

_INDENT, _WIDTH = "    ", 120


class Code(str):
    """Text that is C already. Any other string becomes a string literal."""


def definition(declaration: str, value: Any) -> str:
    """A constant with its initialiser."""
    return f"{declaration} = {initialiser(value)};\n"


def macro(name: str, value: Any) -> str:
    """A number, or an array's initialiser, as a preprocessor definition."""
    text = initialiser(value).replace("\n", " \\\n")
    return f"#define {name} ({text})" if text.startswith("-") else f"#define {name} {text}"


def initialiser(value: Any, depth: int = 0) -> str:
    """A scalar; a mapping or a record as a struct, field by field; or anything else as an array."""
    if isinstance(value, np.void):
        value = fields_of(value)
    if isinstance(value, Mapping):
        return _block([f".{name} = {initialiser(item, depth + 1)}," for name, item in value.items()], depth)
    if not isinstance(value, list | tuple | np.ndarray):
        return _scalar(value)
    items = [initialiser(item, depth + 1) for item in value]
    text, room = ", ".join(items), _WIDTH - len(_INDENT) * (depth + 1)
    if len(text) < room - 24 and "\n" not in text:  # which leaves room for a field's name
        return f"{{{text}}}"
    if "{" in text:
        return _block([f"{item}," for item in items], depth)
    return _block(textwrap.wrap(f"{text},", room, break_on_hyphens=False), depth)


def fields_of(record: np.void) -> dict[str, Any]:
    """A record's fields, by name."""
    return {name: record[name] for name in record.dtype.names or ()}


def _block(lines: list[str], depth: int) -> str:
    return "\n".join(["{", *(_INDENT * (depth + 1) + line for line in lines), _INDENT * depth + "}"])


def _scalar(value: Any) -> str:
    if isinstance(value, str):
        return value if isinstance(value, Code) else _string(value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | np.integer):
        return str(value)
    with np.errstate(over="ignore"):
        single = np.float32(value)
    if not math.isfinite(single):
        return "NAN" if math.isnan(single) else "INFINITY" if single > 0 else "-INFINITY"
    return f"{single!s}f"  # the shortest digits that give this float back


def _string(text: str) -> str:
    """All but plain characters are escaped, so that no quote, trigraph or comment mark can act."""
    escaped = re.sub(rb"[^\w .:@-]", lambda match: b"\\%03o" % match[0][0], os.fsencode(text))
    return f'"{escaped.decode()}"'
