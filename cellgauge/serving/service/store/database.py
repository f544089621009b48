"""Durable transactions on SQLite or PostgreSQL. All that differs between the two is here."""

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from sqlalchemy import (
    URL,
    ClauseElement,
    Connection,
    Engine,
    Insert,
    Table,
    create_engine,
    event,
    exc,
    func,
    make_url,
    select,
)
from sqlalchemy.dialects import postgresql, sqlite

from cellgauge.errors import CellgaugeError, require_extra
from cellgauge.serving.service.problems import UnavailableError
from cellgauge.serving.service.store.migrations import EARLIER_SCHEMAS, upgrade_tables
from cellgauge.serving.service.store.tables import FACTS, METADATA, SCHEMA_VERSION

PATIENCE_S = 20
"""How long a request waits for a lock or a connection before it gives 503."""

_SQLITE_SETUP = ("PRAGMA synchronous = FULL", "PRAGMA journal_size_limit = 67108864")
_POSTGRESQL_SETUP = (
    f"SET lock_timeout = '{PATIENCE_S}s'",
    "SET idle_in_transaction_session_timeout = '60s'",  # a host that vanishes must not hold its cells for ever
    "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'",
)
_POSTGRESQL_TIMEOUTS = {"connect_timeout": "3", "tcp_user_timeout": "10000", "keepalives_idle": "5"}
_SCHEMA_LOCK = int.from_bytes(b"cellgaug")
_BRIEF_WAIT = "SET LOCAL lock_timeout = '50ms'"


class RaceError(UnavailableError):
    """Another writer got in the way. The transaction was rolled back, and can be run again."""


class LockedError(UnavailableError):
    """Somebody else holds a row. The transaction was rolled back, and can be run again later."""


_ERRORS: dict[str | None, type[UnavailableError]] = {"40P01": RaceError, "55P03": LockedError}  # by SQLSTATE


class Database:
    """A pool of connections. The schema is made, migrated or checked on first contact, which may come later."""

    def __init__(self, address: str) -> None:
        url = _parse(address)
        self.is_sqlite = url.get_backend_name() == "sqlite"
        self.name = str(url.database) if self.is_sqlite else url.set(query={}).render_as_string(hide_password=True)
        self._engine = _sqlite_engine(url) if self.is_sqlite else _postgresql_engine(url)
        # SQLite has one writer, and the others poll with ever longer sleeps. Threads queue here instead.
        self._turn: AbstractContextManager[Any] = threading.Lock() if self.is_sqlite else nullcontext()
        self._checked = False

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """A connection that sees only what is committed."""
        self._check_schema()
        with self._connection() as connection:
            yield connection

    @contextmanager
    def writing(self, patient: bool = True) -> Iterator[Connection]:
        """A transaction, which is on disk when the block ends. On SQLite it excludes all other writers.

        Unless it is patient, a locked row soon raises `LockedError`, which frees its connection and its own rows.
        """
        self._check_schema()
        with self._transaction() as connection:
            if not (patient or self.is_sqlite):
                connection.exec_driver_sql(_BRIEF_WAIT)
            yield connection

    def upsert(self, table: Table) -> Insert:
        """A statement that inserts a row, or replaces the one with its key."""
        insert = sqlite.insert(table) if self.is_sqlite else postgresql.insert(table)
        replaced = {column.name: insert.excluded[column.name] for column in table.c if not column.primary_key}
        return insert.on_conflict_do_update(index_elements=list(table.primary_key), set_=replaced)

    def sql(self, statement: ClauseElement) -> str:
        """A statement for `exec_driver_sql`, with named parameters. That skips SQLAlchemy's work on each row."""
        return str(statement.compile(self._engine))

    def close(self) -> None:
        """Close the connections, which folds SQLite's log into its file."""
        self._engine.dispose()

    @contextmanager
    def _connection(self) -> Iterator[Connection]:
        try:
            with self._engine.connect() as connection:
                yield connection
        except (exc.DBAPIError, exc.TimeoutError) as error:
            cause = getattr(error, "orig", error)
            usual = RaceError if isinstance(error, exc.IntegrityError) else UnavailableError
            kind = _ERRORS.get(getattr(cause, "sqlstate", None), usual)
            reason = str(cause).strip().partition("\n")[0]
            raise kind(f"The store {self.name} failed: {reason}") from error

    @contextmanager
    def _transaction(self) -> Iterator[Connection]:
        with self._turn, self._connection() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection
            connection.commit()

    def _check_schema(self) -> None:
        if self._checked:
            return
        with self._transaction() as connection:
            if not self.is_sqlite:
                connection.execute(select(func.pg_advisory_xact_lock(_SCHEMA_LOCK)))
            FACTS.create(connection, checkfirst=True)
            version = connection.scalar(select(FACTS.c.value).where(FACTS.c.name == "schema_version"))
            if version is None:
                METADATA.create_all(connection)
                connection.execute(FACTS.insert().values(name="schema_version", value=str(SCHEMA_VERSION)))
            elif version in EARLIER_SCHEMAS:
                upgrade_tables(connection)
                connection.execute(FACTS.update().filter_by(name="schema_version").values(value=str(SCHEMA_VERSION)))
            elif version != str(SCHEMA_VERSION):
                raise SchemaError(
                    f"The store {self.name} has schema {version}, and this release reads schema {SCHEMA_VERSION}. "
                    "Upgrade cellgauge, or give another --store."
                )
        self._checked = True


class SchemaError(UnavailableError):
    """The store was written by another release. Waiting will not help."""


def _parse(address: str) -> URL:
    remedy = "Give a file such as fleet.db, or postgresql://USER@HOST/DATABASE."
    try:
        url = make_url(address) if "://" in address else URL.create("sqlite", database=address)
    except (exc.ArgumentError, ValueError) as error:
        raise CellgaugeError(f"--store is not a database URL. {remedy}") from error
    backend = url.get_backend_name()
    if backend in ("postgresql", "postgres"):
        return url.set(drivername="postgresql+psycopg", query=_POSTGRESQL_TIMEOUTS | dict(url.query))
    if backend != "sqlite":
        raise CellgaugeError(f"--store names {backend}, and only SQLite and PostgreSQL are supported. {remedy}")
    if url.database in (None, "", ":memory:"):
        raise CellgaugeError(f"--store names no file, so nothing would be durable. {remedy}")
    return URL.create("sqlite", database=str(Path(str(url.database)).expanduser().absolute()))


def _sqlite_engine(url: URL) -> Engine:
    # Without an isolation level the driver begins no transaction of its own, so ours can begin with the write lock.
    arguments = {"timeout": PATIENCE_S, "isolation_level": None}
    engine = create_engine(url, connect_args=arguments, paramstyle="named", pool_timeout=PATIENCE_S)
    event.listen(engine, "connect", _use_write_ahead_log)
    return _set_up(engine, _SQLITE_SETUP)


def _use_write_ahead_log(connection: sqlite3.Connection, _: object) -> None:
    """SQLite does not wait for this lock, whatever the timeout, so two services starting on a new file need a retry."""
    deadline = time.monotonic() + PATIENCE_S
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
        time.sleep(0.02)


def _postgresql_engine(url: URL) -> Engine:
    require_extra("postgres", "psycopg")
    engine = create_engine(
        url, isolation_level="READ COMMITTED", pool_pre_ping=True, pool_size=8, max_overflow=0, pool_timeout=PATIENCE_S
    )
    return _set_up(engine, _POSTGRESQL_SETUP)


def _set_up(engine: Engine, statements: tuple[str, ...]) -> Engine:
    @event.listens_for(engine, "connect")
    def run(connection: Any, _: object) -> None:
        for statement in statements:
            connection.execute(statement)
        connection.commit()

    return engine
