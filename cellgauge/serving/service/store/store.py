"""The cells' states in the database: each request locks its cells, moves them on and commits, or changes nothing."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from sqlalchemy import BindParameter, Connection, bindparam, literal_column, select

from cellgauge.serving.service.estimation.ingest import Fields, Outcome, Saved
from cellgauge.serving.service.store.database import Database, RaceError
from cellgauge.serving.service.store.queries import CELL_COLUMNS
from cellgauge.serving.service.store.tables import CELLS, FACTS, HISTORY, STATES

Advance = Callable[[Mapping[str, Saved]], Outcome]

_ATTEMPTS = 8

_IDS: BindParameter[str] = bindparam("ids", expanding=True)
# Everybody locks in the same order, so two bulk requests wait for each other and do not deadlock.
_LOCK_STATES = select(STATES).where(STATES.c.cell_id.in_(_IDS)).order_by(STATES.c.cell_id).with_for_update()
_LOCK_STATES_NOW = _LOCK_STATES.with_for_update(nowait=True)
_READ_CELLS = select(*CELL_COLUMNS).where(CELLS.c.cell_id.in_(_IDS))
_REPLACE_STATE = (
    STATES.update()
    .where(STATES.c.cell_id == bindparam("id"))
    .values(monitor=bindparam("monitor"), receipts=bindparam("receipts"))
)
_THIN = HISTORY.delete().where(
    HISTORY.c.cell_id == bindparam("id"), HISTORY.c.samples % bindparam("stride") != literal_column("1")
)


class Store:
    """Writes to a database. `queries` has the reads."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self._add_state, self._replace_state = database.sql(STATES.insert()), database.sql(_REPLACE_STATE)
        self._add_point, self._thin = database.sql(HISTORY.insert()), database.sql(_THIN)
        self._put_cell = database.sql(database.upsert(CELLS))

    def update(self, cell_ids: Sequence[str], advance: Advance, queue: bool) -> tuple[Outcome, dict[str, Fields]]:
        """Commit what `advance` makes of the cells' saved states. Return that, and every cell's latest estimate.

        A new cell has no row to lock. If two writers both create it, the loser starts again and finds it there.
        A locked cell raises `LockedError`: at once, or with `queue` after a moment in the queue for its lock.
        """
        for _ in range(_ATTEMPTS - 1):
            with suppress(RaceError):
                return self._update(cell_ids, advance, queue)
        return self._update(cell_ids, advance, queue)

    def delete(self, cell_id: str) -> bool:
        """Forget a cell. Return whether it was there."""
        with self.database.writing(patient=False) as connection:
            if not connection.execute(STATES.delete().where(STATES.c.cell_id == cell_id)).rowcount:
                return False
            for table in (CELLS, HISTORY):
                connection.execute(table.delete().where(table.c.cell_id == cell_id))
        return True

    def some_state(self) -> bytes | None:
        """The monitor state of any one cell."""
        with self.database.reading() as connection:
            return connection.scalar(select(STATES.c.monitor).limit(1))

    def announced_model(self) -> str | None:
        """The ID of the model to which a worker last changed."""
        with self.database.reading() as connection:
            return connection.scalar(select(FACTS.c.value).where(FACTS.c.name == "model"))

    def announce_model(self, model_id: str) -> None:
        """Tell the other workers of a change of model."""
        with self.database.writing() as connection:
            connection.execute(self.database.upsert(FACTS), {"name": "model", "value": model_id})

    def _update(self, cell_ids: Sequence[str], advance: Advance, queue: bool) -> tuple[Outcome, dict[str, Fields]]:
        with self.database.writing(patient=False) as connection:
            locked = connection.execute(_LOCK_STATES if queue else _LOCK_STATES_NOW, {"ids": cell_ids})
            saved = {cell_id: Saved(monitor, receipts) for cell_id, monitor, receipts in locked}
            outcome = advance(saved)
            self._write(connection, outcome, saved)
            unmoved = [cell_id for cell_id in cell_ids if cell_id not in outcome.latest]
            rows = connection.execute(_READ_CELLS, {"ids": unmoved}) if unmoved else ()
            return outcome, outcome.latest | {row.cell_id: row._asdict() for row in rows}

    def _write(self, connection: Connection, outcome: Outcome, existing: Mapping[str, Saved]) -> None:
        states = sorted(outcome.saved.items())
        for statement, rows in (
            (self._add_state, [{"cell_id": key, **state._asdict()} for key, state in states if key not in existing]),
            (self._replace_state, [{"id": key, **state._asdict()} for key, state in states if key in existing]),
            (self._put_cell, [cell | {"folded_id": key.casefold()} for key, cell in outcome.latest.items()]),
            (self._thin, [{"id": key, "stride": stride} for key, stride in outcome.strides.items() if key in existing]),
            (self._add_point, outcome.points),
        ):
            if rows:
                connection.exec_driver_sql(statement, rows)
