"""A bundle with parts of its gauge left out, to show what each adds."""

from dataclasses import replace

import numpy as np

from cellgauge.bundle.bundle import Bundle
from cellgauge.serving.gauge.gauge import Gauge
from cellgauge.serving.gauge.graphs import EVIDENCE, SOH

COUNTING, OCV_FIT, MODELS, LOOK_UP = "counted capacity", "the OCV fit", "the learned models", "the look-up per class"


def without(bundle: Bundle, *parts: str) -> Bundle:
    """A copy that lacks these parts. Without the look-up, class 1's circuit serves for every class."""
    manifest, circuits = bundle.manifest, bundle.circuits
    if COUNTING in parts:
        manifest = replace(manifest, knee=None)
    if LOOK_UP in parts:
        circuits = (replace(circuits[0], resistance_per_fade=0.0),) * (len(manifest.class_edges) + 1)
    copy = replace(
        bundle, manifest=manifest, circuits=circuits, characterised=bundle.characterised or bundle.circuits[0]
    )
    gauge = Gauge.of(copy)
    if OCV_FIT in parts:  # a flat curve fits every capacity alike
        gauge.constants["electrodes"] = np.zeros((), gauge.constants["electrodes"].dtype)
    if MODELS in parts and (models := gauge.models):
        gauge.models = lambda features: np.where(np.arange(len(EVIDENCE)) == SOH, np.nan, models(features))
    return copy


def never_aged(bundle: Bundle) -> Bundle:
    """A copy that keeps class 1's circuit and capacity for life."""
    manifest = bundle.manifest
    health = replace(manifest.health, prior_soh=bundle.circuits[0].capacity_ah / manifest.rated_capacity_ah)
    unchanging = replace(health, prior_std=1e-3, fade=0.0, wander_std=0.0, yearly_std=0.0, recovery=0.0)
    return without(replace(bundle, manifest=replace(manifest, health=unchanging)), COUNTING, OCV_FIT, MODELS, LOOK_UP)
