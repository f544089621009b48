"""Fit the SOH models, and learn their error by leaving cells out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cellgauge.data.dataset import Cell
from cellgauge.data.log import Floats
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.health import HealthSpec, classifier_pull, soh_classes
from cellgauge.features.windows import EXPERT, SHORTEST_BUFFERS, WindowSpec
from cellgauge.models.ann import ANNClassifier
from cellgauge.models.elm import ELMRegressor, PLELMRegressor
from cellgauge.models.experts import FEWEST_WINDOWS, Experts, by_expert
from cellgauge.training.examples import NO_SPREAD, Examples, Spread, draw_examples, split_by_time, thin, window_spec
from cellgauge.training.settings import Settings

MOST_FOLDS = 5
TIME_FOLDS = 4
CANDIDATES_PER_NEURON = 10
CLASSIFIER_WINDOWS_PER_EXPERT = 250


@dataclass(frozen=True, eq=False)
class HealthFit:
    """The fitted models, and what each predicted for undisturbed windows of a cell while that cell was left out.

    With a single cell, stretches of its life were left out instead, and `split` says so.
    """

    windows: WindowSpec
    health: HealthSpec
    regressors: dict[str, Experts]
    classifier: ANNClassifier
    split: str
    left_out: Examples
    left_out_soh: dict[str, Floats]
    left_out_probabilities: Floats


def fit_health(
    cells: Sequence[Cell], rated_capacity_ah: float, settings: Settings, progress: Callable[[str], None]
) -> HealthFit:
    """Cross-validate by cell, then fit on all of them."""
    random = np.random.default_rng(settings.seed)
    spec = window_spec(cells, rated_capacity_ah, settings.buffer_soc, settings.buffer_s)
    progress("Cutting windows")
    training, checking = draw_examples(cells, spec, Spread(), random), draw_examples(cells, spec, NO_SPREAD, random)
    if max(map(len, by_expert(training.features).values()), default=0) < 2 * FEWEST_WINDOWS:
        raise CellgaugeError("The cells have too few labelled charges and discharges to learn from. Add cycles.")
    if len(cells) == 1:
        training, checking = split_by_time(training, TIME_FOLDS), split_by_time(checking, TIME_FOLDS)

    edges = np.array(settings.class_edges)
    predicted = {name: np.empty(len(checking)) for name in ("elm", "plelm")}
    probabilities = np.zeros((len(checking), len(edges) + 1))
    folds = np.unique(checking.cell % MOST_FOLDS)
    for count, fold in enumerate(folds, start=1):
        progress(f"Cross-validating, fold {count} of {len(folds)}")
        unseen = checking.cell % MOST_FOLDS == fold
        seen = training[training.cell % MOST_FOLDS != fold] if len(folds) > 1 else training
        for name, soh in predicted.items():
            soh[unseen] = _fit_regressor(name, seen, settings).predict(checking.features[unseen]).soh
        classifier = _fit_classifier(seen, settings, random)
        probabilities[np.ix_(unseen, classifier.classes_ - 1)] = classifier.predict_proba(checking.features[unseen])

    progress("Fitting on all training cells")
    served = predicted[settings.regressor]
    pull = classifier_pull(served, probabilities, edges)
    weight = float(np.clip(pull @ (checking.soh - served) / (pull @ pull + 1e-12), 0.0, 0.5))
    errors = {
        name: soh + weight * classifier_pull(soh, probabilities, edges) - checking.soh
        for name, soh in predicted.items()
    }
    regressors = {
        name: _fit_regressor(name, training, settings).with_errors(checking.features, errors[name])
        for name in predicted
    }
    health = _health_spec(cells, rated_capacity_ah, checking, errors[settings.regressor], weight)
    split = "time" if len(cells) == 1 else "cell"
    classifier = _fit_classifier(training, settings, random)
    return HealthFit(spec, health, regressors, classifier, split, checking, predicted, probabilities)


def is_long(features: Floats) -> np.ndarray:
    """Whether each window is in the upper half of the lengths, where estimates mostly rest."""
    return features[:, EXPERT] % len(SHORTEST_BUFFERS) >= len(SHORTEST_BUFFERS) // 2


def _fit_regressor(name: str, examples: Examples, settings: Settings) -> Experts:
    template = (PLELMRegressor if name == "plelm" else ELMRegressor)(
        settings.neurons,
        weights=settings.weights,
        n_candidates=CANDIDATES_PER_NEURON * settings.neurons if settings.neurons <= 100 else None,
        weight_scale=2.0,
        alpha=1e-5,
        random_state=settings.seed,
    )
    return Experts.fit(template, examples.features, examples.soh)


def _fit_classifier(examples: Examples, settings: Settings, random: np.random.Generator) -> ANNClassifier:
    few = thin(examples, CLASSIFIER_WINDOWS_PER_EXPERT, random)
    classifier = ANNClassifier(alpha=0.05, max_iter=40, patience=8, random_state=settings.seed)
    cycles = few.cell * (few.cycle.max() + 1) + few.cycle
    return classifier.fit(few.features, soh_classes(few.soh, settings.class_edges), groups=cycles)


def _health_spec(
    cells: Sequence[Cell], rated_capacity_ah: float, left_out: Examples, errors: Floats, classifier_weight: float
) -> HealthSpec:
    changes, throughputs = [], []
    for cell in cells:
        samples = cell.screened
        moved = np.cumsum(np.abs(samples.log.current_a) * np.where(samples.gap, 0.0, samples.step_s))
        labelled = np.flatnonzero(np.isfinite(cell.soh))
        firsts = labelled[np.unique(cell.cycle[labelled], return_index=True)[1]]
        changes.append(np.diff(cell.soh[firsts]))
        throughputs.append(np.abs(np.diff(moved[firsts])) / 3600 / rated_capacity_ah)
    change, throughput = np.concatenate(changes), np.concatenate(throughputs)
    total = max(throughput.sum(), 1.0)
    fade = max(-change.sum() / total, 0.0)
    wander = np.sqrt(np.sum((change + fade * throughput) ** 2) / total)
    long = is_long(left_out.features)
    offsets = [errors[long & (left_out.cell == cell)].mean() for cell in np.unique(left_out.cell[long])]
    return HealthSpec(
        prior_soh=float(left_out.soh.mean()),
        prior_std=max(float(left_out.soh.std()), 0.03),
        fade=float(fade),
        wander_std=float(max(wander, 2 * fade, 2e-4)),
        offset_std=max(float(np.sqrt(np.mean(np.square(offsets or [0.0])))), 0.01),
        classifier_weight=classifier_weight,
    )
