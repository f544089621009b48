"""Tables with a row per sensor and moment, as Home Assistant, InfluxDB and Grafana export them."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import pyarrow as pa

from cellgauge.data.logs.formats import COMMON_NAMES
from cellgauge.data.tables.amounts import parse_amounts
from cellgauge.data.tables.names import KNOWN_UNITS, find_columns, name_key
from cellgauge.data.tables.numbers import is_missing, is_number
from cellgauge.data.tables.table import Batch, Table, check_width, first_text

SENSOR_NAMES = (
    *("entity id", "statistic id", "field", "sensor", "sensor name", "sensor id", "series", "metric", "signal"),
    *("signal name", "parameter", "variable", "topic", "tag", "pid", "channel", "key", "measurement", "name"),
)
VALUE_NAMES = ("value", "state", "reading", "mean")
UNIT_NAMES = ("unit of measurement", "unit", "units")
EXAMPLES = 8
_SEPARATOR = "\x1f"


def is_long_header(header: tuple[str, ...]) -> bool:
    """Whether a row names a column of sensors and one of their values."""
    named = _first(header, VALUE_NAMES) is not None and _first(header, SENSOR_NAMES) is not None
    return named and not any(map(is_number, header))


def _first(header: tuple[str, ...], names: Sequence[str]) -> int | None:
    return next((match.column for match in find_columns(header, names, {})), None)


class LongTable:
    """The same table with a column per sensor, which is NaN in the rows of the others.

    A sensor that reports that it has no reading gives infinity, so that its last one is not held. One whose unit
    changes from row to row has the unit in its cells.
    """

    def __init__(self, table: Table, decimal: str | None, cell: str | None) -> None:
        self.source, self.preamble, self._table, self._decimal = table.source, table.preamble, table, decimal
        header = table.header
        sensor, value, unit = (_first(header, names) for names in (SENSOR_NAMES, VALUE_NAMES, UNIT_NAMES))
        assert sensor is not None and value is not None
        self._value = value
        self._kept = [number for number in range(len(header)) if number not in (sensor, value, unit)]
        ids = [cell] if cell is not None else COMMON_NAMES["cell"].split(", ")
        self._keys = [*_tags(header, self._kept, ids), sensor]
        by_measurement = unit is None and {"entity_id", "_measurement"} <= set(header)
        self._unit = header.index("_measurement") if by_measurement else unit
        self._examples, stated = self._survey(self._unit)
        units = {key: texts[0] for key, texts in stated.items() if texts}
        self._varied = [key for key in self._examples if len(set(map(name_key, stated.get(key, ())))) > 1]
        self._examples |= {key: [f"{text} {units[key]}" for text in self._examples[key]] for key in self._varied}
        if by_measurement:  # Home Assistant names a measurement after its unit, unless it is told otherwise
            units = {key: text for key, text in units.items() if name_key(text) in KNOWN_UNITS}
        self._series = list(self._examples)
        self.header = (*(header[number] for number in self._kept), *_labels(self._series))
        check_width(self.source, len(self.header))
        self.units = {place: table.units[number] for place, number in enumerate(self._kept) if number in table.units}
        self.units |= {len(self._kept) + place: units[key] for place, key in enumerate(self._series) if units.get(key)}

    def may_hold_words(self, column: int) -> bool:
        return self.text_example(column) is not None

    def text_example(self, column: int) -> str | None:
        if column < len(self._kept):
            return self._table.text_example(self._kept[column])
        return first_text(self._examples[self._series[column - len(self._kept)]])

    def batches(self, numbers: Sequence[int], texts: Sequence[int] = ()) -> Iterator[Batch]:
        import pyarrow.compute as pc  # slow to import

        kept = len(self._kept)
        series = {column: self._series[column - kept] for column in (*numbers, *texts) if column >= kept}
        shared = {column: self._kept[column] for column in (*numbers, *texts) if column < kept}
        unit = [self._unit] if self._varied and self._unit is not None else []
        for batch in self._table.batches([], sorted({*self._keys, self._value, *unit, *shared.values()})):
            keys = self._key_column(batch)
            own = {column: pc.equal(keys, key) for column, key in series.items()}
            wanted = reduce(pc.or_, own.values()) if own else pc.is_in(keys, pa.array(self._series, pa.string()))
            rows, values = pc.indices_nonzero(wanted), batch.texts[self._value].fill_null("")
            absent = pa.array(filter(is_missing, values.unique().to_pylist()), pa.string())
            lacking = pc.is_in(values, absent)
            if unit:
                amounts = pc.binary_join_element_wise(values, batch.texts[unit[0]].fill_null(""), " ")
                values = pc.if_else(pc.is_in(keys, pa.array(self._varied)), amounts, values)
            values = pc.if_else(lacking, str(math.inf), values)
            found = {column: pc.if_else(mask, values, None).take(rows) for column, mask in own.items()}
            found |= {column: batch.texts[number].take(rows) for column, number in shared.items()}

            def place(row: int, batch: Batch = batch, rows: pa.Array = rows) -> str:
                return batch.place(rows[row].as_py())

            if len(rows):
                yield Batch(
                    {n: parse_amounts(found[n], self.header[n], {}, None, self._decimal, place) for n in numbers},
                    {column: found[column] for column in texts},
                    place,
                )

    def _key_column(self, batch: Batch) -> pa.Array:
        import pyarrow.compute as pc

        parts = (pc.utf8_trim_whitespace(batch.texts[number].fill_null("")) for number in self._keys)
        return pc.binary_join_element_wise(*parts, _SEPARATOR)

    def _survey(self, unit: int | None) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
        """The first values and the units of each series that holds numbers."""
        examples: dict[str, list[str]] = defaultdict(list)
        units: dict[str, list[str]] = defaultdict(list)
        for batch in self._table.batches([], [*self._keys, self._value, *([] if unit is None else [unit])]):
            keys = self._key_column(batch).dictionary_encode()
            check_width(self.source, len(examples) + len(keys.dictionary) // 2)
            series = np.array(keys.indices.to_pylist(), np.intp)
            for number, key in enumerate(keys.dictionary.to_pylist()):
                own = pa.array(series == number)
                texts = batch.texts[self._value].filter(own).unique()[:EXAMPLES].to_pylist()
                examples[key] += [text for text in texts if text and text.strip(" -+\u2212.")[:1].isdigit()]
                if unit is not None:
                    texts = batch.texts[unit].filter(own).unique()[:EXAMPLES].to_pylist()
                    units[key] += [text for text in texts if text and not is_missing(text)]
        return {key: texts for key, texts in examples.items() if texts}, units


def _tags(header: tuple[str, ...], others: Sequence[int], ids: Sequence[str]) -> list[int]:
    """In InfluxDB's layout, the columns that tell apart series with one field's name. A cell's ID is not among them."""
    if "_field" not in header:
        return []
    passed = {"result", "table", "time", "start", "stop", "", *map(name_key, ids)}
    return [number for number in others if name_key(header[number]) not in passed]


def _labels(keys: Sequence[str]) -> list[str]:
    """Each sensor's name, after those of its tags that differ from its namesakes'."""
    namesakes = defaultdict(list)
    parts = [key.split(_SEPARATOR) for key in keys]
    for *tags, name in parts:
        namesakes[name].append(tags)
    varied = {name: [len(set(values)) > 1 for values in zip(*tags, strict=False)] for name, tags in namesakes.items()}
    return [
        " ".join([*(tag for tag, varies in zip(tags, varied[name], strict=False) if varies), name])
        for *tags, name in parts
    ]
