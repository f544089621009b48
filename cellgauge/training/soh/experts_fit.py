"""Fit the experts, choosing each one's penalty and disturbance by leaving cells out.

The hidden layer is fixed, so a fit is a ridge regression, and leaving a cell out only subtracts its share of the normal
equations. Candidates are averaged by how well they did. With three cells that is steadier than taking the best.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.stats import t as student_t

from cellgauge._types import Floats
from cellgauge.estimators.soh.belief import Z_90
from cellgauge.features.windows import EXPERTS, FEATURES, N_FEATURES
from cellgauge.models.experts import Expert, Experts, rows_of, squash
from cellgauge.models.fitting import exact_in_float32
from cellgauge.models.hidden import HiddenLayer
from cellgauge.training.parallel import Mapper
from cellgauge.training.soh.examples import Examples, balancing_weights

PENALTIES = (3e-7, 1e-5, 3e-4)
"""Per unit of sample weight."""

TOLERANCE = 0.7
"""A candidate whose squared error is this much above the best one's counts 1/e as much."""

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


def _fit_expert(
    hidden: HiddenLayer, disturbed: Sequence[Examples], clean: Examples, blank: Expert
) -> tuple[Expert, Floats]:
    low, centre, high = np.quantile(clean.features, [0.16, 0.5, 0.84], axis=0)
    centre, scale = exact_in_float32(centre), exact_in_float32(np.maximum((high - low) / 2, _SMALLEST_SCALE))
    folds = np.unique(np.concatenate([examples.fold for examples in (clean, *disturbed)]))

    def design(examples: Examples) -> Floats:
        return np.c_[hidden(squash(examples.features, centre, scale)), np.ones(len(examples))]

    checked, check_weight = design(clean), balancing_weights(clean.soh)
    solutions, estimates = [], []
    for examples in disturbed:
        root = np.sqrt(balancing_weights(examples.soh))
        inputs, target = design(examples) * root[:, None], examples.soh * root
        parts = [(inputs[examples.fold == fold], target[examples.fold == fold]) for fold in folds]
        grams, moments = np.array([x.T @ x for x, _ in parts]), np.array([x.T @ y for x, y in parts])
        gram, moment = grams.sum(axis=0), moments.sum(axis=0)
        for penalty in PENALTIES:
            solutions.append(_ridge(gram, moment, penalty))
            estimates.append(np.full(len(clean), blank.soh_intercept))  # stays where one fold has all the windows
            for fold, own_gram, own_moment, (own, _) in zip(folds, grams, moments, parts, strict=True):
                if len(examples) - len(own) >= FEWEST_WINDOWS / 2:
                    unseen = clean.fold == fold
                    estimates[-1][unseen] = checked[unseen] @ _ridge(gram - own_gram, moment - own_moment, penalty)
    loss = (np.array(estimates) - clean.soh) ** 2 @ check_weight + 1e-12
    share = np.exp((1 - loss / loss.min()) / TOLERANCE)
    solution = np.average(solutions, axis=0, weights=share)
    seen = squash(np.concatenate([examples.features for examples in (clean, *disturbed)]), centre, scale)
    numbers = seen.min(axis=0), seen.max(axis=0), solution[:-1], solution[-1]
    expert = Expert(centre, scale, *map(exact_in_float32, numbers), *blank[-2:])  # type: ignore[call-arg]
    return expert, np.average(estimates, axis=0, weights=share)


def _ridge(gram: Floats, moment: Floats, penalty: float) -> Floats:
    """The last input is the constant, whose weight is not penalised."""
    penalised = gram + np.diag(np.append(np.full(len(gram) - 1, penalty), 0.0))
    return cho_solve(cho_factor(penalised, check_finite=False), moment, check_finite=False)


def learn_errors(experts: Experts, clean: Examples, errors: Floats) -> Experts:
    """Teach each expert to predict the size of the errors that it made on left-out cells."""
    members = list(experts.members)
    for number, expert in enumerate(members):
        if not expert.soh_weights.any():
            continue
        rows = rows_of(clean.features, number)
        active = experts.hidden(squash(clean.features[rows], expert.centre, expert.scale))[:, :ERROR_NEURONS]
        inputs, error = np.c_[active, np.ones(len(rows))], errors[rows]
        size = np.log(np.hypot(error, 0.3 * np.sqrt(np.mean(error**2)) + 1e-4))
        solution = _ridge(inputs.T @ inputs / len(rows), inputs.T @ size / len(rows), ERROR_PENALTY)
        factor = _coverage_factor(error / np.exp(inputs @ solution), clean.fold[rows])
        members[number] = expert._replace(
            log_std_weights=exact_in_float32(solution[:-1]),
            log_std_intercept=exact_in_float32(solution[-1] + np.log(factor)),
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
