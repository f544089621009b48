"""A store of the first release opens with every row, even if its migration was killed."""

import multiprocessing
import os
import shutil
import signal
from itertools import count
from pathlib import Path

import pytest
from sqlalchemy import BigInteger, Double, Engine, MetaData, create_engine, event, select

from cellgauge.serving.service.store.database import Database
from tests.formats import runs
from tests.formats.test_formats_open import assert_holds

FORMAT_1 = Path(runs.__file__).with_name("format_1")


def engine_of(address):
    return create_engine(address.replace("postgresql:", "postgresql+psycopg:"))


@pytest.fixture(params=["sqlite", "postgresql"])
def old_store(request, tmp_path):
    """The address of the frozen store, or of its tables and rows in PostgreSQL."""
    file = f"sqlite:///{shutil.copyfile(FORMAT_1 / 'store.sqlite', tmp_path / 'store.sqlite')}"
    if request.param == "sqlite":
        return file
    address, tables = request.getfixturevalue("postgresql").new_database(), MetaData()
    source, target = engine_of(file), engine_of(address)
    tables.reflect(source)
    for column in (column for table in tables.sorted_tables for column in table.c):
        column.type = {float: Double(), int: BigInteger()}.get(column.type.python_type, column.type.as_generic())
    with target.begin() as connection:
        tables.create_all(connection)
        for name, rows in contents(file).items():
            connection.execute(tables.tables[name].insert(), rows)
    source.dispose(), target.dispose()
    return address


def contents(address):
    engine, tables = engine_of(address), MetaData()
    tables.reflect(engine)
    with engine.connect() as connection:
        queries = {name: select(table).order_by(*table.primary_key) for name, table in tables.tables.items()}
        rows = {name: list(map(dict, connection.execute(query).mappings())) for name, query in queries.items()}
    engine.dispose()
    return rows


def migrate_until_killed(address, changes):
    """Open the store, and `kill -9` this process once so many of the migration's statements have run."""
    done = count(1)

    @event.listens_for(Engine, "after_cursor_execute")
    def kill(connection, cursor, statement, *_):
        if statement.split()[0] in ("CREATE", "ALTER", "UPDATE") and next(done) == changes:
            os.kill(os.getpid(), signal.SIGKILL)

    with Database(address).reading():
        pass


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_migration_that_is_killed_after_any_statement_loses_nothing(old_store, serve):
    before = contents(old_store)
    for changes in count(1):
        process = multiprocessing.get_context("fork").Process(target=migrate_until_killed, args=(old_store, changes))
        process.start()
        process.join()
        if process.exitcode != -signal.SIGKILL:
            break
        assert contents(old_store) == before
    assert (process.exitcode, changes > 20) == (0, True)
    assert {"name": "schema_version", "value": "1"} in before.pop("cellgauge_facts")
    assert_holds(contents(old_store), before)

    client = serve("--store", old_store, "--keep-days", 1, bundle=f"nmc={FORMAT_1 / 'trained.bundle'}").client
    recorded, (_, after) = runs.read_json(FORMAT_1 / "answers.json")["service"], runs.split_samples(FORMAT_1)
    assert_holds(client.get("/v1/cells").json(), recorded["cells"])
    assert_holds(client.get("/v1/cells/a/history").json(), recorded["history"])
    assert client.get("/v1/fleet").json()["unmeasured"] == 0
    client.put("/v1/cells/a/labels", json={"site": "north"}).raise_for_status()
    client.delete("/v1/cells/a/alerts").raise_for_status()
    client.post("/v1/cells/a/samples", json=runs.body(after[300:])).raise_for_status()
    reply = client.post("/v1/cells/a/samples", json=runs.body(after[:300])).json()
    assert (reply["type"], reply["reordered"], reply["samples"]) == ("nmc", 300, recorded["next"]["samples"])
