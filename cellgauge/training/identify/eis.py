"""Circuit parameters from a measured impedance spectrum."""

import numpy as np
import pandas as pd

from cellgauge.errors import CellgaugeError
from cellgauge.training.identify.elements import ladder
from cellgauge.training.identify.least_squares import Fit
from cellgauge.training.identify.result import Identification, doubts
from cellgauge.training.identify.spectrum import Spectrum
from cellgauge.training.identify.spectrum_fit import (
    check_branches,
    choose_order,
    fit_ladder,
    fit_randles,
    order_table,
    reduce_to_ladder,
    spectrum_table,
)

FILTER_BAND_HZ = (0.005, 5.0)
"""What a filter sees. Anything faster is part of R0 to it."""

ORDERS = range(1, 6)
FEWEST_POINTS = 5


def identify_eis(
    spectrum: Spectrum,
    *,
    branches: int | None = None,
    band_hz: tuple[float, float] | None = None,
    circuit: str = "ladder",
) -> Identification:
    """Fit RC ladders to a band of a spectrum, and the Randles circuit to all of it.

    Parameters
    ----------
    branches
        The ladder's order, 1 to 3. By default it is chosen from the data.
    band_hz
        The lowest and highest frequency for the ladders. The default is 5 mHz to 5 Hz.
    circuit
        What a filter starts from: the ``ladder``, or the ``randles`` circuit reduced to a ladder.

    Returns
    -------
    Identification
        With the fits ``ladder``, ``randles`` and ``reduced``, and the tables ``spectrum``, ``orders`` and
        ``sensitivities``.
    """
    check_branches(branches)
    if circuit not in ("ladder", "randles"):
        raise CellgaugeError(f"--circuit is {circuit!r}. Give ladder or randles.")
    band, warnings = _band(spectrum, band_hz)
    ladders = {order: fit_ladder(band, order) for order in ORDERS if order < len(band) - 1}
    order = choose_order(ladders, branches, spectrum.name)
    network, randles = fit_randles(spectrum)
    reduced = reduce_to_ladder(network, randles, band.frequency_hz, order)
    fits = {"ladder": ladders[order], "randles": randles, "reduced": reduced}

    in_band = np.where(np.isin(spectrum.frequency_hz, band.frequency_hz), 1.0, np.nan)
    curves = {
        "ladder": in_band * ladder(order).impedance_ohm(spectrum.frequency_hz, ladders[order].values),
        "randles": network.impedance_ohm(spectrum.frequency_hz, randles.values),
    }
    tables = {
        "spectrum": spectrum_table(spectrum, curves),
        "orders": order_table(ladders, order, "rmse_percent", 100),
        "sensitivities": _sensitivities(band, ladders[order], order),
    }
    handed_over = fits["ladder" if circuit == "ladder" else "reduced"]
    return Identification("eis", handed_over.parameters, fits, tables, (*warnings, *doubts(fits)))


def _band(spectrum: Spectrum, band_hz: tuple[float, float] | None) -> tuple[Spectrum, list[str]]:
    band = spectrum.within(*(band_hz or FILTER_BAND_HZ))
    if len(np.unique(band.frequency_hz)) >= FEWEST_POINTS:
        return band, []
    if band_hz:
        raise CellgaugeError(
            f"{spectrum.name} has under {FEWEST_POINTS} frequencies from {band_hz[0]:g} to {band_hz[1]:g} Hz. "
            "Give a wider --band, with the lower end first."
        )
    band = spectrum[spectrum.impedance_ohm.imag <= 0]
    if len(np.unique(band.frequency_hz)) < FEWEST_POINTS:
        raise CellgaugeError(
            f"{spectrum.name} has under {FEWEST_POINTS} frequencies at which the cell is capacitive. "
            "Give a sweep that reaches below 1 Hz."
        )
    low_hz, high_hz = band.frequency_hz[[0, -1]]
    return band, [f"Few points lie in the band that a filter sees, so the ladder covers {low_hz:g} to {high_hz:g} Hz."]


def _sensitivities(band: Spectrum, fit: Fit, order: int) -> pd.DataFrame:
    """Each element's geometric mean and peak sensitivity over the band."""
    elements = {name: value for name, value in fit.values.items() if not name.startswith("tau")}
    rows = [
        (name, np.exp(np.log(sizes + 1e-300).mean()), sizes.max(), band.frequency_hz[sizes.argmax()])
        for name, sizes in ladder(order).sensitivities(band.frequency_hz, elements).items()
    ]
    return pd.DataFrame(rows, columns=["parameter", "mean", "peak", "peak_at_hz"])
