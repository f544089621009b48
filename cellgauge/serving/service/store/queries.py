"""Reading the fleet from the database. The results have the fields of `replies`."""

import json
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from sqlalchemy import ColumnElement, Connection, Select, bindparam, case, false, func, literal_column, or_, select

from cellgauge.serving.service.alerts.records import NAMES, SENSOR, Name, silence
from cellgauge.serving.service.dates import earlier_iso, iso
from cellgauge.serving.service.estimation.batteries import Fields
from cellgauge.serving.service.store.database import Database
from cellgauge.serving.service.store.summary import BINS_PER_UNIT, summed_up
from cellgauge.serving.service.store.tables import Tables

_Shared = Literal["attention", "alerts", "soh", "soc", "resistance_ratio", "updated_unix_s", "samples"]
CellSort = Literal[_Shared, "cell_id"]
PackSort = Literal[_Shared, "pack_id", "imbalance"]
Order = Literal["asc", "desc"]

_STREAMED_ROWS = 1000
_INTERNAL = ("dated", "alert_details", "silence_acknowledged", "alerts", "groups", "soh_measured")


@dataclass(frozen=True)
class Filter:
    """Which batteries are wanted. `search` is any part of an ID, and they must have all the labels."""

    search: str = ""
    flagged: bool | None = None
    type: str | None = None
    labels: Sequence[tuple[str, str]] = ()
    alert: Name | Literal["any"] | None = None


class Reader:
    """Reads the cells, or the packs."""

    def __init__(self, database: Database, tables: Tables, silence_s: float) -> None:
        self._database, self._tables, self._silence_s = database, tables, silence_s
        self._c, self._id, labels = tables.latest.c, tables.latest.c[tables.key], tables.labels.c
        self._columns = [column for column in self._c if column.name not in ("folded_id", "groups")]
        self._plain = [column.name for column in self._columns if column.name not in _INTERNAL]
        self.fields = [*self._plain, "time", "labels", "alerts", "soh_measured"]
        ids: Any = bindparam("ids", expanding=True)
        self._rows = select(*self._columns).where(self._id.in_(ids))
        self._labels = (
            select(tables.labels).where(labels[tables.key].in_(ids)).order_by(labels[tables.key], labels.name)
        )

    def one(self, battery_id: str) -> Fields | None:
        """A battery's latest estimate, and a pack's groups."""
        with self._database.reading() as connection:
            row = connection.execute(select(self._tables.latest).where(self._id == battery_id)).mappings().first()
            labels = self.labels(connection, [battery_id]).get(battery_id, {})
        if row is None:
            return None
        return self.shown(dict(row), labels, {"groups": json.loads(row["groups"])} if "groups" in row else {})

    def history(self, battery_id: str) -> Fields | None:
        """A battery's kept estimates and its latest one, as columns."""
        key, history = self._tables.key, self._tables.history
        names = tuple(column.name for column in history.c if column.name != key)
        kept, latest = (select(*t.c[names]).where(t.c[key] == battery_id) for t in (history, self._tables.latest))
        with self._database.reading() as connection:
            points = connection.execute(kept.union(latest).order_by("samples")).all()
            dated = connection.scalar(select(self._c.dated).where(self._id == battery_id))
        if not points:
            return None
        columns = dict(zip(names, zip(*points, strict=True), strict=True))
        dates = [earlier_iso(time_s, columns["time_s"][-1]) for time_s in columns["time_s"]] if dated else None
        return {key: battery_id, **columns, "time": dates}

    def page(self, wanted: Filter, sort: str, order: Order, offset: int, limit: int) -> Fields:
        """A part of the list."""
        with self._database.reading() as connection:
            total = connection.scalar(select(func.count()).select_from(self._tables.latest).where(*self._where(wanted)))
            rows = connection.execute(self._listed(self._columns, wanted, sort, order).offset(offset).limit(limit))
            shown = self._all_shown(connection, [row._asdict() for row in rows])
        return {"total": total, "offset": offset, "limit": limit, f"{self._tables.noun}s": shown}

    def everything(self, wanted: Filter, sort: str, order: Order) -> Iterator[list[Fields]]:
        """The whole list, part by part. Only the IDs are read at once, so a slow client holds no connection."""
        with self._database.reading() as connection:
            ids = connection.scalars(self._listed([self._id], wanted, sort, order)).all()
        return (self._part(ids[start : start + _STREAMED_ROWS]) for start in range(0, len(ids), _STREAMED_ROWS))

    def summary(self, wanted: Filter) -> tuple[int, Fields]:
        """How many batteries match, and their `replies.Summary`, from one scan."""
        c, soh = self._c, self._tables.soh
        keys = [
            case((c.soh_measured, func.floor(soh * literal_column(str(BINS_PER_UNIT))))).label("soh_bin"),
            self._silence_alert().label("silent"),
            *c["soh_class", "flags", "alerts", "type"],
        ]
        rows = select(*keys, soh.label("soh")).where(*self._where(wanted)).subquery().c
        groups = [rows[key.name] for key in keys]
        totals = func.count().label("batteries"), func.sum(rows.soh).label("total"), func.min(rows.soh).label("lowest")
        with self._database.reading() as connection:
            return summed_up(connection.execute(select(*groups, *totals).group_by(*groups)).all())

    def alert_counts(self) -> dict[tuple[str, str], int]:
        """How many batteries of each type have each alert."""
        c, counts = self._c, defaultdict[tuple[str, str], int](int)
        rows = select(c.type, c.alerts, self._silence_alert().label("silent")).subquery().c
        with self._database.reading() as connection:
            alike = select(rows.type, rows.alerts, rows.silent, func.count()).group_by(*rows)
            for type_name, alerts, silent, count in connection.execute(alike):
                for name in NAMES:
                    counts[type_name, name] += count * bool(silent if name == "silent" else name in alerts.split("|"))
        return counts

    def silent(self) -> ColumnElement[bool]:
        """Whether a battery has been silent for too long, whether or not that was acknowledged."""
        return self._c.updated_unix_s < time.time() - self._silence_s if self._silence_s else false()

    def rows(self, connection: Connection, ids: Sequence[str]) -> dict[str, Fields]:
        """Rows of the table of latest estimates."""
        return {row[0]: row._asdict() for row in connection.execute(self._rows, {"ids": ids})} if ids else {}

    def labels(self, connection: Connection, ids: Sequence[str]) -> dict[str, dict[str, str]]:
        """The labels of those batteries that have any."""
        labels: dict[str, dict[str, str]] = {}
        for battery_id, name, value in connection.execute(self._labels, {"ids": ids}) if ids else ():
            labels.setdefault(battery_id, {})[name] = value
        return labels

    def shown(self, row: Fields, labels: dict[str, str], more: Fields) -> Fields:
        """A row as a reply, with `soh_measured` last."""
        dated, now_s, silent_s = row["dated"], time.time(), row["updated_unix_s"] + self._silence_s
        details = json.loads(row["alert_details"]) if row["alerts"] else []
        alerts = [_with_dates(alert, dated, row["time_s"]) for alert in details]
        if self._silence_s and now_s > silent_s and not row["silence_acknowledged"]:
            alerts.append(_with_dates(silence(silent_s, now_s), True, now_s))
        reply = {name: row[name] for name in self._plain}
        reply.update(type=row["type"] or None, time=iso(row["time_s"]) if dated else None, labels=labels, alerts=alerts)
        reply.update(more, soh_measured=row["soh_measured"])
        return reply

    def _silence_alert(self) -> ColumnElement[bool]:
        return self.silent() & ~self._c.silence_acknowledged

    def _all_shown(self, connection: Connection, rows: list[Fields]) -> list[Fields]:
        key = self._tables.key
        labels = self.labels(connection, [row[key] for row in rows])
        return [self.shown(row, labels.get(row[key], {}), {}) for row in rows]

    def _part(self, ids: Sequence[str]) -> list[Fields]:
        with self._database.reading() as connection:
            rows = self.rows(connection, ids)
            return self._all_shown(connection, [rows[key] for key in ids if key in rows])

    def _where(self, wanted: Filter) -> Iterator[ColumnElement[bool]]:
        c, labels = self._c, self._tables.labels
        if wanted.search:
            yield c.folded_id.contains(wanted.search.casefold(), autoescape=True)
        if wanted.flagged is not None:
            yield c.flags != "" if wanted.flagged else c.flags == ""
        if wanted.type is not None:
            yield c.type == wanted.type
        for name, value in wanted.labels:
            yield self._id.in_(select(labels.c[self._tables.key]).filter_by(name=name, value=value))
        if wanted.alert == "any":
            yield (c.alerts != "") | self._silence_alert()
        elif wanted.alert:
            yield (
                self._silence_alert() if wanted.alert == "silent" else c.alerts.contains(wanted.alert, autoescape=True)
            )

    def _listed(self, columns: Sequence[ColumnElement[Any]], wanted: Filter, sort: str, order: Order) -> Select[Any]:
        """An unmeasured battery has no place in an order by SOH, so it comes after the others either way."""
        c, soh = self._c, self._tables.soh
        exceeded = or_(*(c.alerts.startswith(name, autoescape=True) for name in NAMES[:SENSOR]))
        urgency = case((exceeded, 0), (c.alerts != "", 1), (self._silence_alert(), 2), (c.flags != "", 3), else_=4)
        by_health: dict[str, list[ColumnElement[Any]]] = {"attention": [c.flags == ""], "alerts": [urgency], "soh": []}
        keys = [*by_health[sort], case((c.soh_measured, soh)), soh] if sort in by_health else [c[sort]]
        ordering = [(key.desc() if order == "desc" else key.asc()).nulls_last() for key in keys]
        return select(*columns).where(*self._where(wanted)).order_by(*ordering, self._id)


def _with_dates(alert: Fields, dated: bool, latest_s: float | None) -> Fields:
    names = ("first_time", "last_time")
    return alert | {name: earlier_iso(alert[f"{name}_s"], latest_s) if dated else None for name in names}
