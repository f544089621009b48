"""Column names and units, however they are spelled."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from cellgauge._types import Floats


class Unit(NamedTuple):
    """A value in this unit is `(value + offset) * times / over` in the base unit. Dividing keeps decimals exact."""

    symbol: str
    times: float = 1.0
    over: float = 1.0
    offset: float = 0.0


def spellings(units: Mapping[Unit, str]) -> dict[str, Unit]:
    """Look units up by their symbol, or by any of the other spellings, which are given apart by spaces."""
    return {word: unit for unit, others in units.items() for word in (name_key(unit.symbol), *others.split())}


@lru_cache(maxsize=4096)
def words(label: str) -> tuple[str, ...]:
    """The letters and digits of a label, without case, accents or the remains of a garbled degree or micro sign."""
    text = unicodedata.normalize("NFKD", re.sub("Â|¡[ãÆ]|ï¿½(?=C)|[º˚øÝ¡](?=[CF])", "", label[:200])).casefold()
    text = re.sub("[?\ufffdæ]+(?=[av]h?\\b)|i\u0308¿1\u20442|μ", "u", text)
    return tuple(re.findall(r"[^\W_]+", re.sub("[\u0300-\u036f]", "", text)))


def name_key(label: str) -> str:
    """What stays of a name when case, spaces and punctuation are ignored. A lone percent sign is a unit."""
    return "percent" if label.strip("[]() ") == "%" else "".join(words(label))


class Match(NamedTuple):
    """A column that goes by a wanted name. A lower rank is a better name."""

    rank: int
    column: int
    unit: Unit | None
    unknown_unit: str = ""


def find_columns(header: Sequence[str], names: Sequence[str], units: Mapping[str, Unit]) -> list[Match]:
    """The columns that have one of the names, bare or followed by a unit, with the best first."""
    ranks = _ranks(tuple(names))
    matches = []
    for column, label in enumerate(header):
        for name, rest, bracketed in _readings(label):
            if name in ranks and (not rest or rest in units or bracketed):
                unknown = rest if rest and units and rest not in units else ""
                matches.append(Match(ranks[name] + (len(names) if unknown else 0), column, units.get(rest), unknown))
                break
    return sorted(matches, key=lambda match: match[:2])


def trailing_unit(label: str, units: Mapping[str, Unit]) -> Unit | None:
    """The unit at the end of a label whose name is not known."""
    return next((units[rest] for _, rest, _ in reversed(_readings(label)) if rest in units), None)


@lru_cache(maxsize=256)
def _ranks(names: tuple[str, ...]) -> dict[str, int]:
    return {name_key(name): rank for rank, name in reversed(list(enumerate(names)))}


@lru_cache(maxsize=4096)
def _readings(label: str) -> list[tuple[str, str, bool]]:
    """Each way to cut a label into a name and a unit, and whether the label's punctuation marks that cut."""
    parts = words(label)
    marked = len(words(re.split(r"[(\[/\uff08]", label, maxsplit=1)[0]))
    cuts = sorted({*range(len(parts), max(len(parts) - 6, 0), -1), marked or len(parts)} - {0}, reverse=True)
    readings = [("".join(parts[:cut]), "".join(parts[cut:]), cut == marked) for cut in cuts]
    return [(name, "hms" if apart and "hhmmss" in rest else rest, apart) for name, rest, apart in readings]


SECOND, MINUTE, HOUR, DAY = Unit("s"), Unit("min", 60), Unit("h", 3600), Unit("d", 86400)
MILLISECOND, MICROSECOND, NANOSECOND = Unit("ms", over=1e3), Unit("us", over=1e6), Unit("ns", over=1e9)
VOLT, MILLIVOLT, AMPERE, MILLIAMPERE = Unit("V"), Unit("mV", over=1e3), Unit("A"), Unit("mA", over=1e3)
CLOCK_FACE = Unit("h:min:s")

TIME_UNITS = spellings(
    {
        SECOND: "sec secs second seconds sek 秒",
        MILLISECOND: "msec millis millisecond milliseconds",
        MICROSECOND: "usec microsecond microseconds",
        NANOSECOND: "nanosecond nanoseconds",
        MINUTE: "mins minute minutes",
        HOUR: "hr hrs hour hours decimalhours",
        DAY: "day days",
        CLOCK_FACE: "hminsms hms hmsms hhmmss hmmss hhmmssms hhmmssfff dhhmmss",
    }
)
CURRENT_UNITS = spellings(
    {
        AMPERE: "amp amps ampere amperes",
        MILLIAMPERE: "mamp mamps milliamp milliamps milliampere milliamperes",
        Unit("uA", over=1e6): "microamp microamps microampere",
        Unit("nA", over=1e9): "",
        Unit("kA", 1e3): "",
    }
)
VOLTAGE_UNITS = spellings(
    {
        VOLT: "volt volts vdc",
        MILLIVOLT: "mvolt mvolts millivolt millivolts",
        Unit("uV", over=1e6): "microvolt",
        Unit("kV", 1e3): "",
    }
)
TEMPERATURE_UNITS = spellings(
    {
        Unit("degC"): "c oc celsius degreec degreesc degreecelsius degreescelsius deg gradc",
        Unit("degF", 5, 9, -32): "f fahrenheit",
        Unit("K", offset=-273.15): "kelvin",
    }
)
CHARGE_UNITS = spellings(
    {
        Unit("Ah"): "ahr amphr amphour amphours amperehour",
        Unit("mAh", over=1e3): "mahr",
        Unit("uAh", over=1e6): "",
        Unit("As", over=3600): "",
        Unit("mAs", over=3.6e6): "",
    }
)
COUNT_UNITS = spellings({Unit("1"): "dimensionless"})
FRACTION, PERCENT, PARTS_PER_MILLION = Unit("1"), Unit("%", over=100), Unit("ppm", over=1e6)
SHARE_UNITS = spellings(
    {FRACTION: "fraction", PERCENT: "pct perc", Unit("permille", over=1e3): "", PARTS_PER_MILLION: ""}
)

ROLE_UNITS: dict[str, dict[str, Unit]] = {
    "time": TIME_UNITS,
    "step_time": TIME_UNITS,
    "date": TIME_UNITS | spellings({Unit("UTC"): "gmt iso iso8601 local"}),
    "current": CURRENT_UNITS,
    "discharge_current": CURRENT_UNITS,
    "voltage": VOLTAGE_UNITS,
    "temperature": TEMPERATURE_UNITS,
    "ambient": TEMPERATURE_UNITS,
    "cycle": COUNT_UNITS,
    "net_capacity": CHARGE_UNITS,
    "charged": CHARGE_UNITS,
    "discharged": CHARGE_UNITS,
    "soc": SHARE_UNITS,
    "state": {},
    "cell": {},
}
"""What a log's column can be for, and the units that it may then have."""
KNOWN_UNITS = {spelling for units in ROLE_UNITS.values() for spelling in units}
KNOWN_UNITS |= {"hz", "ohm", "mohm", "kmh", "mph", "w", "kw", "wh", "kwh", "va"}


def in_base_unit(values: Any, unit: Unit | None) -> Floats:
    """Convert readings to seconds, amperes, volts and the like."""
    if unit is None or unit[1:] == (1, 1, 0):
        return values
    return (values + unit.offset) * unit.times / unit.over


def list_labels(header: tuple[str, ...]) -> str:
    """The start of a header, for a message."""
    if not header:
        return "no line of names was found"
    return ", ".join(repr(label[:40]) for label in header[:16]) + (", ..." if len(header) > 16 else "")
