"""Delimited text. Arrow reads the blocks that are regular, and a slow, careful pass reads the others."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from cellgauge.data.tables.layout import TextLayout, find_layout, split_line
from cellgauge.data.tables.numbers import MISSING, decimal_mark, is_missing, is_number, not_a_number, parse_number
from cellgauge.data.tables.table import Batch, HeaderTest, first_text, to_floats
from cellgauge.data.tables.text import FIRST_BLOCK_BYTES
from cellgauge.errors import CellgaugeError, notice

_NULLS = sorted({spelling for word in MISSING for spelling in (word, word.upper())} | {"NaN", "None"})
_WORD = re.compile(rb"[A-Za-z\x80-\xff]")
_TOTAL = re.compile(
    r'^"?(total|sum|summe|average|avg|mean|median|min|max|minimum|maximum)\b[":]*\s*($|[,;|\t])',
    re.IGNORECASE | re.MULTILINE,
)
_NOT_INDENTED = re.compile(rb'(?m)^"?[^\s",;]')
_READING = re.compile(r"[-+\u2212.']?\d|.*\d:\d\d")
_PROSE = re.compile(r"[^\W\d] [^\W\d]")
CACHED_BYTES = 1 << 17
"""Work on this much at a time stays in the processor's cache."""
EXAMPLE_ROWS = 20_000
"""A column's first value is sought this far down."""
LAST_LINES = 8
"""The fast pass looks for notes in this many lines at the end of a block."""
ALIKE_ROWS = 8
"""This many rows make a pattern, such as the decimals that a last row lacks, or a step named Max."""


class DelimitedTable:
    """A table in text, which `blocks` yields as UTF-8 in whole lines, anew at each call."""

    def __init__(
        self, source: str, blocks: Callable[[], Iterator[bytes]], is_header: HeaderTest, decimal: str | None
    ) -> None:
        self.source, self._blocks, self._is_header, self._decimal = source, blocks, is_header, decimal
        self._layout = layout = find_layout(next(blocks(), b""), source, is_header)
        self.header, self.units, self.preamble = layout.header, layout.units, layout.preamble
        self._delimiter = "\t" if layout.delimiter == " " else layout.delimiter
        self._named = max((number + 1 for number, name in enumerate(self.header) if name), default=0)
        self._told: set[str] = set()
        self._unnamed_end = _have_unnamed_end(layout.sample, layout)
        self._rows_grow = False
        self._recurring_names: set[str] = set()
        self._reading_columns = [
            column
            for column in range(self._named)
            if 2 * sum(bool(_READING.match(row[column])) for row in layout.sample if column < len(row))
            > len(layout.sample)
        ]

    def may_hold_words(self, column: int) -> bool:
        return True

    def text_example(self, column: int) -> str | None:
        early = [row[column] for row in self._layout.sample if column < len(row)]
        starts_late = column >= self._layout.depth and early and all(map(is_missing, early))
        return first_text(self._later_values(column) if starts_late else early)

    def _later_values(self, column: int) -> list[str]:
        """The first values of a sensor that starts after the others."""
        rows = 0
        for batch in self.batches([], [column]):
            texts = batch.texts[column]
            rows += len(texts)
            values = [text for text in texts.unique().to_pylist() if not is_missing(text)]
            if values or rows >= EXAMPLE_ROWS:
                return values
        return []

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        blocks, line, outline = self._blocks(), self._layout.lines_before + 1, [b"", b""]
        if self._unnamed_end:
            self._tell(
                "long", f"{self.source}: the rows end in fields that the header does not name. Those were left out."
            )
        for block in self._own_lines(chain([next(blocks, b"")[self._layout.bytes_before :]], blocks)):
            block = self._regular(block, outline)
            lines = _count_lines(block)
            if not block.endswith(b"\n"):
                block = self._without_cut_line(block, line + lines)
            if block and not block.isspace():
                yield self._read_fast(block, line, numbers, texts) or self._read_carefully(block, line, numbers, texts)
            line += lines

    def _own_lines(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """The blocks up to the end of the table."""
        for block in blocks:
            if self._layout.indented and (end := _NOT_INDENTED.search(block)):
                yield block[: end.start()]
                return
            yield block

    def _regular(self, block: bytes, outline: list[bytes]) -> bytes:
        """Undo the layout's peculiarities, keeping each line in its place."""
        if b"\0" in block or block.endswith(b"\x1a"):
            block = block.replace(b"\0", b"").removesuffix(b"\x1a")
        if self._layout.wrapped:
            block = _unwrapped(block)
        if self._layout.delimiter == " ":
            block = _tabbed(block)
        return self._flatten(block, outline) if self._layout.depth else block

    def _flatten(self, block: bytes, outline: list[bytes]) -> bytes:
        """Blank the rows of cycles and steps, and put the cycle's number and the step's type before each record."""
        delimiter, depth = self._delimiter.encode(), self._layout.depth
        indent = b"\n" + delimiter * depth
        block, mark = b"\n" + block, re.escape(delimiter)
        if indent not in block:  # the empty fields are quoted or padded
            block = re.sub(b'\n(?:[ "]*%s){%d}' % (mark, depth), indent, block)
        parts = re.split(b"\n(?!%s[^%s\r\n])([^\n]+)" % (mark * depth, mark), block)
        for number, part in enumerate(parts):
            if number % 2:
                fields = [field.strip(b' \r"') for field in part.split(delimiter)]
                outline[0] = fields[0] if fields[0][:1].isdigit() else outline[0]
                outline[1] = next(filter(_WORD.match, fields), outline[1])
                parts[number] = b"\n"
            else:
                filled = delimiter.join([*outline, *[b""] * depth][:depth]) + delimiter
                parts[number] = part.replace(indent, b"\n" + filled)
        return b"".join(parts)[1:]

    def _without_cut_line(self, block: bytes, line: int) -> bytes:
        """Leave out a last line that has no ending, if it is plainly shorter than a whole one would be."""
        *before, last = (split_line(text.decode(), self._delimiter) for text in block.rsplit(b"\n", 64)[-64:])
        if not any(last):
            return block
        endings = [row[-1] for row in before if len(row) == len(last)]
        decimals = {_decimals(text) for text in endings}
        shorter = len(endings) >= ALIKE_ROWS and _decimals(last[-1]) < min(decimals)
        padded = len(decimals) == 1 and any(re.search(r"\d0$|[eE]", text) for text in endings)
        broken = re.fullmatch(r"[-+]?|[-+]?\d+[.,]|[-+\d.,]+[eE][-+]?", last[-1])
        if len(last) < min(self._layout.width, self._named) or (shorter and (padded or broken)):
            self._tell("cut", f"{self.source}, line {line}: the last line is cut off, and was left out.")
            return block[: block.rfind(b"\n") + 1]
        if shorter and _decimals(last[-1]) <= len(".0"):  # with more decimals left, a cut would hardly matter
            self._tell("cut", f"{self.source}, line {line}: the last value, {last[-1]}, may be cut off. It was kept.")
        return block

    def _read_fast(self, block: bytes, line: int, numbers: Sequence[int], texts: Sequence[int]) -> Batch | None:
        width = self._layout.width
        last_lines = block[-1000:].decode(errors="ignore").splitlines()[len(block) > 1000 :][-LAST_LINES:]
        ends_in_notes = any(
            _TOTAL.match(text) or self._is_note(split_line(text, self._delimiter)) for text in last_lines
        )
        too_wide = width > len(self.header) + 1 and not self._unnamed_end
        if too_wide or max([*numbers, *texts]) >= width or ends_in_notes:
            return None
        if self._decimal is None:
            self._find_decimal([split_line(text, self._delimiter) for text in _first_lines(block)], numbers, sure=True)
        extra = [] if self._unnamed_end else list(range(len(self.header), width))
        types = {str(number): pa.float64() for number in numbers} | {str(n): pa.string() for n in (*texts, *extra)}
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=[str(number) for number in range(width)], use_threads=len(block) > FIRST_BLOCK_BYTES
                ),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter),
                pyarrow.csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=_NULLS if numbers else [""],
                    decimal_point=self._decimal or ".",
                ),
            )
        except pa.ArrowInvalid:
            return None
        lines = cache(partial(_filled_lines, block, line))
        empty_rows = all(table[str(number)].null_count for number in numbers) and re.search(
            rb'(?m)^[\s,;|"]*[,;|\t"]\s*$', block
        )
        overflow = any(table[str(number)].unique().to_pylist() != [""] for number in extra)
        if empty_rows or overflow or (b'"' in block and len(lines()) != len(table)):
            return None
        return Batch(
            {number: to_floats(table[str(number)]) for number in numbers},
            {number: table[str(number)].combine_chunks() for number in texts},
            lambda row: f"{self.source}, line {lines()[min(row, len(lines()) - 1)]}",
        )

    def _read_carefully(self, block: bytes, line: int, numbers: Sequence[int], texts: Sequence[int]) -> Batch:
        wanted, lines, rows = [*numbers, *texts], [], []
        numbered = list(self._rows(block, line))
        if not (self._unnamed_end or self._rows_grow):
            longer = (row for _, row in numbered if any(row[len(self.header) :]))
            self._rows_grow = _have_unnamed_end(list(islice(longer, ALIKE_ROWS)), self._layout)
        extremes = Counter(row[0] for _, row in numbered if row and row[0].lower().startswith(("min", "max")))
        self._recurring_names |= {name for name, count in extremes.items() if count >= ALIKE_ROWS}
        for number, row in numbered:
            if self._is_measurement(row, number, wanted):
                lines.append(number)
                rows.append({column: row[column] if column < len(row) else "" for column in wanted})
        if self._decimal is None:
            self._find_decimal(rows, numbers, sure=False)
        mark = self._decimal or "."
        columns = {column: np.empty(len(rows)) for column in numbers}
        for index, fields in enumerate(rows):
            for column in numbers:
                try:
                    columns[column][index] = parse_number(fields[column], mark)
                except ValueError:
                    place = f"{self.source}, line {lines[index]}"
                    raise not_a_number(place, self.header[column], fields[column], mark) from None
        return Batch(
            columns,
            {column: pa.array([fields[column] for fields in rows], pa.string()) for column in texts},
            lambda row: f"{self.source}, line {lines[row]}",
        )

    def _rows(self, block: bytes, first_line: int) -> Iterator[tuple[int, list[str]]]:
        lines = (text.rstrip("\r") + "\n" for text in block.decode().split("\n"))
        reader, line = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True), first_line
        try:
            for row in reader:
                following = first_line + reader.line_num
                if any(field.count("\n") and field.count(self._delimiter) >= self._named - 1 for field in row):
                    raise csv.Error("a quotation mark takes in the rows after it")
                yield line, [field.strip() for field in row]
                line = following
        except csv.Error as error:
            reason = str(error).partition(" - ")[0]
            raise CellgaugeError(f"{self.source}, line {line} cannot be split ({reason}). Correct it.") from error

    def _is_measurement(self, row: list[str], line: int, wanted: Sequence[int]) -> bool:
        if not any(row):
            return False
        place, values = f"{self.source}, line {line}", [row[column] for column in wanted if column < len(row)]
        repeats_header = row[: self._named] == list(self.header[: self._named])
        if repeats_header or self._is_remark(row) or not _holds_readings(row):
            if not repeats_header and self._is_header(tuple(row)):
                raise CellgaugeError(f"{place} starts a table with other columns. Give each table its own file.")
            self._tell("text", f"{place} holds no measurement. It and any lines like it were left out.")
            return False
        if any(row[len(self.header) :]) and not self._unnamed_end:
            if not self._only_ends_later(row):
                raise CellgaugeError(
                    f"{place} has {len(row)} fields, but the header has {len(self.header)}. Correct it, or name every "
                    "field. If commas also mark decimals, save the file with semicolons between the fields."
                )
            self._tell("long", f"{place} ends in fields that the header does not name. All such were left out.")
        if len(values) < len(wanted):
            self._tell("short", f"{place} has too few fields. What it and any lines like it lack counts as missing.")
        return True

    def _only_ends_later(self, row: list[str]) -> bool:
        """Whether a long row has its named fields in their places, and then a remark or fields that other rows have."""
        in_place = all(
            is_missing(field) or bool(_READING.match(field)) == (column in self._reading_columns)
            for column, field in enumerate(row[: self._named])
        )
        return in_place and (self._rows_grow or not _READING.match(next(filter(None, row[len(self.header) :]))))

    def _is_remark(self, row: list[str]) -> bool:
        """A comment, a line of prose, or a spreadsheet's row of totals."""
        comment = row[0].startswith(("#", "~")) and not is_missing(row[0]) and len(row) < self._named
        prose = sum(map(bool, row)) == 1 and re.match(r"\D{4}", row[0]) and self._named > 2
        return bool(comment or prose or self._is_total(row) or self._is_note(row))

    def _is_total(self, row: list[str]) -> bool:
        """In a column of names, a Min or Max that starts many full rows names a cell or a step."""
        full = all(column < len(row) and row[column] for column in self._reading_columns)
        is_name = row[0] in self._recurring_names and full and 0 not in self._reading_columns
        return not is_name and bool(_TOTAL.match(row[0]))

    def _is_note(self, row: list[str]) -> bool:
        """Words where the other rows have readings, and few of those. One in the first column needs a bare row."""
        fields = [row[column] for column in self._reading_columns if column < len(row)]
        rest = [field for field in fields[1:] if field]
        if any(map(_PROSE.search, rest)) and not any(map(_READING.match, rest)) and not all(map(is_missing, rest)):
            return True  # a sentence with a comma in it, or a remark after its time
        if not fields or (_READING.match(fields[0]) and 2 * sum(map(bool, fields)) >= len(self._reading_columns)):
            return False
        readings = sum(bool(_READING.match(field)) for field in fields)
        words = [field for field in fields if not (_READING.match(field) or is_missing(field) or is_number(field))]
        return bool(words) and (2 * readings < len(self._reading_columns) or words[0].endswith(":"))

    def _find_decimal(self, rows: Sequence[Sequence[str] | dict[int, str]], numbers: Sequence[int], sure: bool) -> None:
        """Settle the decimal mark. With `sure`, from a few rows, it stays open unless they leave no doubt."""
        texts = (row[column] for row in rows for column in numbers if isinstance(row, dict) or column < len(row))
        if sure:
            texts = (text for text in texts if not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", text))
        self._decimal = decimal_mark(texts, self.source, comma_likely=self._delimiter == ";")

    def _tell(self, kind: str, message: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            notice(message)


def _have_unnamed_end(rows: list[list[str]], layout: TextLayout) -> bool:
    """Whether every row has fields beyond the header, and nothing suggests that they were pushed there."""
    named = len(layout.header)
    if len(rows) < 2 or not all(any(row[named:]) for row in rows):
        return False
    constant = len({tuple(row[named:]) for row in rows}) == 1 and not any("." in field for field in rows[0][named:])
    numbered = all(row[0] == str(number) for number, row in enumerate(rows, int(rows[0][0] != "0")))
    if numbered and not constant:  # R writes no label above its row numbers
        return False
    lines = [",".join(row) for row in rows]
    thousands = all(re.search(r"(^|,)-?[1-9]\d{0,2},\d{3}([.,]|$)", line) for line in lines) and not constant
    has_point = any("." in field and is_number(field) for row in rows for field in row)
    return layout.delimiter in "\t;|" or (layout.delimiter == "," and has_point and not thousands)


def _holds_readings(row: list[str]) -> bool:
    """Whether a row has a number or a time in it, or else only fields that say that theirs is missing."""
    return all(map(is_missing, row)) or any(is_number(text) or re.search(r"\d:\d\d", text) for text in row)


def _tabbed(block: bytes) -> bytes:
    """Lines with one tab for each run of spaces between fields."""
    if block.startswith(b" ") or re.search(rb" [ \r\n]", block) or b"\n " in block:
        return b"\n".join(b"\t".join(line.split()) for line in block.split(b"\n"))
    return block.replace(b" ", b"\t")


def _unwrapped(block: bytes) -> bytes:
    """Lines without the quotes around them. Those within them were doubled."""
    if b'""' in block:
        return re.sub(rb'"("?)', rb"\1", block)
    return block.replace(b'"', b"")


def _count_lines(block: bytes) -> int:
    data = np.frombuffer(block, np.uint8)
    pieces = (data[start : start + CACHED_BYTES] for start in range(0, len(data), CACHED_BYTES))
    return sum(int(np.count_nonzero(piece == ord("\n"))) for piece in pieces)


def _first_lines(block: bytes) -> list[str]:
    return [match[0].decode() for match in islice(re.finditer(b"[^\n]+", block), 8)]


def _filled_lines(block: bytes, first_line: int) -> np.ndarray:
    """The numbers of the lines that are not empty."""
    data = np.frombuffer(block + b"\n", np.uint8)
    ends = np.flatnonzero(data == ord("\n"))
    return first_line + np.flatnonzero(np.diff(ends, prepend=-1) - (data[ends - 1] == ord("\r")) > 1)


def _decimals(text: str) -> int:
    """The length of a number from its decimal mark on."""
    match = re.fullmatch(r"[-+]?\d*([.,][-+\deE]*)", text)
    return len(match[1]) if match else 0
