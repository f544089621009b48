"""The pack estimation job: a log with a voltage per series group gives a table for the pack, and one for its groups."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cellgauge.bundle.bundle import Bundle, load
from cellgauge.cell.layout import PackLayout
from cellgauge.data.options import OptionsSource
from cellgauge.data.pack_log import PackLog, read_pack_log
from cellgauge.data.read import log_name
from cellgauge.data.screening import BAD_SAMPLE
from cellgauge.data.tables.opening import TableSource
from cellgauge.data.thermometers import Placement
from cellgauge.errors import CellgaugeError, notice
from cellgauge.estimators.power.limits import check_limit
from cellgauge.pipelines.files.outputs import result_paths
from cellgauge.pipelines.files.results import record_batch, result_writer, text_column
from cellgauge.serving.gauge.estimate import EXPLANATIONS, TEXTS
from cellgauge.serving.gauge.gauge import Gauge
from cellgauge.serving.gauge.pack import PACK_ROW, track_pack

if TYPE_CHECKING:
    import pandas as pd

GROUP_COLUMNS = ("soc", "soc_std", "soh", "soh_low", "soh_high", "soh_class", "flags", "soh_measured")

Batches = tuple[pa.RecordBatch, pa.RecordBatch]
"""A stretch of the pack's table, and the same stretch of the groups'."""


@dataclass(frozen=True, eq=False)
class PackEstimate:
    """What `estimate_pack` found.

    Attributes
    ----------
    pack
        A row per sample: ``time_s``, ``soc``, ``usable_charge_ah``, ``usable_capacity_ah``, ``imbalance``,
        ``lowest_soh``, ``weakest_group``, the discharge and charge limits in A and in W, and ``flags``.
    groups
        A row per sample and group: ``time_s``, ``group``, and the SOC, SOH and ``flags`` columns of `Estimate`.
    """

    pack: "pd.DataFrame"
    groups: "pd.DataFrame"


@dataclass(frozen=True)
class PackSummary:
    """The last sample's rows of both tables, and the files that were written."""

    pack: dict[str, Any]
    groups: list[dict[str, Any]]
    paths: list[Path]


def estimate_pack(
    bundle: Bundle | str | os.PathLike[str],
    log: TableSource,
    pack: str,
    *,
    initial_soc: float | None = None,
    initial_soh: float | None = None,
    horizon_s: float | None = None,
    options: OptionsSource = None,
    sensors: Placement | None = None,
    explain: bool = False,
) -> PackEstimate:
    """Estimate each series group's SOC and SOH, and the pack's usable charge, imbalance and power limits.

    Parameters
    ----------
    bundle
        The bundle of one cell, or what `cellgauge.load` takes.
    log
        A file or a DataFrame with time, the pack's current, and a column such as ``group_1_voltage_v`` or ``V1`` for
        each group. Temperatures are optional.
    pack
        The layout, such as ``14s6p``.
    initial_soc, initial_soh, horizon_s, explain
        As for `Monitor`. The guesses hold for every group.
    options
        `ReadOptions`, or a TOML file of them.
    sensors
        The groups that each thermometer is on, by its column's name: ``{"T1": [1, 2], "T2": "3-6", "T3": "none"}``.
        One that is left out limits every group, unless each group has a thermometer of its own number.
    """
    bundle = bundle if isinstance(bundle, Bundle) else load(bundle)
    layout = PackLayout.parse(str(pack))
    stretches = _estimate(bundle, log, layout, options, sensors, explain, initial_soc, initial_soh, horizon_s)
    return PackEstimate(*(pa.Table.from_batches(batches).to_pandas() for batches in zip(*stretches, strict=True)))


def estimate_pack_file(
    bundle: Bundle,
    log: Path,
    layout: PackLayout,
    out: Path | None,
    extension: str,
    options: OptionsSource = None,
    sensors: Placement | None = None,
    explain: bool = False,
    **start: float | None,
) -> PackSummary:
    """Estimate a log and, with `out`, write both tables there. `start` holds `estimate_pack`'s guesses and horizon."""
    names = [f"{log_name(log)}.{table}" for table in ("pack", "groups")]
    paths = result_paths([log, log], out, extension, names) if out else []
    with ExitStack() as files:
        writers: list[Any] = []
        for batches in _estimate(bundle, log, layout, options, sensors, explain, **start):
            writers = writers or [
                files.enter_context(result_writer(path, batch.schema))
                for path, batch in zip(paths, batches, strict=False)
            ]
            for write, batch in zip(writers, batches, strict=False):
                write(batch)
    pack, groups = batches
    return PackSummary(pack[-1:].to_pylist()[0], groups[-layout.series :].to_pylist(), paths)


def _estimate(
    bundle: Bundle,
    source: TableSource,
    layout: PackLayout,
    options: OptionsSource,
    sensors: Placement | None,
    explain: bool,
    initial_soc: float | None = None,
    initial_soh: float | None = None,
    horizon_s: float | None = None,
) -> Iterator[Batches]:
    gauge = Gauge.of(bundle)
    start = gauge.new_state(initial_soc=initial_soc, initial_soh=initial_soh)
    if horizon_s is not None:
        check_limit("horizon_s", horizon_s)
        start["horizon_s"] = horizon_s
    log = read_pack_log(source, options, sensors)
    if len(log.groups) != layout.series:
        raise CellgaugeError(
            f"{log.name} has the voltages of {len(log.groups)} groups, and {layout} has {layout.series}. "
            f"Add the others, or give the layout {PackLayout(len(log.groups), layout.parallel)}."
        )
    read = np.zeros(layout.series, bool)
    for pack, groups in track_pack(gauge, start, log, layout.parallel):
        read |= (groups["flags"] & BAD_SAMPLE == 0).any(axis=0)
        rows = groups.ravel()
        keys = {"time_s": rows["time_s"], "group": np.tile(log.groups, len(pack))}
        yield (
            _batch({name: pack[name] for name in PACK_ROW.fields or () if explain or name not in EXPLANATIONS}),
            _batch(keys | {name: rows[name] for name in GROUP_COLUMNS}),
        )
    _report_unread(log, read)


def _batch(columns: Mapping[str, NDArray[Any]]) -> pa.RecordBatch:
    texts = {name: text_column(TEXTS[name], columns[name]) for name in TEXTS.keys() & columns.keys()}
    return record_batch({**columns, **texts})


def _report_unread(log: PackLog, read: NDArray[np.bool_]) -> None:
    if not read.any():
        raise CellgaugeError(
            f"{log.name} has no believable sample. Check the units, and that each voltage is of one group alone."
        )
    if unread := [str(group) for group, seen in zip(log.groups, read, strict=True) if not seen]:
        notice(
            f"{log.name} has no believable voltage of group {', '.join(unread)}. "
            "The pack's charge leaves it out, and its power limits are zero."
        )
