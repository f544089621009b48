"""Where the table lies in a text file, and how its lines are built."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, chain, islice
from zoneinfo import ZoneInfo

from cellgauge.data.tables.names import KNOWN_UNITS, name_key
from cellgauge.data.tables.numbers import is_number
from cellgauge.data.tables.table import HeaderTest, check_width
from cellgauge.errors import CellgaugeError

DELIMITERS = ("\t", ";", ",", "|", " ")
MOST_PREAMBLE_LINES = 2000
SAMPLE_LINES = 24
_STATED_LENGTH = re.compile(rb"(?m)^Nb header lines *: *(\d{1,4})\b")
"""BioLogic says on which line its header is. The settings above it can look like one."""
_MARKED_TABLE = re.compile(rb'([\t;,])"?TABLE\b.{0,40}\n(.+)')
_ZONE = re.compile(r"\b[A-Z][a-z]+(?:/[A-Z][\w-]+){1,2}|^UTC\b")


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
    indented
        The table is one of several in the file, as in Gamry's, and ends at the first line that is not indented.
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
    indented: bool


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
    splits = chain(_marked_headers(block), _splits(block, source))
    found = _stated_header(block) or next((split for split in splits if is_header(split[3])), None)
    number, delimiter, wrapped, labels = found or _likeliest(block, source)
    lines = [line.decode() for line in islice(io.BytesIO(block), number + SAMPLE_LINES)]
    rows = [list(labels), *(split_line(line, delimiter, wrapped) for line in lines[number + 1 :])]
    zones: dict[int, str] = {}
    if found and number and labels and zone_in(labels[0]):
        if _are_stacked(upper := split_line(lines[number - 1], delimiter, wrapped), rows[0]):
            rows[0], zones = _stacked(upper, rows[0])
    elif not found and len(rows) > 1 and _are_stacked(rows[0], rows[1]):
        number, (rows[1], zones) = number + 1, _stacked(rows[0], rows[1])
        rows = rows[1:]
    while len(rows) > 1 and _indent(rows[1]) == _indent(rows[0]) + 1 and is_header(tuple(rows[1])):
        number, rows = number + 1, rows[1:]
    header, depth = rows[0], _indent(rows[0])
    above = [split_line(line, delimiter, wrapped) for line in lines[max(number - depth, 0) : number]]
    if depth and [_indent(row) for row in above] == list(range(depth)) and "cycle" in name_key("".join(above[0][:1])):
        header[:depth] = ["Cycle Index", "Step Type", *[""] * depth][:depth]
    else:
        depth = 0
    units = _units(rows[1]) if len(rows) > 1 else {}
    skipped = 2 if units or ["".join(row) for row in rows[1:2]] == ["End Comments"] else 1  # the latter is ZPlot's
    sample = [row for row in rows[skipped:] if sum(map(bool, row)) > 1 and row != header and _indent(row) >= depth]
    return TextLayout(
        header=tuple(header),
        units=units | zones,
        preamble="".join(lines[:number]),
        delimiter=delimiter,
        wrapped=wrapped,
        depth=depth,
        lines_before=number + skipped,
        bytes_before=len("".join(lines[: number + skipped]).encode()),
        width=Counter(map(len, sample)).most_common(1)[0][0] if len(sample) > 2 else len(header),
        sample=sample,
        indented=_indent(header) == 1 and any(split_line(line, delimiter)[1:2] == ["TABLE"] for line in lines[:number]),
    )


def zone_in(text: str) -> str | None:
    """The time zone that a header's cell names, as in ``Europe/Berlin (+02:00)``."""
    with suppress(LookupError, ValueError, OSError):
        if match := _ZONE.search(text):
            return ZoneInfo(match[0]).key
    return None


def _stated_header(block: bytes) -> tuple[int, str, bool, tuple[str, ...]] | None:
    if not (stated := _STATED_LENGTH.search(block[:200])) or (number := int(stated[1]) - 1) < 0:
        return None
    line = next(islice(io.BytesIO(block), number, None), b"").decode()
    delimiter = max(DELIMITERS[:-1], key=line.count)
    labels = split_line(line, delimiter)
    is_names = len(labels) > 1 and any("/" in label for label in labels) and not any(map(is_number, labels))
    return (number, delimiter, False, tuple(labels)) if is_names else None


def _marked_headers(block: bytes) -> Iterator[tuple[int, str, bool, tuple[str, ...]]]:
    """The header of each table in a Gamry file, however many rows the tables before it have."""
    for match in islice(_MARKED_TABLE.finditer(block), MOST_PREAMBLE_LINES) if block.startswith(b"EXPLAIN") else ():
        delimiter, line = match[1].decode(), match[2].decode()
        yield block.count(b"\n", 0, match.start(2)), delimiter, False, tuple(split_line(line, delimiter))


def _are_stacked(upper: list[str], lower: list[str]) -> bool:
    """Whether one row names devices, each above several columns, and the next their quantities."""
    devices = [field for field in upper if field]
    names_only = not any(is_number(field) or re.match(r"\d+[-/.:]\d", field) for field in (*upper, *lower))
    grouped = len(set(devices)) < len(devices) or bool(devices and lower and zone_in(lower[0]))
    return len(upper) == len(lower) and grouped and names_only and not _units(lower)


def _stacked(upper: list[str], lower: list[str]) -> tuple[list[str], dict[int, str]]:
    """The two rows as one header, and the time zones that stand in the place of a quantity."""
    zones = {number: field for number, field in enumerate(lower) if zone_in(field)}
    devices: Iterator[str] = accumulate(upper, lambda before, device: device or before)  # a merged cell is written once
    pairs = enumerate(zip(devices, lower, strict=True))
    return [device if number in zones else f"{device} {name}".strip() for number, (device, name) in pairs], zones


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
                yield from _spaced_header(block, number, line)
                continue
            check_width(source, len(fields))
            if len(fields) > 1 and not any(fields[1:]):  # a spreadsheet fills each line up with empty fields
                yield from _spaced_header(block, number, fields[0])
            if len(fields) > 1:
                yield number, delimiter, wrapped, tuple(fields)


def _spaced_header(block: bytes, number: int, line: str) -> Iterator[tuple[int, str, bool, tuple[str, ...]]]:
    """Labels that are lined up with spaces, above rows that have a delimiter, as Autolab and ZPlot write them."""
    labels = tuple(re.split(" {2,}", line.strip().strip('" ')))
    following = next(islice(io.BytesIO(block), number + 1, None), b"").decode() if len(labels) > 1 else ""
    for delimiter in DELIMITERS[:-1]:
        row = split_line(following, delimiter)
        if len(row) >= len(labels) and all(map(is_number, row[: len(labels)])) and not any(row[len(labels) :]):
            yield number, delimiter, False, labels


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
    known = [field for field in filled.values() if field[0] in "[(" or name_key(field) in KNOWN_UNITS - {"1"}]
    return filled if known and 3 * len(known) >= len(filled) else {}
