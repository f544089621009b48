"""A thin layer over MLflow.

It uses an explicit client, so a user's own active run, experiment and tracking URI are left as they were. The one
lasting change to the process is that MLflow's telemetry is off.
"""

import hashlib
import os
import re
import shlex
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

from cellgauge.bundle.mlflow_store import URI_VARIABLE, connect, hide_password, quiet_mlflow, store_errors, tracking_uri
from cellgauge.errors import CellgaugeError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mlflow import MlflowClient

EXPERIMENT = "cellgauge"
NAME_VARIABLE, ID_VARIABLE = "MLFLOW_EXPERIMENT_NAME", "MLFLOW_EXPERIMENT_ID"

_MAX_NAME_LENGTH = 80


@dataclass(frozen=True)
class Run:
    """An open MLflow run. Artifact paths are relative and use ``/``; pass users' names through `legal_name`."""

    client: "MlflowClient"
    experiment_id: str
    run_id: str

    @contextmanager
    def child(self, name: str) -> Iterator["Run"]:
        """A run nested under this one."""
        with _open_run(self.client, self.experiment_id, name, {"mlflow.parentRunId": self.run_id}) as run:
            yield run

    def log_params(self, params: Mapping[str, object]) -> None:
        """Record settings. Nested mappings get dotted keys."""
        from mlflow.entities import Param

        self._send("log_batch", params=[Param(key, str(value)) for key, value in _flatten(params)])

    def set_tags(self, tags: Mapping[str, object]) -> None:
        """Record labels, which unlike settings may be changed later."""
        from mlflow.entities import RunTag

        self._send("log_batch", tags=[RunTag(key, str(value)) for key, value in _flatten(tags)])

    def log_metrics(self, metrics: Mapping[str, Any]) -> None:
        """Record numbers in one batch. ``{"rmse": {"B0005": 1.2}}`` gives the key ``rmse.B0005``."""
        from mlflow.entities import Metric

        now_ms = int(time.time() * 1000)
        self._send("log_batch", metrics=[Metric(key, float(value), now_ms, step=0) for key, value in _flatten(metrics)])

    def log_figure(self, figure: "Figure", path: str) -> None:
        """Store a plot in the format of the path's extension."""
        self._send("log_figure", figure, path)

    def log_text(self, text: str, path: str) -> None:
        """Store text or HTML."""
        self._send("log_text", text, path)

    def log_path(self, source: Path, folder: str | None = None) -> None:
        """Store a file, or the contents of a folder, in an artifact folder."""
        self._send("log_artifacts" if source.is_dir() else "log_artifact", str(source), folder)

    def log_onnx(self, exported: bytes, path: str = "model") -> str:
        """Store a graph as an MLflow model, and return the URI that ``mlflow.onnx.load_model`` opens."""
        import mlflow.onnx
        import onnx

        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, "model")
            mlflow.onnx.save_model(
                onnx.load_from_string(exported),
                str(folder),
                # Left to infer these, MLflow loads the model in a new process, which takes seconds.
                pip_requirements=["onnx", "onnxruntime"],
                onnx_execution_providers=["CPUExecutionProvider"],
                save_as_external_data=False,
            )
            self.log_path(folder, path)
        return f"runs:/{self.run_id}/{PurePosixPath(path)}"

    def _send(self, method: str, *arguments: object, **options: object) -> None:
        with store_errors(self.client.tracking_uri, "record to"):
            getattr(self.client, method)(self.run_id, *arguments, **options)


@contextmanager
def start_run(name: str, folder: Path | None = None, experiment: str | None = None) -> Iterator[Run]:
    """Open a parent run. It ends as FINISHED, as FAILED if the block raises, or as KILLED on Ctrl-C.

    Unless ``MLFLOW_TRACKING_URI`` is set, runs go to ``mlflow.db`` and their files to ``mlruns/``, both in `folder`
    or else the working directory. MLflow records absolute paths, so that folder must not be moved afterwards.
    The experiment is by default the one that MLflow's own variables name, or else `EXPERIMENT`.
    """
    uri = tracking_uri(folder)
    artifacts = None if os.environ.get(URI_VARIABLE) else (Path(folder or ".").resolve() / "mlruns").as_uri()
    with quiet_mlflow():
        with store_errors(uri, "record to"):
            client = connect(uri)
            experiment_id = _find_experiment(client, experiment or _chosen_experiment(client), artifacts)
        with _open_run(client, experiment_id, name, {}) as run:
            yield run


def ui_command(folder: Path | None = None) -> str:
    """The shell command that shows the runs, from any directory. For a tracking server, its address."""
    uri = tracking_uri(folder)
    if uri.startswith(("http://", "https://")):
        return hide_password(uri)
    store = shlex.quote(uri) if hide_password(uri) == uri else f'"${URI_VARIABLE}"'
    return f"mlflow ui --backend-store-uri {store}"


def legal_name(name: str) -> str:
    """A name that is safe in a key or an artifact path. One that has to change gains a hash, which keeps it unique."""
    legal = re.sub(r"[^\w\- ]", "_", name).strip()[:_MAX_NAME_LENGTH]
    if legal and legal == name:
        return name
    return f"{legal}-{hashlib.sha256(name.encode(errors='backslashreplace')).hexdigest()[:8]}"


def _flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        key = prefix + legal_name(str(name))
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{key}.")
        else:
            yield key, value


def _chosen_experiment(client: "MlflowClient") -> str:
    from mlflow import MlflowException

    name, number = os.environ.get(NAME_VARIABLE), os.environ.get(ID_VARIABLE)
    if not number:
        return name or EXPERIMENT
    try:
        found = client.get_experiment(number).name
    except MlflowException as error:
        if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            raise
        raise CellgaugeError(
            f"{hide_password(client.tracking_uri)} has no experiment {number}. Correct {ID_VARIABLE}, or unset it."
        ) from error
    if name and name != found:
        raise CellgaugeError(f"{ID_VARIABLE} means {found}, and {NAME_VARIABLE} is {name}. Unset one of them.")
    return found


def _find_experiment(client: "MlflowClient", name: str, artifacts: str | None) -> str:
    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        return client.create_experiment(name, artifacts)
    if experiment.lifecycle_stage == "deleted":
        raise CellgaugeError(
            f"The MLflow experiment {name} at {hide_password(client.tracking_uri)} was deleted. With {URI_VARIABLE} "
            f"set to that store, restore it: mlflow experiments restore --experiment-id {experiment.experiment_id}"
        )
    return experiment.experiment_id


@contextmanager
def _open_run(client: "MlflowClient", experiment_id: str, name: str, tags: dict[str, str]) -> Iterator[Run]:
    with store_errors(client.tracking_uri, "record to"):
        run = Run(client, experiment_id, client.create_run(experiment_id, tags=tags, run_name=name).info.run_id)
    try:
        yield run
    except BaseException as error:
        # The job's own error matters more than a failure to record it.
        with suppress(CellgaugeError):
            run._send("set_terminated", "KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED")
        raise
    run._send("set_terminated", "FINISHED")
