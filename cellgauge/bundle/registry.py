"""Find bundles in the MLflow registry. MLflow is imported only when one is asked for."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from cellgauge.bundle.mlflow_store import (
    URI_VARIABLE,
    cause_of,
    hide_password,
    may_hold_registry,
    quiet_mlflow,
    registry_uri,
    store_errors,
)
from cellgauge.errors import CellgaugeError

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities.model_registry import RegisteredModel

BUNDLE_IN_MODEL = "data/bundle"
BUNDLE_ID_TAG = "bundle_id"

_URI = re.compile(r"models:/(?P<name>[^/@]+)(@(?P<alias>[\w-]+)|/(?P<number>[0-9]{1,9}|latest)/?)")
_LISTED_MODELS = 20


@dataclass(frozen=True)
class ModelVersion:
    """One version of a registered model. `bundle_id` is None unless cellgauge registered it."""

    name: str
    number: int
    bundle_id: str | None

    @property
    def uri(self) -> str:
        """The address that keeps meaning this version, wherever the aliases move."""
        return f"models:/{self.name}/{self.number}"


def is_model_uri(source: str | os.PathLike[str]) -> bool:
    """Whether a bundle's address is in the registry, and not a folder."""
    return os.fspath(source).startswith("models:")


def resolve(uri: str) -> ModelVersion:
    """The version that an address means now. Nothing is downloaded, so this is cheap enough to poll."""
    if not (parts := _URI.fullmatch(uri)):
        raise CellgaugeError(f"{uri} is not a model's address. Write models:/NAME@champion or models:/NAME/3.")
    with open_registry() as client:
        model = find_model(client, parts["name"])
        if parts["alias"] is None:
            return find_version(client, model.name, None if parts["number"] == "latest" else int(parts["number"]))
        if parts["alias"] not in model.aliases:
            choices = [f"models:/{model.name}{end}" for end in ("/latest", *(f"@{alias}" for alias in model.aliases))]
            raise CellgaugeError(
                f"The model {model.name} has no alias {parts['alias']}. Use {' or '.join(choices)}, or choose a "
                f"champion with `cellgauge promote {model.name} DATASET`."
            )
        return find_version(client, model.name, int(model.aliases[parts["alias"]]))


@contextmanager
def downloaded(uri: str) -> Iterator[Path]:
    """Yield a scratch folder that holds a registered bundle."""
    version = resolve(uri)
    with tempfile.TemporaryDirectory() as scratch:
        with open_registry() as client:
            from mlflow.artifacts import download_artifacts

            source = client.get_model_version_download_uri(version.name, str(version.number))
            try:
                model = download_artifacts(source, dst_path=scratch, tracking_uri=client.tracking_uri)
            except Exception as error:  # each kind of artifact store has its own
                raise CellgaugeError(
                    f"The files of {version.uri} cannot be fetched from {hide_password(source)} ({cause_of(error)}). "
                    "Restore them there, or register the bundle again."
                ) from error
        if not Path(model, BUNDLE_IN_MODEL).is_dir():
            raise CellgaugeError(f"{version.uri} holds no bundle. Register one with `cellgauge register BUNDLE NAME`.")
        yield Path(model, BUNDLE_IN_MODEL)


@contextmanager
def open_registry() -> Iterator["MlflowClient"]:
    """Yield a client of the registry, which must exist. An error in the block is taken for the store's."""
    uri = registry_uri()
    with store_errors(uri, "use the registry at"), quiet_mlflow():
        from mlflow import MlflowClient

        if not may_hold_registry(uri):
            raise CellgaugeError(
                f"There is no MLflow registry at {hide_password(uri)}. Run this in the folder where the model was "
                f"registered, or set {URI_VARIABLE} to its store."
            )
        yield MlflowClient(os.environ.get(URI_VARIABLE) or uri, registry_uri=uri)


def find_model(client: "MlflowClient", name: str) -> "RegisteredModel":
    """A registered model, with its aliases and tags."""
    from mlflow import MlflowException

    try:
        return client.get_registered_model(name)
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        names = ", ".join(model.name for model in client.search_registered_models(max_results=_LISTED_MODELS))
        remedy = f"Choose from: {names}." if names else "Register one with `cellgauge train --register NAME`."
        raise CellgaugeError(f"The registry at {hide_password(registry_uri())} has no model {name}. {remedy}") from None


def find_version(client: "MlflowClient", name: str, number: int | None) -> ModelVersion:
    """A version of a model that exists, or for None its newest."""
    from mlflow import MlflowException

    try:
        found = client.get_model_version(name, str(_newest(client, name) if number is None else number))
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        raise CellgaugeError(
            f"The model {name} has no version {number}. Its newest is {_newest(client, name)}."
        ) from None
    return ModelVersion(name, int(found.version), found.tags.get(BUNDLE_ID_TAG))


def _newest(client: "MlflowClient", name: str) -> int:
    if not (versions := client.get_registered_model(name).latest_versions):
        raise CellgaugeError(f"The model {name} has no versions. Add one with `cellgauge register BUNDLE {name}`.")
    return max(int(version.version) for version in versions)
