"""Log a bundle as an MLflow model, and make it a version in the registry."""

import os
import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from cellgauge import __version__
from cellgauge.bundle.bundle import Bundle
from cellgauge.bundle.mlflow_store import REGISTRY_VARIABLE, store_errors
from cellgauge.bundle.registry import BUNDLE_ID_TAG, BUNDLE_IN_MODEL, ModelVersion
from cellgauge.errors import CellgaugeError
from cellgauge.training.mlflow_run import Run

if TYPE_CHECKING:
    from mlflow.models import ModelSignature

MODEL_ARTIFACT = "gauge"


def check_model_name(name: str) -> None:
    """Refuse a name that could not be written in a ``models:/`` address."""
    if not re.fullmatch(r"\w[\w.-]{0,199}", name):
        raise CellgaugeError(
            f"{name!r} cannot name a model. Use letters, digits and _, with . or - after the first, as in nmc-2.5ah."
        )


def register_bundle(run: Run, bundle: Bundle, name: str) -> ModelVersion:
    """Store the bundle in the run, and add it to the model as its newest version. No alias moves."""
    from mlflow import MlflowException

    client = run.client
    with tempfile.TemporaryDirectory() as scratch:
        run.log_path(_save_model(bundle, Path(scratch)), MODEL_ARTIFACT)
    with store_errors(os.environ.get(REGISTRY_VARIABLE) or client.tracking_uri, f"register {name} at"):
        try:
            client.create_registered_model(name)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
        source = f"{client.get_run(run.run_id).info.artifact_uri}/{MODEL_ARTIFACT}"
        tags = {BUNDLE_ID_TAG: bundle.id, "rated_capacity_ah": f"{bundle.manifest.rated_capacity_ah:g}"}
        created = client.create_model_version(name, source, run.run_id, tags)
    return ModelVersion(name, int(created.version), bundle.id)


def _save_model(bundle: Bundle, scratch: Path) -> Path:
    """The model is the bundle's files and the name of a loader, so nothing is pickled."""
    import mlflow.pyfunc

    from cellgauge.serving import pyfunc

    folder = scratch / Path(BUNDLE_IN_MODEL).name
    bundle.save(folder)
    mlflow.pyfunc.save_model(
        str(scratch / "model"),
        loader_module=pyfunc.__name__,
        data_path=str(folder),
        mlflow_model=mlflow.models.Model(signature=_signature()),
        pip_requirements=[f"cellgauge=={__version__}", f"mlflow=={mlflow.__version__}"],
    )
    return scratch / "model"


def _signature() -> "ModelSignature":
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema
    from mlflow.types.schema import AnyType

    from cellgauge.serving.gauge.estimate import COLUMNS
    from cellgauge.serving.pyfunc import PARAMETERS, REQUIRED_INPUTS, UNSET

    kinds = {float: "double", int: "long", str: "string", bool: "boolean"}
    optional = [ColSpec("double", "temperature_c", required=False), ColSpec("string", "cell", required=False)]
    optional.append(ColSpec(AnyType(), "cell_id", required=False))  # as often a number as text
    return ModelSignature(
        Schema([*(ColSpec("double", name) for name in REQUIRED_INPUTS), *optional]),
        Schema([ColSpec(kinds[kind], name) for name, kind in COLUMNS.items()]),
        ParamSchema([ParamSpec(name, "double", UNSET) for name in PARAMETERS]),
    )
