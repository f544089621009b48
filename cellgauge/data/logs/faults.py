"""Readings that no battery gives. A logger's codes are decoded, and whatever the gauge would skip is named."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.data.logs import evidence
from cellgauge.data.logs.conventions import Conventions
from cellgauge.data.logs.evidence import SMALLEST_SPIKE_A
from cellgauge.data.screening import COLDEST_C, HOTTEST_C
from cellgauge.data.tables.names import AMPERE
from cellgauge.errors import CellgaugeError, notice

Mask = NDArray[np.bool_]

WORD_SPANS = (65.536, 655.36, 6553.6, 65536.0)
"""What 16 bits span, at the resolutions that loggers use."""
SPANS = dict.fromkeys(WORD_SPANS, 16) | {2**32 / 10**places: 32 for places in (3, 2, 1, 0)}
"""Each span at which a current may wrap, with its bits."""
_NINES = (999.9, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999)
_LIMITS = [2**bits - less for bits in (15, 16, 31, 32) for less in (0, 1, 2)]
CODES = np.array([*(limit / 10**places for limit in _LIMITS for places in range(4)), *_NINES])
"""The sizes that stand for no data: an integer's limits, and all nines."""
CODE_ROUNDING = 1e-7
"""A code may have been stored in single precision."""
RARE_CODES, RARE_SHARE = (999, 999.99), 0.05
"""A load may well be 999 mA, so these are codes only if they are rare, or in amperes."""
TEMPERATURE_CODES = np.array([-999, -273.15, -273, -128, -127, -50, -40, 85, 127, 215, 255, 999])
NEAR_CURRENT, NEAR_VOLTAGE, NEAR_C = 0.5, 0.1, 10.0
"""A value is no code if other readings come this near: as a share of it, or in degrees."""

POSSIBLE_VOLTAGE = (0.4, 1.4)
"""As shares of the usual voltage. A bundle's limits are the same."""
VOLTAGE_JUMP = 0.15
"""The share of the usual voltage by which no battery moves from one sample to the next, unless its load changes."""
UNMOVED_VOLTAGE = 0.01
"""A spike of current is impossible if it moves the voltage by less than this share."""

NEAR_SPAN, EMPTY_MIDDLE = 0.9, (0.35, 0.65)
"""A current that reaches this share of the span, but not the middle, is suspect even if the voltage says nothing."""
BETTER_FIT, GOOD_FIT, CLOSE_FIT = 0.5, 0.5, 0.95
"""Unwrapping has to cut the unexplained variance of the voltage's steps to this share, and give a good correlation,
or a close one if the current is not suspect."""
SAMPLED_ROWS, CACHED_ROWS = 1000, 1 << 13
SHOWN_VALUES = 3


@dataclass
class _Tally:
    rows: int = 0
    first: int = 0
    values: list[str] = field(default_factory=list)


class Faults:
    """Watches one cell's batches: `decoded` takes each as the file has it, and `check` then takes it in base units."""

    def __init__(self, conventions: Conventions, place: str) -> None:
        self._conventions, self._place = conventions, place
        self._tallies: dict[tuple[str, str], _Tally] = defaultdict(_Tally)
        self._rows, self._usual_v = 0, 0.0
        self._span: float | None = None
        self._may_wrap = True
        self._blanked: Mask | bool = False

    def decoded(self, values: dict[str, Floats]) -> dict[str, Floats]:
        """The batch with a wrapped current mended and no-data codes as missing, if it is a logger's."""
        self._blanked = False
        if self._may_wrap and not self._span and "voltage" in values:
            self._look_for_wrap(values["current"], values["voltage"])
        if not self._conventions.known.logger:
            return values
        values = dict(values)
        if span := self._span:
            values["current"] = _unwrapped(values["current"], span)
        for role, find in ({"current": self._current_codes} | _CODE_FINDERS).items():
            if role in values and role in self._conventions.sources and (codes := find(values[role])).any():
                self._count("codes", role, codes, values[role])
                values[role] = np.where(codes, np.nan, values[role])
                self._blanked = self._blanked | (codes & (role in ("current", "voltage")))
        return values

    def _current_codes(self, current: Floats) -> Mask:
        codes = current_codes(current, in_amperes=self._conventions.sources["current"].unit == AMPERE)
        if (own := self._conventions.known.no_current) is None:
            return codes
        unknown = _lone(current, current == own, NEAR_CURRENT)
        return unknown | codes if codes.any() else unknown

    def check(self, time_s: Floats, readings: dict[str, Floats]) -> None:
        """Count the rows that lack a reading or have an impossible one."""
        current_a, voltage_v = readings["current"], readings.get("voltage")
        needed = [time_s, current_a] if voltage_v is None else [time_s, current_a, voltage_v]
        if not np.isfinite(sum(column.sum() for column in needed)):
            self._count("incomplete", "", ~np.isfinite(needed).all(axis=0) & ~np.asarray(self._blanked))
        if voltage_v is not None:
            self._count("impossible", "voltage", self._impossible_voltage(current_a, voltage_v), voltage_v)
            self._count("impossible", "current", _impossible_current(current_a, voltage_v, self._usual_v), current_a)
        for role in ("temperature", "ambient"):
            if role in readings and role not in self._conventions.questioned:
                self._count("impossible", role, _impossible_temperature(readings[role]), readings[role])
        self._rows += len(time_s)

    def finish(self) -> None:
        """Say what was found."""
        if self._span:
            label, logger = self._conventions.sources["current"].label, self._conventions.known.logger
            outcome = "That was undone" if logger else f"Subtract {self._span:.10g} from those values"
            wrap = f"wraps at {SPANS[self._span]} bits: a value near {self._span:.10g} is negative"
            notice(f"{self._place}: {label!r} {wrap}. {outcome}.")
        for (kind, role), tally in self._tallies.items():
            notice(f"{self._place}: {self._finding(kind, role, tally)}")

    def _finding(self, kind: str, role: str, tally: _Tally) -> str:
        where = f"{tally.rows} of {self._rows} rows, first at measurement {tally.first}"
        if kind == "incomplete" and tally.rows == self._rows:
            return (
                "no row has a time, a current and a voltage together, so nothing can be estimated. "
                "Fill them in, or name the columns that hold them with --column ROLE=NAME."
            )
        if kind == "incomplete":
            return f"a time, a current or a voltage is missing in {where}. The gauge skips such rows."
        source = self._conventions.sources.get(role)
        label, values = source.label if source else role, ", ".join(tally.values)
        if kind == "codes":
            return f"{label!r} holds no-data codes ({values}) in {where}. They count as missing."
        return f"{label!r} has impossible values ({values}) in {where}. They were kept: check the sensor."

    def _count(self, kind: str, role: str, rows: Mask, values: Floats | None = None) -> None:
        if rows.any():
            tally = self._tallies[kind, role]
            tally.rows += int(np.count_nonzero(rows))
            tally.first = tally.first or self._rows + int(rows.argmax()) + 1
            shown = [] if values is None else [f"{value:g}" for value in values[rows][:SAMPLED_ROWS]]
            tally.values = [*dict.fromkeys(tally.values + shown)][:SHOWN_VALUES]

    def _look_for_wrap(self, current: Floats, voltage: Floats) -> None:
        """A signed number that was read as unsigned is never negative: the upper half of its span stands for that."""
        self._may_wrap = not np.fmin.reduce(current) < 0
        if not (self._may_wrap and np.fmax.reduce(current) > WORD_SPANS[0] / 2):
            return
        usable = np.isfinite(current + voltage) & ~_voltage_codes(voltage)
        usable &= ~_lone(current, _is_code(current), NEAR_CURRENT)
        current, voltage = current[usable], voltage[usable]
        highest = current.max(initial=0.0)
        span = next((span for span in SPANS if span / 2 < highest < span), None)
        if span is None:
            return
        in_middle = (current > EMPTY_MIDDLE[0] * span) & (current < EMPTY_MIDDLE[1] * span)
        suspect = highest > NEAR_SPAN * span and not in_middle.any()
        as_read, mended = (
            abs(float(evidence.correlation(np.diff(x), np.diff(voltage)))) for x in (current, _unwrapped(current, span))
        )
        source = self._conventions.sources["current"]
        if mended > (GOOD_FIT if suspect else CLOSE_FIT) and 1 - mended**2 < BETTER_FIT * (1 - as_read**2):
            self._span = span
        elif (
            suspect
            and span > WORD_SPANS[0]
            and 1 - as_read**2 >= BETTER_FIT * (1 - mended**2)
            and self._conventions.known.logger
            and "current" not in self._conventions.options.units
            and (source.unit is None or source.unit.over == 1 or span >= WORD_SPANS[-1])
        ):
            raise CellgaugeError(
                f"{self._place}: {source.label!r} reaches {highest:g} and is never negative, as if it wrapped at "
                f"{SPANS[span]} bits. If so, subtract {span:.10g} from the values near that. "
                "If not, give --unit current=UNIT."
            )

    def _impossible_voltage(self, current_a: Floats, voltage_v: Floats) -> Mask:
        if len(voltage_v) >= SAMPLED_ROWS or not self._usual_v:
            sample = _sample(voltage_v)
            self._usual_v = evidence.level(sample[(sample != 0) & ~_is_code(sample)]) or self._usual_v
        usual_v, lowest_v, highest_v = self._usual_v, np.fmin.reduce(voltage_v), np.fmax.reduce(voltage_v)
        if not usual_v:
            return np.isfinite(voltage_v)
        low_v, high_v = (share * usual_v for share in POSSIBLE_VOLTAGE)
        if usual_v < evidence.LOWEST_CELL_V or "voltage" in self._conventions.questioned:
            return _NONE
        if low_v <= lowest_v and highest_v <= high_v and not _jumps(voltage_v, VOLTAGE_JUMP * usual_v):
            return _NONE
        jump_v = np.diff(voltage_v)
        jumps = np.flatnonzero(np.abs(jump_v) > VOLTAGE_JUMP * usual_v)
        impossible = voltage_v < low_v
        if np.any((voltage_v[jumps] > high_v) | (voltage_v[jumps + 1] > high_v)):  # a charge gets there gradually
            impossible |= voltage_v > high_v
        rows = jumps[1:][np.diff(jumps) == 1]
        there_and_back = np.abs(jump_v[rows] + jump_v[rows - 1]) < VOLTAGE_JUMP / 2 * usual_v
        change_a = np.fmax(*(np.abs(current_a[rows] - current_a[rows + side]) for side in (-1, 1)))
        unloaded = change_a <= evidence.UNDER_LOAD * evidence.peak(_sample(current_a))
        impossible[rows[there_and_back & unloaded]] = True
        return impossible & np.isfinite(voltage_v)


_NONE = np.zeros(0, bool)


def _sample(values: Floats) -> Floats:
    return values[:: 1 + 2 * (len(values) // (2 * SAMPLED_ROWS))]  # an odd stride sees both of two alternating rows


def _jumps(values: Floats, largest: float) -> bool:
    """Whether any step is larger than this. The steps are taken in pieces, which stay in the processor's cache."""
    steps = (np.diff(values[start : start + CACHED_ROWS + 1]) for start in range(0, len(values) - 1, CACHED_ROWS))
    return any(np.fmax.reduce(np.abs(step, out=step)) > largest for step in steps)


def _unwrapped(current: Floats, span: float) -> Floats:
    return np.where((current >= span / 2) & (current < span), np.round(current - span, 9), current)


def _is_code(values: Floats) -> Mask:
    size, found = np.abs(values), np.zeros(len(values), bool)
    if len(size):
        low, high = CODES * (1 - CODE_ROUNDING), CODES * (1 + CODE_ROUNDING)
        for code in np.flatnonzero((high >= np.fmin.reduce(size)) & (low <= np.fmax.reduce(size))):
            found |= (size >= low[code]) & (size <= high[code])
    return found


def _lone(values: Floats, suspect: Mask, share: float, distance: float = 0.0) -> Mask:
    """The suspect values that no other reading comes near."""
    if not suspect.any():
        return suspect
    others = values[~suspect]
    codes = [x for x in np.unique(values[suspect]) if not np.any(np.abs(others - x) <= share * abs(x) + distance)]
    return np.isin(values, codes)


def current_codes(current: Floats, *, in_amperes: bool = False) -> Mask:
    """Where a current's readings are a logger's codes for no data. The mask may be empty if there are none."""
    if not max(np.fmax.reduce(current), -np.fmin.reduce(current)) >= CODES.min():
        return _NONE
    nines = np.isin(np.abs(current), RARE_CODES)
    return _lone(current, _is_code(current) | (nines & (in_amperes or nines.mean() < RARE_SHARE)), NEAR_CURRENT)


def _voltage_codes(voltage: Floats) -> Mask:
    lowest, highest = np.fmin.reduce(voltage), np.fmax.reduce(voltage)
    if lowest > 0 and (highest < CODES.min() or highest < (1 + NEAR_VOLTAGE) * lowest):
        return np.zeros(len(voltage), bool) if not _is_code(np.array([lowest, highest])).all() else _is_code(voltage)
    suspect = _is_code(voltage) | (voltage == 0)
    usual = evidence.level(voltage[~suspect]) if suspect.any() else 0.0
    return _lone(voltage, suspect, NEAR_VOLTAGE, NEAR_VOLTAGE * usual)


def temperature_codes(temperature: Floats) -> Mask:
    """Where a thermometer's readings are a logger's codes for no data."""
    lowest, highest = np.fmin.reduce(temperature), np.fmax.reduce(temperature)
    if COLDEST_C <= lowest <= highest <= HOTTEST_C and not np.any(
        (lowest <= TEMPERATURE_CODES) & (highest >= TEMPERATURE_CODES)
    ):
        return _NONE
    suspect = np.isin(temperature, TEMPERATURE_CODES) | _is_code(temperature) & (np.abs(temperature) > HOTTEST_C)
    if not np.isfinite(temperature[~suspect]).any():  # a chamber may well be set to -40 or 85
        return suspect & _impossible_temperature(temperature)
    return _lone(temperature, suspect, 0.0, NEAR_C)


_CODE_FINDERS = {
    "voltage": _voltage_codes,
    "temperature": temperature_codes,
    "ambient": temperature_codes,
}


def _impossible_current(current_a: Floats, voltage_v: Floats, usual_v: float) -> Mask:
    if not max(np.fmax.reduce(current_a), -np.fmin.reduce(current_a)) > SMALLEST_SPIKE_A:
        return _NONE
    spikes = evidence.spikes(current_a)
    onsets = np.flatnonzero(spikes[1:] & ~spikes[:-1])
    unmoved = evidence.level(voltage_v[onsets + 1] - voltage_v[onsets]) < UNMOVED_VOLTAGE * usual_v
    codes = current_codes(current_a, in_amperes=True) & (np.abs(current_a) > SMALLEST_SPIKE_A)
    return (codes | spikes & unmoved) & np.isfinite(current_a)


def _impossible_temperature(temperature_c: Floats) -> Mask:
    return (temperature_c < COLDEST_C) | (temperature_c > HOTTEST_C)
