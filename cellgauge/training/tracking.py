"""A thin layer over MLflow.

It uses an explicit client, so a user's own active run, experiment and tracking URI are left as they were. The one
lasting change to the process is that MLflow's telemetry is off.
"""

import hashlib
import json
import logging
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

from cellgauge.errors import CellgaugeError, require_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mlflow import MlflowClient

EXPERIMENT = "cellgauge"

_URI_VARIABLE = "MLFLOW_TRACKING_URI"
_DATABASE_SCHEMES = ("sqlite", "postgresql", "mysql", "mssql")
_MAX_NAME_LENGTH = 80
# These hold during a run, unless the user has set them. MLflow's own retries wait minutes for a server that is down.
_RUN_ENVIRONMENT = {
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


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

    def log_metrics(self, metrics: Mapping[str, Any], step: int = 0) -> None:
        """Record numbers in one batch. ``{"rmse": {"B0005": 1.2}}`` gives the key ``rmse.B0005``."""
        from mlflow.entities import Metric

        now_ms = int(time.time() * 1000)
        self._send("log_batch", metrics=[Metric(key, float(value), now_ms, step) for key, value in _flatten(metrics)])

    def log_figure(self, figure: "Figure", path: str) -> None:
        """Store a plot in the format of the path's extension."""
        self._send("log_figure", figure, path)

    def log_text(self, text: str, path: str) -> None:
        """Store text or HTML."""
        self._send("log_text", text, path)

    def log_json(self, content: object, path: str) -> None:
        """Store JSON. NumPy values become numbers and lists, and other objects their text."""
        self.log_text(json.dumps(content, indent=2, default=_as_json), path)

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
        with _store_errors(self.client.tracking_uri):
            getattr(self.client, method)(self.run_id, *arguments, **options)


@contextmanager
def start_run(name: str, folder: Path | None = None, experiment: str = EXPERIMENT) -> Iterator[Run]:
    """Open a parent run. It ends as FINISHED, as FAILED if the block raises, or as KILLED on Ctrl-C.

    Unless ``MLFLOW_TRACKING_URI`` is set, runs go to ``mlflow.db`` and their files to ``mlruns/``, both in `folder`
    or else the working directory. MLflow records absolute paths, so that folder must not be moved afterwards.
    """
    require_extra("train", "mlflow")
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    uri = tracking_uri(folder)
    artifacts = None if os.environ.get(_URI_VARIABLE) else (Path(folder or ".").resolve() / "mlruns").as_uri()
    with _environment(_RUN_ENVIRONMENT), _quiet_logs():
        with _store_errors(uri):
            client = _connect(uri)
            experiment_id = _find_experiment(client, experiment, artifacts)
        with _open_run(client, experiment_id, name, {}) as run:
            yield run


def tracking_uri(folder: Path | None = None) -> str:
    """Where `start_run` records."""
    if uri := os.environ.get(_URI_VARIABLE):
        return uri
    database = (Path(folder or ".").resolve() / "mlflow.db").as_posix()
    if special := re.search(r"\?|%[0-9a-fA-F]{2}", database):
        raise CellgaugeError(
            f"MLflow cannot record to {database}, because it would read '{special[0]}' as part of a URL. "
            f"Use another folder, or set {_URI_VARIABLE}."
        )
    return f"sqlite:///{database}"


def ui_command(folder: Path | None = None) -> str:
    """The shell command that shows the runs, from any directory. For a tracking server, its address."""
    uri = tracking_uri(folder)
    if uri.startswith(("http://", "https://")):
        return _hide_password(uri)
    store = shlex.quote(uri) if _hide_password(uri) == uri else f'"${_URI_VARIABLE}"'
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


def _as_json(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _connect(uri: str) -> "MlflowClient":
    import sqlalchemy
    from mlflow import MlflowClient

    if uri.startswith(_DATABASE_SCHEMES):
        # MLflow would retry a database that cannot be opened for well over a minute.
        url = sqlalchemy.make_url(uri)
        if url.get_backend_name() == "sqlite" and url.database:
            Path(url.database).parent.mkdir(parents=True, exist_ok=True)
        sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool).connect().close()
    return MlflowClient(uri, registry_uri=os.environ.get("MLFLOW_REGISTRY_URI") or uri)


def _find_experiment(client: "MlflowClient", name: str, artifacts: str | None) -> str:
    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        return client.create_experiment(name, artifacts)
    if experiment.lifecycle_stage == "deleted":
        raise CellgaugeError(
            f"The MLflow experiment {name} at {_hide_password(client.tracking_uri)} was deleted. With {_URI_VARIABLE} "
            f"set to that store, restore it: mlflow experiments restore --experiment-id {experiment.experiment_id}"
        )
    return experiment.experiment_id


@contextmanager
def _open_run(client: "MlflowClient", experiment_id: str, name: str, tags: dict[str, str]) -> Iterator[Run]:
    with _store_errors(client.tracking_uri):
        run = Run(client, experiment_id, client.create_run(experiment_id, tags=tags, run_name=name).info.run_id)
    try:
        yield run
    except BaseException as error:
        # The job's own error matters more than a failure to record it.
        with suppress(CellgaugeError):
            run._send("set_terminated", "KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED")
        raise
    run._send("set_terminated", "FINISHED")


@contextmanager
def _store_errors(uri: str) -> Iterator[None]:
    """Each backend fails with its own exception types, so all of them are taken for the store's failure."""
    try:
        yield
    except CellgaugeError:
        raise
    except Exception as error:
        cause = _hide_password(str(error)).strip().partition("\n")[0][:300]
        if os.environ.get(_URI_VARIABLE):
            remedy = f"Set {_URI_VARIABLE} to a running server or a database such as sqlite:///mlflow.db, or unset it."
        else:
            remedy = f"Make its folder writable, move a damaged file away, or set {_URI_VARIABLE} to another store."
        raise CellgaugeError(f"MLflow cannot record to {_hide_password(uri)} ({cause}). {remedy}") from error


def _hide_password(text: str) -> str:
    return re.sub(r"(://[^:/@\s]*):\S*@", r"\1:***@", text)


@contextmanager
def _environment(defaults: Mapping[str, str]) -> Iterator[None]:
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


@contextmanager
def _quiet_logs() -> Iterator[None]:
    """Silence MLflow's log, whose failures reach the user as exceptions anyway."""
    import mlflow  # noqa: F401  (importing it sets the levels, so that has to come first)

    levels = {logger: logger.level for logger in map(logging.getLogger, ("mlflow", "alembic"))}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
