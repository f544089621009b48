"""Batteries of one type, restored from their saved form to be moved on."""

import json
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats, Records
from cellgauge.data.screening import COLDEST_C, HOTTEST_C
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.soh.resistance import resistance_ratio
from cellgauge.serving.gauge.estimate import TEXTS
from cellgauge.serving.gauge.gauge import Gauge
from cellgauge.serving.gauge.state import DAMAGED, STATE, decode_state
from cellgauge.serving.service.alerts.records import ALERT, ALERT_BYTES, STORED, listed
from cellgauge.serving.service.alerts.rules import RECOUNT, SIGNS, thresholds, watch
from cellgauge.serving.service.estimation.history import Counts
from cellgauge.serving.service.ordering.receipts import RECEIPTS, new_receipts
from cellgauge.serving.service.problems import ConflictError
from cellgauge.serving.service.schemas import BatchOptions
from cellgauge.serving.service.store.migrations import upgrade_receipts

Fields = dict[str, Any]
Marks = NDArray[np.bool_]

IN_ORDER: Marks = np.zeros(0, bool)


class Saved(NamedTuple):
    """All that is needed to carry on with a battery. `watch` holds its alerts and their signs, or is still empty."""

    monitor: bytes
    receipts: bytes
    watch: bytes = b""
    type: str = ""
    dated: bool = False


class Stretch(NamedTuple):
    """What samples gave: a row for each, their points of history, and the last estimate of each battery, by place."""

    rows: Records
    points: list[Fields]
    last: dict[int, Fields]


class Batteries(ABC):
    """The states of cells, or of one pack's groups. A battery that is not in `saved` starts afresh."""

    noun: ClassVar[str]

    def __init__(
        self,
        gauge: Gauge,
        alert_soh: float,
        ids: Sequence[str],
        options: Sequence[BatchOptions],
        saved: Mapping[str, Saved],
        groups: int = 1,
    ) -> None:
        self.gauge, self.ids, self.groups = gauge, ids, groups
        self._thresholds = thresholds(gauge, alert_soh)
        blank = bytes(ALERT_BYTES + groups * SIGNS.itemsize)
        # NumPy copies nested records field by field, which is far slower than joining their bytes.
        states, receipts, alerts, signs = bytearray(), bytearray(), bytearray(), bytearray()
        for battery_id, given in zip(ids, options, strict=True):
            if own := saved.get(battery_id):
                try:
                    states += self._restore(own.monitor)
                    receipts += upgrade_receipts(own.receipts)
                    if len(own.watch) not in (0, len(blank)):
                        raise CellgaugeError(DAMAGED)
                except CellgaugeError as error:
                    raise cannot_carry_on(self.noun, battery_id, error) from error
            else:
                states += gauge.new_state(given.initial_soc, initial_soh=given.initial_soh).tobytes() * groups
                receipts += new_receipts().tobytes()
            watched = (own and own.watch) or blank
            alerts += watched[:ALERT_BYTES]
            signs += watched[ALERT_BYTES:]
        self.states, self.receipts = np.frombuffer(states, STATE), np.frombuffer(receipts, RECEIPTS)
        self._alerts, self._signs = np.frombuffer(alerts, ALERT).reshape(-1, STORED), np.frombuffer(signs, SIGNS)
        self._recounts = np.zeros(len(self._signs), RECOUNT)
        self._recounts["runs"] = self._signs["runs"]

    @abstractmethod
    def rows(self, readings: Floats) -> Records:
        """A `ROW` for each sample, as one cell would have it. These decide which samples are new."""

    @abstractmethod
    def clocks(self) -> Records:
        """Each battery's `CLOCK`."""

    @abstractmethod
    def advance(self, readings: Floats, rows: Records, bounds: Counts, samples: Counts, fresh: Marks) -> Stretch:
        """Run the samples, and flag their `rows`. `samples` counts up to each battery's last; `fresh` is `watch`'s."""

    @abstractmethod
    def _restore(self, monitor: bytes) -> bytes:
        """The bytes of a battery's `STATE` records."""

    @abstractmethod
    def _monitor(self, battery: int) -> bytes:
        """The reverse."""

    def save(self, battery: int) -> Saved:
        """A battery's saved form, but for its type and whether it is dated."""
        signs = self._signs[battery * self.groups : (battery + 1) * self.groups]
        receipts = self.receipts[battery : battery + 1]
        return Saved(self._monitor(battery), receipts.tobytes(), self._alerts[battery].tobytes() + signs.tobytes())

    def latest(self, last: Mapping[int, Fields]) -> dict[str, Fields]:
        """Complete the last estimates with what else the store's table of them holds."""
        shared = {"model": f"{self.gauge.bundle_id:016x}", "updated_unix_s": time.time(), "silence_acknowledged": False}
        samples, alerted = self.receipts["samples"].tolist(), self._alerts["count"].sum(axis=1).tolist()
        return {
            self.ids[battery]: {
                f"{self.noun}_id": self.ids[battery],
                **fields,
                "samples": samples[battery],
                **shared,
                **alert_columns(listed(self._alerts[battery], self.groups) if alerted[battery] else []),
            }
            for battery, fields in last.items()
        }

    def residuals_v(self) -> Floats:
        """The filter's latest voltage error in each battery, or in its median group."""
        return np.median(np.abs(self.states["spkf"]["residual_v"]).reshape(-1, self.groups), axis=1)

    def _ratios(self) -> list[float | None]:
        return [finite(resistance_ratio(resistance)) for resistance in self.states["resistance"]]

    def _adopted(self, monitor: bytes) -> bytes:
        state = decode_state(monitor)
        self.gauge.adopt(state)
        return state.tobytes()

    def _run(
        self, first: int, end: int, rows: Records, bounds: Counts, fresh: Marks, extremes_c: Floats | None = None
    ) -> None:
        """Gauge and watch some of the batteries. Each one's rows come group by group, and `bounds` counts samples.

        `extremes_c` has each row's coldest and hottest thermometer, so that a mean cannot hide one beyond its limit.
        """
        own, temperature_c = slice(first * self.groups, end * self.groups), rows["temperature_c"]
        broken = (temperature_c < COLDEST_C) | (temperature_c > HOTTEST_C)
        row_bounds = bounds if self.groups == 1 else np.arange(self.groups + 1) * bounds[-1]
        self.gauge.advance(self.states[own], rows, row_bounds)
        if extremes_c is not None:
            (coldest_c, hottest_c), limits = extremes_c, self._thresholds[0]
            np.copyto(temperature_c, coldest_c, where=coldest_c < limits["min_charge_temperature_c"])
            np.copyto(temperature_c, hottest_c, where=hottest_c > limits["max_temperature_c"])
        watched = self._alerts[first:end], self._signs[own], self.states[own], self.gauge.circuits
        watch(*watched, rows, broken, bounds, fresh, self._recounts[own], self._thresholds)


Restore = Callable[[Sequence[str], Sequence[BatchOptions], Mapping[str, Saved]], Batteries]


def cannot_carry_on(noun: str, battery_id: str, reason: object) -> ConflictError:
    """The error for a saved battery that stands against a request. The stateless route's has no ID."""
    if not battery_id:
        return ConflictError(f"state: {reason}")
    return ConflictError(f"{noun.title()} {battery_id!r} cannot carry on. {reason} DELETE the {noun} to start afresh.")


def alert_columns(alerts: list[Fields]) -> Fields:
    """Open alerts as the store holds them."""
    if not alerts:
        return {"alerts": "", "alert_details": "[]"}
    return {"alerts": "|".join(alert["name"] for alert in alerts), "alert_details": json.dumps(alerts)}


def fields_of(rows: Records, names: Sequence[str]) -> list[Fields]:
    """Rows as plain values."""
    columns = {name: rows[name].tolist() for name in names}
    for name in TEXTS.keys() & columns.keys():
        columns[name] = map(TEXTS[name].__getitem__, columns[name])
    if "time_s" in columns:
        columns["time_s"] = map(finite, columns["time_s"])
    return [dict(zip(names, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def finite(value: float) -> float | None:
    """JSON has no NaN."""
    return value if math.isfinite(value) else None
