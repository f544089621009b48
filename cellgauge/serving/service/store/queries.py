"""Reading the fleet from the database. The results have the fields of the replies in `schemas`."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal

from sqlalchemy import ColumnElement, Connection, case, func, literal_column, select

from cellgauge.data.screening import FLAG_NAMES
from cellgauge.serving.service.estimation import history
from cellgauge.serving.service.store.tables import CELLS, HISTORY

Sort = Literal["attention", "cell_id", "soh", "soc", "resistance_ratio", "updated_unix_s", "samples"]
Order = Literal["asc", "desc"]

CELL_COLUMNS = [column for column in CELLS.c if column.name != "folded_id"]

_BINS_PER_UNIT = 100


def read_cell(connection: Connection, cell_id: str) -> dict[str, Any] | None:
    """A cell's latest estimate."""
    row = connection.execute(select(*CELL_COLUMNS).where(CELLS.c.cell_id == cell_id)).first()
    return row._asdict() if row else None


def read_history(connection: Connection, cell_id: str) -> dict[str, Any] | None:
    """A cell's kept estimates and its latest one, as columns."""
    names = ("samples", *history.FIELDS)
    kept, latest = (select(*table.c[names]).where(table.c.cell_id == cell_id) for table in (HISTORY, CELLS))
    points = connection.execute(kept.union(latest).order_by("samples")).all()
    return {"cell_id": cell_id, **dict(zip(names, zip(*points, strict=True), strict=True))} if points else None


def read_page(
    connection: Connection, search: str, flagged: bool | None, sort: Sort, order: Order, offset: int, limit: int
) -> dict[str, Any]:
    """A page of the cells whose ID holds the text. `attention` puts the flagged first, and then the weakest.

    An unmeasured cell has no place in an order by SOH, so it comes after the others either way.
    """
    unflagged, soh = CELLS.c.flags == "", case((CELLS.c.soh_measured, CELLS.c.soh))
    wanted: list[ColumnElement[bool]] = []
    if search:
        wanted.append(CELLS.c.folded_id.contains(search.casefold(), autoescape=True))
    if flagged is not None:
        wanted.append(~unflagged if flagged else unflagged)
    by_health: dict[str, list[ColumnElement[Any]]] = {"attention": [unflagged], "soh": []}
    keys = [*by_health[sort], soh, CELLS.c.soh] if sort in by_health else [CELLS.c[sort]]
    ordering = [(key.desc() if order == "desc" else key.asc()).nulls_last() for key in keys]
    page = select(*CELL_COLUMNS).where(*wanted).order_by(*ordering, CELLS.c.cell_id).offset(offset).limit(limit)
    return {
        "total": connection.scalar(select(func.count()).select_from(CELLS).where(*wanted)),
        "offset": offset,
        "limit": limit,
        "cells": [row._asdict() for row in connection.execute(page)],
    }


def read_fleet(connection: Connection) -> dict[str, Any]:
    """Counts by SOH, class and flag, from one scan. An unmeasured cell counts only as a cell, and by its flags."""
    soh = CELLS.c.soh
    groups = func.floor(soh * literal_column(str(_BINS_PER_UNIT))), *CELLS.c["soh_class", "flags", "soh_measured"]
    totals = func.count(), func.sum(soh), func.min(soh)
    rows: Sequence[Any] = connection.execute(select(*groups, *totals).group_by(*groups)).all()
    bins, classes, flags = Counter[int](), Counter[int](), Counter(dict.fromkeys(FLAG_NAMES, 0))
    cells = flagged = 0
    for soh_bin, soh_class, names, soh_measured, count, _, _ in rows:
        cells += count
        if soh_measured:
            bins[int(soh_bin)] += count
            classes[soh_class] += count
        if names:
            flagged += count
            flags.update(dict.fromkeys(names.split("|"), count))
    measured = [row for row in rows if row.soh_measured]
    edges = range(min(bins), max(bins) + 2) if bins else range(0)
    return {
        "cells": cells,
        "flagged": flagged,
        "flags": flags,
        "soh_mean": sum(total for *_, total, _ in measured) / bins.total() if measured else None,
        "soh_min": min((lowest for *_, lowest in measured), default=None),
        "classes": {str(soh_class): count for soh_class, count in sorted(classes.items())},
        "soh_histogram": {
            "edges": [edge / _BINS_PER_UNIT for edge in edges],
            "counts": [bins[edge] for edge in edges[:-1]],
        },
        "unmeasured": cells - bins.total(),
    }
