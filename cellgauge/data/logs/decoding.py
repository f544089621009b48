"""A table's columns as numbers by role, still in the file's own units and sign."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from cellgauge._types import Floats
from cellgauge.data.logs.clocks import DAY_S
from cellgauge.data.logs.columns import CLOCK_ROLES, SourceColumn, is_bms_thermometer
from cellgauge.data.logs.faults import current_codes
from cellgauge.data.logs.formats import Format
from cellgauge.data.logs.long_form import LongTable
from cellgauge.data.logs.states import direction
from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.amounts import parse_amounts, unit_in
from cellgauge.data.tables.delimited import DelimitedTable
from cellgauge.data.tables.layout import zone_in
from cellgauge.data.tables.names import AMPERE, CLOCK_FACE, PERCENT, ROLE_UNITS, SECOND, in_base_unit, name_key
from cellgauge.data.tables.numbers import is_missing
from cellgauge.data.tables.table import Batch, Table, to_floats
from cellgauge.data.tables.text import tidy_names
from cellgauge.errors import CellgaugeError, notice

Carried = Mapping[str, int]
"""Further columns by a key that starts with their role, such as ``voltage 7``."""
HALVES = {"current": "charge half", "discharge_current": "discharge half"}
"""Where the two columns of a current are kept beside their net, in case they have to be paired first."""
COMMON_YEAR, LEAP_YEAR = 2001, 2000
"""Where dates without a year are put."""
YEAR_DAYS = 365
FIRST_ROWS, DATE_EXAMPLES = 20_000, 100
_AMOUNT = re.compile(r"[\d.,]+ ?[A-Za-z]{1,4}")
"""A number with its unit is no date, and is refused as a number."""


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
    """Reads a table's rows. It settles what the time columns hold, and may change `sources` accordingly.

    The `carried` columns are read too, as numbers under their own keys.
    """

    def __init__(
        self, table: Table, sources: dict[str, SourceColumn], known: Format, options: ReadOptions, carried: Carried
    ) -> None:
        self.table, self.sources, self.options, self.carried = table, sources, options, carried
        self._usual_units = known.units
        self.named = dict(sources)
        """The roles as the names gave them, before the content was seen."""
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
        self._year: int | None = None
        self.date_period_s = 0.0
        """The year or the day after which dates that lack one start again, or else 0."""
        if options.date_format:
            self._follow_date_format(options.date_format)
        elif self.examples:
            self._sort_clocks()
        for role in self.examples:
            sources[role] = sources[role]._replace(unit=SECOND if role == "date" else CLOCK_FACE)
        self.timezone = options.timezone
        if date := sources.get("date") or sources.get("time"):
            self.timezone = self.timezone or zone_in(table.units.get(date.column, "")) or zone_in(date.label)
        if "date" in self.examples and not options.date_format:
            self._settle_date_order(known)
        self.amounts = [role for role in sources if role not in self.examples and self._holds_amounts(role)]
        """The roles whose columns are read as text, because their cells may carry a unit."""
        self._drops_notes = isinstance(table, DelimitedTable) and not known.fixed
        self._told: set[str] = set()

    def rows(self, *, blank_ids: bool = False) -> Iterator[Rows]:
        """The table's rows, in batches that are not empty. A row without an ID is an error, unless `blank_ids`."""
        texts = {role for role in self.sources if role in self.examples or role in ("state", "cell", *self.amounts)}
        columns = [[self.sources[role].column for role in self.sources if (role in texts) == text] for text in (0, 1)]
        columns[0] = [*dict.fromkeys([*columns[0], *self.carried.values()])]
        for batch in self.table.batches(*columns):
            if len(next(iter((batch.numbers | batch.texts).values()))) == 0:
                continue
            values = {role: batch.numbers[source.column] for role, source in self.sources.items() if role not in texts}
            values |= {role: self._read_amounts(batch, role) for role in self.amounts}
            values |= {key: batch.numbers[column] for key, column in self.carried.items()}
            if self.examples:
                values |= self._clocks(batch)
            if "state" in texts:
                states, rows = _distinct(batch.texts[self.sources["state"].column])
                values["state"] = np.array([direction(state, self.sources["state"].label) for state in states])[rows]
            notes = self._notes(values, batch)
            if not (isinstance(self.table, LongTable) and "discharge_current" in values):
                if "discharge_current" in values:
                    values |= {half: values[role] for role, half in HALVES.items()}
                values["current"] = self.net_current(values)
            cells: list[str] = []
            if "cell" in texts:
                cells, values["cell"] = self._cells(batch, notes | blank_ids)
            if notes.any():
                values = {role: column[~notes] for role, column in values.items()}
            if len(values["current"]):
                yield Rows(values, cells)

    def read_id_as_soc(self) -> None:
        """Take the column that was thought to hold IDs for one of percentages."""
        self.sources["soc"] = self.sources.pop("cell")._replace(unit=PERCENT)
        self.amounts.append("soc")

    def _notes(self, values: dict[str, Floats], batch: Batch) -> Any:
        """The lines with no time, current or voltage, such as the sums that someone typed under a table."""
        needed = [values[role] for role in ("current", "voltage", *CLOCK_ROLES) if role in values]
        if not (self._drops_notes and np.isnan(needed[0].sum())):
            return np.False_
        notes = np.isnan(needed).all(axis=0)
        if notes.any() and "notes" not in self._told:
            self._told.add("notes")
            notice(f"{batch.place(int(notes.argmax()))} holds no measurement. It and any lines like it were left out.")
        return notes

    def net_current(self, values: dict[str, Floats]) -> Floats:
        """One current: that of its column, charge less discharge, or none at open circuit.

        `rows` leaves this undone where the two directions are sensors with rows of their own, to be paired first.
        """
        if "current" not in values:
            return np.zeros(len(next(iter(values.values()))))
        if "discharge_current" not in values:
            return values["current"]
        charge, discharge = np.abs(values["current"]), np.abs(values.pop("discharge_current"))
        unit, other = self.sources["current"].unit or AMPERE, self.sources["discharge_current"].unit
        codes = [(current_codes(half), half) for half in (charge, discharge)]
        if other not in (None, unit):
            discharge = in_base_unit(discharge, other) * unit.over / unit.times
        # Some loggers leave the idle direction blank. In those that write 0 for it, a blank is a lost reading.
        net = np.where(np.isnan(charge), 0.0 - discharge, np.where(np.isnan(discharge), charge, charge - discharge))
        for half, opposite in (charge, discharge), (discharge, charge):
            if np.any((half == 0) & (opposite > 0)):
                net[np.isnan(half) & (opposite == 0)] = np.nan
        for rows, half in codes:  # no-data codes must not cancel each other
            if rows.any():
                net[rows & (charge > 0) & (discharge > 0)] = half[rows & (charge > 0) & (discharge > 0)]
        return net

    def _follow_date_format(self, form: str) -> None:
        """Read the date, or else the time, as text in the user's format. That may span the two columns."""
        from cellgauge.data.tables.dates import formatted_moment, is_duration

        sources, examples = self.sources, self.examples
        if "date" not in sources or (examples.get("time") and not is_duration(examples["time"])):
            role = "time" if "time" in sources else "step_time"
            sources["date"] = sources.pop(role)
            examples.pop(role, None)
        examples["date"] = next((text for text in self._first_texts("date") if text and not is_missing(text)), "")
        if "time" in sources and (len(form.split()) > len(examples["date"].split())):
            sources["time_of_day"], examples["time_of_day"] = sources.pop("time"), examples.pop("time", "")
        if not re.search("%[YyGcx]", form):
            self._year, self.date_is_known = COMMON_YEAR, False
            self.assumed.append("The dates have no year, so the log has elapsed time but no dates.")
            columns = [sources[role].column for role in ("date", "time_of_day") if role in sources]
            for batch in self.table.batches([], columns) if re.search("%[mbB]", form) else ():
                try:
                    for text in self._date_texts(batch).unique().to_pylist():
                        _ = is_missing(text or "") or formatted_moment(text.strip(), form, COMMON_YEAR)
                except (ValueError, ArithmeticError):  # 29 February, or else a fault that the reading will name
                    self._year = LEAP_YEAR
                    break
            if re.search("%[mbBj]", form):
                self.date_period_s = DAY_S * (YEAR_DAYS + (self._year == LEAP_YEAR))
            elif "%d" not in form:
                self.date_period_s = DAY_S

    def _holds_amounts(self, role: str) -> bool:
        """Whether a column of numbers is read as text, because it may hold units or words."""
        source = self.sources[role]
        example = self.table.text_example(source.column) if ROLE_UNITS.get(role) else None
        if unit := example and unit_in(example, ROLE_UNITS[role]):
            base = next(iter(ROLE_UNITS[role].values()))
            self.sources[role] = source._replace(unit=source.unit or (unit if role == "soc" else base))
        return bool(unit) or (self._tolerates_words(role) and self.table.may_hold_words(source.column))

    def _tolerates_words(self, role: str) -> bool:
        """A BMS writes a word where it has no SOC or temperature, and that must not stop the log."""
        return role == "soc" or (role == "temperature" and is_bms_thermometer(self.sources[role]))

    def _read_amounts(self, batch: Batch, role: str) -> Floats:
        column, label, unit = self.sources[role]
        unit, place = unit or self._usual_units.get(role), None if self._tolerates_words(role) else batch.place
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

    def _only_days(self) -> bool:
        """Spreadsheets leave the time out at midnight, so one bare date proves nothing."""
        return not any(":" in (text or "") for text in self._first_texts("date")[:DATE_EXAMPLES])

    def _first_texts(self, role: str) -> list[str | None]:
        column = self.sources[role].column
        return next((batch.texts[column][:FIRST_ROWS].to_pylist() for batch in self.table.batches([], [column])), [])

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
        from cellgauge.data.tables.dates import parse_dates, parse_durations, parse_formatted

        texts = {role: batch.texts[self.sources[role].column] for role in self.examples}
        values: dict[str, Floats] = {
            role: parse_durations(texts[role], batch.place) for role in ("time", "step_time") if role in texts
        }
        if "date" in texts:
            try:
                if form := self.options.date_format:
                    dates = parse_formatted(self._date_texts(batch), form, self._year, self.timezone, batch.place)
                else:
                    dates = parse_dates(self._date_texts(batch), self.date_order, self.timezone, batch.place)
            except CellgaugeError as error:
                if not {"time", "step_time"} & set(self.sources):
                    raise
                notice(f"{error} The dates around it were left out.")
                dates = np.full((len(texts["date"]), 2), np.nan)
            values["date"], values["later_date"] = dates.T
        return values

    def _date_texts(self, batch: Batch) -> pa.Array:
        import pyarrow.compute as pc

        dates = batch.texts[self.sources["date"].column]
        if "time_of_day" not in self.sources:
            return dates
        times = batch.texts[self.sources["time_of_day"].column]
        return pc.utf8_trim_whitespace(pc.binary_join_element_wise(dates, times, " "))

    def _cells(self, batch: Batch, may_be_blank: Any) -> tuple[list[str], Any]:
        source = self.sources["cell"]
        names, rows = _distinct(batch.texts[source.column])
        cells, merged = np.unique(np.array(tidy_names(names, self.table.source), object), return_inverse=True)
        if cells[0] == "" and len(cells) > 1 and (blank := (merged[rows] == 0) & ~may_be_blank).any():
            raise CellgaugeError(
                f"{batch.place(int(blank.argmax()))} names no cell in column {source.label!r}. Fill it in, "
                "or give --column cell= with no name if the table is one cell's."
            )
        return list(cells), merged[rows]


def _distinct(texts: pa.Array) -> tuple[list[str], Any]:
    """A column's distinct values, trimmed, and which of them each row has."""
    encoded = texts.dictionary_encode(null_encoding="encode")
    return [(text or "").strip() for text in encoded.dictionary.to_pylist()], to_floats(encoded.indices).astype(np.intp)
