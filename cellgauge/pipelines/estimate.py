"""Stream one log, or one table of cells, through a monitor per cell."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from cellgauge.bundle.bundle import Bundle, load
from cellgauge.cell.layout import PackLayout
from cellgauge.data.datasets.sources import CellFiles
from cellgauge.data.log import Log
from cellgauge.data.logs.evidence import level
from cellgauge.data.options import OptionsSource, ReadOptions
from cellgauge.data.read import read_log
from cellgauge.data.screening import FLAG_NAMES, SampleLimits
from cellgauge.errors import CellgaugeError
from cellgauge.pipelines.batch.spool import Spool, cell_result_paths
from cellgauge.pipelines.files.outputs import check_result_file
from cellgauge.pipelines.files.results import record_batch, result_writer, text_column
from cellgauge.serving.gauge.estimate import FLAG_TEXTS, TEXTS, Estimate, from_columns
from cellgauge.serving.gauge.monitor import Monitor, run_columns

if TYPE_CHECKING:
    import pandas as pd

ONE_CELL = PackLayout()

EARLY_ROWS = 100
"""A log that opens with this many voltages, all too high for the cell, is refused without reading on."""


def estimate(
    bundle: Bundle | str | os.PathLike[str],
    log: "Log | pd.DataFrame | str | os.PathLike[str]",
    *,
    pack: str | None = None,
    options: OptionsSource = None,
    **monitor_options: Any,
) -> "pd.DataFrame":
    """Estimate one log with a new `Monitor`, as the command does, and return a row for each sample.

    Parameters
    ----------
    pack
        A layout such as ``91s1p``, for a log of a pack's voltage and current and the bundle of one of its cells. SOC
        and SOH are then those of the mean cell, and the power limits the whole pack's.
    options
        `ReadOptions`, or a TOML file of them.
    **monitor_options
        What `Monitor` takes, such as `initial_soc`.

    Examples
    --------
    >>> table = estimate("cell.bundle", "car.csv", pack="91s1p")  # doctest: +SKIP
    """
    bundle = bundle if isinstance(bundle, Bundle) else load(bundle)
    layout = ONE_CELL if pack is None else PackLayout.parse(str(pack))
    monitor, samples = Monitor(bundle, **monitor_options), read_log(log, options=options)
    cell = _CellRun(monitor, bundle.manifest.sample_limits, samples.name, layout)
    batch = cell.run(samples)
    cell.summary(samples.name)  # which refuses a log that has no believable sample
    table = batch.to_pandas().astype({name: "str" for name in TEXTS if name in batch.schema.names})
    return table.set_axis(log.index) if hasattr(log, "iloc") else table  # type: ignore[union-attr]


@dataclass(frozen=True)
class LogSummary:
    """How a log ended: with its last estimate and the number of rows under each flag, or with an error.

    `result` is the table's path within the folder of results. `resumed` says that an earlier run wrote it.
    """

    name: str
    rows: int = 0
    last: Estimate | None = None
    flagged: dict[str, int] = field(default_factory=dict)
    resistance_ratio: float = math.nan
    source: str = ""
    result: str = ""
    resumed: bool = False
    error: str | None = None


@dataclass(frozen=True, eq=False)
class EstimateJob:
    """What the logs of one run share. No result may replace one of `inputs`."""

    bundle: Bundle
    reading: ReadOptions
    monitor_options: Mapping[str, Any]
    inputs: Sequence[Path]
    pack: PackLayout = ONE_CELL

    def __call__(self, source: CellFiles, result: Path | None) -> list[LogSummary]:
        """Estimate a source. One with several IDs gives a summary for each, and a folder of results in its name."""
        try:
            chunks, by_id = source.open(self.reading)
            if by_id:
                return _estimate_table(chunks, self._start, source, result, self.inputs)
            return [_estimate_log(chunks, self._start(str(source.path)), source.name, result)]
        except CellgaugeError as error:
            return [LogSummary(source.name, error=str(error))]
        except Exception as error:  # even a log that meets a defect, or exhausts memory, must not stop a fleet
            cause = f"{type(error).__name__}: {error}"
            remedy = "Check it with `cellgauge inspect`."
            return [LogSummary(source.name, error=f"{source.path} could not be estimated ({cause}). {remedy}")]

    def _start(self, place: str) -> "_CellRun":
        monitor = Monitor(self.bundle, **self.monitor_options)
        return _CellRun(monitor, self.bundle.manifest.sample_limits, place, self.pack)


class _CellRun:
    """The monitor of one cell or of a pack's mean cell, and what its summary needs."""

    def __init__(self, monitor: Monitor, limits: SampleLimits, place: str, pack: PackLayout) -> None:
        self.monitor, self.limits, self.place, self.pack = monitor, limits, place, pack
        self.counts = np.zeros(len(FLAG_TEXTS), int)
        self.usual_v = 0.0
        self.last: dict[str, Any] = {}

    def run(self, chunk: Log) -> pa.RecordBatch:
        pack = self.pack
        if pack != ONE_CELL:
            chunk = replace(chunk, current_a=chunk.current_a / pack.parallel, voltage_v=chunk.voltage_v / pack.series)
        columns = run_columns(self.monitor, chunk)
        for limit in ("discharge_limit_w", "charge_limit_w"):
            columns[limit] *= pack.cells
        self.counts += np.bincount(columns["flags"], minlength=len(self.counts))
        if self._flagged()["bad_sample"] == self.counts.sum():
            self.usual_v = level(chunk.voltage_v)
            if self.usual_v > self.limits.max_voltage_v and self.counts.sum() >= EARLY_ROWS:
                raise self._unbelievable()
        batch = record_batch(
            columns | {name: text_column(texts, columns[name]) for name, texts in TEXTS.items() if name in columns}
        )
        self.last = batch[-1:].to_pylist()[0]
        return batch

    def summary(self, name: str) -> LogSummary:
        rows, flagged = int(self.counts.sum()), self._flagged()
        if flagged["bad_sample"] == rows:
            raise self._unbelievable()
        return LogSummary(name, rows, from_columns(self.last), flagged, float(self.monitor.resistance_ratio))

    def _flagged(self) -> dict[str, int]:
        flags = np.arange(len(self.counts))
        return {name: int(self.counts[flags >> bit & 1 == 1].sum()) for bit, name in enumerate(FLAG_NAMES)}

    def _unbelievable(self) -> CellgaugeError:
        low_v, high_v = self.limits.min_voltage_v, self.limits.max_voltage_v
        span = f"{_volts(low_v)} to {_volts(high_v)} V"
        cause = f"Its voltage is about {self.usual_v:.4g} V, and the cell's lies within {span}"
        if self.pack != ONE_CELL and not low_v <= self.usual_v <= high_v:
            cause = f"As {self.pack}, its cells are at about {self.usual_v:.4g} V, and not within {span}. "
            cause += "Check --pack, and leave it out if the bundle was fitted to a whole pack."
        elif low_v <= self.usual_v / 1000 <= high_v:
            cause += ". It looks like mV: give --unit voltage=mV."
        elif self.usual_v > high_v:
            cause += ". It looks like a pack: give its layout, as in --pack 96s2p, or one cell's voltage with "
            cause += "--column voltage=NAME."
        elif self.usual_v < low_v:
            cause += ". Check the voltage's column and unit."
        else:
            cause = f"Check that it has times, and currents under {self.limits.max_current_a:.3g} A, not in mA."
        return CellgaugeError(f"{self.place} has no sample that is believable for this bundle's cell. {cause}")


def _volts(voltage_v: float) -> str:
    return f"{voltage_v:.1f}" if voltage_v < 100 else f"{voltage_v:.0f}"


def _estimate_log(chunks: Iterator[Log], cell: _CellRun, name: str, result: Path | None) -> LogSummary:
    """Estimate one cell, in memory that does not grow with its log."""
    with ExitStack() as stack:
        write = None
        for batch in map(cell.run, chunks):
            if result:
                write = write or stack.enter_context(result_writer(result, batch.schema))
                write(batch)
        return replace(cell.summary(name), result=result.name if result else "")


def _estimate_table(
    chunks: Iterator[Log],
    start: Callable[[str], _CellRun],
    source: CellFiles,
    result: Path | None,
    inputs: Sequence[Path],
) -> list[LogSummary]:
    """Estimate the cells of one table. Their rows may be mixed, so results wait in a scratch file until the end."""
    cells: dict[str, _CellRun] = {}
    refused: set[str] = set()
    summaries = []
    with closing(Spool()) as spool:
        for chunk in chunks:
            if chunk.name not in cells:
                cells[chunk.name] = start(f"{source.path}, cell {chunk.name},")
            if chunk.name in refused:
                continue
            try:
                batch = cells[chunk.name].run(chunk)
            except CellgaugeError:  # its summary raises this again, and the other cells go on
                refused.add(chunk.name)
                continue
            if result:
                spool.add(chunk.name, batch)
        paths = cell_result_paths(list(cells), result) if result else {}
        for name, cell in cells.items():
            full_name = f"{source.name}/{name}" if len(cells) > 1 else source.name
            try:
                summary = cell.summary(full_name)
                if result:
                    check_result_file(paths[name], inputs, "--out")
                    spool.write(name, paths[name])
                    summary = replace(summary, result=paths[name].relative_to(result.parent).as_posix())
            except CellgaugeError as error:
                summary = LogSummary(full_name, error=str(error))
            summaries.append(summary)
    return summaries
