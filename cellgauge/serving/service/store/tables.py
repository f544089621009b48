"""The store's schema. Any change to it, or to the receipts, needs a new version and a step in `migrations`."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import (
    DDL,
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    event,
    false,
    true,
)

SCHEMA_VERSION = 2

METADATA = MetaData()

_ID = Text().with_variant(Text(collation="C"), "postgresql")  # so that both databases sort alike


def _numbers(*names: str, nullable: bool = False) -> list[Column[float]]:
    return [Column(name, Double, nullable=nullable) for name in names]


def _measured() -> Column[bool]:
    """Schema 1 did not record it, and its cells stay in the fleet's figures."""
    return Column("soh_measured", Boolean, nullable=False, server_default=true())


def _kind_of_battery() -> list[Column[Any]]:
    return [
        Column("type", Text, nullable=False, server_default=""),
        Column("dated", Boolean, nullable=False, server_default=false()),  # time_s is in Unix seconds
    ]


def _latest() -> list[Column[Any]]:
    return [
        Column("flags", Text, nullable=False),
        *(Column(f"{side}_limited_by", Text, nullable=False, server_default="") for side in ("discharge", "charge")),
        Column("resistance_ratio", Double),
        Column("model", Text, nullable=False),
        Column("samples", BigInteger, nullable=False),
        Column("updated_unix_s", Double, nullable=False),
        *_kind_of_battery(),
        Column("alerts", Text, nullable=False, server_default=""),  # names joined by |, without `silent`
        Column("alert_details", Text, nullable=False, server_default="[]"),  # as JSON
        Column("silence_acknowledged", Boolean, nullable=False, server_default=false()),
        _measured(),
    ]


@dataclass(frozen=True, eq=False)
class Tables:
    """Those of cells, or of packs.

    Attributes
    ----------
    states
        Whoever writes anything of a battery's holds the lock on its row here.
    latest
        The latest estimates, apart from the bulky states so that lists scan little. An index would slow every write.
    blocks
        The raw samples that are kept, as `Block`s.
    """

    noun: str
    soh: Column[float]
    states: Table
    latest: Table
    history: Table
    labels: Table
    blocks: Table

    @property
    def key(self) -> str:
        """The name of the ID's column in each."""
        return f"{self.noun}_id"


def _tables(noun: str, prefix: str, soh: str, estimates: list[Column[Any]], points: list[Column[Any]]) -> Tables:
    def table(name: str, *columns: Column[Any] | Index, narrow: bool = False) -> Table:
        key = Column(f"{noun}_id", _ID, primary_key=True)
        return Table(f"cellgauge_{name}", METADATA, key, *columns, sqlite_with_rowid=not narrow)

    states = table(
        f"{prefix}states",
        Column("monitor", LargeBinary, nullable=False),
        Column("receipts", LargeBinary, nullable=False),
        Column("watch", LargeBinary),
        *_kind_of_battery(),
    )
    # The folded ID is for search: SQLite knows the case of ASCII letters only.
    latest = table(f"{noun}s", Column("folded_id", _ID, nullable=False), *estimates, narrow=noun == "cell")
    history = table(
        f"{prefix}history",
        Column("samples", BigInteger, primary_key=True),
        Column("time_s", Double),
        *points,
        *_numbers("soh_low", "soh_high"),
        Column("flags", Text, nullable=False),
        _measured(),
        narrow=True,
    )
    labels = table(
        f"{prefix}labels",
        Column("name", _ID, primary_key=True),
        Column("value", _ID, nullable=False),
        Index(f"cellgauge_{prefix}labels_by_value", "name", "value"),
        narrow=True,
    )
    blocks = table(
        f"{prefix}samples",
        Column("start", BigInteger, primary_key=True),
        *(Column(name, BigInteger, nullable=False) for name in ("first", "stop")),
        *_numbers("after_s", "expires_unix_s"),
        *(Column(name, LargeBinary) for name in ("monitor", "watch", "readings")),
        Index(f"cellgauge_{prefix}samples_by_expiry", "expires_unix_s"),
    )
    # Rows that are rewritten all day stay uncompressed and in their table, with room on the page for the next version.
    for tuned, tuning in ((states, "toast_tuple_target = 8160, fillfactor = 50"), (latest, "fillfactor = 70")):
        event.listen(
            tuned, "after_create", DDL(f"ALTER TABLE %(table)s SET ({tuning})").execute_if(dialect="postgresql")
        )
    return Tables(noun, latest.c[soh], states, latest, history, labels, blocks)


FACTS = Table(
    "cellgauge_facts",
    METADATA,
    Column("name", Text, primary_key=True),
    Column("value", Text, nullable=False),
)
"""`schema_version`, and `model` or `model.TYPE`, by which a worker that changed a model tells the others."""

CELLS = _tables(
    "cell",
    "",
    "soh",
    [
        Column("time_s", Double),
        *_numbers("soc", "soc_std", "soh", "soh_low", "soh_high"),
        Column("soh_class", Integer, nullable=False),
        *_numbers("discharge_limit_w", "charge_limit_w"),
        *_latest(),
    ],
    _numbers("soc", "soc_std", "soh"),
)

PACKS = _tables(
    "pack",
    "pack_",
    "lowest_soh",
    [
        Column("pack", Text, nullable=False),
        *_numbers("time_s", "soc", "usable_charge_ah", "usable_capacity_ah", "imbalance", "lowest_soh", nullable=True),
        Column("weakest_group", Integer),
        *_numbers("discharge_limit_a", "charge_limit_a", "discharge_limit_w", "charge_limit_w", "soh_low", "soh_high"),
        Column("soh_class", Integer, nullable=False),
        *_latest(),
        Column("groups", Text, nullable=False),  # as JSON, and last so that a scan need not read it
    ],
    _numbers("soc", "imbalance", "lowest_soh", nullable=True),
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
