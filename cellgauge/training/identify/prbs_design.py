"""A pseudorandom binary current, which measures a cell's spectrum in minutes (Nejad 2017)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import max_len_seq

from cellgauge._types import Floats
from cellgauge.data.log import Log
from cellgauge.errors import CellgaugeError
from cellgauge.training.identify.response import check_positive

CLOCK_PER_TOP = 2.25
"""The sequence has lost half its power at the clock frequency over this."""

FEWEST_BITS, MOST_BITS = 4, 20
MOST_ROWS = 20_000_000


@dataclass(frozen=True)
class Prbs:
    """A maximum-length sequence that switches between charge and discharge at `amplitude_a`.

    Attributes
    ----------
    bits, clock_hz
        A period is ``2**bits - 1`` ticks of the clock.
    periods
        The first lets the cell settle, and the others are analysed.
    """

    amplitude_a: float
    bits: int = 10
    clock_hz: float = 10.0
    periods: int = 2

    def __post_init__(self) -> None:
        for option, value in (
            ("--amplitude", self.amplitude_a),
            ("--clock", self.clock_hz),
            ("--periods", self.periods),
        ):
            check_positive(option, value)
        if not FEWEST_BITS <= self.bits <= MOST_BITS:
            raise CellgaugeError(f"--bits is {self.bits}. Give {FEWEST_BITS} to {MOST_BITS}.")

    @classmethod
    def for_band(cls, amplitude_a: float, low_hz: float, high_hz: float, periods: int = 2) -> "Prbs":
        """The shortest sequence that covers a band, with a tick of 1, 2 or 5 times a power of ten seconds."""
        if not 1e-6 <= low_hz < high_hz <= 1e5:
            raise CellgaugeError(f"--band is {low_hz:g} {high_hz:g}. Give two rising frequencies, such as 0.01 4.")
        longest_s = 1 / (CLOCK_PER_TOP * high_hz)
        decade_s = 10.0 ** math.floor(math.log10(longest_s))
        tick_s = max((step * decade_s for step in (2, 5) if step * decade_s <= longest_s), default=decade_s)
        bits = max(math.ceil(math.log2(1 / (tick_s * low_hz) + 1)), FEWEST_BITS)
        if bits > MOST_BITS:
            raise CellgaugeError(f"No one sequence covers {low_hz:g} to {high_hz:g} Hz. Give a narrower --band.")
        return cls(amplitude_a, bits, 1 / tick_s, periods)

    @property
    def period_s(self) -> float:
        return (2**self.bits - 1) / self.clock_hz

    @property
    def band_hz(self) -> tuple[float, float]:
        """The lowest and the highest frequency that it measures."""
        return 1 / self.period_s, self.clock_hz / CLOCK_PER_TOP

    def currents_a(self) -> Floats:
        """The current of each tick of one period. There is one more tick of discharge than of charge."""
        return self.amplitude_a * (1.0 - 2.0 * max_len_seq(self.bits)[0])

    def profile(self, samples_per_tick: int = 1, rest_s: float = 0.0) -> Log:
        """The whole test as a log without voltage, with a rest before and after.

        A row's current flows up to that row's time, as in every log.
        """
        check_positive("--samples-per-tick", samples_per_tick)
        if not 0 <= rest_s < math.inf:
            raise CellgaugeError(f"--rest is {rest_s:g}. Give a number of seconds, zero or more.")
        rate_hz = self.clock_hz * samples_per_tick
        if (self.periods * self.period_s + 2 * rest_s) * rate_hz > MOST_ROWS:
            raise CellgaugeError(f"The profile would have over {MOST_ROWS:,} rows. Give a shorter or a slower test.")
        rest_a = np.zeros(round(rest_s * rate_hz))
        current_a = np.r_[0.0, rest_a, np.tile(np.repeat(self.currents_a(), samples_per_tick), self.periods), rest_a]
        return Log(np.arange(len(current_a)) / rate_hz, current_a, np.full(len(current_a), np.nan), name="prbs")
