"""Tables of impedance by frequency, as potentiostats export them."""

import re
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.names import Unit, list_labels, spellings
from cellgauge.data.tables.opening import TableSource, open_table
from cellgauge.data.tables.small_table import Column, SmallTable, find_column, read_columns
from cellgauge.errors import CellgaugeError, notice

# Case is ignored, so a prefix m is always milli: no cell is measured in megohms or megahertz.
_HERTZ = spellings({Unit("Hz"): "hertz", Unit("kHz", 1e3): "", Unit("mHz", over=1e3): ""})
_OHMS = spellings(
    {
        Unit("ohm"): "ohms ω",
        Unit("mohm", over=1e3): "mohms milliohm milliohms mω",
        Unit("uohm", over=1e6): "microohm uω",
        Unit("kohm", 1e3): "kohms kω",
    }
)
_PER_AREA = {
    spelling + area: Unit(f"{unit.symbol} {area}", unit.times * area_cm2, unit.over)
    for area, area_cm2 in (("cm2", 1.0), ("m2", 1e4))
    for spelling, unit in _OHMS.items()
}
_DEGREES = spellings({Unit("deg"): "degree degrees", Unit("rad", 180, np.pi): "radian radians"})
_Z = r"(?:(?-i:Z)|(?:^|(?<=^[\s(])|(?<=^-\s))z)\s?"
"""A small z counts only at the start: in `'re_z'` the mark after it is a quote."""
_RESPELLED = (
    (r"(?<=['\"])\s*\([ab]\)", ""),  # ZPlot's names for its two channels
    (
        _Z + "(['\N{PRIME}\N{RIGHT SINGLE QUOTATION MARK}]{2}|[\"\N{DOUBLE PRIME}\N{RIGHT DOUBLE QUOTATION MARK}])",
        "Zimag ",
    ),
    (_Z + "['\N{PRIME}\N{RIGHT SINGLE QUOTATION MARK}]", "Zreal "),
    (r"\|\s*Z\s*\|", "Zmod "),
    ("[\N{GREEK SMALL LETTER THETA}\N{GREEK SMALL LETTER PHI}]", "Phase "),
)
_NEGATED = re.compile(r"\s*'?([-\N{MINUS SIGN}\N{EN DASH}]|(neg(ative)?|minus)(?![a-z]))", re.IGNORECASE)


def _respelled(label: str) -> str:
    label = label[negated.end() :] if (negated := _NEGATED.match(label)) else label
    for pattern, replacement in _RESPELLED:
        label = re.sub(pattern, replacement, label, flags=re.IGNORECASE)
    return label


_part = partial(Column, units=_OHMS | _PER_AREA, required=False, respell=_respelled)
_FREQUENCY = Column(("Frequency", "Freq", "ActFreq", "f"), _HERTZ)
_PAIRS = {
    "parts": (
        _part(("Real Impedance", "Zreal", "Re(Z)", "Zre", "Real(Z)", "Impedance R", "Real", "Re", "Z1", "Resistance")),
        _part(
            (
                *("Imaginary Impedance", "Zimag", "Im(Z)", "Zim", "Zimg", "Imag(Z)", "Impedance I", "Imaginary"),
                *("Imag", "Im", "Z2", "Reactance"),
            )
        ),
    ),
    "digatron": (_part(("Zreal1",)), _part(("Zimg1",))),
    "polar": (
        _part(("Absolute Impedance", "Magnitude", "Zmod", "Zabs", "Zmag", "Modulus", "Mod(Z)", "Impedance", "Z")),
        _part(("Phase", "Zphz", "Phase(Z)", "Z Phase", "Phase Angle", "Angle", "Theta", "Phi"), units=_DEGREES),
    ),
}
"""The two columns that give an impedance, in each of the ways that files do. The first that is present is read."""
_DIGATRON_OHM = 1e-3
_APPLYING = ("encoding", "decimal", "sheet")


def read_impedance(
    source: TableSource, options: ReadOptions, area_cm2: float | None
) -> tuple[SmallTable, NDArray[Any]]:
    """A table with the column ``frequency``, and the impedance in each of its rows, in ohms."""
    opened = open_table(source, lambda header: bool(find_column(header, _FREQUENCY) and _kind(header)), options)
    kind, has_frequency = _kind(opened.header), find_column(opened.header, _FREQUENCY)
    if not (kind and has_frequency):
        lacking = "impedance" if has_frequency else "column frequency"
        raise CellgaugeError(
            f"{opened.source} has no {lacking} in the header ({list_labels(opened.header)}). Name its columns "
            "'Frequency / Hz' with 'Real Impedance / ohm' and 'Imaginary Impedance / ohm', or with 'Magnitude / ohm' "
            "and 'Phase / deg'."
        )
    for option in fields(options):
        if option.name not in _APPLYING and getattr(options, option.name):
            notice(f"{opened.source}: the reading option {option.name} has no effect on a spectrum.")
    keys = ("magnitude", "phase") if kind == "polar" else ("real", "imaginary")
    table = read_columns(opened, {"frequency": _FREQUENCY} | dict(zip(keys, _PAIRS[kind], strict=True)))
    first, second = (table.numbers[key] * (-1 if _NEGATED.match(table.labels[key]) else 1) for key in keys)
    if kind == "polar":
        _question_phase(table)
        return table, first * np.exp(1j * np.radians(second)) / _area_cm2(table, keys[0], area_cm2)
    if len({(key in table.units, table.units.get(key) in _PER_AREA.values()) for key in keys}) > 1:
        raise CellgaugeError(f"{table.source}: only one part of the impedance has its unit. Give both the same.")
    usual_ohm = _DIGATRON_OHM if kind == "digatron" and keys[0] not in table.units else 1.0
    return table, (first + 1j * second) * usual_ohm / _area_cm2(table, keys[0], area_cm2)


def _kind(header: tuple[str, ...]) -> str | None:
    return next((kind for kind, pair in _PAIRS.items() if all(find_column(header, part) for part in pair)), None)


def _area_cm2(table: SmallTable, key: str, given_cm2: float | None) -> float:
    """What the impedance is divided by."""
    label, per_area = table.labels[key], table.units.get(key) in _PER_AREA.values()
    if per_area and given_cm2 is None:
        raise CellgaugeError(
            f"{table.source}: {label!r} is per area. Give the electrode's area in cm² with --area, "
            "or --area 1 for the parameters of one cm²."
        )
    if given_cm2 is not None and not per_area:
        notice(f"{table.source}: --area has no effect: {label!r} states no unit per area, such as ohm cm².")
    return given_cm2 if per_area and given_cm2 else 1.0


def _question_phase(table: SmallTable) -> None:
    label, largest = table.labels["phase"], np.fmax.reduce(np.abs(table.numbers["phase"]))
    if "phase" not in table.units and "°" not in label and largest <= np.pi / 2:
        notice(
            f"{table.source}: {label!r} was read in degrees, but stays under {np.pi / 2:.2f}. "
            "If it is in radians, name it 'Phase / rad'."
        )
