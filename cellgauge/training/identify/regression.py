"""One RC branch for a whole log, by linear regression and then by simulation (Li 2016)."""

import numpy as np

from cellgauge._types import Floats
from cellgauge.training.identify.least_squares import Fit, Values, fit_parameters
from cellgauge.training.identify.response import Response, capacitances, polarisation_v, visible_time_constants


def fit_one_branch(samples: Response, ocv_v: Floats, start: Values) -> dict[str, Fit]:
    """The ``regression`` of each overpotential on the one before and on both currents, and its ``refined`` form.

    The regression is written in R0, R1 and tau. With even steps that has the optimum of ordinary least squares, and
    it also holds for uneven ones. Noise in the voltage shortens its time constant, but not that of the refined fit.
    """
    overpotential_v, unbroken = samples.voltage_v - ocv_v, np.isfinite(samples.step_s[1:])

    def branch_v(values: Values) -> Floats:
        return overpotential_v - values["r0_ohm"] * samples.current_a

    def one_step_error_v(values: Values) -> Floats:
        measured_v, tau_s = branch_v(values), values["tau1_s"]
        driven_v = -np.expm1(-samples.flowed_s / tau_s) * values["r1_ohm"] * samples.current_a
        return (measured_v[1:] - np.exp(-samples.step_s[1:] / tau_s) * measured_v[:-1] - driven_v[1:])[unbroken]

    bounds = visible_time_constants(samples, start)
    regression = fit_parameters(one_step_error_v, start, bounds)
    refined = fit_parameters(
        lambda values: branch_v(values) - polarisation_v(samples, values),
        start if regression.undetermined else regression.values,
        bounds,
    )
    return {"regression": regression.extended(capacitances), "refined": refined.extended(capacitances)}
