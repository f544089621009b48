"""A request's samples as arrays, from JSON or from Arrow."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from cellgauge.errors import CellgaugeError
from cellgauge.serving.service.dates import unix_s
from cellgauge.serving.service.problems import TooLargeError, describe
from cellgauge.serving.service.schemas import READINGS, BatchOptions, Samples, check_cell_id
from cellgauge.serving.service.settings import MAX_CELLS, MAX_SAMPLES

if TYPE_CHECKING:
    import pyarrow as pa

ARROW_STREAM = "application/vnd.apache.arrow.stream"

_REQUIRED_COLUMNS = ("cell_id", *READINGS[:3])
_COLUMNS = ("cell_id", "time", *READINGS, *BatchOptions.model_fields)


@dataclass(frozen=True)
class SampleBatch:
    """Samples of distinct batteries. Number k has `readings[:, bounds[k]:bounds[k + 1]]`; see `READINGS`."""

    ids: Sequence[str]
    options: Sequence[BatchOptions]
    readings: NDArray[np.float64]
    bounds: NDArray[np.int64]
    dated: Sequence[bool]

    def only(self, chosen: list[int]) -> "SampleBatch":
        """The samples of some of the batteries, whose numbers are in order."""
        if len(chosen) == len(self.ids):
            return self
        sizes, wanted = np.diff(self.bounds), np.isin(np.arange(len(self.ids)), chosen)
        return SampleBatch(
            [self.ids[k] for k in chosen],
            [self.options[k] for k in chosen],
            self.readings[:, np.repeat(wanted, sizes)],
            np.cumsum([0, *sizes[wanted]]),
            [self.dated[k] for k in chosen],
        )


def from_json(cell_ids: Sequence[str], cells: Sequence[Samples]) -> SampleBatch:
    """Join the samples of each cell."""
    if len(set(cell_ids)) < len(cell_ids):
        twice = Counter(cell_ids).most_common(1)[0][0]
        raise CellgaugeError(f"cell_id: {twice!r} is listed twice. Join its samples into one entry.")
    bounds = np.cumsum([0, *(len(cell.seconds) for cell in cells)])
    _check_size(int(bounds[-1]), MAX_SAMPLES, "samples")
    readings = np.full((len(READINGS), bounds[-1]), np.nan)
    for cell, (start, end) in zip(cells, pairwise(bounds.tolist()), strict=True):
        for quantity, values in enumerate((cell.seconds, cell.current_a, cell.voltage_v, cell.temperature_c)):
            readings[quantity, start:end] = values  # NumPy reads None as NaN
    return SampleBatch(cell_ids, cells, readings, bounds, [cell.dated for cell in cells])


def from_arrow(body: bytes) -> SampleBatch:
    """Group the rows of an Arrow stream by cell, keeping their order. A cell's options are those of its first row."""
    table = _read_table(body)
    ids = _column(table, "cell_id", "string").combine_chunks().dictionary_encode()
    if ids.null_count:
        raise CellgaugeError("cell_id: holds a null. Name the cell in every row.")
    _check_size(len(ids.dictionary), MAX_CELLS, "cells")
    try:
        cell_ids = [check_cell_id(cell_id) for cell_id in ids.dictionary.to_pylist()]
    except ValueError as error:
        raise CellgaugeError(f"cell_id: {error}.") from error
    owners = ids.indices.to_numpy()
    order, bounds = np.argsort(owners, kind="stable"), np.cumsum([0, *np.bincount(owners)])
    readings = np.full((len(READINGS), len(table)), np.nan)
    for values, name in zip(readings, READINGS, strict=True):
        if name in table.column_names:
            values[:] = _column(table, name, "float64").to_numpy()[order]
    if dated := "time" in table.column_names:
        readings[0] = _unix_s(table["time"])[order]
    return SampleBatch(cell_ids, _options(table, order[bounds[:-1]]), readings, bounds, [dated] * len(cell_ids))


def _unix_s(dates: "pa.ChunkedArray") -> NDArray[np.float64]:
    """To the microsecond, as from JSON, so that a sample is recognised in either form."""
    import pyarrow as pa

    try:
        if pa.types.is_timestamp(dates.type):
            ticks = dates.cast(pa.timestamp("us", dates.type.tz), safe=dates.type.unit != "ns").cast("int64")
            return ticks.cast("float64", safe=False).to_numpy() / 1e6
        if dates.type in (pa.string(), pa.large_string(), pa.string_view()):
            return np.array(list(map(unix_s, dates.to_pylist())), float)
    except ValueError as error:
        raise CellgaugeError(f"time: {error}.") from error
    raise CellgaugeError(f"time: the column holds {dates.type}. Send timestamps, or name a column of seconds time_s.")


def _read_table(body: bytes) -> "pa.Table":
    import pyarrow as pa  # a service that is sent only JSON saves its memory

    parts, rows = [], 0
    try:
        reader = pa.ipc.open_stream(body)
        _check_columns(reader.schema.names)
        for part in reader:
            rows += len(part)
            _check_size(rows, MAX_SAMPLES, "samples")
            part.validate(full=True)
            parts.append(part)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise CellgaugeError("body: is not a whole Arrow IPC stream. Write it with pyarrow.ipc.new_stream.") from error
    if not rows:
        raise CellgaugeError("body: has no rows. Send at least one sample.")
    return pa.Table.from_batches(parts)


def _check_columns(names: list[str]) -> None:
    if "time" in names and "time_s" in names:
        raise CellgaugeError("time: stands in place of time_s. Send one of the two.")
    for name in _REQUIRED_COLUMNS:
        if name not in names and not (name == "time_s" and "time" in names):
            raise CellgaugeError(f"{name}: the column is missing. Send {', '.join(_REQUIRED_COLUMNS)}.")
    for name, count in Counter(names).items():
        if name not in _COLUMNS or count > 1:
            raise CellgaugeError(f"{name}: the column is unknown or repeated. Choose from {', '.join(_COLUMNS)}.")


def _column(table: "pa.Table", name: str, kind: str) -> "pa.ChunkedArray":
    import pyarrow as pa

    column = table[name]
    held = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if kind == "string":
        fits = pa.types.is_integer(held) or held in (pa.string(), pa.large_string(), pa.string_view())
    else:
        fits = pa.types.is_integer(held) or pa.types.is_floating(held) or pa.types.is_null(held)
    try:
        if fits:
            return column.cast(kind, safe=False)
    except pa.ArrowException:
        pass
    raise CellgaugeError(f"{name}: the column holds {column.type}. Send it as {kind}.")


def _options(table: "pa.Table", first_rows: NDArray[np.intp]) -> list[BatchOptions]:
    import pyarrow as pa

    names = [name for name in BatchOptions.model_fields if name in table.column_names]
    if not names:
        return [BatchOptions.model_validate({})] * len(first_rows)
    try:
        given: list[dict[str, Any]] = table.select(names).take(first_rows).to_pylist()
        return [BatchOptions.model_validate({k: v for k, v in row.items() if v is not None}) for row in given]
    except ValidationError as error:
        raise CellgaugeError(describe(error.errors())) from error
    except (pa.ArrowException, ValueError, OverflowError) as error:
        raise CellgaugeError(f"{', '.join(names)}: must hold plain numbers, booleans or text.") from error


def _check_size(count: int, limit: int, things: str) -> None:
    if count > limit:
        raise TooLargeError(f"body: holds more than {limit:,} {things}. Split it into several requests.")
