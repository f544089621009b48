"""One pack: a state for each group whose voltage it reports, or one for its average cell if it reports its own."""

import json
import struct
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cellgauge._types import Floats, Records
from cellgauge.cell.layout import PackLayout
from cellgauge.data.screening import BAD_SAMPLE, COLDEST_C, GAP, HOTTEST_C
from cellgauge.errors import CellgaugeError
from cellgauge.serving.gauge.gauge import Gauge
from cellgauge.serving.gauge.pack import _GROUP, PACK_ROW, _combine
from cellgauge.serving.gauge.rows import ROW
from cellgauge.serving.gauge.state import DAMAGED, encode_state
from cellgauge.serving.service.alerts.records import COLD, HOT, NO_GROUP
from cellgauge.serving.service.batch import SampleBatch
from cellgauge.serving.service.estimation import history
from cellgauge.serving.service.estimation.batteries import (
    Batteries,
    Fields,
    Marks,
    Saved,
    Stretch,
    cannot_carry_on,
    fields_of,
    finite,
)
from cellgauge.serving.service.estimation.cells import cell_rows
from cellgauge.serving.service.estimation.history import Counts
from cellgauge.serving.service.schemas import BatchOptions, PackSamples

GROUP_FIELDS = ("soc", "soc_std", "soh", "soh_low", "soh_high", "soh_class", "flags", "soh_measured")

_PIECE_SAMPLES = 512  # a row for each group and sample is held at once
_HEADER = struct.Struct("<III")  # a saved pack is its `Wiring`, each group's unseen charge, and each group's state


class Wiring(NamedTuple):
    """A pack's layout, and how many voltages it reports."""

    series: int
    parallel: int
    groups: int

    @property
    def layout(self) -> PackLayout:
        return PackLayout(self.series, self.parallel)

    def __str__(self) -> str:
        return f"{self.layout} with {'its own voltage' if self.groups == 1 else 'a voltage for each group'}"


def first_state(monitor: bytes) -> bytes:
    """The saved state of a pack's first group."""
    return _split(monitor)[2][0]


def pack_batch(pack_id: str, samples: PackSamples, saved: Saved | None) -> tuple[Wiring, SampleBatch]:
    """The readings are time, current, each voltage, and a temperature for each voltage, all as one cell has them.

    Last come the coldest and the hottest reading, if the thermometers are not one for each group.
    """
    voltage_v = _columns(samples.voltage_v)
    wiring = _wiring(pack_id, samples, len(voltage_v), saved)
    readings = np.full((4 + 2 * wiring.groups, len(samples.seconds)), np.nan)
    readings[:2] = samples.seconds, samples.current_a
    readings[1] /= wiring.parallel
    if len(voltage_v):
        readings[2 : 2 + wiring.groups] = voltage_v / (wiring.series // wiring.groups)
    temperature_c = _columns(samples.temperature_c or [])
    if len(temperature_c) == wiring.groups:
        readings[2 + wiring.groups : -2] = temperature_c
    elif len(temperature_c):
        possible_c = np.where(_possible(temperature_c), temperature_c, np.nan)
        readings[2 + wiring.groups : -2] = _mean_c(temperature_c)
        readings[-2:] = np.fmin.reduce(possible_c), np.fmax.reduce(possible_c)
    return wiring, SampleBatch([pack_id], [samples], readings, np.array([0, readings.shape[1]]), [samples.dated])


class Pack(Batteries):
    """Its estimates are those of `estimate_pack`. They are worked out only for the samples that are shown."""

    noun = "pack"

    def __init__(
        self,
        wiring: Wiring,
        gauge: Gauge,
        alert_soh: float,
        ids: Sequence[str],
        options: Sequence[BatchOptions],
        saved: Mapping[str, Saved],
    ) -> None:
        self._wiring, self._members = wiring, np.zeros(wiring.groups, _GROUP)
        self._members["number"] = np.arange(wiring.groups) + 1
        self._constants = np.array([gauge.constants])
        super().__init__(gauge, alert_soh, ids, options, saved, wiring.groups)

    def rows(self, readings: Floats) -> Records:
        return cell_rows(np.array([*readings[:2], *map(_middle, np.split(readings[2:-2], 2))]))

    def clocks(self) -> Records:
        clocks = self.states["clock"]
        return clocks[[np.argmax(clocks["early_samples"])]]

    def advance(self, readings: Floats, rows: Records, bounds: Counts, samples: Counts, fresh: Marks) -> Stretch:
        kept, _, numbers = history.choose(bounds, samples)
        shown, points, last = dict(zip((kept + 1).tolist(), numbers.tolist(), strict=True)), [], {}
        for start, end in pairwise(sorted({*range(0, len(rows), _PIECE_SAMPLES), *shown, len(rows)})):
            pack, groups = self._advance(readings[:, start:end], rows[start:end], fresh[start:end])
            if end in shown or end == len(rows):
                fields = self._fields(pack, groups)
            if end in shown:
                point = {name: fields[name] for name in history.PACK_FIELDS}
                points.append(point | {"pack_id": self.ids[0], "samples": shown[end]})
            if end == len(rows):
                last[0] = fields | self._groups(groups)
        return Stretch(rows, points, last)

    def _advance(self, readings: Floats, summary: Records, fresh: Marks) -> tuple[Records, Records]:
        """Run a piece, and return the pack's and the groups' rows of its last sample."""
        size = len(summary)
        rows = np.zeros((self.groups, size), ROW)
        rows["time_s"], rows["current_a"] = readings[:2]
        rows["voltage_v"], rows["temperature_c"] = np.split(readings[2:-2], 2)
        extremes_c, watched = readings[-2:], ~np.isnan(readings[-1])
        self._run(0, 1, rows.ravel(), np.array([0, size]), fresh, np.tile(extremes_c, self.groups))
        if watched.any():
            self._alerts["group"][0, [HOT, COLD]] = NO_GROUP
        bad = rows["flags"] & BAD_SAMPLE != 0
        continuous = (~bad & (rows["flags"] & GAP == 0)).any(axis=0)
        others = np.bitwise_or.reduce(rows["flags"], axis=0) & ~np.uint8(BAD_SAMPLE | GAP)
        summary["flags"] = others | np.where(bad.all(axis=0), BAD_SAMPLE, np.where(continuous, 0, GAP))
        # A group without a reading follows the current, so the samples since its last good one are combined too.
        unread = np.cumprod(bad[:, ::-1], axis=1).sum(axis=1).max()
        pack, parallel = np.zeros(size, PACK_ROW), self._wiring.parallel
        for index in range(max(size - 1 - unread, 0), size):
            sample, self._members["watched"] = rows[:, index].copy(), watched[index]
            self._members["coldest_c"], self._members["hottest_c"] = extremes_c[:, index]
            _combine(self.states, self._constants, self.gauge.circuits, sample, self._members, parallel, pack, index)
        return pack[-1:], sample

    def _fields(self, pack: Records, groups: Records) -> Fields:
        (fields,) = fields_of(pack, PACK_ROW.names or ())
        fields = {name: finite(value) if isinstance(value, float) else value for name, value in fields.items()}
        read, cells = self._signs["read"] != 0, self._wiring.series // self.groups
        lowest = groups[np.argmin(np.where(read, groups["soh"], np.inf))]
        for name in ("discharge_limit_w", "charge_limit_w"):
            fields[name] *= cells
        if cells > 1 or not read.any():
            fields["imbalance"] = fields["weakest_group"] = None
        fields |= {name: lowest[name].item() for name in ("soh_low", "soh_high", "soh_class")}
        return fields | {"soh_measured": bool(read.any() and groups["soh_measured"][read].all())}

    def _groups(self, groups: Records) -> Fields:
        ratios = self._ratios()
        listed = [
            {"group": number, "resistance_ratio": ratio, **fields}
            for number, (ratio, fields) in enumerate(zip(ratios, fields_of(groups, GROUP_FIELDS), strict=True), 1)
        ]
        return {
            "pack": str(self._wiring.layout),
            "resistance_ratio": max((ratio for ratio in ratios if ratio is not None), default=None),
            "groups": json.dumps(listed if self.groups == self._wiring.series else []),
        }

    def _restore(self, monitor: bytes) -> bytes:
        _, self._members["unseen_ah"], states = _split(monitor)
        return b"".join(map(self._adopted, states))

    def _monitor(self, battery: int) -> bytes:
        states = (encode_state(self.states[group : group + 1]) for group in range(self.groups))
        return b"".join([_HEADER.pack(*self._wiring), self._members["unseen_ah"].astype("<f8").tobytes(), *states])


def _split(monitor: bytes) -> tuple[Wiring, Floats, list[bytes]]:
    try:
        wiring = Wiring(*_HEADER.unpack_from(monitor))
        unseen_ah = np.frombuffer(monitor, "<f8", wiring.groups, _HEADER.size)
        states = np.frombuffer(monitor, np.uint8, offset=_HEADER.size + unseen_ah.nbytes).reshape(wiring.groups, -1)
    except (struct.error, ValueError) as error:
        raise CellgaugeError(DAMAGED) from error
    return wiring, unseen_ah, [state.tobytes() for state in states]


def _wiring(pack_id: str, samples: PackSamples, voltages: int, saved: Saved | None) -> Wiring:
    """`voltages` is 0 if the request has none."""
    try:
        stored = _split(saved.monitor)[0] if saved else None
    except CellgaugeError as error:
        raise cannot_carry_on(Pack.noun, pack_id, error) from error
    layout = PackLayout.parse(samples.pack) if samples.pack else stored and stored.layout
    if not layout:
        raise CellgaugeError('pack: a new pack must give its layout, such as "96s2p".')
    if not (groups := voltages or (stored and stored.groups)):
        raise CellgaugeError("voltage_v: is null throughout. A pack's first request shows which voltages it reports.")
    wiring = Wiring(layout.series, layout.parallel, groups)
    if groups not in (1, layout.series) or (groups < layout.series and list in map(type, samples.voltage_v)):
        raise CellgaugeError(
            f"voltage_v: has {groups} values a sample, and {layout} has {layout.series} groups. "
            "Send one for each group, with null for a missing one, or the pack's own voltage as a plain number."
        )
    if stored and wiring != stored:
        raise cannot_carry_on(Pack.noun, pack_id, f"It is {stored}, and the request is of {wiring}.")
    return wiring


def _columns(values: Sequence[float | list[float | None] | None]) -> Floats:
    """A row for each sensor, and no row if all is null."""
    given = next((value for value in values if value is not None), None)
    if isinstance(given, list):
        missing = [None] * len(given)
        return np.array([missing if value is None else value for value in values], float).T
    return np.empty((0, len(values))) if given is None else np.array([values], float)


def _middle(values: Floats) -> Floats:
    """The median of each column's readings, or the lower of the middle two. NaN sorts last."""
    places = np.maximum(np.count_nonzero(~np.isnan(values), axis=0) - 1, 0) // 2
    return np.take_along_axis(np.sort(values, axis=0), places[None], axis=0)[0]


def _possible(sensors_c: Floats) -> Marks:
    return (sensors_c >= COLDEST_C) & (sensors_c <= HOTTEST_C)


def _mean_c(sensors_c: Floats) -> Floats:
    """The mean of the possible readings. Where there is none, an impossible one stays, to count as a fault."""
    possible = _possible(sensors_c)
    counts = possible.sum(axis=0)
    return np.where(counts, np.where(possible, sensors_c, 0.0).sum(axis=0) / np.maximum(counts, 1), _middle(sensors_c))
