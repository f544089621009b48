"""Columns whose cells carry their own unit, as dashboards export them: ``4.03 V``, ``-997 mA``, ``85%``."""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
import pyarrow as pa

from cellgauge._types import Floats
from cellgauge.data.tables.names import PARTS_PER_MILLION, Unit, in_base_unit, name_key
from cellgauge.data.tables.numbers import decimal_mark, not_a_number, parse_number
from cellgauge.data.tables.table import to_floats

_AMOUNT = re.compile(r"(.{0,30}\d)\s*([^\d\s.,][^\d]{0,11})")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+")


def unit_in(text: str, units: Mapping[str, Unit]) -> Unit | None:
    """The unit that follows the number in a cell, if it is one of these."""
    match = _AMOUNT.fullmatch(text.strip())
    return units.get(name_key(match[2])) if match else None


def parse_amounts(
    texts: pa.Array,
    label: str,
    units: Mapping[str, Unit],
    usual: Unit | None,
    decimal: str | None,
    place: Callable[[int], str] | None,
) -> Floats:
    """A column's values in the unit `usual`, which a bare number has too.

    Other text is an error at its `place`. Without one it is a missing value.
    """
    whole = usual == PARTS_PER_MILLION  # so a mark in it groups thousands
    with suppress(pa.ArrowInvalid):
        if decimal != "," and not whole:
            return to_floats(texts)
    encoded = texts.dictionary_encode(null_encoding="encode")
    cells, rows = [(text or "").strip() for text in encoded.dictionary.to_pylist()], to_floats(encoded.indices)
    stated = [unit_in(cell, units) for cell in cells]
    numbers = [_AMOUNT.sub(r"\1", cell) if unit else cell for cell, unit in zip(cells, stated, strict=True)]
    numbers = [re.sub("[.,]", "", text) if _GROUPED.fullmatch(text) else text for text in numbers] if whole else numbers
    mark = decimal or (decimal_mark(numbers, place(0)) if place else _any_mark(numbers)) or "."
    values = np.full(len(cells), math.nan)
    for index, (number, unit) in enumerate(zip(numbers, stated, strict=True)):
        try:
            values[index] = _converted(parse_number(number, mark), unit, usual)
        except ValueError:
            if place:
                raise not_a_number(place(int(np.argmax(rows == index))), label, cells[index], mark) from None
    return values[rows.astype(np.intp)]


def _any_mark(numbers: list[str]) -> str:
    return "," if any(re.fullmatch(r"\W?\d+,\d+", number) for number in numbers) else "."


def _converted(value: float, unit: Unit | None, usual: Unit | None) -> float:
    if unit is None or usual is None or unit == usual:
        return value
    return float(in_base_unit(value, unit)) * usual.over / usual.times - usual.offset
