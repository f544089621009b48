"""The promotion job: move a model's `champion` alias to a version that is no worse, or move it back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from cellgauge.bundle.bundle import Bundle, load
from cellgauge.bundle.registry import ModelVersion, find_model, find_version, open_registry
from cellgauge.data.datasets.dataset import LabelledCell, read_dataset
from cellgauge.data.options import OptionsSource
from cellgauge.errors import CellgaugeError, notice
from cellgauge.training.scoring.evaluation import evaluate_cells

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities.model_registry import RegisteredModel

CHAMPION = "champion"
FIGURES = ("life_soh_rmse", "piece_soh_rmse", "life_soc_rmse", "join_soc_rmse")

_HISTORY_TAG, _WITHDRAWN_TAG = "earlier_champions", "promotion.withdrawn"
_KEPT_CHAMPIONS = 100


@dataclass(frozen=True)
class Comparison:
    """One error of both versions, in points. It is NaN where it could not be measured, or there is no champion."""

    figure: str
    champion: float
    candidate: float
    tolerance: float

    @property
    def worse(self) -> bool:
        """Whether this figure speaks against the candidate. Having none, where the champion has one, does."""
        return not (math.isnan(self.champion) or self.candidate <= self.champion + self.tolerance)


@dataclass(frozen=True)
class Promotion:
    """A candidate against the champion that it met, on cells that neither was trained on."""

    candidate: ModelVersion
    champion: ModelVersion | None
    cells: tuple[str, ...] = ()
    comparisons: tuple[Comparison, ...] = ()

    @property
    def declined(self) -> bool:
        """Whether the alias stayed because the candidate is worse."""
        return any(comparison.worse for comparison in self.comparisons)


def promote(
    name: str,
    dataset: Path,
    number: int | None = None,
    tolerance: float = 0.0,
    progress: Callable[[str], None] = lambda step: None,
    options: OptionsSource = None,
) -> Promotion:
    """Make a version, by default the newest, the champion unless one of its errors is larger by over `tolerance`."""
    if not 0 <= tolerance < math.inf:
        raise CellgaugeError(f"The tolerance is {tolerance:g}. Give percentage points from 0 up, such as 0.05.")
    progress("Reading the registry")
    with open_registry() as client:
        model = find_model(client, name)
        champion, candidate = _champion(client, model), find_version(client, name, number)
        if number is None and candidate != champion and _was_withdrawn(client, model, candidate):
            raise CellgaugeError(
                f"{candidate.uri} is the newest version, but it was rolled back. Register a newer one, or ask for "
                f"this one with --version {candidate.number}."
            )
    if candidate == champion:
        return Promotion(candidate, champion)
    bundles = {version: _load_learned(version) for version in (champion, candidate) if version}
    cells = _unseen_cells(bundles, dataset, options)
    figures: dict[ModelVersion | None, dict[str, float]] = {None: dict.fromkeys(FIGURES, math.nan)}
    for version, bundle in bundles.items():
        progress(f"Scoring version {version.number}")
        figures[version] = evaluate_cells(bundle, cells).summary()
    comparisons = tuple(Comparison(key, figures[champion][key], figures[candidate][key], tolerance) for key in FIGURES)
    if all(math.isnan(comparison.candidate) and math.isnan(comparison.champion) for comparison in comparisons):
        raise CellgaugeError(f"{dataset} has no labelled discharge to score on. Give cells with full cycles.")
    promotion = Promotion(candidate, champion, tuple(cell.name for cell in cells), comparisons)
    _record(promotion)
    return promotion


def roll_back(name: str) -> tuple[ModelVersion | None, ModelVersion]:
    """Undo the last promotion that stands. Return the champion before and after."""
    with open_registry() as client:
        model = find_model(client, name)
        champion, history = _champion(client, model), _history(model)
        while history:
            try:
                restored = find_version(client, name, history.pop())
            except CellgaugeError as error:
                notice(f"An earlier champion was deleted, and is passed over. {error}")
                continue
            if restored != champion:
                if champion:
                    client.set_model_version_tag(name, str(champion.number), _WITHDRAWN_TAG, "true")
                client.set_registered_model_alias(name, CHAMPION, str(restored.number))
                _save_history(client, name, history)
                return champion, restored
    raise CellgaugeError(f"The model {name} has no earlier champion to go back to. Promote a version instead.")


def _load_learned(version: ModelVersion) -> Bundle:
    bundle = load(version.uri)
    if bundle.manifest.regressor is None:
        raise CellgaugeError(
            f"{version.uri} has no learned SOH to score. Promote bundles from `cellgauge train`, or set the alias "
            "in MLflow itself."
        )
    return bundle


def _unseen_cells(bundles: dict[ModelVersion, Bundle], dataset: Path, options: OptionsSource) -> list[LabelledCell]:
    """Read the cells once, with the first bundle's limits, so that both meet the same samples and labels."""
    first, *_ = manifests = [bundle.manifest for bundle in bundles.values()]
    if len({manifest.rated_capacity_ah for manifest in manifests}) > 1:
        rated = " and ".join(
            f"{key.uri} for {bundle.manifest.rated_capacity_ah:g} Ah" for key, bundle in bundles.items()
        )
        raise CellgaugeError(f"The versions are for different cells: {rated}. Register each type under its own name.")
    cells = read_dataset(dataset, first.rated_capacity_ah, limits=first.sample_limits, options=options).cells
    trained_on = {key for manifest in manifests for pair in manifest.data_sha256.items() for key in pair}
    seen = [name for name, cell in cells.items() if {name, cell.sha256} & trained_on]
    versions = " or ".join(version.uri for version in bundles)
    if len(seen) == len(cells):
        raise CellgaugeError(
            f"Every cell in {dataset} has the data or the name of one that {versions} was trained on. "
            "Give other cells, or keep some out of training with --test-cells."
        )
    if seen:
        notice(f"Left out, because {versions} was trained on their data or their name: {', '.join(seen)}.")
    return [cell for name, cell in cells.items() if name not in seen]


def _record(promotion: Promotion) -> None:
    """Tag the candidate with the verdict, and move the alias if it won."""
    name, number, champion = promotion.candidate.name, str(promotion.candidate.number), promotion.champion
    tags = {
        "verdict": "declined" if promotion.declined else "promoted",
        "against": champion.number if champion else "none",
        "cells": ", ".join(promotion.cells)[:5000],
    } | {comparison.figure: comparison.candidate for comparison in promotion.comparisons}
    with open_registry() as client:
        model = find_model(client, name)
        if _champion(client, model) != champion:
            raise CellgaugeError(f"The champion of {name} changed during the comparison. Run it again.")
        if not promotion.declined:
            # History comes first: a rollback passes over an entry whose promotion never happened.
            if champion:
                _save_history(client, name, [*_history(model), champion.number])
            client.set_registered_model_alias(name, CHAMPION, number)
            client.set_model_version_tag(name, number, _WITHDRAWN_TAG, "false")
        for key, value in tags.items():
            client.set_model_version_tag(name, number, f"promotion.{key}", str(value))


def _champion(client: "MlflowClient", model: "RegisteredModel") -> ModelVersion | None:
    return find_version(client, model.name, int(model.aliases[CHAMPION])) if CHAMPION in model.aliases else None


def _was_withdrawn(client: "MlflowClient", model: "RegisteredModel", version: ModelVersion) -> bool:
    """For a version that is not the champion. Earlier releases set no tag, but left it promoted and unsucceeded."""
    tags = client.get_model_version(model.name, str(version.number)).tags
    if _WITHDRAWN_TAG in tags:
        return tags[_WITHDRAWN_TAG] == "true"
    return tags.get("promotion.verdict") == "promoted" and version.number not in _history(model)


def _history(model: "RegisteredModel") -> list[int]:
    return [int(number) for number in model.tags.get(_HISTORY_TAG, "").split() if number.isdecimal()]


def _save_history(client: "MlflowClient", name: str, numbers: Sequence[int]) -> None:
    client.set_registered_model_tag(name, _HISTORY_TAG, " ".join(map(str, numbers[-_KEPT_CHAMPIONS:])))
