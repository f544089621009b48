"""Tables that are not logs, such as capacities, spectra and speed traces. They are read whole."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.names import Match, Unit, find_columns, in_base_unit, list_labels, name_key
from cellgauge.data.tables.opening import TableSource, open_table
from cellgauge.data.tables.table import Table
from cellgauge.data.tables.text import tidy_names
from cellgauge.errors import CellgaugeError


@dataclass(frozen=True)
class Column:
    """A column that `read_table` looks for: its names, best first, and the units that may follow them."""

    names: tuple[str, ...]
    units: Mapping[str, Unit] = field(default_factory=dict)
    text: bool = False
    required: bool = True
    respell: Callable[[str], str] = str
    """Applied to each label first, where punctuation has a meaning. Names are matched without it."""


@dataclass(frozen=True)
class SmallTable:
    """Whole columns by key: numbers in the base unit with NaN for none, or trimmed text.

    `labels` and `units` are as the file stated them, and `place` names a row's file and line for a message.
    """

    source: str
    numbers: dict[str, Floats]
    texts: dict[str, list[str]]
    labels: dict[str, str]
    units: dict[str, Unit]
    place: Callable[[int], str]


def read_table(
    source: TableSource, columns: Mapping[str, Column] | None = None, options: ReadOptions | None = None
) -> SmallTable:
    """Read a table that is not a log, with the same tolerance. Without `columns`, all are read as numbers by label."""

    def is_header(header: tuple[str, ...]) -> bool:
        required = [column for column in (columns or {}).values() if column.required]
        return bool(required) and all(find_column(header, column) for column in required)

    return read_columns(open_table(source, is_header, options or ReadOptions()), columns)


def read_columns(table: Table, columns: Mapping[str, Column] | None) -> SmallTable:
    """As `read_table`, from a table that is open."""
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
        {key: table.header[match.column] for key, match in found.items()},
        {key: match.unit for key, match in numbers.items() if match.unit},
        place,
    )


def find_column(header: tuple[str, ...], column: Column) -> list[Match]:
    """The columns of a header that have one of the names, with the best first."""
    return find_columns(tuple(map(column.respell, header)), column.names, column.units)


def _find(table: Table, key: str, column: Column) -> Match | None:
    matches = find_column(table.header, column)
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
