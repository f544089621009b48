"""The options that every command which reads logs shares."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cellgauge.errors import CellgaugeError, notice

_FLAGS: dict[str, tuple[str, Any, str, str]] = {
    "columns": ("--column", list[str], "ROLE=NAME", "The column of time, date, current, voltage, temperature, cell..."),
    "units": ("--unit", list[str], "ROLE=UNIT", "A column's unit, such as current=mA."),
    "sign": ("--sign", str, "SIGN", "The file's current: charge-positive or discharge-positive."),
    "date_order": ("--date-order", str, "ORDER", "How to read 01/02/2024: dmy, mdy or ymd."),
    "date_format": ("--date-format", str, "FORMAT", "Of dates that are not recognised, such as %m%d%H%M%S."),
    "timezone": ("--timezone", str, "ZONE", "Of dates that name none, such as Europe/Berlin."),
    "decimal": ("--decimal", str, "MARK", "The decimal mark: . or ,"),
    "encoding": ("--encoding", str, "NAME", "The text encoding, such as cp1251."),
    "sheet": ("--sheet", str, "NAME", "The sheet of a workbook."),
    "cell": ("--cell", str, "NAME", "Only this cell of a table or a dataset."),
    "cutoff_v": ("--cutoff-voltage", float, "V", "Measure capacity down to this voltage."),
    "source": ("--read-options", Path, "FILE.toml", "The options from --column on, in a file."),
}
_MEASURING_CAPACITY = ("inspect", "train", "evaluate", "promote", "indicators", "forecast")


def reads_logs(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reading flags. It receives them as its parameter `reading`, a `ReadOptions`.

    A flag is left out if the command has a parameter of that name itself.
    """
    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "reading"]
    taken = {"--" + parameter.name.replace("_", "-") for parameter in own}
    added = {
        name: inspect.Parameter(
            f"read_{name}",
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[kind | None, Option(flag, metavar=metavar, help=text)],
        )
        for name, (flag, kind, metavar, text) in _FLAGS.items()
        if flag not in taken
    }

    @wraps(command)
    def run(**arguments: Any) -> None:
        from cellgauge.data.options import read_options

        given = {name: arguments.pop(parameter.name) for name, parameter in added.items()}
        given |= {name: _by_role(_FLAGS[name][0], given[name] or []) for name in ("columns", "units") if name in given}
        if given.get("cutoff_v") is not None and command.__name__ not in _MEASURING_CAPACITY:
            notice(f"--cutoff-voltage has no effect here. It is for {', '.join(_MEASURING_CAPACITY)}.")
        command(**arguments, reading=read_options(**given))

    parameters = [*own, *added.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _by_role(flag: str, pairs: list[str]) -> dict[str, str]:
    if malformed := [pair for pair in pairs if "=" not in pair]:
        raise CellgaugeError(f"{flag} {malformed[0]} names no role. Write it as {flag} current={malformed[0]}.")
    return dict(pair.split("=", 1) for pair in pairs)
