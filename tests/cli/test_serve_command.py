import socket
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from cellgauge.serving.service import server


@pytest.fixture(autouse=True)
def never_serve(monkeypatch):
    monkeypatch.delenv("CELLGAUGE_TOKEN", raising=False)
    monkeypatch.setattr(server.uvicorn, "run", lambda *_, **__: pytest.fail("the mistake went unnoticed"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--host", "0.0.0.0"], "--no-token"),
        (["--token-file", "missing"], "cannot be read"),
        (["--token-file", "empty"], "does not hold a token"),
        (["--token-file", "token", "--no-token"], "contradicts"),
        (["--store", "mysql://localhost/fleet"], "only SQLite and PostgreSQL"),
        (["--store", "sqlite://"], "durable"),
        (["--store", "no/folder.db"], "folder that you can write to"),
        (["--store", "notes"], "not a database"),
        (["--store", "newer.db"], "has schema 99"),
    ],
)
def test_a_mistake_ends_in_one_message(cli, bundle_path, flags, message):
    for name, text in {"empty": "\n", "token": "word\n", "notes": "my notes " * 50}.items():
        Path(name).write_text(text)
    with closing(sqlite3.connect("newer.db", isolation_level=None)) as database:
        database.execute("CREATE TABLE cellgauge_facts AS SELECT 'schema_version' AS name, '99' AS value")
    done = cli("serve", bundle_path, "--port", 0, *flags)
    assert (done.status, done.err.count("\n")) == (2, 1) and message in done.err
    assert Path("notes").read_text() == "my notes " * 50


def test_a_port_in_use_is_named(cli, bundle_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = cli("serve", bundle_path, "--port", taken.getsockname()[1])
    assert done.status == 2 and "--port" in done.err
