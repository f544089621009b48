"""Fit the SOH models, and learn their error by leaving cells out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.data.datasets.dataset import LabelledCell
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.soh.classes import classifier_pull, soh_classes
from cellgauge.estimators.soh.counting import Knee
from cellgauge.estimators.soh.tracker import HealthSpec
from cellgauge.features.windows import EXPERT, EXPERTS, FEATURES, N_FEATURES, SHORTEST_BUFFERS, WindowSpec
from cellgauge.models.ann import ANNClassifier
from cellgauge.models.experts import Experts, rows_of
from cellgauge.models.hidden import HiddenLayer
from cellgauge.training.parallel import Mapper
from cellgauge.training.settings import Settings
from cellgauge.training.soh.examples import (
    NO_SPREAD,
    SPREADS,
    Examples,
    Starts,
    balancing_weights,
    draw_examples,
    split_by_time,
    thin,
)
from cellgauge.training.soh.experts_fit import FEWEST_WINDOWS, PENALTIES, fit_experts, learn_errors
from cellgauge.training.soh.tracker_fit import fit_knee, fit_tracker
from cellgauge.training.soh.window_fit import fit_window_spec

TIME_FOLDS = 4
WEIGHT_SCALE = 1.8
_GAINS = {"voltage_0": 2.0, "voltage_1": 2.0, "voltage_2": 1.5, "voltage": 1.0, "": 0.5}
GAINS = np.array([next(_GAINS[key] for key in _GAINS if name.startswith(key)) for name in FEATURES])
"""SOH turns sharply with the curve's level and slope, and only gently with the load and the window's length."""
CLASSIFIER_WINDOWS_PER_EXPERT = 150
ANYWHERE_SHARE, CHECKED_ANYWHERE_SHARE = 0.08, 0.3
"""The share of pieces that may start anywhere. Errors are learned on more of them, so that intervals hold there too."""


@dataclass(frozen=True, eq=False)
class HealthFit:
    """The fitted models, and what each predicted for undisturbed windows of a cell while that cell was left out.

    With a single cell, stretches of its life were left out instead, and `split` says so.
    """

    settings: Settings
    windows: WindowSpec
    health: HealthSpec
    knee: Knee | None
    regressors: dict[str, Experts]
    classifier: ANNClassifier
    split: str
    training: Sequence[Examples]
    left_out: Examples
    left_out_soh: dict[str, Floats]
    left_out_soh_std: Floats
    left_out_probabilities: Floats

    def settings_of(self, name: str) -> dict[str, object]:
        """How the model ``elm``, ``plelm`` or ``ann`` was set up."""
        if name == "ann":
            return self.classifier.get_params()
        chosen = self.settings.model_dump(include={"neurons", "weights", "seed", "usual_start"})
        return chosen | {"experts": EXPERTS, "weight_scale": WEIGHT_SCALE, "penalties": PENALTIES, "spreads": SPREADS}


def fit_health(
    cells: Sequence[LabelledCell],
    rated_capacity_ah: float,
    settings: Settings,
    progress: Callable[[str], None],
    mapper: Mapper = map,
) -> HealthFit:
    """Cross-validate by cell, then fit on all of them."""
    random = np.random.default_rng(settings.seed)
    spec = fit_window_spec(cells, rated_capacity_ah, settings.buffer_soc, settings.buffer_s)
    progress("Cutting windows")
    starts = Starts(*settings.usual_start, ANYWHERE_SHARE)
    clean = draw_examples(cells, spec, NO_SPREAD, starts._replace(anywhere=CHECKED_ANYWHERE_SHARE), random, mapper)
    disturbed = [draw_examples(cells, spec, spread, starts, random, mapper) for spread in SPREADS]
    if max(len(rows_of(clean.features, expert)) for expert in range(EXPERTS)) < 2 * FEWEST_WINDOWS:
        raise CellgaugeError("The cells have too few labelled charges and discharges to learn from. Add cycles.")
    if len(cells) == 1:
        clean, *disturbed = (split_by_time(examples, clean.cycle, TIME_FOLDS) for examples in (clean, *disturbed))

    progress("Fitting and cross-validating the ANN")
    classifier, probabilities = _fit_classifier(disturbed[0], clean, settings, random, mapper)
    regressors, left_out = {}, {}
    for name, label in (("elm", "ELM"), ("plelm", "PL-ELM")):
        progress(f"Fitting and cross-validating the {label}")
        shape, seed = (N_FEATURES, settings.neurons), np.random.RandomState(settings.seed)
        hidden = HiddenLayer.draw(settings.weights, shape, WEIGHT_SCALE, seed, name == "plelm", GAINS)
        regressors[name], left_out[name] = fit_experts(hidden, disturbed, clean, mapper)

    served = settings.regressor
    pulls = {
        name: classifier_pull(soh, probabilities, np.array(settings.class_edges)) for name, soh in left_out.items()
    }
    best_weight = pulls[served] @ (clean.soh - left_out[served]) / (pulls[served] @ pulls[served] + 1e-12)
    weight = float(np.clip(best_weight / 2, 0.0, 0.25))  # halved, since a few cells overfit even one weight
    errors = {name: soh + weight * pulls[name] - clean.soh for name, soh in left_out.items()}
    regressors = {name: learn_errors(experts, clean, errors[name]) for name, experts in regressors.items()}
    long = is_long(clean.features)
    return HealthFit(
        settings=settings,
        windows=spec,
        health=fit_tracker(cells, rated_capacity_ah, clean[long], errors[served][long], clean.soh, weight),
        knee=fit_knee(cells, spec),
        regressors=regressors,
        classifier=classifier,
        split="time" if len(cells) == 1 else "cell",
        training=disturbed,
        left_out=clean,
        left_out_soh=left_out,
        left_out_soh_std=regressors[served].predict(clean.features).soh_std,
        left_out_probabilities=probabilities,
    )


def is_long(features: Floats) -> NDArray[np.bool_]:
    """Whether each window is in the upper half of the lengths, where estimates mostly rest."""
    return features[:, EXPERT] % len(SHORTEST_BUFFERS) >= len(SHORTEST_BUFFERS) // 2


def _fit_classifier(
    training: Examples,
    clean: Examples,
    settings: Settings,
    random: np.random.Generator,
    mapper: Mapper,
) -> tuple[ANNClassifier, Floats]:
    """The classifier, and the class probabilities of each clean window while its fold was left out."""
    folds = np.unique(clean.fold)
    parts = [*(training[training.fold != fold] if len(folds) > 1 else training for fold in folds), training]
    thinned = [thin(part, CLASSIFIER_WINDOWS_PER_EXPERT, random) for part in parts]
    *by_fold, whole = mapper(partial(_fit_ann, settings), thinned)
    probabilities = np.zeros((len(clean), len(settings.class_edges) + 1))
    for fold, classifier in zip(folds, by_fold, strict=True):
        unseen = clean.fold == fold
        probabilities[np.ix_(unseen, classifier.classes_ - 1)] = classifier.predict_proba(clean.features[unseen])
    return whole, probabilities


def _fit_ann(settings: Settings, examples: Examples) -> ANNClassifier:
    cycles = examples.cell * (examples.cycle.max() + 1) + examples.cycle
    classifier = ANNClassifier(alpha=0.05, max_iter=40, patience=8, random_state=settings.seed)
    weight = len(examples) * balancing_weights(examples.soh)
    return classifier.fit(examples.features, soh_classes(examples.soh, settings.class_edges), weight, groups=cycles)
