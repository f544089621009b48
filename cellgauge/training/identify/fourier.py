"""An impedance spectrum by FFT, from a log of a PRBS, a sine, a sum of sines or a sweep (Nejad 2017; Li 2016)."""

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.signal import correlate

from cellgauge._types import Floats
from cellgauge.training.identify.prbs_design import CLOCK_PER_TOP
from cellgauge.training.identify.response import Response
from cellgauge.training.identify.spectrum import Spectrum

BANDS_PER_DECADE = 15
WEAKEST_SHARE, WEAKEST_NEARBY = 1e-4, 0.03
"""A band holds only noise or leakage below these shares of the strongest band's power: of all, and within a decade."""

REPEATS_ABOVE = 0.9
OVERLAP_SHARE, LONE_OVERLAP_SHARE = 0.03, 0.002
"""The fade is kept short where the current does not repeat, since it then distorts the signal."""
MOST_POINTS = 4_000_000


def measure_spectrum(samples: Response, name: str) -> tuple[Spectrum, int]:
    """The spectrum of an excited stretch, and how many whole periods it holds: 1 if the current does not repeat."""
    step_s = max(samples.usual_step_s, samples.elapsed_s[-1] / MOST_POINTS)
    grid_s = np.arange(round(samples.elapsed_s[-1] / step_s) + 1) * step_s
    current_a, voltage_v = (np.interp(grid_s, samples.elapsed_s, x) for x in (samples.current_a, samples.voltage_v))
    periods, length = _settled_part(current_a[1:])
    frequency_hz = np.fft.rfftfreq(length, step_s)[1:]
    gain = 1 - np.exp(-2j * np.pi * frequency_hz * step_s)
    current, voltage = (np.fft.rfft(_joined_steps(x, length))[1:] / gain for x in (current_a, voltage_v))
    power = np.abs(current) ** 2 * (frequency_hz <= 1 / (CLOCK_PER_TOP * _tick_samples(current_a) * step_s))
    band = np.floor(BANDS_PER_DECADE * np.log10(frequency_hz / frequency_hz[0]) + 1e-9).astype(int)
    cross = voltage * current.conj() * (power > 0)
    total, moment, real, imaginary = (
        np.bincount(band, x) for x in (power, power * frequency_hz, cross.real, cross.imag)
    )

    one_sine = total.max() > 0.99 * total.sum()
    nearby = maximum_filter1d(total, 2 * BANDS_PER_DECADE + 1)
    kept = (total > (0.5 if one_sine else WEAKEST_SHARE) * total.max()) & (total > WEAKEST_NEARBY * nearby) & (real > 0)
    return Spectrum(moment[kept] / total[kept], (real + 1j * imaginary)[kept] / total[kept], name), periods


def _joined_steps(signal: Floats, length: int) -> Floats:
    """The signal's last steps, with the end faded into what came before the start.

    Transforming steps leaves the ratio of voltage to current as it is, but keeps a drift and most of a transient out
    of it. Without the fade, the noise of the two end samples would count as a drift.
    """
    steps = np.diff(signal)
    overlap = min(int(OVERLAP_SHARE * length), len(steps) - length)
    joined, earlier = steps[-length:].copy(), steps[-length - overlap : -length]
    joined[length - overlap :] += np.linspace(0, 1, overlap + 2)[1:-1] * (earlier - joined[length - overlap :])
    return joined


def _settled_part(current_a: Floats) -> tuple[int, int]:
    """The number of whole periods, and the samples in all of them but the first."""
    count, centred = len(current_a), current_a - current_a.mean()
    lags = np.arange(int(0.8 * count))
    energy = np.cumsum(centred**2)
    overlap = np.sqrt(energy[count - 1 - lags] * (energy[-1] - np.r_[0.0, energy][lags]))
    likeness = correlate(centred, centred, method="fft")[count - 1 + lags] / (overlap + 1e-300)
    again = (likeness > REPEATS_ABOVE) & np.maximum.accumulate(likeness < 0.5)
    if not again.any():
        return 1, count - int(LONE_OVERLAP_SHARE * count)

    def peak(near: int, reach: int) -> int:
        return near - reach + int(likeness[near - reach : near + reach + 1].argmax())

    period = peak(int(again.argmax()), int(again.argmax()) // 4)
    # A period is seldom a whole number of samples, so the peak is found again at each doubling of the span.
    exact, multiple = float(period), 2
    while multiple * exact + period / 4 < len(lags):
        exact, multiple = peak(round(multiple * exact), period // 4) / multiple, 2 * multiple
    periods = int(count / exact + 0.02)
    return periods, round(max(periods - 1, 1) * exact)


def _tick_samples(current_a: Floats) -> float:
    """The usual shortest stay at one level if the current has two levels, and else one sample."""
    low_a, high_a = np.quantile(current_a, [0.05, 0.95])
    from_middle_a = current_a - (low_a + high_a) / 2
    stays = np.diff(np.flatnonzero(np.diff(from_middle_a > 0)))
    two_levels = np.mean(np.abs(from_middle_a) > 0.4 * (high_a - low_a)) > 0.8
    return float(np.quantile(stays, 0.25)) if two_levels and len(stays) else 1.0
