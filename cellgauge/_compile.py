"""The one way in which kernels are compiled and cached."""

import hashlib
import os
import re
import sys
from collections.abc import Callable
from functools import cache, partial, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(rb"^from cellgauge\.([\w.]+) import", re.MULTILINE)
_CONFIG: Any = numba.config
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp"}, "no_cfunc_wrapper": True}
"""Products may fuse with sums, and divisions become products. Other fast-math would break the checks for NaN."""


def kernel(function: Function) -> Function:
    """Compile a function with numba. Other kernels inline it, which keeps its tuples in registers."""
    return _compiled(function, inline=True)


def large_kernel(function: Function) -> Function:
    """A `kernel` that is called instead of inlined, since a copy in each caller would only slow compilation."""
    return _compiled(function, inline=False)


def _compiled(function: Function, inline: bool) -> Function:
    """Kernels call a version without a wrapper for Python or a cache file, which take longer to make than the code."""
    entry = update_wrapper(partial(_cached(function)), function)
    options: Any = {**_OPTIONS, "forceinline": inline}
    overload(entry, jit_options=options, strict=False)(lambda *_, **__: function)
    return cast(Function, entry)


def _cached(function: Function) -> Function:
    """The version that Python calls. It runs without the GIL and is cached on disk.

    numba notices only edits to a function's own file, and would run stale code after a callee in another file changed.
    So each module's cache lives in a folder named after the hash of all the code that it can reach.
    """
    configured = _CONFIG.CACHE_DIR
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  never raises
    _CONFIG.CACHE_DIR = str(Path(configured or user_cache, "cellgauge", _digest(Path(function.__code__.co_filename))))
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # no writable folder anywhere: compile in each process
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))
    finally:
        _CONFIG.CACHE_DIR = configured


@cache
def _digest(source: Path) -> str:
    """Hash a module together with every module of this package that it imports from, other than for annotations."""
    text = source.read_bytes() if source.is_file() else b""
    imported = [_PACKAGE / f"{name.decode().replace('.', '/')}.py" for name in _IMPORT.findall(text)]
    return hashlib.sha256(text + "".join(map(_digest, imported)).encode()).hexdigest()[:16]


class _Compiling(event.Listener):
    """While a kernel compiles, let LLVM vectorise the filter's unrolled loops, and explain the wait on a terminal.

    numba has only a global switch for that vectoriser, so it is put back for other people's code.
    """

    def __init__(self) -> None:
        self._switches: list[int] = []
        self._explained = False

    def on_start(self, started: Any) -> None:
        self._switches.append(_CONFIG.SLP_VECTORIZE)
        if str(started.data["dispatcher"].py_func.__module__).startswith("cellgauge."):
            _CONFIG.SLP_VECTORIZE = 1
            if not self._explained and sys.stderr and sys.stderr.isatty():
                print("Compiling for this machine. Later runs will skip this wait.", file=sys.stderr)
            self._explained = True

    def on_end(self, _: Any) -> None:
        if self._switches:  # empty if this module was imported in the middle of a compilation
            _CONFIG.SLP_VECTORIZE = self._switches.pop()


event.register("numba:compile", _Compiling())
