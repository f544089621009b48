"""The batteries in the database: each request locks its own, moves them on and commits, or changes nothing."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from sqlalchemy import BigInteger, Connection, Text, bindparam, literal_column, select

from cellgauge.serving.service.alerts import records
from cellgauge.serving.service.estimation.batteries import Fields, Saved, alert_columns
from cellgauge.serving.service.estimation.blocks import Kept
from cellgauge.serving.service.estimation.ingest import Outcome
from cellgauge.serving.service.store.database import Database, RaceError
from cellgauge.serving.service.store.kept import KeptBlocks
from cellgauge.serving.service.store.queries import Reader
from cellgauge.serving.service.store.tables import CELLS, FACTS, PACKS, Tables

Advance = Callable[[Mapping[str, Saved], Kept | None], Outcome]

_ATTEMPTS = 8


class Store:
    """A database's `cells` and `packs`, and the news of models that workers pass through it."""

    def __init__(self, database: Database, keep_s: float = 0.0, silence_s: float = 0.0) -> None:
        self.database = database
        self.cells, self.packs = (BatteryStore(database, tables, keep_s, silence_s) for tables in (CELLS, PACKS))

    def announced_model(self, type_name: str = "") -> str | None:
        """The ID of the model to which a worker last changed a type."""
        with self.database.reading() as connection:
            return connection.scalar(select(FACTS.c.value).where(FACTS.c.name == _model_fact(type_name)))

    def announce_model(self, type_name: str, model_id: str) -> None:
        """Tell the other workers of a change of model."""
        with self.database.writing() as connection:
            connection.execute(self.database.upsert(FACTS), {"name": _model_fact(type_name), "value": model_id})


class BatteryStore:
    """Writes the cells, or the packs. `read` has the queries."""

    def __init__(self, database: Database, tables: Tables, keep_s: float, silence_s: float) -> None:
        self._database, self._tables, self._keep_s = database, tables, keep_s
        self.noun, self.read = tables.noun, Reader(database, tables, silence_s)
        states, history, blocks, key = tables.states, tables.history, tables.blocks, tables.key
        # Everybody locks in the same order, so two bulk requests wait for each other and do not deadlock.
        chosen = select(*states.c[key, *Saved._fields]).where(states.c[key].in_(bindparam("ids", expanding=True)))
        self._lock = {
            queue: chosen.order_by(states.c[key]).with_for_update(nowait=not queue) for queue in (True, False)
        }
        own, start, sql = bindparam("id", type_=Text), bindparam("start", type_=BigInteger), database.sql
        replaced: Fields = {name: bindparam(name) for name in Saved._fields}
        self._add_state = sql(states.insert())
        self._replace_state = sql(states.update().where(states.c[key] == own).values(replaced))
        self._put_latest = sql(database.upsert(tables.latest))
        self._drop_points = sql(history.delete().where(history.c[key] == own, history.c.samples > start))
        self._drop_blocks = sql(blocks.delete().where(blocks.c[key] == own, blocks.c.start >= start))
        self._add_point, self._add_block = sql(history.insert()), sql(blocks.insert())
        between = history.c.samples % bindparam("stride") != literal_column("1")
        self._thin = sql(history.delete().where(history.c[key] == own, between))

    def update(self, ids: Sequence[str], advance: Advance, queue: bool) -> tuple[Outcome, list[Fields]]:
        """Commit what `advance` makes of the saved states. Return that, and the reply for each battery.

        A new battery has no row to lock. If two writers both create it, the loser starts again and finds it there.
        A locked one raises `LockedError`: at once, or with `queue` after a moment in the queue for its lock.
        """
        for _ in range(_ATTEMPTS - 1):
            with suppress(RaceError):
                return self._update(ids, advance, queue)
        return self._update(ids, advance, queue)

    def delete(self, battery_id: str) -> bool:
        """Forget a battery. Return whether it was there."""
        tables = self._tables
        with self._database.writing(patient=False) as connection:
            if not self._locked(connection, [battery_id]):
                return False
            for table in (tables.states, tables.latest, tables.history, tables.labels, tables.blocks):
                connection.execute(table.delete().where(table.c[tables.key] == battery_id))
        return True

    def label(self, battery_id: str, labels: Mapping[str, str]) -> bool:
        """Replace a battery's labels. Return whether it is there."""
        table, own = self._tables.labels, {self._tables.key: battery_id}
        with self._database.writing(patient=False) as connection:
            if not self._locked(connection, [battery_id]):
                return False
            connection.execute(table.delete().filter_by(**own))
            if labels:
                connection.execute(table.insert(), [own | {"name": name, "value": labels[name]} for name in labels])
        return True

    def acknowledge(self, battery_id: str, names: Sequence[records.Name]) -> bool:
        """Close those of a battery's alerts that have these names. Return whether it is there."""
        states, latest, own = self._tables.states, self._tables.latest, {self._tables.key: battery_id}
        with self._database.writing(patient=False) as connection:
            if not (saved := self._locked(connection, [battery_id])):
                return False
            details = connection.scalar(select(latest.c.alert_details).filter_by(**own))
            columns = alert_columns([alert for alert in json.loads(details) if alert["name"] not in names])
            if "silent" in names:
                columns["silence_acknowledged"] = self.read.silent()
            connection.execute(latest.update().filter_by(**own).values(columns))
            watch = records.acknowledge(saved[battery_id].watch, names)
            connection.execute(states.update().filter_by(**own).values(watch=watch))
        return True

    def some_monitor(self, type_name: str) -> bytes | None:
        """The saved monitor of any one battery of a type."""
        states, latest, key = self._tables.states, self._tables.latest, self._tables.key
        some = select(latest.c[key]).filter_by(type=type_name).limit(1).scalar_subquery()
        with self._database.reading() as connection:
            return connection.scalar(select(states.c.monitor).where(states.c[key] == some))

    def _locked(self, connection: Connection, ids: Sequence[str], queue: bool = True) -> dict[str, Saved]:
        rows = connection.execute(self._lock[queue], {"ids": ids})
        return {key: Saved(monitor, receipts, watch or b"", *rest) for key, monitor, receipts, watch, *rest in rows}

    def _update(self, ids: Sequence[str], advance: Advance, queue: bool) -> tuple[Outcome, list[Fields]]:
        with self._database.writing(patient=False) as connection:
            saved = self._locked(connection, ids, queue)
            outcome = advance(saved, KeptBlocks(connection, self._tables, self._keep_s) if self._keep_s else None)
            self._write(connection, outcome, saved)
            latest = outcome.latest | self.read.rows(connection, [key for key in ids if key not in outcome.latest])
            labels = self.read.labels(connection, list(saved))
        return outcome, [self.read.shown(latest[key], labels.get(key, {}), outcome.counts[key]) for key in ids]

    def _write(self, connection: Connection, outcome: Outcome, existing: Mapping[str, Saved]) -> None:
        states, name = sorted(outcome.saved.items()), self._tables.key
        rewound = [{"id": key, "start": start} for key, start in outcome.rewound.items()]
        for statement, rows in (
            (self._add_state, [{name: key, **state._asdict()} for key, state in states if key not in existing]),
            (self._replace_state, [{"id": key, **state._asdict()} for key, state in states if key in existing]),
            (self._put_latest, [row | {"folded_id": key.casefold()} for key, row in outcome.latest.items()]),
            (self._drop_points, rewound),
            (self._drop_blocks, rewound),
            (self._add_point, outcome.points),
            (self._thin, [{"id": key, "stride": stride} for key, stride in outcome.strides.items() if key in existing]),
            (self._add_block, [{name: key, **block._asdict()} for key, block in outcome.blocks]),
        ):
            if rows:
                connection.exec_driver_sql(statement, rows)


def _model_fact(type_name: str) -> str:
    return f"model.{type_name}" if type_name else "model"
