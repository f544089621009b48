"""One file or DataFrame on its way to logs: open, match the columns, decode, settle the conventions, assemble."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from cellgauge.data.log import Log
from cellgauge.data.logs.assembly import Assembler
from cellgauge.data.logs.columns import is_log_header, match_columns
from cellgauge.data.logs.conventions import Conventions
from cellgauge.data.logs.decoding import Decoder
from cellgauge.data.logs.formats import recognise
from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.opening import TableSource, open_table
from cellgauge.data.tables.text import damaged
from cellgauge.errors import CellgaugeError

HEAD_ROWS = 20_000
"""Conventions are settled from the first batch, and from at most this much of it."""
MOST_CELL_IDS = 100_000


class LogReader:
    """Reads a source once. Its attributes then say what was recognised and assumed."""

    def __init__(self, source: TableSource, name: str, options: ReadOptions, require_voltage: bool) -> None:
        self.name, self.options = name, options
        self.table = open_table(source, lambda header: is_log_header(header, options), options)
        self.format = recognise(self.table.preamble, self.table.header)
        self.sources = match_columns(self.table, self.format, options, require_voltage=require_voltage)
        with self._reading():
            self._decoder = Decoder(self.table, self.sources, self.format, options)
        self.assumed = self._decoder.assumed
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
            yield chunk
        if not assemblers:
            names = ", ".join(sorted(others)[:12])
            raise CellgaugeError(f"{self.table.source} has no cell {self.options.cell!r}. Give --cell one of: {names}.")
        for assembler in assemblers.values():
            assembler.finish()

    def _cell_rows(self) -> Iterator[tuple[str | None, dict[str, np.ndarray]]]:
        batches = self._decoder.rows()
        with self._reading():
            start = list(islice(batches, 2))
            if not start:
                raise CellgaugeError(
                    f"{self.table.source} is empty: it holds no measurements. Give a log with at least one row."
                )
            head = max((values for _, values in start[0].by_cell()), key=lambda values: len(values["current"]))
            self.conventions.settle({role: column[:HEAD_ROWS] for role, column in head.items()})
            if len(start) == 1:
                for role in {"temperature", "ambient", "cycle", "soc"} & set(self.sources):
                    if np.isnan(start[0].values[role]).all():
                        del self.sources[role]
        batches, start = chain(start, batches), []
        while True:
            with self._reading():
                rows = next(batches, None)
            if rows is None:
                return
            yield from rows.by_cell()

    def _assembler(self, cell: str | None, count: int) -> Assembler:
        if count >= MOST_CELL_IDS:
            raise CellgaugeError(
                f"{self.table.source} names more than the limit of {MOST_CELL_IDS} cells. Check --column cell=NAME."
            )
        local_time = False
        if (example := self._decoder.examples.get("date")) and not self.options.timezone:
            from cellgauge.data.tables.dates import names_zone

            local_time = not names_zone(example)
            if local_time and count == 0:
                self.assumed.append("The dates name no time zone, and are taken as UTC.")
        place = f"{self.table.source}, cell {cell}" if cell else self.table.source
        dated = self._decoder.date_is_known
        return Assembler(self.conventions, cell or self.name, place, dated=dated, local_time=local_time)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Faulty readings, such as infinities, are kept without NumPy's warnings."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (pa.ArrowException, UnicodeError) as error:
            raise damaged(self.table.source, error) from error
