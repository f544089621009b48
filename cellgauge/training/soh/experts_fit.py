"""Fit the experts, choosing each one's penalty and disturbance by leaving cells out.

An expert is an `ELMRegressor` or a `PLELMRegressor` on squashed features: the same `HiddenLayer`, and the same
`NormalEquations` for its output.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np
from scipy.stats import t as student_t

from cellgauge._types import Floats
from cellgauge.estimators.soh.belief import Z_90
from cellgauge.features.windows import EXPERTS, FEATURES, N_FEATURES
from cellgauge.models.experts import Expert, Experts, rows_of, squash
from cellgauge.models.fitting import exact_in_float32
from cellgauge.models.hidden import HiddenLayer
from cellgauge.models.ridge import NormalEquations, OutputLayer
from cellgauge.training.parallel import Mapper
from cellgauge.training.soh.candidates import blend
from cellgauge.training.soh.examples import Examples, balancing_weights

PENALTIES = (1e-6, 2e-5, 4e-4)
"""Per unit of sample weight."""

FEWEST_WINDOWS = 40
ERROR_NEURONS = 32
ERROR_PENALTY = 3e-4

# A feature that hardly varies in training, such as a constant current, would otherwise be magnified until it tells the
# training cells' sensors apart.
_FLOORS = {"expert": 1.0, "voltage": 0.001, "c_rate_0": 0.1, "drawn": 0.1, "": 0.3}
_SMALLEST_SCALE = np.array([next(_FLOORS[key] for key in _FLOORS if name.startswith(key)) for name in FEATURES])


def fit_experts(
    hidden: HiddenLayer, disturbed: Sequence[Examples], clean: Examples, mapper: Mapper = map
) -> tuple[Experts, Floats]:
    """Fit on each set of disturbed windows. Also return the estimate of each clean window while its fold was left out.

    An expert with too few windows gives the mean SOH, and finds every window unfamiliar.
    """
    left_out = np.full(len(clean), clean.soh.mean())
    members = [_ignorant(hidden, clean.soh.mean())] * EXPERTS
    numbers, trained_on, checked_on = [], [], []
    for number in range(EXPERTS):
        rows = rows_of(clean.features, number)
        own = [examples[rows_of(examples.features, number)] for examples in disturbed]
        if min(len(rows), *map(len, own)) >= FEWEST_WINDOWS:
            numbers.append(number)
            trained_on.append(own)
            checked_on.append(clean[rows])
    fits = mapper(partial(_fit_expert, hidden, blank=members[0]), trained_on, checked_on)
    for number, fit in zip(numbers, fits, strict=True):
        members[number], left_out[rows_of(clean.features, number)] = fit
    return Experts(hidden, tuple(members)), left_out


def _ignorant(hidden: HiddenLayer, soh: float) -> Expert:
    none, neurons = np.zeros(N_FEATURES), np.zeros(len(hidden.bias))
    return Expert(
        none, none + 1, none, none, neurons, exact_in_float32(np.array(soh)), neurons[:ERROR_NEURONS], none[0]
    )


def feature_scaling(clean: Examples) -> tuple[Floats, Floats]:
    """The centre and the scale with which one expert's features are squashed."""
    low, centre, high = np.quantile(clean.features, [0.16, 0.5, 0.84], axis=0)
    return exact_in_float32(centre), exact_in_float32(np.maximum((high - low) / 2, _SMALLEST_SCALE))


def fit_candidates(
    hidden: Callable[[Floats], Floats], disturbed: Sequence[Examples], clean: Examples, otherwise_soh: float
) -> tuple[OutputLayer, Floats]:
    """Fit an output for each disturbance and penalty. Return their blend, and its left-out estimates."""
    checked, outputs, estimates = hidden(clean.features), [], []
    for examples in disturbed:
        weight, by_fold = balancing_weights(examples.soh), {}
        for fold in np.unique(examples.fold):
            own = examples.fold == fold
            by_fold[fold] = NormalEquations.of(hidden, examples.features[own], examples.soh[own], weight[own])
        whole = reduce(add, by_fold.values())
        for penalty in PENALTIES:
            outputs.append(whole.solve(penalty))
            estimates.append(np.full(len(clean), otherwise_soh))  # stays where one fold has all the windows
            for fold in np.unique(clean.fold):
                if np.count_nonzero(examples.fold != fold) >= FEWEST_WINDOWS / 2:
                    output = (whole - by_fold[fold]).solve(penalty) if fold in by_fold else outputs[-1]
                    estimates[-1][clean.fold == fold] = checked[clean.fold == fold] @ output.weights + output.intercept
    shares, left_out_soh = blend(np.array(estimates), clean)
    return OutputLayer(*(shares @ np.array(part) for part in zip(*outputs, strict=True))), left_out_soh


def _fit_expert(
    hidden: HiddenLayer, disturbed: Sequence[Examples], clean: Examples, blank: Expert
) -> tuple[Expert, Floats]:
    centre, scale = feature_scaling(clean)
    output, left_out_soh = fit_candidates(
        lambda features: hidden(squash(features, centre, scale)), disturbed, clean, float(blank.soh_intercept)
    )
    seen = squash(np.concatenate([examples.features for examples in (clean, *disturbed)]), centre, scale)
    numbers = seen.min(axis=0), seen.max(axis=0), output.weights, np.array(output.intercept)
    expert = Expert(centre, scale, *map(exact_in_float32, numbers), *blank[-2:])  # type: ignore[call-arg]
    return expert, left_out_soh


def learn_errors(experts: Experts, clean: Examples, errors: Floats) -> Experts:
    """Teach each expert to predict the size of the errors that it made on left-out cells."""
    members = list(experts.members)
    for number, expert in enumerate(members):
        if not expert.soh_weights.any():
            continue
        rows = rows_of(clean.features, number)
        active = experts.hidden(squash(clean.features[rows], expert.centre, expert.scale))[:, :ERROR_NEURONS]
        error = errors[rows]
        size = np.log(np.hypot(error, 0.3 * np.sqrt(np.mean(error**2)) + 1e-4))
        output = NormalEquations.of(np.asarray, active, size, np.ones(len(rows))).solve(ERROR_PENALTY * len(rows))
        factor = _coverage_factor(error / np.exp(active @ output.weights + output.intercept), clean.fold[rows])
        members[number] = expert._replace(
            log_std_weights=exact_in_float32(output.weights),
            log_std_intercept=exact_in_float32(output.intercept + np.log(factor)),
        )
    return replace(experts, members=tuple(members))


def _coverage_factor(errors: Floats, fold: np.ndarray) -> float:
    """The standard deviation whose 90% interval holds 90% of the errors, and will on the next cell too.

    A few cells say little about how far the next one may lie, so the part between cells follows Student's t.
    """
    means = np.array([errors[fold == number].mean() for number in np.unique(fold)])
    between = min(np.mean(means**2) / (np.mean(errors**2) + 1e-12), 1.0)
    doubt = student_t.ppf(0.95, max(len(means) - 1, 2)) / Z_90
    return max(float(np.quantile(np.abs(errors), 0.9)) / Z_90, 1e-3) * float(np.sqrt(1 + between * (doubt**2 - 1)))
