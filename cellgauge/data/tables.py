"""Open any file as a table, by its content. `read_table` reads the small tables that are not logs."""

import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from cellgauge.data.delimited import DelimitedTable
from cellgauge.data.log import Floats
from cellgauge.data.names import Match, Unit, find_columns, name_key
from cellgauge.data.nasa import is_nasa_index, nasa_csv_table
from cellgauge.data.options import ReadOptions
from cellgauge.data.table import HeaderTest, MemoryTable, ParquetTable, Table
from cellgauge.data.text import damaged, file_errors, text_blocks, tidy_names
from cellgauge.errors import CellgaugeError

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
        return _frame_table(source)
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
            return _open_binary(path, start, is_header, options)
    table = DelimitedTable(
        str(path),
        lambda: text_blocks(path, options.encoding),
        lambda names: is_header(names) or is_nasa_index(names),
        options.decimal,
    )
    return nasa_csv_table(path, table) if is_nasa_index(table.header) and not is_header(table.header) else table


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
    from cellgauge.data.instruments import open_mat, open_neware
    from cellgauge.data.workbooks import check_archive, open_workbook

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


@dataclass(frozen=True)
class Column:
    """A column that `read_table` looks for: its names, best first, and the units that may follow them."""

    names: tuple[str, ...]
    units: Mapping[str, Unit] = field(default_factory=dict)
    text: bool = False
    required: bool = True


@dataclass(frozen=True)
class SmallTable:
    """Whole columns by key: numbers in the base unit with NaN for none, or trimmed text.

    `units` has the units that the file stated, and `place` names a row's file and line for a message.
    """

    source: str
    numbers: dict[str, Floats]
    texts: dict[str, list[str]]
    units: dict[str, Unit]
    place: Callable[[int], str]


def read_table(
    source: TableSource, columns: Mapping[str, Column] | None = None, options: ReadOptions | None = None
) -> SmallTable:
    """Read a table that is not a log, with the same tolerance. Without `columns`, all are read as numbers by label."""

    def is_header(header: tuple[str, ...]) -> bool:
        required = [column for column in (columns or {}).values() if column.required]
        return bool(required) and all(find_columns(header, column.names, column.units) for column in required)

    table = open_table(source, is_header, options or ReadOptions())
    if columns is None:
        found = {label: Match(0, number, None) for number, label in enumerate(table.header) if label}
    else:
        found = {key: match for key, column in columns.items() if (match := _find(table, key, column))}
    texts = {key: match.column for key, match in found.items() if columns and columns[key].text}
    numbers = {key: match for key, match in found.items() if key not in texts}
    batches = list(table.batches([match.column for match in numbers.values()], list(texts.values()))) if found else []
    starts = np.cumsum([0, *(len(next(iter((batch.numbers | batch.texts).values()))) for batch in batches)])
    if starts[-1] == 0:
        raise CellgaugeError(f"{table.source} is empty. Give a table with a header and at least one row.")

    def place(row: int) -> str:
        number = int(np.searchsorted(starts, row, side="right")) - 1
        return batches[number].place(row - starts[number])

    return SmallTable(
        table.source,
        {
            key: in_base_unit(np.concatenate([batch.numbers[match.column] for batch in batches]), match.unit)
            for key, match in numbers.items()
        },
        {
            key: tidy_names([text for batch in batches for text in batch.texts[number].to_pylist()], table.source)
            for key, number in texts.items()
        },
        {key: match.unit for key, match in numbers.items() if match.unit},
        place,
    )


def _find(table: Table, key: str, column: Column) -> Match | None:
    matches = find_columns(table.header, column.names, column.units)
    if not matches:
        if column.required:
            raise CellgaugeError(
                f"{table.source} has no column {key} in the header ({list_labels(table.header)}). "
                f"Name it {' or '.join(map(repr, column.names[:3]))}."
            )
        return None
    best, label = matches[0], table.header[matches[0].column]
    if len(matches) > 1 and matches[1].rank == best.rank and not column.text:
        raise CellgaugeError(
            f"{table.source}: {label!r} and {table.header[matches[1].column]!r} are both {key}. Keep one."
        )
    if best.unknown_unit:
        symbols = ", ".join(dict.fromkeys(unit.symbol for unit in column.units.values()))
        raise CellgaugeError(f"{table.source}: the unit of {label!r} is not known. Use one of: {symbols}.")
    return best._replace(unit=best.unit or column.units.get(name_key(table.units.get(best.column, ""))))


def in_base_unit(values: Any, unit: Unit | None) -> Floats:
    """Convert readings to seconds, amperes, volts and the like."""
    if unit is None or unit[1:] == (1, 1, 0):
        return values
    return (values + unit.offset) * unit.times / unit.over


def list_labels(header: tuple[str, ...]) -> str:
    """The start of a header, for a message."""
    return ", ".join(repr(label[:40]) for label in header[:16]) + (", ..." if len(header) > 16 else "")
