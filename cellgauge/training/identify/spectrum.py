"""An impedance spectrum, and how it is read from a file."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.impedance import read_impedance
from cellgauge.data.tables.opening import TableSource
from cellgauge.errors import CellgaugeError, notice
from cellgauge.training.identify.elements import Complexes

CAPACITIVE_BELOW_HZ, FEWEST_SLOW_POINTS = 10.0, 3
OVERLOAD = 1e30
"""Instruments write a number beyond this for a point that they could not measure."""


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


def read_spectrum(source: TableSource, options: ReadOptions | None = None, area_cm2: float | None = None) -> Spectrum:
    """Read a table of frequency with real and imaginary impedance, or with magnitude and phase.

    Parameters
    ----------
    source
        A file or a DataFrame. Units are taken from the header, and are hertz, ohms and degrees where it has none.
        A Digatron export is in milliohms.
    options
        Its encoding, decimal mark and sheet apply.
    area_cm2
        The electrode's area, for a file that gives impedance per area, such as in ohm cm².
    """
    if area_cm2 is not None and not 0 < area_cm2 < math.inf:
        raise CellgaugeError(f"The area is {area_cm2:g}. Give a positive number of cm², such as 1.54.")
    with np.errstate(all="ignore"):
        table, impedance_ohm = read_impedance(source, options or ReadOptions(), area_cm2)
        frequency_hz, size_ohm = table.numbers["frequency"], np.abs(impedance_ohm)
    usable = (frequency_hz < OVERLOAD) & (size_ohm < OVERLOAD) & (frequency_hz > 0) & (impedance_ohm != 0)
    if not usable.any():
        raise CellgaugeError(f"{table.source} has no row with a frequency and an impedance. Check its columns.")
    if not usable.all():
        first = table.place(int(usable.argmin()))
        notice(f"Rows without a frequency or an impedance were left out ({(~usable).sum()}). The first is {first}.")
    spectrum = Spectrum(frequency_hz[usable], impedance_ohm[usable], table.source)
    if np.median(spectrum.impedance_ohm.real) <= 0:
        raise CellgaugeError(f"{table.source}: the real impedance is negative, which no cell's is. Check its columns.")
    return _capacitive(spectrum)


def _capacitive(spectrum: Spectrum) -> Spectrum:
    """Many instruments write minus the imaginary part. Every cell is capacitive at low frequency, which tells."""
    slow = spectrum.impedance_ohm[spectrum.frequency_hz <= CAPACITIVE_BELOW_HZ]
    if len(slow) < FEWEST_SLOW_POINTS or np.median(slow.imag) <= 0:
        return spectrum
    notice(f"{spectrum.name}: the imaginary part is positive at low frequency, so it was read as minus that part.")
    return Spectrum(spectrum.frequency_hz, spectrum.impedance_ohm.conj(), spectrum.name)
