"""The store's schema. Any change to it, or to the receipts, needs a new version and a step in `migrations`."""

from sqlalchemy import (
    DDL,
    BigInteger,
    Boolean,
    Column,
    Double,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    event,
    true,
)

SCHEMA_VERSION = 2

METADATA = MetaData()

_ID = Text().with_variant(Text(collation="C"), "postgresql")  # so that both databases sort alike


def _numbers(*names: str) -> list[Column[float]]:
    return [Column(name, Double, nullable=False) for name in names]


def _measured() -> Column[bool]:
    """Schema 1 did not record it, and its cells stay in the fleet's figures."""
    return Column("soh_measured", Boolean, nullable=False, server_default=true())


FACTS = Table(
    "cellgauge_facts",
    METADATA,
    Column("name", Text, primary_key=True),
    Column("value", Text, nullable=False),
)
"""`schema_version`, and `model`, by which a worker that changed its model tells the others."""

STATES = Table(
    "cellgauge_states",
    METADATA,
    Column("cell_id", _ID, primary_key=True),
    Column("monitor", LargeBinary, nullable=False),
    Column("receipts", LargeBinary, nullable=False),
)
"""Whoever writes anything of a cell's holds the lock on its row here."""

CELLS = Table(
    "cellgauge_cells",
    METADATA,
    Column("cell_id", _ID, primary_key=True),
    Column("folded_id", _ID, nullable=False),  # for search: SQLite knows the case of ASCII letters only
    Column("time_s", Double),
    *_numbers("soc", "soc_std", "soh", "soh_low", "soh_high"),
    Column("soh_class", Integer, nullable=False),
    *_numbers("discharge_limit_w", "charge_limit_w"),
    Column("flags", Text, nullable=False),
    Column("resistance_ratio", Double),
    Column("model", Text, nullable=False),
    Column("samples", BigInteger, nullable=False),
    Column("updated_unix_s", Double, nullable=False),
    _measured(),
    sqlite_with_rowid=False,
)
"""The latest estimates, apart from the bulky states so that lists scan little. An index would slow every write."""

HISTORY = Table(
    "cellgauge_history",
    METADATA,
    Column("cell_id", _ID, primary_key=True),
    Column("samples", BigInteger, primary_key=True),
    Column("time_s", Double),
    *_numbers("soc", "soc_std", "soh", "soh_low", "soh_high"),
    Column("flags", Text, nullable=False),
    _measured(),
    sqlite_with_rowid=False,
)

BUNDLES = Table(
    "cellgauge_bundles",
    METADATA,
    Column("source", Text, primary_key=True),
    Column("model", Text, nullable=False),
    Column("version", Text, nullable=False),  # its place in the registry, as JSON
    Column("files", LargeBinary, nullable=False),  # a ZIP archive
)
"""The last good bundle from each source."""

# Rows that are rewritten all day stay uncompressed and in their table, with room on the page for the next version.
for _table, _tuning in ((STATES, "toast_tuple_target = 8160, fillfactor = 50"), (CELLS, "fillfactor = 70")):
    event.listen(_table, "after_create", DDL(f"ALTER TABLE %(table)s SET ({_tuning})").execute_if(dialect="postgresql"))
