"""Bring a store that an earlier release wrote up to the present schema.

The tables change in the one transaction that also raises the version, so a migration that is killed leaves the store
as it was. Stored records are not rewritten: receipts are upgraded here as they are read, and monitors' states in
`cellgauge.bundle.migrations`.
"""

import numpy as np
from sqlalchemy import Connection, inspect
from sqlalchemy.schema import CreateColumn

from cellgauge.errors import CellgaugeError
from cellgauge.serving.service.ordering.receipts import RECEIPTS, new_receipts
from cellgauge.serving.service.store.tables import METADATA

EARLIER_SCHEMAS = ("1",)

_RECEIPTS_1 = np.dtype(
    [
        ("samples", "<i8"),
        *((name, "<f8") for name in ("settled_s", "accepted_s", "taken_s")),
        *((name, "<u8", (16,)) for name in ("taken", "accepted", "batches")),
        ("reset", "<u8", (4,)),
    ]
)


def upgrade_tables(connection: Connection) -> None:
    """Add the tables and columns that the store lacks. A new column's default is its value for the old rows."""
    METADATA.create_all(connection)
    for table in METADATA.sorted_tables:
        present = {column["name"] for column in inspect(connection).get_columns(table.name)}
        for column in table.c:
            if column.name not in present:
                definition = CreateColumn(column).compile(connection)
                connection.exec_driver_sql(f"ALTER TABLE {table.name} ADD COLUMN {definition}")


def upgrade_receipts(saved: bytes) -> bytes:
    """A cell's receipts in the present layout. Their size tells their format."""
    if len(saved) == RECEIPTS.itemsize:
        return saved
    if len(saved) != _RECEIPTS_1.itemsize:
        raise CellgaugeError("The state is damaged.")
    old, new = np.frombuffer(saved, _RECEIPTS_1), new_receipts()
    for name in _RECEIPTS_1.names or ():
        new[name] = old[name]
    new["latest_s"] = np.maximum(old["accepted_s"], old["taken_s"])
    return new.tobytes()
