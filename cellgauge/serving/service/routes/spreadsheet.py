"""A list of batteries as CSV."""

import csv
import io
import json
from collections.abc import Iterable, Iterator

from fastapi.responses import StreamingResponse

from cellgauge.serving.service.estimation.batteries import Fields
from cellgauge.serving.service.store.queries import Filter, Order
from cellgauge.serving.service.store.store import BatteryStore

_FORMULA_STARTS = ("=", "+", "-", "@")


class CsvResponse(StreamingResponse):
    media_type = "text/csv"


def spreadsheet(store: BatteryStore, wanted: Filter, sort: str, order: Order) -> CsvResponse:
    """The list's fields as columns. Labels are JSON, and alerts are names joined by |."""
    headers = {"Content-Disposition": f'attachment; filename="{store.noun}s.csv"'}
    return CsvResponse(_text(store.read.fields, store.read.everything(wanted, sort, order)), headers=headers)


def _text(names: list[str], parts: Iterable[list[Fields]]) -> Iterator[str]:
    yield ",".join(names) + "\r\n"
    for part in parts:
        csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC).writerows(map(_row, part))
        yield text.getvalue()


def _row(battery: Fields) -> Iterator[object]:
    battery["labels"] = json.dumps(battery["labels"], ensure_ascii=False)
    battery["alerts"] = "|".join(alert["name"] for alert in battery["alerts"])
    for value in battery.values():  # a spreadsheet must not run an ID as a formula
        yield f"'{value}" if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS) else value
