"""Dates and durations in text, as seconds.

Minutes and seconds are read in bulk. What surrounds them changes once an hour, so each such value is parsed once.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from itertools import pairwise
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.data.tables.numbers import is_missing
from cellgauge.data.tables.table import to_floats
from cellgauge.errors import CellgaugeError

_DURATION = re.compile(
    r"(?:(\d{1,5})\s*(?:d|days?,?|[-. ])\s*)?(\d{1,7}):([0-5]?\d):(\d\d?(?:[.,]\d*)?)(?:\s*([ap])m)?", re.IGNORECASE
)
_YEAR_LAST = r"^\s*(?:[^\W\d]+,? )?(?P<a>\d\d?)(?P<mark>[./-]) ?(?P<b>\d\d?)[./-] ?(?P<year>\d{4}|\d\d)\b"
_ZONE_HOURS = {
    **{"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2},
    **{"EEST": 3, "JST": 9, "KST": 9, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8},
    **{"PDT": -7, "AEST": 10, "AEDT": 11},
}
_RESPELLED = (
    (r"(?:UTC|GMT)\s*(?=[-+]\d)|\s*[(\[].*[)\]]$", ""),  # dateutil would reverse the sign of UTC+2
    (r"[年月]", "-"),
    (r"日|(?<=\d)_(?=\d)", " "),
    (r"\b(Mär|Mrz)\b", "Mar"),
    (r"\bMai\b", "May"),
    (r"\bOkt\b", "Oct"),
    (r"\bDez\b", "Dec"),
    (r"(?<=[ T])(\d\d?)[.-](\d\d)[.-](\d\d)(?=$|[.,]\d)", r"\1:\2:\3"),
)
_ZONE_STEP_S = 1800
"""Zones change their offset on the hour or the half hour."""
_LAST_DATE_S = datetime(3000, 1, 1, tzinfo=UTC).timestamp()
Place = Callable[[int], str]


def is_duration(text: str) -> bool:
    """Whether a text is hours, minutes and seconds without a date, such as ``3d 18:47:23.4`` or ``1:05:00 PM``."""
    return bool(_DURATION.fullmatch(text))


def parse_durations(texts: pa.Array, place: Place) -> Floats:
    """Seconds from ``h:mm:ss``, with or without days before it."""

    def seconds(key: str) -> tuple[float]:
        if not (match := _DURATION.fullmatch(key)):
            raise ValueError(key)
        days, hours, minutes, second, half_day = match.groups()
        hour = int(hours) % 12 + 12 * (half_day in "pP") if half_day else int(hours)
        return (86400 * int(days or 0) + 3600 * hour + 60 * int(minutes) + float(second.replace(",", ".")),)

    hours_s, within_s = _parse(texts, seconds, 1, place, "a duration. Write it as h:mm:ss, or as seconds")
    return np.round(hours_s[:, 0] + within_s, 9)


def parse_dates(texts: pa.Array, order: str, timezone: str | None, place: Place) -> Floats:
    """Unix time, in two columns: they differ in the hour that repeats when daylight saving ends."""

    def seconds(key: str) -> tuple[float, float]:
        return _both_times(_moment(key, order), timezone)

    remedy = "a date. Write it like 2024-01-31 13:45:00, check --date-order, or give its --date-format"
    hours_s, within_s = _parse(texts, seconds, 2, place, remedy)
    return hours_s + within_s[:, None]


def parse_formatted(texts: pa.Array, form: str, year: int | None, timezone: str | None, place: Place) -> Floats:
    """As `parse_dates`, for dates in a format of `strptime`. They lie in `year` if the format has none."""

    def seconds(key: str) -> tuple[float, float]:
        return _both_times(formatted_moment(key, form, year), timezone)

    remedy = f"a date in the format {form}. Check --date-format"
    return _parse_each(texts.fill_null(""), texts, seconds, 2, place, remedy)


def formatted_moment(text: str, form: str, year: int | None) -> datetime:
    """One date in a format of `strptime`. Digits that were stored as a number get their leading zeros back."""
    parts, forms = text.split(), form.split()
    if len(parts) == len(forms):
        text = " ".join(map(_zero_padded, parts, forms))
    return datetime.strptime(f"{year} {text}", f"%Y {form}") if year else datetime.strptime(text, form)


def _zero_padded(text: str, form: str) -> str:
    if re.fullmatch("(%[YymdHMS])+", form) and re.fullmatch(r"\d+(\.0*|\.\d+e\+\d\d)?", text):
        return f"{float(text):0{len(form) + 2 * form.count('%Y')}.0f}"
    return text


def in_zone(wall_s: Floats, timezone: str) -> Floats:
    """As `parse_dates`, for a zone's wall clock as seconds since 1970. Anything that is no date becomes NaN."""
    wall_s = np.where((wall_s >= 0) & (wall_s < _LAST_DATE_S), wall_s, np.nan).round(3)
    starts_s, rows = np.unique(wall_s // _ZONE_STEP_S * _ZONE_STEP_S, return_inverse=True)
    shifts_s = np.full((len(starts_s), 2), np.nan)
    for number in np.flatnonzero(np.isfinite(starts_s)):
        moment = datetime.fromtimestamp(starts_s[number], UTC).replace(tzinfo=None)
        shifts_s[number] = np.subtract(_both_times(moment, timezone), starts_s[number])
    return wall_s[:, None] + shifts_s[rows]


def _both_times(moment: datetime, timezone: str | None) -> tuple[float, float]:
    if moment.tzinfo is not None:
        return moment.timestamp(), moment.timestamp()
    moment = moment.replace(tzinfo=ZoneInfo(timezone) if timezone else UTC)
    return moment.timestamp(), max(moment.timestamp(), moment.replace(fold=1).timestamp())


def has_order(text: str) -> bool:
    """Whether a date is written so that the order of its day, month and year matters."""
    return bool(re.match(_YEAR_LAST, text))


def names_zone(text: str) -> bool:
    """Whether a date states its offset from UTC."""
    return bool(re.search(r":\d\d(\.\d+)?\s*(Z|[-+]\d|[A-Z]{3})", text))


def _parse(
    texts: pa.Array, parse_hour: Callable[[str], tuple[float, ...]], width: int, place: Place, wanted: str
) -> tuple[Floats, Floats]:
    on_the_hour, within_s = _take_minutes(texts)
    return _parse_each(on_the_hour, texts, parse_hour, width, place, wanted), within_s


def _parse_each(
    keys: pa.Array, texts: pa.Array, parse: Callable[[str], tuple[float, ...]], width: int, place: Place, wanted: str
) -> Floats:
    """Parse each distinct key once. `texts` are the same rows as the file has them, for the message."""
    encoded = keys.dictionary_encode()
    rows = to_floats(encoded.indices).astype(np.intp)
    parsed = np.full((len(encoded.dictionary), width), np.nan)
    for number, key in enumerate(encoded.dictionary.to_pylist()):
        try:
            if not is_missing(key):
                parsed[number] = parse(key.strip())
        except (ValueError, ArithmeticError, OSError) as error:
            row = int(np.argmax(rows == number))
            raise CellgaugeError(f"{place(row)}: {texts[row].as_py().strip()[:40]!r} is not {wanted}.") from error
    return parsed[rows]


def _take_minutes(texts: pa.Array) -> tuple[pa.Array, Floats]:
    """Set the ``:mm:ss.fff`` in each text to zeros, and return the seconds that they stood for.

    A text of another shape stays as it is. This works on the bytes, which is five times as fast as a pattern.
    """
    texts = texts.fill_null("") if texts.null_count else texts
    bounds = np.frombuffer(texts.buffers()[1], np.int32, len(texts) + 1, 4 * texts.offset)
    data = np.concatenate([np.frombuffer(texts.buffers()[2] or b"", np.uint8, bounds[-1]), np.zeros(24, np.uint8)])
    colons = np.append(np.flatnonzero(data == ord(":")), bounds[-1])
    colon = colons[np.searchsorted(colons, bounds[:-1])]
    room = bounds[1:] - colon

    def digit(place: int) -> NDArray[np.uint8]:
        return data[place:][colon] - np.uint8(ord("0"))  # anything else wraps round to more than 9

    timed = (
        (room > 5) & (data[3:][colon] == ord(":")) & (digit(1) < 6) & (digit(2) < 10) & (digit(4) < 6) & (digit(5) < 10)
    )
    within_ns = np.zeros(len(texts))
    for place, worth_ns in (1, 6e11), (2, 6e10), (4, 1e10), (5, 1e9), *((6 + n, 10.0 ** (9 - n)) for n in range(1, 10)):
        if place == 7:
            timed &= np.isin(data[6:][colon], list(b".,"))
        timed &= (room > place) & (digit(place) < 10)
        if not timed.any():
            break
        within_ns += worth_ns * (digit(place) * timed)
        data[place:][colon[timed]] = ord("0")
    return pa.StringArray.from_buffers(len(texts), pa.py_buffer(bounds), pa.py_buffer(data)), within_ns / 1e9


@lru_cache(maxsize=1024)
def _moment(text: str, order: str) -> datetime:
    if len(text) > 80:
        raise ValueError(text)
    if match := re.match(_YEAR_LAST, text):
        parts = dict(zip(order, (match["a"], match["b"], match["year"]), strict=True))
        year = int(parts["y"]) + (0 if len(parts["y"]) > 2 else 2000 if int(parts["y"]) < 70 else 1900)
        day = datetime(year, int(parts["m"]), int(parts["d"]))
        text = f"{day:%Y-%m-%d} " + re.sub(r"^[\s,]*(\d):", r"0\1:", text[match.end() :]).lstrip(" ,")
    with suppress(ValueError):  # the usual forms, at a hundredth of dateutil's cost
        if match := re.fullmatch(r"(\d{4}-\d\d-\d\d) (0\d|1[0-2])(:[\d:.]+) ?([AP])M", text):
            text = f"{match[1]} {int(match[2]) % 12 + 12 * (match[4] == 'P'):02}{match[3]}"
        if re.match(r"\d{4}-\d\d-\d\d[ T]\d\d:|\d{8}T", text):
            return datetime.fromisoformat(text.strip())
    return _spelled(text)


def _spelled(text: str) -> datetime:
    for pattern, replacement in _RESPELLED:
        text = re.sub(pattern, replacement, text)
    # dateutil fills in whatever is absent, which shows when two different defaults are tried.
    first, second = (parser.parse(text, default=datetime(2000 + n, n, n), tzinfos=_zone_offset) for n in (1, 3))
    if first != second:
        raise ValueError(text)
    return first


def _zone_offset(name: str | None, offset_s: int | None) -> Any:
    if offset_s is not None or name is None:
        return offset_s
    if name not in _ZONE_HOURS:
        raise ValueError(name)
    return 3600 * _ZONE_HOURS[name]


def possible_orders(example: str, batches: Iterable[pa.Array]) -> tuple[list[str], int]:
    """The orders of day and month that a column allows, and how many days were seen before that was clear.

    If both give valid dates, the one that makes the days consecutive is taken. Dates with dots have the day first.
    """
    first = re.match(_YEAR_LAST, example)
    if first is None:
        return ["ymd"], 0
    days: set[tuple[int, int, int]] = set()
    for texts in batches:
        starts = pc.utf8_slice_codeunits(pc.utf8_ltrim_whitespace(texts), 0, 11 if example[0].isdigit() else 24)
        matches = (re.match(_YEAR_LAST, text or "") for text in starts.unique().to_pylist())
        days |= {(int(match["a"]), int(match["b"]), int(match["year"])) for match in matches if match}
        if any(a > 12 for a, _, _ in days):
            return ["dmy"], len(days)
        if any(b > 12 for _, b, _ in days):
            return ["mdy"], len(days)
    if (first["mark"] == "." and len(days) < 2) or all(a == b for a, b, _ in days):
        return ["dmy"], len(days)
    counted = {
        "dmy": sorted(372 * year + 31 * b + a for a, b, year in days),
        "mdy": sorted(372 * year + 31 * a + b for a, b, year in days),
    }
    consecutive = [order for order, numbers in counted.items() if all(b - a == 1 for a, b in pairwise(numbers))]
    return consecutive or (["dmy"] if first["mark"] == "." else ["dmy", "mdy"]), len(days)
