"""The registration job, for a bundle that already exists."""

import os

from cellgauge.bundle.bundle import Bundle, load
from cellgauge.bundle.registry import ModelVersion
from cellgauge.serving.gauge.gauge import Gauge
from cellgauge.training.mlflow_run import start_run
from cellgauge.training.registration import check_model_name, register_bundle


def register(source: Bundle | str | os.PathLike[str], name: str) -> ModelVersion:
    """Add a bundle to the registry, in a run of its own: the run that trained it may be in another store."""
    check_model_name(name)
    bundle = source if isinstance(source, Bundle) else load(source)
    Gauge.of(bundle)  # a bundle that cannot run must not become a version
    with start_run(f"register {name}") as run:
        run.set_tags({"bundle_id": bundle.id, "training_run": bundle.manifest.mlflow_run})
        return register_bundle(run, bundle, name)
