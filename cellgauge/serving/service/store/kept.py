"""The raw samples in the store: finding those that a late batch needs, and dropping those whose time is up."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from sqlalchemy import Connection, select, tuple_

from cellgauge.serving.service.estimation.blocks import Block
from cellgauge.serving.service.problems import UnavailableError
from cellgauge.serving.service.store.database import Database
from cellgauge.serving.service.store.tables import CELLS, PACKS, Tables

SHORTEST_SWEEP_S, LONGEST_SWEEP_S = 1.0, 60.0
_SWEPT_BLOCKS = 2000  # in one transaction, so that requests get their turn


@dataclass(frozen=True)
class KeptBlocks:
    """`blocks.Kept`, within a transaction that holds the batteries' locks."""

    connection: Connection
    tables: Tables
    keep_s: float

    def since(self, battery_id: str, column: str, below: float, end: int, most: int) -> list[Block]:
        c = self.tables.blocks.c
        own, checked = (c[self.tables.key] == battery_id) & (c.expires_unix_s > time.time()), c.monitor.is_not(None)
        wanted = self.connection.scalar(
            select(c.start).where(own, checked, c[column] < below).order_by(c.start.desc()).limit(1)
        )
        outlines = select(c.start, c.first, c.stop, checked).where(own, c.start >= (wanted or 0))
        begin, reached = None, end
        for start, first, stop, checkpoint in self.connection.execute(outlines.order_by(c.start.desc())).all():
            most -= stop - first
            if stop != reached or most < 0:
                break
            begin, reached = start if checkpoint else begin, start
        if begin is None:
            return []
        rows = self.connection.execute(select(*c[Block._fields]).where(own, c.start >= begin).order_by(c.start))
        blocks = list(map(Block._make, rows))
        whole = [begin, *(block.stop for block in blocks)] == [*(block.start for block in blocks), end]
        return blocks if whole else []  # a sweep may have come between the two queries


def sweep(database: Database) -> bool:
    """Drop some expired blocks, and return whether there were any. Those that a request holds are left for later."""
    found = False
    for tables in (CELLS, PACKS):
        c = tables.blocks.c
        expired = select(c[tables.key], c.start).where(c.expires_unix_s <= time.time()).limit(_SWEPT_BLOCKS)
        with database.reading() as connection:
            if not connection.execute(expired.limit(1)).first():
                continue
        drop = tables.blocks.delete().where(
            tuple_(c[tables.key], c.start).in_(expired.with_for_update(skip_locked=True))
        )
        with database.writing() as connection:
            found |= connection.execute(drop).rowcount > 0
    return found


@contextmanager
def sweeping(database: Database, keep_s: float) -> Iterator[None]:
    """Sweep within the block, even if no samples are kept now: some may have been before."""
    stop, pause_s = (
        threading.Event(),
        min(max(keep_s / 16, SHORTEST_SWEEP_S), LONGEST_SWEEP_S) if keep_s else LONGEST_SWEEP_S,
    )

    def run() -> None:
        while not stop.wait(pause_s):
            with suppress(UnavailableError):  # the next round tries again
                while sweep(database) and not stop.wait(0.01):
                    pass

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(SHORTEST_SWEEP_S)
