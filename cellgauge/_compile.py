"""The one way in which kernels are compiled and cached."""

import hashlib
import os
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

Record = Any
"""One element of a NumPy structured array. Kernels read and write its fields as attributes, like a C struct's."""

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(rb"^from cellgauge\.([\w.]+) import", re.MULTILINE)


@cache
def _digest(source: Path) -> str:
    """Hash a module together with every module of this package that it imports from."""
    text = source.read_bytes() if source.is_file() else b""
    imported = [_PACKAGE / f"{name.decode().replace('.', '/')}.py" for name in _IMPORT.findall(text)]
    return hashlib.sha256(text + "".join(map(_digest, imported)).encode()).hexdigest()[:16]


def kernel(function: Function) -> Function:
    """Compile a function with numba, without the GIL, and cache it on disk.

    numba notices only edits to a function's own file, and would run stale code after a callee in another file changed.
    So each module's cache lives in a folder named after the hash of all the code that it can reach.
    """
    configured = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  never raises
    folder = Path(configured or user_cache, "cellgauge", _digest(Path(function.__code__.co_filename)))
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
    except RuntimeError:  # no writable folder anywhere: compile in each process
        return cast(Function, numba.njit(nogil=True, error_model="numpy")(function))
    finally:
        numba.config.CACHE_DIR = configured  # type: ignore[attr-defined]
