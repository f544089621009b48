"""The store's connections."""

import sqlite3
import threading
from contextlib import closing

from cellgauge.serving.service.store.database import Database


def test_a_new_sqlite_file_that_another_process_is_writing_is_waited_for(tmp_path):
    other = sqlite3.connect(path := tmp_path / "fleet.db", isolation_level=None, check_same_thread=False)
    other.execute("BEGIN IMMEDIATE")
    with closing(Database(str(path))) as database:
        threading.Timer(0.3, other.close).start()
        with database.reading() as connection:
            assert connection.exec_driver_sql("PRAGMA journal_mode").scalar() == "wal"
