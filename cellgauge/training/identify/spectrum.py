"""An impedance spectrum, and how it is read from a file."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.names import Unit, find_columns, spellings
from cellgauge.data.tables.opening import TableSource, open_table
from cellgauge.data.tables.small_table import Column, SmallTable, read_table
from cellgauge.errors import CellgaugeError, notice
from cellgauge.training.identify.elements import Complexes

# Case is ignored, so a prefix m is always milli: no cell is measured in megohms or megahertz.
_HERTZ = spellings({Unit("Hz"): "hertz", Unit("kHz", 1e3): "", Unit("mHz", over=1e3): ""})
_OHMS = spellings(
    {
        Unit("ohm"): "ohms ω",
        Unit("mohm", over=1e3): "mohms milliohm milliohms mω",
        Unit("uohm", over=1e6): "microohm uω",
        Unit("kohm", 1e3): "kω",
    }
)
_DEGREES = spellings({Unit("deg"): "degree degrees", Unit("rad", 180, np.pi): "radian radians"})

_FREQUENCY = ("Frequency", "Freq", "ActFreq", "f")
_REAL = ("Real Impedance", "Zreal", "Re(Z)", "Zre", "Real", "Re")
_IMAGINARY = ("Imaginary Impedance", "Zimag", "Im(Z)", "Zim", "Zimg", "Imaginary", "Imag", "Im")
_COLUMNS = {
    "frequency": Column(_FREQUENCY, _HERTZ),
    "real": Column(_REAL, _OHMS, required=False),
    "imaginary": Column(_IMAGINARY, _OHMS, required=False),
    "digatron_real": Column(("Zreal1",), _OHMS, required=False),
    "digatron_imaginary": Column(("Zimg1",), _OHMS, required=False),
    "magnitude": Column(("Absolute Impedance", "Magnitude", "Zmod"), _OHMS, required=False),
    "phase": Column(("Phase", "Zphz", "Phase(Z)"), _DEGREES, required=False),
}


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Complex impedance by frequency, which is kept rising. A negative imaginary part is capacitive."""

    frequency_hz: Floats
    impedance_ohm: Complexes
    name: str = "spectrum"

    def __post_init__(self) -> None:
        frequency_hz, impedance_ohm = np.asarray(self.frequency_hz, float), np.asarray(self.impedance_ohm, complex)
        if frequency_hz.ndim != 1 or frequency_hz.shape != impedance_ohm.shape:
            raise CellgaugeError(f"{self.name}: give flat sequences, with one impedance per frequency.")
        if not (np.isfinite(frequency_hz + impedance_ohm) & (frequency_hz > 0) & (impedance_ohm != 0)).all():
            raise CellgaugeError(f"{self.name}: give positive frequencies, and finite impedances other than zero.")
        order = np.argsort(frequency_hz, kind="stable")
        object.__setattr__(self, "frequency_hz", frequency_hz[order])
        object.__setattr__(self, "impedance_ohm", impedance_ohm[order])

    def __len__(self) -> int:
        return len(self.frequency_hz)

    def __getitem__(self, points: NDArray[np.bool_]) -> "Spectrum":
        return Spectrum(self.frequency_hz[points], self.impedance_ohm[points], self.name)

    def within(self, low_hz: float, high_hz: float) -> "Spectrum":
        """The points from one frequency to another."""
        return self[(self.frequency_hz >= low_hz) & (self.frequency_hz <= high_hz)]


def read_spectrum(source: TableSource, options: ReadOptions | None = None) -> Spectrum:
    """Read a table of frequency with real and imaginary impedance, or with magnitude and phase.

    Parameters
    ----------
    source
        A file or a DataFrame. Units are taken from the header, and are hertz, ohms and degrees where it has none.
        A Digatron export is in milliohms.
    options
        Its encoding, decimal mark and sheet apply.
    """
    table = _read_columns(source, options or ReadOptions())
    frequency_hz, impedance_ohm = table.numbers["frequency"], _impedance_ohm(table)
    usable = np.isfinite(frequency_hz + impedance_ohm) & (frequency_hz > 0) & (impedance_ohm != 0)
    if not usable.any():
        raise CellgaugeError(f"{table.source} has no row with a frequency and an impedance. Check its columns.")
    if not usable.all():
        first = table.place(int(usable.argmin()))
        notice(f"Rows without a frequency or an impedance were left out ({(~usable).sum()}). The first is {first}.")
    spectrum = Spectrum(frequency_hz[usable], impedance_ohm[usable], table.source)
    if np.median(spectrum.impedance_ohm.real) <= 0:
        raise CellgaugeError(f"{table.source}: the real impedance is negative, which no cell's is. Check its columns.")
    return _capacitive(spectrum)


def _read_columns(source: TableSource, options: ReadOptions) -> SmallTable:
    """Names are matched without their punctuation, but here primes and a leading minus sign have a meaning."""
    opened = open_table(source, lambda header: bool(find_columns(header, _FREQUENCY, _HERTZ)), options)
    labels = {label: _without_primes(label) for label in opened.header if label}
    if list(labels) == list(labels.values()):
        table = read_table(source, _COLUMNS, options)
    else:
        whole = read_table(source, None, options)
        table = read_table(pd.DataFrame(whole.numbers).rename(columns=labels), _COLUMNS)
        table = replace(table, source=whole.source, place=whole.place)
    header, numbers = list(labels.values()), dict(table.numbers)
    for key in numbers.keys() & {"imaginary", "phase"}:
        best = find_columns(header, _COLUMNS[key].names, _COLUMNS[key].units)[0]
        if header[best.column].lstrip().startswith(("-", "\N{MINUS SIGN}")):
            numbers[key] = -numbers[key]
    return replace(table, numbers=numbers)


def _without_primes(label: str) -> str:
    label = re.sub("Z(''|\"|\N{DOUBLE PRIME})", "Zimag", label)
    return re.sub("Z['\N{PRIME}]", "Zreal", label)


def _impedance_ohm(table: SmallTable) -> Complexes:
    numbers = table.numbers
    for real, imaginary, usual_ohm in (("real", "imaginary", 1.0), ("digatron_real", "digatron_imaginary", 1e-3)):
        if real in numbers and imaginary in numbers:
            if (real in table.units) != (imaginary in table.units):
                raise CellgaugeError(f"{table.source}: only one part of the impedance has a unit. Give both one.")
            return (numbers[real] + 1j * numbers[imaginary]) * (1.0 if real in table.units else usual_ohm)
    if "magnitude" in numbers and "phase" in numbers:
        return numbers["magnitude"] * np.exp(1j * np.radians(numbers["phase"]))
    raise CellgaugeError(
        f"{table.source} has no impedance. Name its columns 'Real Impedance / ohm' and 'Imaginary Impedance / ohm', "
        "or 'Magnitude / ohm' and 'Phase / deg'."
    )


def _capacitive(spectrum: Spectrum) -> Spectrum:
    """Many instruments write minus the imaginary part. Every cell is capacitive at low frequency, which tells."""
    slow = spectrum.impedance_ohm[spectrum.frequency_hz <= 10.0]
    if len(slow) < 3 or np.median(slow.imag) <= 0:
        return spectrum
    notice(f"{spectrum.name}: the imaginary part is positive at low frequency, so it was read as minus that part.")
    return Spectrum(spectrum.frequency_hz, spectrum.impedance_ohm.conj(), spectrum.name)
