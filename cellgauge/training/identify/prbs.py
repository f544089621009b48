"""Circuit parameters from a log of a PRBS or of sines."""

import numpy as np

from cellgauge.cell.model import BRANCHES
from cellgauge.data.log import Log
from cellgauge.errors import CellgaugeError
from cellgauge.training.identify.elements import ladder
from cellgauge.training.identify.fourier import measure_spectrum
from cellgauge.training.identify.least_squares import Fit
from cellgauge.training.identify.response import (
    FEWEST_SAMPLES,
    Response,
    accepted_samples,
    check_positive,
    check_sign,
    fit_response,
    in_order,
)
from cellgauge.training.identify.result import Identification, doubts
from cellgauge.training.identify.spectrum_fit import (
    check_branches,
    choose_order,
    fit_ladder,
    order_table,
    spectrum_table,
)

PAUSE_S = 60.0
"""A rest this long ends a burst of current."""

FEWEST_SWINGS = 3


def identify_prbs(log: Log, *, branches: int | None = None, bulk_capacitance_f: float | None = None) -> Identification:
    """Measure the spectrum by FFT, fit a ladder to it, and refine that on the log's own samples.

    The refinement removes what biases the spectrum: the OCV's slope, the start-up transient and the sampling.

    Parameters
    ----------
    branches
        The ladder's order, 1 to 3. By default it is chosen from the data.
    bulk_capacitance_f
        Charge per volt of OCV at the test's SOC. By default it is fitted, which costs the slowest branch precision.

    Returns
    -------
    Identification
        With the fits ``spectrum`` and ``refined``, and the tables ``spectrum`` and ``orders``.
    """
    check_branches(branches)
    check_positive("--bulk-capacitance", bulk_capacitance_f)
    excited, with_rests, rested = _find_test(accepted_samples(log), log.name)
    check_sign(excited, log.name)
    spectrum, periods = measure_spectrum(excited, log.name)
    if not len(spectrum):
        raise CellgaugeError(f"{log.name}: the current swings too fast for the sampling. Log it at a higher rate.")

    warnings = []
    if periods < 2:
        warnings.append("The current does not repeat, so the lowest frequencies of the spectrum hold its transient.")
    orders = range(1, min(BRANCHES, len(spectrum) - 1) + 1) or range(1)
    if 0 in orders:
        warnings.append("One frequency determines no RC branch, so R0 is the whole resistance at that frequency.")
    ladders = {order: fit_ladder(spectrum, order) for order in orders}
    refined = {order: _refine(with_rests, fit, bulk_capacitance_f, rested) for order, fit in ladders.items()}
    order = choose_order(refined, branches, log.name)

    fits = {"spectrum": ladders[order], "refined": refined[order]}
    curves = {name: ladder(order).impedance_ohm(spectrum.frequency_hz, fit.values) for name, fit in fits.items()}
    tables = {"spectrum": spectrum_table(spectrum, curves), "orders": order_table(refined, order, "rmse_mv", 1000)}
    return Identification("prbs", refined[order].parameters, fits, tables, (*warnings, *doubts(fits)))


def _refine(samples: Response, fit: Fit, bulk_f: float | None, rested: bool) -> Fit:
    start = {name: value for name, value in fit.values.items() if not name.startswith("c")}
    refined = fit_response(samples, start, bulk_f, rested)
    found = {name: refined.values[name] for name in start}
    return refined if in_order(found) == found else fit_response(samples, in_order(found), bulk_f, rested)


def _find_test(samples: Response, name: str) -> tuple[Response, Response, bool]:
    """The longest alternating current: alone, with the rests around it, and whether it begins from a rested cell."""
    tests = [(stretch, span) for stretch in samples.stretches() if (span := _alternating(stretch))]
    if not tests:
        raise CellgaugeError(
            f"{name} holds no alternating current. Give a PRBS or sine test, or use `identify pulse` or "
            "`identify rolling`."
        )
    stretch, (first, stop) = max(tests, key=lambda test: test[1][1] - test[1][0])
    loaded = np.flatnonzero(stretch.loaded())
    earlier, later = loaded[loaded < first], loaded[loaded >= stop]
    rested = first > 0 and not len(earlier)
    with_rests = stretch[0 if rested else first : later[0] if len(later) else len(stretch)]
    return stretch[max(first - 1, 0) : stop], with_rests, rested


def _alternating(samples: Response) -> tuple[int, int] | None:
    """The rows from the first to the last burst of current that swings, which leaves out a discharge to the SOC."""
    loaded = np.flatnonzero(samples.loaded())
    swinging = []
    for burst in np.split(loaded, 1 + np.flatnonzero(np.diff(samples.time_s[loaded]) > PAUSE_S)):
        current_a = samples.current_a[burst[0] : burst[-1] + 1] if len(burst) else np.empty(0)
        if len(current_a) >= FEWEST_SAMPLES:
            from_mean_a = current_a - current_a.mean()
            clear = np.abs(from_mean_a) > 0.05 * np.abs(current_a).max()
            if np.count_nonzero(np.diff(from_mean_a[clear] > 0)) >= FEWEST_SWINGS:
                swinging.append(burst)
    return (int(swinging[0][0]), int(swinging[-1][-1]) + 1) if swinging else None
