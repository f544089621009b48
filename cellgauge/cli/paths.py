"""Refuse a URL where a command takes a path. As a path, ``s3://bucket`` would be a local folder named ``s3:``."""

import re
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

from typer import Typer

from cellgauge.errors import CellgaugeError

_SCHEME = re.compile(r"[a-z][a-z0-9+.:-]+:", re.IGNORECASE)  # a single letter is a drive on Windows


def refuse_urls(app: Typer) -> None:
    """Guard every path of the commands and sub-commands that are registered so far."""
    for command in app.registered_commands:
        command.callback = command.callback and _guarded(command.callback)
    for group in app.registered_groups:
        if group.typer_instance:
            refuse_urls(group.typer_instance)


def _guarded(command: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(command)
    def run(**arguments: Any) -> Any:
        for value in arguments.values():
            for path in value if isinstance(value, list) else [value]:
                if isinstance(path, Path) and path.parts and _SCHEME.fullmatch(path.parts[0]):
                    raise CellgaugeError(
                        f"{path.parts[0]}//{'/'.join(path.parts[1:])} is a URL, where only a local path will do. "
                        "Mount the storage, or give a local path and copy the files."
                    )
        return command(**arguments)

    return run
