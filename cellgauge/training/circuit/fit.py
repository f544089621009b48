"""Fit a circuit to measurements of known SOC, by Levenberg-Marquardt."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage, optimize

from cellgauge._types import Floats
from cellgauge.cell.model import BRANCHES, OCV_SOC, TABLE_SHAPE, TEMPERATURES, CellModel, pack_circuits
from cellgauge.training.circuit.gradient import normal_equations, replay
from cellgauge.training.circuit.noise import estimate_noise
from cellgauge.training.circuit.ocv import as_formula
from cellgauge.training.circuit.parameters import Structure, prior_precision, to_model, to_vector, value_jacobian
from cellgauge.training.circuit.runs import Runs

ERROR_SHARE = 0.003
"""A good circuit's error, as a share of the cell's voltage."""
INDEPENDENT_SAMPLES = 2000
"""What the data counts for against the prior. It is far fewer than the samples, whose errors go together."""
ROBUST_ERRORS = 2.0
RESISTANCE_PER_K = -0.025
TEMPERATURE_MARGIN_K = 15.0
SLOWEST_S = 450.0
LARGEST_STEP = 1.5
CLEAN_ERROR = 0.25
MOST_PASSES = 2
MOST_ITERATIONS = 100
TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class CircuitFit:
    """A fitted model, its voltage at every sample, and whether the search settled before its last iteration."""

    model: CellModel
    voltage_v: Floats
    rmse_v: float
    converged: bool


def fit_circuit(
    runs: Runs,
    capacity_ah: float,
    structure: Structure | None = None,
    start: CellModel | None = None,
    ocv_v: Floats | None = None,
) -> CircuitFit:
    """Fit a circuit and its noise settings. Where the data is silent, the result keeps the shape of `start`.

    A given `ocv_v` is the first guess at the OCV, whose shape is kept in the same way.
    """
    structure = structure or Structure()
    guess = first_guess(runs, capacity_ah, structure) if start is None else replace(start, capacity_ah=capacity_ah)
    guess = replace(guess, typical_temperature_c=_typical_temperature_c(runs, guess.typical_temperature_c))
    if structure.ocv != "table":
        table_v = fit_circuit(runs, capacity_ah, replace(structure, ocv="table"), start, ocv_v).model.ocv_v
        guess = replace(guess, ocv_v=as_formula(table_v, structure.ocv, runs.soc.min(), runs.soc.max()))
    elif ocv_v is not None:
        guess = replace(guess, ocv_v=ocv_v)
    origin, freedoms = to_vector(guess), structure.freedoms()
    precision = freedoms.T @ prior_precision(guess.temperature_c[1] - guess.temperature_c[0]) @ freedoms
    error_v = ERROR_SHARE * float(np.median(runs.voltage_v))

    def objective(free: Floats) -> tuple[float, Floats, Floats]:
        vector = origin + freedoms @ free
        circuit = pack_circuits([to_model(vector, structure, guess)])[0]
        cost, gradient, curvature = normal_equations(circuit, runs, ROBUST_ERRORS * error_v)
        chain = (value_jacobian(vector) @ freedoms).T
        curvature = chain @ (chain @ curvature).T
        pull, trust = precision @ free, INDEPENDENT_SAMPLES / (error_v**2 * runs.weight.sum())
        return trust * cost + free @ pull / 2, trust * (chain @ gradient) + pull, trust * curvature + precision

    free = np.zeros(freedoms.shape[1])
    for _ in range(MOST_PASSES):
        free, cost, converged = _minimise(objective, free)
        # Data that fits far better than real cells do has earned more weight against the prior.
        relative_error = np.sqrt(max(2 * cost - free @ precision @ free, 0.0) / INDEPENDENT_SAMPLES)
        if relative_error > CLEAN_ERROR:
            break
        error_v *= CLEAN_ERROR
    model = to_model(origin + freedoms @ free, structure, guess)
    voltage_v, drop_v, states = replay(pack_circuits([model])[0], runs)
    model = replace(model, noise=estimate_noise(model, runs, voltage_v, drop_v, states))
    rmse_v = float(np.sqrt(np.average((voltage_v - runs.voltage_v) ** 2, weights=runs.weight)))
    return CircuitFit(model, voltage_v, rmse_v, converged)


def _minimise(objective: Callable[[Floats], tuple[float, Floats, Floats]], free: Floats) -> tuple[Floats, float, bool]:
    """Levenberg-Marquardt. SciPy's needs the whole Jacobian, where this takes the normal equations."""
    damping = 100.0
    cost, gradient, curvature = objective(free)
    for _ in range(MOST_ITERATIONS):
        step = -linalg.cho_solve(linalg.cho_factor(curvature + damping * np.eye(len(free))), gradient)
        if np.abs(step).max() > LARGEST_STEP:
            damping = max(3 * damping, 1.0)
            continue
        trial = objective(free + step)
        gain, promised = cost - trial[0], -gradient @ step / 2
        if gain > 0:
            free, (cost, gradient, curvature) = free + step, trial
        if max(abs(gain), promised) < TOLERANCE * cost or damping > 1e9:
            return free, cost, True
        damping = damping / 3 if gain > 0 else max(5 * damping, 1.0)
    return free, cost, False


def _typical_temperature_c(runs: Runs, otherwise_c: float) -> float:
    known = np.isfinite(runs.temperature_c) & (runs.weight > 0)
    if not known.any():
        return otherwise_c
    return float(np.quantile(runs.temperature_c[known], 0.5, weights=runs.weight[known], method="inverted_cdf"))


def first_guess(runs: Runs, capacity_ah: float, structure: Structure) -> CellModel:
    """A rough circuit, scaled from how the voltage answers steps in current."""
    typical_c, typical_v = _typical_temperature_c(runs, 25.0), float(np.median(runs.voltage_v))
    seen_c = np.nan_to_num(runs.temperature_c, nan=typical_c)
    coldest_c, warmest_c = np.quantile(seen_c, [0.001, 0.999])
    temperature_c = np.linspace(coldest_c - TEMPERATURE_MARGIN_K, warmest_c + TEMPERATURE_MARGIN_K, TEMPERATURES)
    cold = np.exp(RESISTANCE_PER_K * structure.tabulated * (temperature_c - typical_c))
    ohm = _step_resistance_ohm(runs, otherwise_ohm=0.025 * typical_v / capacity_ah)
    fastest_s = float(np.clip(np.median(runs.step_s), 1.5, 15.0))
    spread_s = np.geomspace(fastest_s, SLOWEST_S, 2 * structure.branches + 1)[1::2]
    time_constant_s = np.geomspace(fastest_s, SLOWEST_S, BRANCHES)
    if structure.branches < BRANCHES:
        time_constant_s[: structure.branches] = spread_s
    return CellModel(
        capacity_ah=capacity_ah,
        ocv_v=_rough_ocv_v(runs, 1.5 * ohm),
        temperature_c=temperature_c,
        resistance_ohm=np.multiply.outer(ohm * np.array([0.7, 0.4, 0.3, 0.3]), np.ones(TABLE_SHAPE) * cold),
        time_constant_s=time_constant_s,
        hysteresis_v=np.full(TABLE_SHAPE, 0.003 * typical_v),
        hysteresis_rate=50.0,
        diffusion_s=np.outer([10.0, 40.0, 120.0], cold),
        easing_per_a=np.outer([1.0, 1.0, 1.0], cold) / capacity_ah,
        resistance_per_fade=1.5,
        typical_temperature_c=typical_c,
    )


def _step_resistance_ohm(runs: Runs, otherwise_ohm: float) -> float:
    change_a, change_v = np.diff(runs.current_a), np.diff(runs.voltage_v)
    steps = (np.abs(change_a) > 0.1 * runs.capacity_ah[1:]) & np.isnan(runs.start_hysteresis[1:])
    ohm = float(np.median(change_v[steps] / change_a[steps])) if steps.any() else 0.0
    return ohm if ohm > 0 else otherwise_ohm


def _rough_ocv_v(runs: Runs, ohm: float) -> Floats:
    """A smooth rising curve through the voltage less its resistive drop."""
    bins, members = np.unique(np.round(runs.soc * 20), return_inverse=True)
    weight = (runs.weight + 1e-12) / (0.01 + (runs.current_a / runs.capacity_ah) ** 2)
    level_v = np.bincount(members, weight * (runs.voltage_v - ohm * runs.current_a)) / np.bincount(members, weight)
    level_v = optimize.isotonic_regression(level_v).x
    # The prior keeps the fit's slopes near these, so they must carry no wiggles of their own.
    slope_v = np.diff(np.interp(OCV_SOC, bins / 20, level_v)) / np.diff(OCV_SOC) + 0.01 * level_v.mean()
    # Beyond the data a cell's voltage runs away, and a level curve there would leave a filter nothing to steer by.
    slope_v[(OCV_SOC[1:] <= bins[0] / 20) | (OCV_SOC[:-1] >= bins[-1] / 20)] = 0.5 * level_v.mean()
    rise_v = np.r_[0.0, np.cumsum(ndimage.gaussian_filter1d(slope_v, 6.0, mode="nearest") * np.diff(OCV_SOC))]
    return rise_v + np.median(level_v - np.interp(bins / 20, OCV_SOC, rise_v))
