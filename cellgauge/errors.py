"""What cellgauge raises and warns with when the cause lies in the user's input."""

import importlib.util
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_HELD: ContextVar[list[str] | None] = ContextVar("held_notices", default=None)


class CellgaugeError(ValueError):
    """A mistake in the user's files, options or installation. The message names the cause and the remedy."""


class WorkersDiedError(CellgaugeError):
    """Every worker that tried one part of a job died. It is yielded in place of that part's result."""


class CellgaugeWarning(UserWarning):
    """Something that was assumed or left out, which the user should know about."""


def notice(message: str) -> None:
    """Tell the user something without stopping. The command line prints it as one line."""
    if (held := _HELD.get()) is None:
        warnings.warn(message, CellgaugeWarning, stacklevel=2)
    else:
        held.append(message)


@contextmanager
def held_notices() -> Iterator[list[str]]:
    """Gather this thread's notices instead of showing them, for work whose user is in another process."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def require_extra(extra: str, *modules: str) -> None:
    """Fail with the command to run unless every module of an optional install is present."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise CellgaugeError(f"{module} is not installed. Install it with: pip install 'cellgauge[{extra}]'")
