"""Excel and OpenDocument workbooks. A sheet is turned into text, so that one reader serves both."""

import csv
import io
import re
import zipfile
from datetime import date, datetime, time, timedelta
from pathlib import Path

from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.delimited import DelimitedTable
from cellgauge.data.tables.table import HeaderTest, check_width
from cellgauge.data.tables.text import check_unpacked
from cellgauge.errors import CellgaugeError

MOST_CELLS = 100_000_000
TITLE_ROWS = 200
_SUMMARY = re.compile(r"statis|(cycle|step)(_[\d_]+)?$|.*info$", re.IGNORECASE)
_CONTINUED = re.compile(r"(channel_\d+(?:-\d+)?|detail_\d+_\d+_\d+|record)[_\d]*", re.IGNORECASE)
"""Cyclers go on in a new sheet when one is full. The group is what such sheets' names share."""
_DAY_ZERO = datetime(1899, 12, 31)


def open_workbook(path: Path, is_header: HeaderTest, options: ReadOptions) -> DelimitedTable:
    """The table in the one sheet that has the wanted header, with the sheets that continue it."""
    from python_calamine import CalamineWorkbook

    with path.open("rb") as file:  # given a path, calamine would trust the extension
        book = CalamineWorkbook.from_filelike(file)
    names = [name for name in book.sheet_names if options.sheet is None or name.casefold() == options.sheet.casefold()]
    if not names:
        raise CellgaugeError(
            f"{path} has no sheet {options.sheet!r}. Give --sheet one of: {', '.join(book.sheet_names)}."
        )
    names = [name for name in names if not _SUMMARY.match(name)] or names
    sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    headers = {name: row for name, rows in sheets.items() if (row := _header_row(rows, is_header)) is not None}
    first, *others = headers or [max(sheets, key=lambda name: len(sheets[name]))]
    rows = sheets[first]
    for name in others:
        if _stem(name) != _stem(first) or sheets[name][headers[name]] != rows[headers[first]]:
            raise CellgaugeError(f"{path} has tables in the sheets {', '.join(headers)}. Choose one with --sheet.")
        rows += sheets[name][headers[name] + 1 :]
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_cell_text, row) for row in rows)
    block = text.getvalue().encode()
    return DelimitedTable(f"{path}, sheet {first}", lambda: iter([block]), is_header, options.decimal)


def check_archive(path: Path, archive: zipfile.ZipFile) -> None:
    """Refuse an archive that unpacks to too much, or a sheet whose far corner would be filled in with empty cells."""
    check_unpacked(path, sum(member.file_size for member in archive.infolist()), path.stat().st_size)
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            sheet = archive.read(name)
            letters = {b"Z", *re.findall(rb' r="([A-Z]{2,})\d', sheet)}
            width = max(sum((code - 64) * 26**place for place, code in enumerate(word[::-1])) for word in letters)
            check_width(str(path), width)
            if width * max(map(int, re.findall(rb'<row r="(\d{1,12})', sheet)), default=0) > MOST_CELLS:
                raise CellgaugeError(f"{path} spans more than the limit of {MOST_CELLS} cells. Export it as CSV.")


def _header_row(rows: list[list], is_header: HeaderTest) -> int | None:
    labelled = (number for number, row in enumerate(rows[:TITLE_ROWS]) if any(isinstance(x, str) and x for x in row))
    return next((number for number in labelled if is_header(tuple(map(_cell_text, rows[number])))), None)


def _stem(name: str) -> str:
    continued = _CONTINUED.fullmatch(name)
    return continued[1] if continued else name


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, date) and not isinstance(value, datetime):
        value = datetime.combine(value, time())
    if isinstance(value, datetime) and value.year < 1902:  # a duration of over a day, formatted as a time of day
        value -= _DAY_ZERO
    if isinstance(value, timedelta):
        minutes, rest = divmod(value, timedelta(minutes=1))
        return f"{minutes // 60}:{minutes % 60:02}:{rest.total_seconds():09.6f}"
    return " ".join(str(value).split())
