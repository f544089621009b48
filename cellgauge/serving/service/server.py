"""Running the service under uvicorn. Every mistake in its setup is found before a worker starts."""

import gc
import json
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path

import uvicorn
from fastapi import FastAPI

from cellgauge.bundle.bundle import Bundle, load
from cellgauge.bundle.registry import is_model_uri
from cellgauge.errors import CellgaugeError, notice
from cellgauge.serving.service.app import create_app
from cellgauge.serving.service.metrics import SHARED_FOLDER_VARIABLE
from cellgauge.serving.service.models import read_source
from cellgauge.serving.service.problems import UnavailableError
from cellgauge.serving.service.routes.guard import is_loopback
from cellgauge.serving.service.settings import ServiceSettings
from cellgauge.serving.service.store.database import Database, SchemaError
from cellgauge.serving.service.store.store import Store

SHUTDOWN_S = 25
"""How long requests in flight may take after SIGTERM."""

_SETTINGS_VARIABLE = "CELLGAUGE_WORKER_SETTINGS"  # uvicorn starts workers by name, without arguments


def run(settings: ServiceSettings, host: str, port: int, workers: int, report: Callable[[str], None]) -> None:
    """Serve until SIGINT or SIGTERM."""
    if settings.token is None and settings.local_only and not is_loopback(host):
        raise CellgaugeError(
            f"--host {host} lets other machines in. Set a bearer token with CELLGAUGE_TOKEN or --token-file, "
            "or pass --no-token to go without."
        )
    port = _free_port(host, port)
    bundles, store_name = _check_setup(settings)
    served = ", ".join(f"model {bundle.id}{name and f' for {name}'}" for name, bundle in bundles.items())
    report(f"Serving {served} at http://{f'[{host}]' if ':' in host else host}:{port} with {store_name}")
    os.environ[_SETTINGS_VARIABLE] = json.dumps(asdict(settings))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # uvicorn raises it again once it has shut down
    with ExitStack() as stack:
        if workers > 1:
            os.environ[SHARED_FOLDER_VARIABLE] = stack.enter_context(tempfile.TemporaryDirectory(prefix="cellgauge-"))
        uvicorn.run(
            f"{__name__}:worker_app",
            factory=True,
            host=host,
            port=port,
            workers=workers,
            ws="none",
            access_log=False,
            timeout_graceful_shutdown=SHUTDOWN_S,
            timeout_worker_healthcheck=60,  # a worker's first start compiles the kernels
        )


def worker_app() -> FastAPI:
    """The application of a worker that `run` started."""
    if SHARED_FOLDER_VARIABLE in os.environ and (parent := multiprocessing.parent_process()):
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    app = create_app(ServiceSettings(**json.loads(os.environ[_SETTINGS_VARIABLE])))
    gc.collect()
    gc.freeze()  # or each full collection would walk numba's objects, and stall requests for a tenth of a second
    return app


def _end_with(parent: multiprocessing.process.BaseProcess) -> None:
    """A parent that is killed cannot stop its workers, and they would keep the port from its successor."""
    parent.join()
    signal.raise_signal(signal.SIGTERM)
    time.sleep(SHUTDOWN_S + 5)
    os._exit(1)


def _free_port(host: str, port: int) -> int:
    try:
        with socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            return probe.getsockname()[1]
    except (OSError, TypeError) as error:
        reason = str(getattr(error, "strerror", None) or error).partition(" (")[0]
        raise CellgaugeError(f"Cannot listen on {host}:{port}: {reason}. Choose another --host or --port.") from error


def _check_setup(settings: ServiceSettings) -> tuple[dict[str, Bundle], str]:
    """The bundles and the store's name. A folder that cannot be read is a mistake, but a registry may just be down."""
    with closing(Database(settings.store)) as database:
        store, bundles = Store(database), {}
        for source in settings.sources.values():
            if not is_model_uri(source) or (database.is_sqlite and not Path(database.name).exists()):
                load(source)  # a mistake must leave no new store behind, nor migrate an old one
        for name, source in settings.sources.items():
            bundles[name], _, _ = read_source(source, store, name, or_last_good=is_model_uri(source))
        try:
            store.announced_model()
        except SchemaError:
            raise
        except UnavailableError as error:
            if database.is_sqlite:
                raise CellgaugeError(
                    f"{error}. Give --store a SQLite file in a folder that you can write to."
                ) from error
            notice(f"{error}. Requests get 503 until it answers.")
        return bundles, database.name
