"""A pack's thermometers: which groups each one watches, and what that makes of each group's temperature."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.data.screening import COLDEST_C, HOTTEST_C
from cellgauge.errors import CellgaugeError

Marks = NDArray[np.bool_]
Placement: TypeAlias = Mapping[str, "int | str | Iterable[int]"]
"""The groups of each thermometer, by its column's name: a number, several, or text such as ``1-3,7`` or ``none``."""

_SPAN = re.compile(r"\s*(\d{1,4})\s*(?:[-\u2013]\s*(\d{1,4})\s*)?")


@dataclass(frozen=True, eq=False)
class Thermometers:
    """The readings have a row per sample and a column per thermometer, and the other tables a row per group.

    Attributes
    ----------
    held_c
        The last possible reading, or NaN before the first.
    failed
        Where a thermometer that worked has gone over to impossible readings.
    measures
        The thermometers whose mean is the group's temperature: its own, or all if it has none.
    binds
        Those that its limits obey. One that is not known to be anywhere may be on any group.
    """

    held_c: Floats
    failed: Marks
    measures: Marks
    binds: Marks

    @classmethod
    def of(cls, readings_c: Floats, placed: Marks) -> "Thermometers":
        """`placed` says which thermometer is known to be on which group."""
        possible = (readings_c >= COLDEST_C) & (readings_c <= HOTTEST_C)
        last_possible, last_read = (_last_row(marks) for marks in (possible, ~np.isnan(readings_c)))
        held_c = np.where(last_possible >= 0, np.take_along_axis(readings_c, last_possible, axis=0), np.nan)
        measures = placed | ~placed.any(axis=1, keepdims=True)
        failed = (last_possible >= 0) & (last_read > last_possible)
        return cls(np.ascontiguousarray(held_c), np.ascontiguousarray(failed), measures, measures | ~placed.any(axis=0))

    def group_temperatures_c(self) -> Floats:
        """The mean of each group's working thermometers. Where all have failed it is impossible, as for one cell."""
        working, weights = ~np.isnan(self.held_c) & ~self.failed, self.measures.T.astype(float)
        counts = working @ weights
        unread_c = np.where(self.failed @ weights > 0, np.inf, np.nan)
        return np.where(counts > 0, np.where(working, self.held_c, 0.0) @ weights / np.maximum(counts, 1), unread_c)


def groups_of(name: str, place: "int | str | Iterable[int]", groups: Sequence[int]) -> set[int]:
    """The numbers that a `Placement` gives for one thermometer, each checked against the pack's."""
    numbers = _numbers(place)
    if numbers is None:
        raise CellgaugeError(f"The groups of the sensor {name!r} are {place!r}. Give numbers such as 1-3,7, or none.")
    if unknown := sorted(numbers - set(groups)):
        raise CellgaugeError(
            f"The sensor {name!r} is given to group {unknown[0]}, which has no voltage in the log. "
            f"Use the header's numbers, from {min(groups)} to {max(groups)}."
        )
    return numbers


def _numbers(place: object) -> set[int] | None:
    if not isinstance(place, str):
        listed: list[Any] = list(place) if isinstance(place, Iterable) else [place]
        return set(map(int, listed)) if all(isinstance(number, Integral) for number in listed) else None
    if place.strip().lower() == "none":
        return set()
    numbers: set[int] = set()
    for part in place.split(","):
        if not ((span := _SPAN.fullmatch(part)) and (within := range(int(span[1]), int(span[2] or span[1]) + 1))):
            return None
        numbers.update(within)
    return numbers


def _last_row(marks: Marks) -> NDArray[np.intp]:
    """In each column, the last marked row so far, or -1."""
    return np.maximum.accumulate(np.where(marks, np.arange(len(marks))[:, None], -1), axis=0)
