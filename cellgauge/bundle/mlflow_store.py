"""Reach MLflow's store: quietly, without telemetry, and with one clear error where it cannot be reached."""

import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from cellgauge.errors import CellgaugeError, require_extra

if TYPE_CHECKING:
    from mlflow import MlflowClient

URI_VARIABLE, REGISTRY_VARIABLE = "MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI"

_DATABASE_SCHEMES = ("sqlite", "postgresql", "mysql", "mssql")
# These hold during our calls, unless the user has set them. MLflow would wait minutes for a server that is down.
_ENVIRONMENT = {
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


def tracking_uri(folder: Path | None = None) -> str:
    """Where runs are recorded: at ``MLFLOW_TRACKING_URI``, or else in the folder or the working directory."""
    if uri := os.environ.get(URI_VARIABLE):
        return uri
    database = (Path(folder or ".").resolve() / "mlflow.db").as_posix()
    if special := re.search(r"\?|%[0-9a-fA-F]{2}", database):
        raise CellgaugeError(
            f"MLflow cannot record to {database}, because it would read '{special[0]}' as part of a URL. "
            f"Use another folder, or set {URI_VARIABLE}."
        )
    return f"sqlite:///{database}"


def registry_uri() -> str:
    """Where models are registered."""
    return os.environ.get(REGISTRY_VARIABLE) or tracking_uri()


def connect(uri: str) -> "MlflowClient":
    """A client that records to this store, which is created if need be."""
    import sqlalchemy
    from mlflow import MlflowClient

    if uri.startswith(_DATABASE_SCHEMES):
        # MLflow would retry a database that cannot be opened for well over a minute.
        url = sqlalchemy.make_url(uri)
        if url.get_backend_name() == "sqlite" and url.database:
            Path(url.database).parent.mkdir(parents=True, exist_ok=True)
        sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool).connect().close()
    return MlflowClient(uri, registry_uri=os.environ.get(REGISTRY_VARIABLE) or uri)


def may_hold_registry(uri: str) -> bool:
    """False for a database that MLflow has not set up. Its own client would create one merely to look in it."""
    if not uri.startswith(_DATABASE_SCHEMES):
        return True
    import sqlalchemy

    url = sqlalchemy.make_url(uri)
    if url.get_backend_name() == "sqlite" and not Path(url.database or "").is_file():
        return False
    with sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool).connect() as connection:
        return sqlalchemy.inspect(connection).has_table("registered_models")


@contextmanager
def quiet_mlflow() -> Iterator[None]:
    """Import MLflow with its telemetry off for good, and silence its log, whose failures are raised anyway."""
    require_extra("train", "mlflow")
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    with _environment(_ENVIRONMENT):
        import mlflow  # noqa: F401  (importing it sets the levels, so that has to come first)

        levels = {logger: logger.level for logger in map(logging.getLogger, ("mlflow", "alembic"))}
        for logger in levels:
            logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)


@contextmanager
def store_errors(uri: str, action: str) -> Iterator[None]:
    """Each backend fails with its own exception types, so all of them are taken for the store's failure."""
    try:
        yield
    except CellgaugeError:
        raise
    except Exception as error:
        variable = REGISTRY_VARIABLE if uri == os.environ.get(REGISTRY_VARIABLE) else URI_VARIABLE
        if os.environ.get(variable):
            remedy = f"Set {variable} to a running server or a database such as sqlite:///mlflow.db, or unset it."
        else:
            remedy = f"Make its folder writable, move a damaged file away, or set {variable} to another store."
        raise CellgaugeError(f"MLflow cannot {action} {hide_password(uri)} ({cause_of(error)}). {remedy}") from error


def cause_of(error: Exception) -> str:
    """The start of an error's text, fit to show."""
    return hide_password(str(error)).strip().partition("\n")[0][:300]


def hide_password(text: str) -> str:
    """The text without the password of any URL in it."""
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
