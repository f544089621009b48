"""Open any file as a table, by its content."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.delimited import DelimitedTable
from cellgauge.data.tables.nasa import is_nasa_index, nasa_csv_table
from cellgauge.data.tables.table import HeaderTest, MemoryTable, ParquetTable, Table
from cellgauge.data.tables.text import damaged, file_errors, text_blocks
from cellgauge.errors import CellgaugeError, notice

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"

_UNREAD = {
    b"BIO-LOGIC MODULAR FILE": "a binary BioLogic .mpr file. Export it as text (.mpt) from EC-Lab or BT-Lab",
    b"\0\1\0\0Standard ": "an Access database, such as Arbin's .res. Export it as CSV or Excel",
    b"MATLAB 7.3": "a MATLAB 7.3 file. Save it again with the option -v7",
    b"\x89HDF": "an HDF5 file. Export it as CSV or Parquet",
    b"SQLite format 3": "an SQLite database. Export it as CSV",
    b"%PDF": "a PDF document. Give the table as CSV",
    b"\xfd7zXZ": "packed with xz. Unpack it, or pack it with gzip",
    b"BZh9": "packed with bzip2. Unpack it, or pack it with gzip",
    b"\x28\xb5\x2f\xfd": "packed with zstd. Unpack it, or pack it with gzip",
}
_BINARY = (b"PAR1", b"PK\3\4", b"\xd0\xcf\x11\xe0", b"MATLAB 5", b"NEWARE")


def open_table(source: TableSource, is_header: HeaderTest, options: ReadOptions) -> Table:
    """Open a DataFrame, or a file according to its content, whatever its extension."""
    if not isinstance(source, str | os.PathLike):
        return _told_of_unused(_frame_table(source), options, ())
    path = Path(source)
    with file_errors(path):
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise CellgaugeError(f"{path} is a pipe or a device. Save its content to a file, and give that.")
        with path.open("rb") as file:
            start = file.read(32)
    for magic, what in _UNREAD.items():
        if start.startswith(magic):
            raise CellgaugeError(f"{path} is {what}.")
    if start.startswith(_BINARY) and not start.startswith(b"NEWARE "):
        with _library_errors(path):
            opened = _open_binary(path, start, is_header, options)
        return _told_of_unused(opened, options, ("sheet", "decimal") if isinstance(opened, DelimitedTable) else ())
    table = DelimitedTable(
        str(path),
        lambda: text_blocks(path, options.encoding),
        lambda names: is_header(names) or is_nasa_index(names),
        options.decimal,
    )
    _told_of_unused(table, options, ("encoding", "decimal"))
    return nasa_csv_table(path, table) if is_nasa_index(table.header) and not is_header(table.header) else table


def _told_of_unused(table: Table, options: ReadOptions, applying: tuple[str, ...]) -> Table:
    for option, applies_to in {"sheet": "workbooks", "encoding": "text files", "decimal": "text and workbooks"}.items():
        if getattr(options, option) and option not in applying:
            notice(f"{table.source}: --{option} has no effect here: it is for {applies_to}.")
    return table


def _frame_table(frame: "pd.DataFrame") -> Table:
    if not hasattr(frame, "iloc") or not hasattr(frame, "columns"):
        raise CellgaugeError(f"A log is a path, a DataFrame or a Log, not a {type(frame).__name__}.")
    header, columns = [str(label) for label in frame.columns], [column for _, column in frame.items()]
    for number, name in enumerate(frame.index.names):
        level = frame.index.get_level_values(number)
        label = name or {"M": "timestamp", "m": "elapsed"}.get(level.dtype.kind)
        if label and str(label) not in header:
            header.append(str(label))
            columns.append(level.to_series())
    return MemoryTable("DataFrame", header, columns)


def _open_binary(path: Path, start: bytes, is_header: HeaderTest, options: ReadOptions) -> Table:
    from cellgauge.data.tables.instruments import open_mat, open_neware
    from cellgauge.data.tables.workbooks import check_archive, open_workbook

    if start.startswith(b"PAR1"):
        return ParquetTable(path)
    if start.startswith(b"MATLAB"):
        return open_mat(path)
    if start.startswith(b"NEWARE"):
        return open_neware(path, ".nda")
    if start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            check_archive(path, archive)
            members = archive.namelist()
        if any(name.endswith(".ndc") for name in members):
            return open_neware(path, ".ndax")
        if not any(name.startswith(("xl/", "content.xml")) for name in members):
            raise CellgaugeError(f"{path} is a zip archive. Unpack it, and give what is inside.")
    else:
        from cellgauge.data.tables.xls import check_xls

        check_xls(path)
    return open_workbook(path, is_header, options)


@contextmanager
def _library_errors(path: Path) -> Iterator[None]:
    """Libraries raise errors of every kind on a damaged file, and a panic in Rust is not even an Exception."""
    try:
        yield
    except (CellgaugeError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise damaged(path, error) from error
