"""Checks on a legacy Excel file. Calamine trusts the sizes in it, so one damaged byte can cost gigabytes."""

import struct
from collections.abc import Iterator
from pathlib import Path

import olefile

COLUMNS, ROWS = 256, 65_536
"""The size of a sheet in this format."""

# Record types, from Microsoft's [MS-XLS].
_END, _PASSWORD, _SHEET, _DIMENSIONS = 0x000A, 0x002F, 0x0085, 0x0200
_CELLS = {0x0006, 0x00BD, 0x00D6, 0x00FD, 0x0203, 0x0204, 0x0205, 0x027E}
"""Formulas, texts, numbers and truth values. Each begins with its row and column."""
_PAIR = struct.Struct("<HH")


def check_xls(path: Path) -> None:
    """Raise ValueError if a sheet reaches beyond what the format can hold."""
    book = _workbook_stream(path)
    starts = set()
    for kind, body in _records(book, 0):
        if kind == _PASSWORD:  # what follows is encrypted, and calamine says so
            return
        if kind == _SHEET:
            starts.add(int.from_bytes(body[:4], "little"))
    for start in starts:
        for kind, body in _records(book, start):
            if kind in _CELLS and (column := _PAIR.unpack_from(body)[1]) >= COLUMNS:
                raise ValueError(f"a cell lies in column {column + 1}, and an .xls sheet has {COLUMNS}")
            if kind == _DIMENSIONS:
                _, rows, _, columns = struct.unpack("<IIHH2x" if len(body) == 14 else "<HHHH2x", body)
                if rows * columns > 2 * ROWS * COLUMNS:  # some writers overstate the size a little
                    raise ValueError(f"a sheet claims {rows} rows of {columns} columns")


def _workbook_stream(path: Path) -> bytes:
    with path.open("rb") as file, olefile.OleFileIO(file) as container:
        name = next(filter(container.exists, ("Workbook", "Book")), None)
        if name and container.get_size(name) > path.stat().st_size:
            raise ValueError("its workbook is longer than the file")
        return container.openstream(name).read() if name else b""


def _records(book: bytes, position: int) -> Iterator[tuple[int, bytes]]:
    """The type and body of each record, up to the end of the part that starts here."""
    while position + _PAIR.size <= len(book):
        kind, size = _PAIR.unpack_from(book, position)
        if kind == _END:
            return
        position += _PAIR.size + size
        yield kind, book[position - size : position]
