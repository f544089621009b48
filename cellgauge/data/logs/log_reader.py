"""One file or DataFrame on its way to logs: open, match the columns, decode, settle the conventions, assemble."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from cellgauge._types import Floats
from cellgauge.data.log import Log
from cellgauge.data.logs.arranging import Columns, arranged, needs_arranging, sensors_are_apart
from cellgauge.data.logs.assembly import Assembler, Calendar
from cellgauge.data.logs.batteries import alternation, names_batteries
from cellgauge.data.logs.columns import has_doubtful_id, is_log_header, match_columns, names_clock
from cellgauge.data.logs.conventions import Conventions
from cellgauge.data.logs.decoding import HALVES, Carried, Decoder, Rows
from cellgauge.data.logs.faults import Faults
from cellgauge.data.logs.formats import recognise
from cellgauge.data.logs.long_form import LongTable, is_long_header
from cellgauge.data.logs.unused import unused_options, unused_timezone
from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.amounts import parse_amounts
from cellgauge.data.tables.names import PERCENT, SHARE_UNITS, name_key
from cellgauge.data.tables.opening import TableSource, open_table
from cellgauge.data.tables.table import Table
from cellgauge.data.tables.text import damaged
from cellgauge.errors import CellgaugeError, notice

HEAD_ROWS = 20_000
"""Conventions are settled from the first batch, and from at most this much of it."""
MOST_CELL_IDS = 100_000
ID_BATCHES = 8
"""A column that may hold IDs is followed for this many batches, until it changes."""


class LogReader:
    """Reads a source once. Its attributes then say what was recognised and assumed."""

    def __init__(
        self, source: TableSource, name: str, options: ReadOptions, require_voltage: bool, carried: Carried
    ) -> None:
        self.name, self.options = name, options
        self.carried: dict[str, list[Floats]] = {key: [] for key in carried}
        """The further columns that were asked for, with the same rows as each chunk so far."""
        self.table: Table = open_table(source, self._is_header, options)
        with self._reading():
            if is_long_header(self.table.header) and not is_log_header(self.table.header, options):
                self.table = LongTable(self.table, options.decimal, options.columns.get("cell"))
            self.format = recognise(self.table.preamble, self.table.header)
            self.sources = match_columns(self.table, self.format, options, require_voltage=require_voltage)
            self._decoder = Decoder(self.table, self.sources, self.format, options, carried)
            if has_doubtful_id(self.sources, options):
                self._settle_id()
        for remark in unused_options(self._decoder, name):
            self._warn(remark)
        self.assumed = self._decoder.assumed
        self.sources = dict(self.sources)  # the conventions move roles, while the decoder goes on with its own
        self.conventions = Conventions(self.table.source, self.format, options, self.sources, self.assumed)

    def chunks(self) -> Iterator[Log]:
        """Chunks of each cell in turn, named after the cell if the table has an ID column."""
        assemblers: dict[str | None, Assembler] = {}
        others: set[str] = set()
        for cell, values in self._cell_rows():
            if self.options.cell is not None and cell is not None and cell != self.options.cell:
                others.add(cell)
                continue
            if cell not in assemblers:
                assemblers[cell] = self._assembler(cell, len(assemblers))
            with self._reading():
                chunk = assemblers[cell].chunk(values)
            for key, parts in self.carried.items():
                parts.append(values[key])
            yield chunk
        if not assemblers:
            names = ", ".join(sorted(others)[:12])
            raise CellgaugeError(f"{self.table.source} has no cell {self.options.cell!r}. Give --cell one of: {names}.")
        for assembler in assemblers.values():
            assembler.finish()

    def _is_header(self, row: tuple[str, ...]) -> bool:
        return is_log_header(row, self.options) or (is_long_header(row) and names_clock(row, self.options))

    def _settle_id(self) -> None:
        """Keep a doubtful ID column only if its values behave as IDs do. `battery` does unless they show otherwise."""
        label = self.sources["cell"].label
        batches = islice(self._decoder.rows(blank_ids=True), ID_BATCHES)
        seen: set[str] = set()
        for rows in batches:
            seen |= set(rows.cells)
            numbers = parse_amounts(pa.array(rows.cells, pa.string()), label, SHARE_UNITS, PERCENT, None, None)
            if name_key(label) == "battery" and np.isnan(numbers).all() and any(rows.cells):
                return
            if len(rows.cells) > 1:
                if names_batteries(rows, numbers):
                    return
                break
        if name_key(label) != "battery":
            del self.sources["cell"]
        elif len(seen) > 1:
            percent = np.all(np.isnan(numbers) | np.isin(numbers, np.arange(101))) or "%" in rows.cells[-1]
            if percent and "soc" not in (*self.sources, *self.options.columns):
                self._decoder.read_id_as_soc()
            else:
                del self.sources["cell"]
            self._decoder.assumed.append(f"{label!r} changes as a reading does, so it names no cells.")

    def _cell_rows(self) -> Iterator[tuple[str | None, Columns]]:
        batches = self._decoder.rows()
        with self._reading():
            start = list(islice(batches, 2))
            if not start:
                raise CellgaugeError(
                    f"{self.table.source} is empty: it holds no measurements. Give a log with at least one row."
                )
            whole, head = start[0].values if len(start) == 1 else None, _head(start[0].by_cell())
            parts: Iterator[tuple[str | None, Columns]] = chain.from_iterable(map(Rows.by_cell, chain(start, batches)))
            if isinstance(self.table, LongTable) or needs_arranging(head, fixed=self.format.fixed):
                cells = self._arranged(parts)
                parts, head = iter(cells), _head(cells)
            self._settle(head, whole)
        del start, whole
        while True:
            with self._reading():
                part = next(parts, None)
            if part is None:
                return
            yield part

    def _arranged(self, parts: Iterable[tuple[str | None, Columns]]) -> list[tuple[str | None, Columns]]:
        gathered = defaultdict(list)
        for cell, values in parts:
            gathered[cell].append(values)
        told: list[str] = []
        cells = []
        for cell, own in gathered.items():
            whole = {role: np.concatenate([values[role] for values in own]) for role in own[0]}
            halves = {role: whole.pop(half) for role, half in HALVES.items() if half in whole}
            if halves and sensors_are_apart(whole) and all(np.any(half == 0) for half in halves.values()):
                whole |= halves  # each direction reports when it is idle too, so each is a sensor
            by_sensor = isinstance(self.table, LongTable)
            samples = arranged(whole, told.append, fixed=self.format.fixed, by_sensor=by_sensor)
            samples["current"] = self._decoder.net_current(samples)
            cells.append((cell, samples))
        for remark in dict.fromkeys(told):
            self._warn(remark)
        return cells

    def _settle(self, head: Columns, whole: Columns | None) -> None:
        """Decide from one cell's first rows. `whole` is the table, if it came in one batch."""
        main = {role: column for role, column in head.items() if role in ("current", "voltage")}
        head = head | Faults(self.conventions, self.table.source).decoded(main)
        taken = {source.column for source in self.sources.values()}
        if "cell" not in (*self.sources, *self.options.columns) and (remark := alternation(head, self.table, taken)):
            self._warn(remark)
        self.conventions.settle(head)
        if remark := unused_timezone(self._decoder, self.conventions):
            self._warn(remark)
        for role in {"temperature", "ambient", "cycle", "soc"} & set(self.sources) if whole else ():
            if whole and np.isnan(whole[role]).all():
                if role in self.options.columns:
                    self._warn(f"--column {role} has no effect: {self.sources[role].label!r} holds no numbers.")
                del self.sources[role]

    def _warn(self, message: str) -> None:
        notice(f"{self.table.source}: {message}")

    def _assembler(self, cell: str | None, count: int) -> Assembler:
        if count >= MOST_CELL_IDS:
            raise CellgaugeError(
                f"{self.table.source} names more than the limit of {MOST_CELL_IDS} cells. Check --column cell=NAME."
            )
        zone, in_days = self._decoder.timezone, self.conventions.has_spreadsheet_days
        local_time = in_days and not zone
        if (example := self._decoder.examples.get("date")) and not zone:
            from cellgauge.data.tables.dates import names_zone

            local_time = not names_zone(example)
        if local_time and count == 0 and self._decoder.date_is_known:
            self.assumed.append("The dates name no time zone, and are taken as UTC.")
        place = f"{self.table.source}, cell {cell}" if cell else self.table.source
        calendar = Calendar(
            self._decoder.date_is_known, local_time, self._decoder.date_period_s, zone if in_days else None
        )
        return Assembler(self.conventions, cell or self.name, place, calendar)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Faulty readings, such as infinities, are kept without NumPy's warnings."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (pa.ArrowException, UnicodeError) as error:
            raise damaged(self.table.source, error) from error


def _head(cells: Iterable[tuple[str | None, Columns]]) -> Columns:
    """The first rows of the cell that has most."""
    longest = max((values for _, values in cells), key=lambda values: len(values["current"]))
    return {role: column[:HEAD_ROWS] for role, column in longest.items()}
