"""Where the table lies in a text file, and how its lines are built."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from cellgauge.data.tables.names import ROLE_UNITS, name_key
from cellgauge.data.tables.numbers import is_number
from cellgauge.data.tables.table import HeaderTest, check_width
from cellgauge.errors import CellgaugeError

DELIMITERS = ("\t", ";", ",", "|", " ")
MOST_PREAMBLE_LINES = 2000
SAMPLE_LINES = 24
_KNOWN_UNITS = {spelling for units in ROLE_UNITS.values() for spelling in units} | {"hz", "ohm", "mohm", "kmh", "mph"}


@dataclass(frozen=True)
class TextLayout:
    """How a text table is laid out.

    Attributes
    ----------
    wrapped
        Each whole line is in quotes, as after a trip through a spreadsheet's first column.
    depth
        Rows for cycles and steps lie between the measurements, which are indented by this many fields.
    lines_before, bytes_before
        What precedes the first row.
    width
        The usual number of fields in a row. A trailing delimiter can make it differ from the header's.
    """

    header: tuple[str, ...]
    units: dict[int, str]
    preamble: str
    delimiter: str
    wrapped: bool
    depth: int
    lines_before: int
    bytes_before: int
    width: int
    sample: list[list[str]]


def split_line(line: str, delimiter: str, wrapped: bool = False) -> list[str]:
    """A line's fields, trimmed."""
    line = line.rstrip("\r\n").replace("\0", "")
    if wrapped:
        line = line.strip().removeprefix('"').removesuffix('"').replace('""', '"')
    if delimiter == " ":
        return [field.strip('"') for field in line.split()]
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        fields = line.split(delimiter)
    return [field.strip() for field in fields]


def find_layout(block: bytes, source: str, is_header: HeaderTest) -> TextLayout:
    """Find the header in a file's first block. If no line passes the test, the likeliest is taken."""
    found = next((split for split in _splits(block, source) if is_header(split[3])), None)
    number, delimiter, wrapped, _ = found or _likeliest(block, source)
    lines = [line.decode() for line in islice(io.BytesIO(block), number + SAMPLE_LINES)]
    rows = [split_line(line, delimiter, wrapped) for line in lines[number:]]
    while len(rows) > 1 and _indent(rows[1]) == _indent(rows[0]) + 1 and is_header(tuple(rows[1])):
        number, rows = number + 1, rows[1:]
    header, depth = rows[0], _indent(rows[0])
    above = [split_line(line, delimiter, wrapped) for line in lines[max(number - depth, 0) : number]]
    if depth and [_indent(row) for row in above] == list(range(depth)) and "cycle" in name_key("".join(above[0][:1])):
        header[:depth] = ["Cycle Index", "Step Type", *[""] * depth][:depth]
    else:
        depth = 0
    units = _units(rows[1]) if len(rows) > 1 else {}
    skipped = 2 if units else 1
    sample = [row for row in rows[skipped:] if sum(map(bool, row)) > 1 and row != header and _indent(row) >= depth]
    return TextLayout(
        header=tuple(header),
        units=units,
        preamble="".join(lines[:number]),
        delimiter=delimiter,
        wrapped=wrapped,
        depth=depth,
        lines_before=number + skipped,
        bytes_before=len("".join(lines[: number + skipped]).encode()),
        width=Counter(map(len, sample)).most_common(1)[0][0] if len(sample) > 2 else len(header),
        sample=sample,
    )


def _splits(block: bytes, source: str) -> Iterator[tuple[int, str, bool, tuple[str, ...]]]:
    """Each early line with a letter in it, split in each way that gives it several fields."""
    for number, raw in enumerate(islice(io.BytesIO(block), MOST_PREAMBLE_LINES)):
        line = raw.decode()
        if not re.search(r"[^\W\d_eE]", line):
            continue
        delimiters = sorted((mark for mark in DELIMITERS[:-1] if mark in line), key=line.count, reverse=True)
        for delimiter in delimiters or [" "]:
            fields = split_line(line, delimiter)
            wrapped = len(fields) == 1 and line.startswith('"')
            fields = split_line(line, delimiter, wrapped) if wrapped else fields
            if delimiter == " " and not _numbers_follow(block, number, len(fields)):
                continue
            check_width(source, len(fields))
            if len(fields) > 1:
                yield number, delimiter, wrapped, tuple(fields)


def _numbers_follow(block: bytes, number: int, width: int) -> bool:
    """Tell names that are set apart by spaces from a sentence."""
    following = [line.split() for line in islice(io.BytesIO(block), number + 1, number + 4)]
    return any(len(row) == width and is_number(row[0].decode()) for row in following)


def _likeliest(block: bytes, source: str) -> tuple[int, str, bool, tuple[str, ...]]:
    start = block[:4096]
    if len(re.findall(rb"[\0-\x08\x0e-\x19]", start)) > 0.02 * len(start):
        raise CellgaugeError(
            f"{source} is a binary file of an unknown kind, whatever its name says. "
            "Export it as text or CSV from the program that made it."
        )
    splits = list(islice(_splits(block, source), 200))
    if splits:
        return max(splits, key=lambda split: sum(map(bool, split[3])))
    if not block.strip():
        raise CellgaugeError(f"{source} is empty. Give a table with a header and at least one row.")
    return 0, ",", False, ()


def _indent(row: list[str]) -> int:
    return next((number for number, field in enumerate(row) if field), len(row))


def _units(row: list[str]) -> dict[int, str]:
    """The units in the row under the header, if that is what it holds."""
    filled = {number: field for number, field in enumerate(row) if field}
    if set(filled.values()) == {"-"}:
        return filled
    if any(is_number(field) and field != "1" for field in filled.values()):
        return {}
    known = [field for field in filled.values() if field[0] in "[(" or name_key(field) in _KNOWN_UNITS - {"1"}]
    return filled if known and 3 * len(known) >= len(filled) else {}
