"""A table's columns as numbers by role, still in the file's own units and sign."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from cellgauge._types import Floats
from cellgauge.data.logs.columns import CLOCK_ROLES, SourceColumn
from cellgauge.data.logs.formats import Format
from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.amounts import parse_amounts, unit_in
from cellgauge.data.tables.delimited import DelimitedTable
from cellgauge.data.tables.names import CLOCK_FACE, ROLE_UNITS, SECOND, name_key
from cellgauge.data.tables.table import Batch, Table, to_floats
from cellgauge.data.tables.text import tidy_names
from cellgauge.errors import CellgaugeError, notice

_DISCHARGING = re.compile(
    r"^d$|^dch$|dis?ch|dchg|dsg|^(cc|cv|cp|cr|cccv|rate)dc?$|^d(cc|cv|cp|rate)$|entlad|^ela$|放电"
)
_AMOUNT = re.compile(r"[\d.,]+ ?[A-Za-z]{1,4}")
"""A number with its unit is no date, and is refused as a number."""
_CHARGING = re.compile(r"^c$|^cha$|charg|chg|chrg|^(cc|cv|cp|cccv|rate)c$|^c(cc|cv|rate)$|^lad|充电")


@dataclass(frozen=True)
class Rows:
    """Consecutive rows by role. `state` is 1 for charge and -1 for discharge, and `cell` counts into `cells`.

    `date` has a twin, `later_date`, which is an hour later where the end of daylight saving makes a time ambiguous.
    """

    values: dict[str, Floats]
    cells: list[str]

    def __len__(self) -> int:
        return len(self.values["current"])

    def by_cell(self) -> Iterator[tuple[str | None, dict[str, Floats]]]:
        """Each cell's rows, in their order. A table without an ID column has one cell, None."""
        if len(self.cells) < 2:
            yield next(iter(self.cells), None), self.values
            return
        order = np.argsort(self.values["cell"], kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(self.values["cell"][order])) + 1):
            yield self.cells[int(self.values["cell"][rows[0]])], {role: x[rows] for role, x in self.values.items()}


class Decoder:
    """Reads a table's rows. It settles what the time columns hold, and may change `sources` accordingly."""

    def __init__(self, table: Table, sources: dict[str, SourceColumn], known: Format, options: ReadOptions) -> None:
        self.table, self.sources, self.options = table, sources, options
        self.assumed: list[str] = []
        self.date_order = "ymd"
        self.date_is_known = True
        """False if the day is ambiguous, so that the dates only give elapsed time."""
        if "time" in sources:
            sources.pop("step_time", None)
        self._drop_row_ids()
        clocks = {role: table.text_example(sources[role].column) for role in CLOCK_ROLES if role in sources}
        self.examples = {
            role: example for role, example in clocks.items() if example and not _AMOUNT.fullmatch(example)
        }
        if self.examples:
            self._sort_clocks()
        if "date" in self.examples:
            self._settle_date_order(known)
        self._amounts = [role for role in sources if role not in self.examples and self._holds_amounts(role)]

    def rows(self) -> Iterator[Rows]:
        """The table's rows, in batches that are not empty."""
        texts = {role for role in self.sources if role in self.examples or role in ("state", "cell", *self._amounts)}
        columns = [[self.sources[role].column for role in self.sources if (role in texts) == text] for text in (0, 1)]
        for batch in self.table.batches(*columns):
            values = {role: batch.numbers[source.column] for role, source in self.sources.items() if role not in texts}
            values |= {role: self._read_amounts(batch, role) for role in self._amounts}
            if len(values["current"]) == 0:
                continue
            if self.examples:
                values |= self._clocks(batch)
            if "state" in texts:
                words, rows = _distinct(batch.texts[self.sources["state"].column])
                values["state"] = np.array([_direction(word) for word in words])[rows]
            cells: list[str] = []
            if "cell" in texts:
                cells, values["cell"] = self._cells(batch)
            yield Rows(values, cells)

    def _holds_amounts(self, role: str) -> bool:
        """Whether a column of numbers is read as text. The SOC always is, so that nothing in it can stop a log."""
        source = self.sources[role]
        example = self.table.text_example(source.column) if ROLE_UNITS.get(role) else None
        if unit := example and unit_in(example, ROLE_UNITS[role]):
            base = next(iter(ROLE_UNITS[role].values()))
            self.sources[role] = source._replace(unit=source.unit or (unit if role == "soc" else base))
        return bool(unit) or (role == "soc" and (example is not None or isinstance(self.table, DelimitedTable)))

    def _read_amounts(self, batch: Batch, role: str) -> Floats:
        column, label, unit = self.sources[role]
        place = None if role == "soc" else batch.place
        return parse_amounts(batch.texts[column], label, ROLE_UNITS[role], unit, self.options.decimal, place)

    def _drop_row_ids(self) -> None:
        """A column named just ID, unlike one named cell ID, may number the rows."""
        source = self.sources.get("cell")
        if source and name_key(source.label) == "id" and "cell" not in self.options.columns:
            ids = self._first_texts("cell")
            if 2 * len(set(ids)) > len(ids):
                del self.sources["cell"]

    def _sort_clocks(self) -> None:
        """Go by what the columns hold: dates under `Time`, a time of day beside a date, or a duration."""
        from cellgauge.data.tables.dates import is_duration  # Arrow's text functions are slow to import

        sources, examples = self.sources, self.examples
        elapsed = "time" if "time" in sources else "step_time"
        if elapsed in examples and not is_duration(examples[elapsed]):
            if re.fullmatch(r"\d+:\d\d([.,]\d+)?", examples[elapsed]) and ":" in examples.get("date", ":"):
                raise CellgaugeError(
                    f"{self.table.source}: {examples[elapsed]!r} in column {sources[elapsed].label!r} may be hours and "
                    "minutes or minutes and seconds. Write times as h:mm:ss, or as seconds."
                )
            if not re.fullmatch(r"\d+:\d\d( ?[AaPp][Mm])?", examples[elapsed]):
                sources["date"], examples["date"] = sources.pop(elapsed), examples.pop(elapsed)
        if "date" in examples and is_duration(examples["date"]):
            source, example = sources.pop("date"), examples.pop("date")
            if elapsed not in sources:
                sources["time"], examples["time"] = source, example
        elif "date" in examples and not re.search(r":|\d[T _]\d\d", examples["date"]):
            if elapsed in examples:
                sources["time_of_day"], examples["time_of_day"] = sources.pop(elapsed), examples.pop(elapsed)
            elif elapsed in sources and self._only_days():
                del sources["date"], examples["date"]
        for role in examples:
            sources[role] = sources[role]._replace(unit=SECOND if role == "date" else CLOCK_FACE)

    def _only_days(self) -> bool:
        """Spreadsheets leave the time out at midnight, so one bare date proves nothing."""
        return not any(":" in (text or "") for text in self._first_texts("date")[:100])

    def _first_texts(self, role: str) -> list[str | None]:
        column = self.sources[role].column
        return next((batch.texts[column][:20_000].to_pylist() for batch in self.table.batches([], [column])), [])

    def _settle_date_order(self, known: Format) -> None:
        from cellgauge.data.tables.dates import possible_orders

        if self.options.date_order:
            self.date_order = self.options.date_order
            return
        column, example = self.sources["date"].column, self.examples["date"]
        orders, days = possible_orders(example, (batch.texts[column] for batch in self.table.batches([], [column])))
        self.date_order = known.date_order if known.date_order in orders else orders[0]
        if len(orders) == 1 or known.date_order:
            if days:
                self.assumed.append(
                    f"Dates such as {example} have the {'day' if self.date_order == 'dmy' else 'month'} first."
                )
            return
        problem = f"{self.table.source}: {example!r} may have the day or the month first"
        remedy = "Give --date-order dmy or --date-order mdy."
        if days > 1 and not {"time", "step_time"} & set(self.sources):
            raise CellgaugeError(f"{problem}. {remedy}")
        notice(f"{problem}, so the log has elapsed time but no dates. {remedy}")
        self.date_is_known = False

    def _clocks(self, batch: Batch) -> dict[str, Floats]:
        from cellgauge.data.tables.dates import parse_dates, parse_durations

        texts = {role: batch.texts[self.sources[role].column] for role in self.examples}
        values: dict[str, Floats] = {
            role: parse_durations(texts[role], batch.place) for role in ("time", "step_time") if role in texts
        }
        if "time_of_day" in texts:
            import pyarrow.compute as pc

            texts["date"] = pc.utf8_trim_whitespace(
                pc.binary_join_element_wise(texts["date"], texts["time_of_day"], " ")
            )
        if "date" in texts:
            try:
                dates = parse_dates(texts["date"], self.date_order, self.options.timezone, batch.place)
            except CellgaugeError as error:
                if not {"time", "step_time"} & set(self.sources):
                    raise
                notice(f"{error} The dates around it were left out.")
                dates = np.full((len(texts["date"]), 2), np.nan)
            values["date"], values["later_date"] = dates.T
        return values

    def _cells(self, batch: Batch) -> tuple[list[str], Any]:
        source = self.sources["cell"]
        names, rows = _distinct(batch.texts[source.column])
        cells, merged = np.unique(np.array(tidy_names(names, self.table.source), object), return_inverse=True)
        if cells[0] == "" and len(cells) > 1:
            raise CellgaugeError(
                f"{batch.place(int(np.argmin(merged[rows])))} names no cell in column {source.label!r}. Fill it in, "
                "or give --column cell= with no name if the table is one cell's."
            )
        return list(cells), merged[rows]


def _distinct(texts: pa.Array) -> tuple[list[str], Any]:
    """A column's distinct values, trimmed, and which of them each row has."""
    encoded = texts.dictionary_encode(null_encoding="encode")
    return [(text or "").strip() for text in encoded.dictionary.to_pylist()], to_floats(encoded.indices).astype(np.intp)


def _direction(state: str) -> float:
    word = name_key(state)
    return -1.0 if _DISCHARGING.search(word) else 1.0 if _CHARGING.search(word) and "not" not in word else 0.0
