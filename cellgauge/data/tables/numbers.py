"""Numbers as people write them, with either decimal mark and with grouped thousands."""

import math
import re
from collections.abc import Iterable

from cellgauge.errors import CellgaugeError

MISSING = frozenset(
    ("", "-", "--", "---", "?", "na", "n/a", "n.a.", "nan", "-nan", "nat", "none", "null", "\\n", "#n/a")
) | {"undefined", "unavailable", "unknown", "no data"}
_SPREADSHEET_ERRORS = frozenset(("#nv", "#value!", "#div/0!", "#num!", "#ref!"))
_TYPOGRAPHY = str.maketrans("\u2212\u2013\uff0d\uff0e\u00a0\u202f\u2009\u2019", "---.   '", "\u200b")
_ONLY_DECIMAL = {
    mark: re.compile(rf"[-+]?(?![1-9]\d{{0,2}}\{mark}\d{{3}}$)(\d[\d '{other}]*)?\{mark}\d+([eE][-+]?\d+)?")
    for mark, other in (".,", ",.")
}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[ '{other}]\d{{3}})+(?:\{mark}\d*)?") for mark, other in (".,", ",.")
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")


def is_missing(text: str) -> bool:
    """Whether a field says that there is no value."""
    lowered = text.strip().lower()
    return lowered in MISSING or lowered in _SPREADSHEET_ERRORS


def parse_number(text: str, mark: str) -> float:
    """A field's value, or NaN if it is missing. Raises ValueError for any other text."""
    if mark == "." and "_" not in text:
        try:
            return float(text)
        except ValueError:
            pass
    text = text.translate(_TYPOGRAPHY).strip().removeprefix("'")
    if is_missing(text):
        return math.nan
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^-\d\{mark}]", "", text)
    if "_" in text or (mark == "," and "." in text):
        raise ValueError(text)
    return float(text.replace(mark, "."))


def is_number(text: str) -> bool:
    """Whether a field holds a number under either decimal mark."""
    for mark in ".,":
        try:
            return not math.isnan(parse_number(text, mark))
        except ValueError:
            continue
    return False


def decimal_mark(texts: Iterable[str], source: str, *, comma_likely: bool = False) -> str | None:
    """The mark that the first telling value shows, or None if no value has one.

    A value such as 1,234 does not tell. If all are like it, a comma is taken only where `comma_likely`.
    """
    doubtful = {}
    for field in texts:
        text = field.translate(_TYPOGRAPHY).strip()
        for mark, pattern in _ONLY_DECIMAL.items():
            if pattern.fullmatch(text):
                return mark
        if either := _EITHER.fullmatch(text):
            doubtful[either[1]] = text
    if "," in doubtful and ("." in doubtful or not comma_likely):
        raise CellgaugeError(
            f"{source}: the comma in {doubtful[',']} may mark decimals or thousands. "
            "Give --decimal , or --decimal . to say which is the decimal mark."
        )
    return next(iter(doubtful), None)


def not_a_number(place: str, column: str, text: str, mark: str) -> CellgaugeError:
    """The message for a field that `parse_number` refused."""
    remedy = "Correct it, or leave it empty."
    if is_number(text):
        remedy = f"The decimal mark was taken to be '{mark}': use one mark throughout, or give --decimal."
    return CellgaugeError(f"{place}: {text.strip()[:40]!r} in column {column[:40]!r} is not a number. {remedy}")
