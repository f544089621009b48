"""Fits of RC ladders and of the Randles circuit to a spectrum (Nejad 2017; Li 2016)."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cellgauge._types import Floats
from cellgauge.cell.model import BRANCHES
from cellgauge.errors import CellgaugeError
from cellgauge.training.identify.elements import Complexes, Network, ladder, randles
from cellgauge.training.identify.least_squares import Bounds, Fit, Parameter, Values, fit_parameters
from cellgauge.training.identify.spectrum import Spectrum

BETTER_BY = 6.0
"""A larger circuit must lower the information criterion by this, which is strong evidence for it."""


def fit_network(network: Network, spectrum: Spectrum, start: Values, bounds: Bounds | None = None) -> Fit:
    """Fit the logarithm of the magnitude, and the phase, so that each point counts by its relative error."""

    def residuals(values: Values) -> Floats:
        error = np.log(spectrum.impedance_ohm / network.impedance_ohm(spectrum.frequency_hz, values))
        return np.concatenate([error.real, error.imag])

    return replace(fit_parameters(residuals, start, bounds), rmse_name="rmse_share")


def fit_ladder(spectrum: Spectrum, branches: int) -> Fit:
    """R0 and RC branches, the fastest first."""
    network, size_ohm = ladder(branches), np.abs(spectrum.impedance_ohm)
    branch_ohm = max(np.ptp(size_ohm), 0.01 * size_ohm.min()) / max(branches, 1)
    slowest_s, fastest_s = 1 / (2 * np.pi * spectrum.frequency_hz[[0, -1]])
    fits = []
    for shift in (0.2, 0.8):
        taus_s = fastest_s * (slowest_s / fastest_s) ** ((np.arange(branches) + shift) / max(branches, 1))
        start = _ladder_values(size_ohm.min(), [(branch_ohm, tau_s / branch_ohm) for tau_s in taus_s])
        fits.append(fit_network(network, spectrum, start))
    best = min(fits, key=lambda fit: fit.rmse)
    pairs = [(best.values[f"r{k}_ohm"], best.values[f"c{k}_f"]) for k in range(1, branches + 1)]
    if (ordered := sorted(pairs, key=math.prod)) != pairs:
        best = fit_network(network, spectrum, _ladder_values(best.values["r0_ohm"], ordered))
    return best.extended(lambda values: _time_constants(values, branches))


def _ladder_values(r0_ohm: float, pairs: Sequence[tuple[float, float]]) -> dict[str, float]:
    values = {"r0_ohm": r0_ohm}
    for k, (resistance_ohm, capacitance_f) in enumerate(pairs, start=1):
        values |= {f"r{k}_ohm": resistance_ohm, f"c{k}_f": capacitance_f}
    return values


def _time_constants(values: Values, branches: int) -> Values:
    return {f"tau{k}_s": values[f"r{k}_ohm"] * values[f"c{k}_f"] for k in range(1, branches + 1)}


def fit_randles(spectrum: Spectrum) -> tuple[Network, Fit]:
    """The Randles circuit with a constant-phase element, from starts that put its arc at several frequencies."""
    impedance_ohm, omega = spectrum.impedance_ohm, 2 * np.pi * spectrum.frequency_hz
    inductive = bool(impedance_ohm[-1].imag > 0)
    network, smallest_ohm = randles(inductive), np.abs(impedance_ohm).min()
    rise_ohm = max(abs(impedance_ohm[0]) - smallest_ohm, 0.01 * smallest_ohm)
    start = {"rs_ohm": smallest_ohm, "rct_ohm": rise_ohm / 2, "cpe_q": 2 / rise_ohm / omega[0] ** 0.5, "cpe_n": 0.5}
    if inductive:
        start["l_h"] = impedance_ohm[-1].imag / omega[-1]
    fits = [
        fit_network(network, spectrum, start | {"cdl_f": 2 / (rise_ohm * arc)}, {"cpe_n": (0.05, 1.0)})
        for arc in np.geomspace(omega[0], omega[-1], 5)[1:-1]
    ]
    return network, min(fits, key=lambda fit: fit.rmse)


def reduce_to_ladder(network: Network, fit: Fit, frequency_hz: Floats, branches: int) -> Fit:
    """The ladder that imitates a fitted circuit at these frequencies. Its errors include those of the circuit."""
    first = fit_ladder(Spectrum(frequency_hz, network.impedance_ohm(frequency_hz, fit.values)), branches)
    start = {name: value for name, value in first.values.items() if not name.startswith("tau")}

    def reduced(values: Values) -> Values:
        target = Spectrum(frequency_hz, network.impedance_ohm(frequency_hz, values))
        found = fit_network(ladder(branches), target, start).values
        return {**found, **_time_constants(found, branches)}

    inherited = fit.derive(reduced)
    parameters = {
        name: Parameter(value, math.hypot(std, inherited[name].std)) for name, (value, std) in first.parameters.items()
    }
    return replace(first, parameters=parameters)


def choose_order(fits: dict[int, Fit], asked: int | None, name: str) -> int:
    """The number of branches: the best by the information criterion, up to what a filter carries.

    An order is passed over if it has a parameter that cannot be told from zero.
    """
    if asked is not None:
        if asked not in fits:
            raise CellgaugeError(f"{name} has too few frequencies for {asked} branches. Give fewer with --branches.")
        return asked
    chosen = min(fits)
    for order, fit in fits.items():
        spare = any(std >= value for value, std in fit.parameters.values())
        if order <= BRANCHES and not spare and fit.information < fits[chosen].information - BETTER_BY:
            chosen = order
    return chosen


def check_branches(branches: int | None) -> None:
    """Refuse an order that no filter could start from."""
    if branches is not None and not 1 <= branches <= BRANCHES:
        raise CellgaugeError(f"--branches is {branches}. Give 1 to {BRANCHES}, or leave it out to have it chosen.")


def order_table(fits: dict[int, Fit], chosen: int, error_column: str, scale: float) -> pd.DataFrame:
    """What the choice of order rested on."""
    rows = [(k, scale * fit.rmse, fit.information, not fit.undetermined, k == chosen) for k, fit in fits.items()]
    return pd.DataFrame(rows, columns=["branches", error_column, "information", "determined", "chosen"])


def spectrum_table(spectrum: Spectrum, fitted_ohm: dict[str, Complexes]) -> pd.DataFrame:
    """The measured impedance beside that of each fit."""
    columns = {"frequency_hz": spectrum.frequency_hz}
    for name, impedance_ohm in ({"measured": spectrum.impedance_ohm} | fitted_ohm).items():
        columns |= {f"{name}_real_ohm": impedance_ohm.real, f"{name}_imaginary_ohm": impedance_ohm.imag}
    return pd.DataFrame(columns)
