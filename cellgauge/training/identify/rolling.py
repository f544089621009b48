"""The Randles circuit over a moving window, and a flag on a sudden rise in its resistance (Gould 2009)."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from cellgauge.cell.randles import remap
from cellgauge.data.log import Log
from cellgauge.errors import CellgaugeError
from cellgauge.training.identify.least_squares import DETERMINED_SHARE, Values
from cellgauge.training.identify.response import (
    FEWEST_SAMPLES,
    Response,
    accepted_samples,
    check_positive,
    check_sign,
    fit_response,
    polarisation_v,
    step_resistance_ohm,
)
from cellgauge.training.identify.result import (
    Identification,
    parameter_columns,
    spread_doubts,
    std_name,
    typical_parameters,
)
from cellgauge.training.identify.subspace import subspace_pole

WINDOW_S, WINDOW_SAMPLES, FITS_PER_WINDOW = 100.0, 100, 10
MOST_WINDOWS = 2000
BULK_WINDOWS = 18
"""One window is too short to tell the bulk capacitor from the branch, so it is fitted over this many."""

FLAT_OCV_F = 1e9
EXCITED_SHARE = 0.05
"""A window is fitted if its current steps by this share of the log's peak."""

FASTEST_STEPS = 3
"""A faster branch would trade places with the series resistance, which would look like a fall and a rise in it."""

BASELINE_FITS, RISE_STDS = 30, 4.0

_BRANCH = ("rt_ohm", "tau_s", "cs_f", "rn_ohm", "cp_f", "cn_f")
_AS_LADDER = {"ri_ohm": "r0_ohm", "rt_ohm": "r1_ohm", "tau_s": "tau1_s", "cs_f": "c1_f"}


def identify_rolling(
    log: Log,
    *,
    window_s: float | None = None,
    every_s: float | None = None,
    rise: float = 0.3,
    bulk_capacitance_f: float | None = None,
) -> Identification:
    """Identify each window by a subspace method, and refine that by least squares for its standard errors.

    A window that does not determine the series resistance, or the branch, holds the last values that were determined.

    Parameters
    ----------
    window_s, every_s
        The window's length, and how far it moves. The defaults are 100 s or 100 samples, and a tenth of that.
    rise
        The share by which the series resistance must exceed its recent median to be flagged.
    bulk_capacitance_f
        Charge per volt of OCV. By default it is fitted to each stretch of 18 windows.

    Returns
    -------
    Identification
        With the median window as its parameters, and the table ``windows``.
    """
    given = {"--window": window_s, "--every": every_s, "--rise": rise, "--bulk-capacitance": bulk_capacitance_f}
    for option, value in given.items():
        check_positive(option, value)
    samples = accepted_samples(log)
    check_sign(samples, log.name)
    window_s = window_s or max(WINDOW_S, WINDOW_SAMPLES * samples.usual_step_s)
    every_s = every_s or max(window_s / FITS_PER_WINDOW, samples.usual_step_s * len(samples) / MOST_WINDOWS)
    least_step_a = EXCITED_SHARE * np.abs(samples.current_a).max()
    rows = [
        _row(window, bulk_f, least_step_a)
        for stretch in samples.stretches()
        for window, bulk_f in _windows(stretch, window_s, every_s, bulk_capacitance_f, least_step_a)
    ]
    if not any("ri_ohm" in row for row in rows):
        raise CellgaugeError(
            f"{log.name} has no window of {window_s:g} s with {FEWEST_SAMPLES} samples, no gap and a change in "
            "current. Give another --window, or a log of a varying load."
        )
    table = pd.DataFrame(rows)
    table = table.reindex(columns=max(rows, key=len))
    typical = {_AS_LADDER[name]: one for name, one in typical_parameters(table, list(_AS_LADDER)).items()}
    _hold(table, "resistance_held", ("ri_ohm",))
    _hold(table, "branch_held", _BRANCH)
    table["sudden_rise"] = _sudden_rises(table, rise, math.ceil(window_s / every_s))
    warnings = (*spread_doubts(typical), *_warnings(table, rise))
    return Identification("rolling", typical, {}, {"windows": table}, warnings)


def _windows(
    stretch: Response, window_s: float, every_s: float, bulk_f: float | None, least_step_a: float
) -> Iterator[tuple[Response, float]]:
    """Each window of a stretch, with the bulk capacitance around it."""
    elapsed_s = stretch.elapsed_s
    blocks = max(round(elapsed_s[-1] / (BULK_WINDOWS * window_s)), 1)
    edges = np.linspace(0, len(stretch), blocks + 1).astype(int)
    ends_s = np.arange(window_s, elapsed_s[-1] + 1e-9, max(every_s, stretch.usual_step_s))
    fitted_f: dict[int, float] = {}
    for start, stop in np.searchsorted(elapsed_s, np.column_stack([ends_s - window_s, ends_s]), side="right"):
        if stop - start >= FEWEST_SAMPLES:
            block = np.searchsorted(edges, (start + stop) // 2, side="right") - 1
            if block not in fitted_f:
                fitted_f[block] = bulk_f or _bulk_capacitance_f(stretch[edges[block] : edges[block + 1]], least_step_a)
            yield stretch[start:stop], fitted_f[block]


def _excited(samples: Response, least_step_a: float) -> bool:
    """Whether the current changes, and early enough for the voltage's answer to be seen."""
    return bool(np.ptp(samples.current_a[2:-2]) > least_step_a and step_resistance_ohm(samples) > 0)


def _bulk_capacitance_f(block: Response, least_step_a: float) -> float:
    """Charge per volt of what is left of the voltage without the resistance and the branch."""
    if len(block) < FEWEST_SAMPLES or not _excited(block, least_step_a):
        return math.nan
    r0_ohm = step_resistance_ohm(block)
    start = {"r0_ohm": r0_ohm, "r1_ohm": r0_ohm / 2, "tau1_s": 30 * block.usual_step_s}
    values = fit_response(block, start, None).values
    bulk_v = block.voltage_v - values["r0_ohm"] * block.current_a - polarisation_v(block, values)
    columns = np.column_stack([block.integrated_as, np.ones(len(block)), np.exp(-block.elapsed_s / values["tau1_s"])])
    return 1 / max(np.linalg.lstsq(columns, bulk_v)[0][0], 1 / FLAT_OCV_F)


def _row(window: Response, bulk_f: float, least_step_a: float) -> dict[str, float]:
    row = {"time_s": window.time_s[-1]}
    if not _excited(window, least_step_a):
        return row
    bulk_f = FLAT_OCV_F if math.isnan(bulk_f) else bulk_f
    start = _subspace_estimate(window, bulk_f)
    fit = fit_response(window, start, bulk_f, fewest_steps=FASTEST_STEPS)
    randles = {name: fit.parameters[ladder_name] for name, ladder_name in _AS_LADDER.items()}
    mapped = fit.derive(lambda values: _remapped(values, bulk_f))
    extras = {"cb_f": bulk_f, "subspace_tau_s": start["tau1_s"], "rmse_mv": 1000 * fit.rmse}
    return row | parameter_columns(randles | mapped) | extras


def _subspace_estimate(window: Response, bulk_f: float) -> Values:
    """The time constant from the subspace's pole. Given that, the resistances are linear."""
    output_v = window.voltage_v - window.integrated_as / bulk_f
    pole = np.clip(subspace_pole(window.current_a, output_v), 0.5, math.exp(-0.2 / len(window)))
    tau_s = -window.usual_step_s / math.log(pole)
    columns = [
        window.current_a,
        window.branch_current_a(tau_s),
        np.exp(-window.elapsed_s / tau_s),
        np.ones(len(window)),
    ]
    ohms = np.maximum(np.linalg.lstsq(np.column_stack(columns), output_v)[0][:2], 0.05 * step_resistance_ohm(window))
    return {"r0_ohm": ohms[0], "r1_ohm": ohms[1], "tau1_s": tau_s}


def _remapped(values: Values, bulk_f: float) -> Values:
    cn_f, cp_f, rn_ohm = remap(bulk_f, values["tau1_s"] / values["r1_ohm"], values["r1_ohm"])
    return {"rn_ohm": rn_ohm, "cp_f": cp_f, "cn_f": cn_f}


def _hold(table: pd.DataFrame, flag: str, names: tuple[str, ...]) -> None:
    """Where a window leaves any of these undetermined, repeat the last window that did not."""
    sure = np.all([table[std_name(name)] < DETERMINED_SHARE * table[name] for name in names], axis=0)
    columns = [*names, *map(std_name, names)]
    table[columns] = table.loc[sure, columns].reindex(table.index).ffill()
    table[flag] = ~sure


def _sudden_rises(table: pd.DataFrame, rise: float, overlapping: int) -> pd.Series:
    """Compare each resistance with the median of the windows just before those that overlap it."""
    fitted = table[~table.resistance_held]
    baseline_ohm = fitted.ri_ohm.rolling(BASELINE_FITS, min_periods=3).median().shift(overlapping)
    excess_ohm = fitted.ri_ohm - baseline_ohm
    risen = (excess_ohm > rise * baseline_ohm) & (excess_ohm > RISE_STDS * fitted.ri_std_ohm)
    return risen.reindex(table.index, fill_value=False)


def _warnings(table: pd.DataFrame, rise: float) -> Iterator[str]:
    for flag, what in (("resistance_held", "the series resistance"), ("branch_held", "the RC branch")):
        if held := int(table[flag].sum()):
            yield f"{held} of {len(table)} windows do not determine {what}, and hold the last value."
    onsets_s = table.time_s[table.sudden_rise & ~table.sudden_rise.shift(fill_value=False)]
    if len(onsets_s):
        listed = ", ".join(f"{time_s:.0f} s" for time_s in onsets_s[:5]) + (", ..." if len(onsets_s) > 5 else "")
        yield f"The series resistance rose suddenly, by over {rise:.0%}, at {listed}."
