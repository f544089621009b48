"""`serve`."""

import os
import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cellgauge.cli.console import printable
from cellgauge.errors import CellgaugeError, require_extra

TOKEN_VARIABLE = "CELLGAUGE_TOKEN"


def serve(
    bundle: Annotated[str, Argument(help="A bundle's folder, or models:/NAME@ALIAS.")],
    host: Annotated[str, Option(metavar="H", help="Any address but loopback needs a token.")] = "127.0.0.1",
    port: Annotated[int, Option(metavar="P", min=0, max=65535, help="0 takes a free one.")] = 8000,
    store: Annotated[
        str, Option(metavar="URL", envvar="CELLGAUGE_STORE", help="A SQLite file, or postgresql://USER@HOST/DATABASE.")
    ] = "cellgauge.db",
    workers: Annotated[int, Option(metavar="N", min=1, help="Processes. Use PostgreSQL for more than one.")] = 1,
    token_file: Annotated[
        Path | None, Option(metavar="FILE", help=f"Holds the bearer token. Default: the variable {TOKEN_VARIABLE}.")
    ] = None,
    no_token: Annotated[bool, Option("--no-token", help="Let anybody who can reach the address in.")] = False,
    poll: Annotated[float, Option(metavar="S", min=0, help="How often to look up the alias. 0 is never.")] = 30.0,
) -> None:
    """Serve estimates for a fleet over HTTP, and keep each cell's state in a database."""
    require_extra("serve", "fastapi", "uvicorn", "sqlalchemy", "prometheus_client")
    token = read_token(token_file)
    if token and no_token:
        raise CellgaugeError(f"--no-token contradicts {token_file or TOKEN_VARIABLE}. Leave one of them out.")

    from cellgauge.serving.service.server import run
    from cellgauge.serving.service.settings import ServiceSettings

    settings = ServiceSettings(bundle, store, token, local_only=not no_token, poll_s=poll)
    run(settings, host, port, workers, lambda line: print(printable(line), flush=True))


def read_token(file: Path | None) -> str | None:
    """The token in a file, or else in the environment. It is no flag, since any user can list a command line."""
    try:
        token = file.read_text("latin-1") if file else os.environ.get(TOKEN_VARIABLE)
    except OSError as error:
        raise CellgaugeError(f"{file} cannot be read: {error.strerror}. Give a file that holds the token.") from error
    if token is not None and not re.fullmatch(r"[!-~]+", token := token.strip()):
        raise CellgaugeError(
            f"{file or TOKEN_VARIABLE} does not hold a token. Use one word of ASCII, as from `openssl rand -hex 32`."
        )
    return token
