"""`serve`."""

import os
import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cellgauge.cli.console import printable
from cellgauge.errors import CellgaugeError, require_extra

TOKEN_VARIABLE = "CELLGAUGE_TOKEN"
LONGEST_SETTING = 1_000_000

_NAMED = re.compile(r"(\w[\w.-]{0,63})=(.+)", re.DOTALL)


def serve(
    bundle: Annotated[
        list[str], Argument(help="A bundle's folder, or models:/NAME@ALIAS. For several types, TYPE=BUNDLE for each.")
    ],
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
    keep_days: Annotated[
        float, Option(metavar="N", min=0, help="Keep raw samples this long, so that late ones can be worked in.")
    ] = 0.0,
    alert_soh: Annotated[float, Option(metavar="SOH", min=0, max=1, help="Alert when SOH is surely below this.")] = 0.8,
    silent_hours: Annotated[
        float, Option(metavar="H", min=0, help="Alert after this long without a sample. 0 is never.")
    ] = 24.0,
) -> None:
    """Serve estimates for a fleet over HTTP, and keep each battery's state in a database."""
    require_extra("serve", "fastapi", "uvicorn", "sqlalchemy", "prometheus_client")
    token, sources = read_token(token_file), read_types(bundle)
    for flag, value in (("--keep-days", keep_days), ("--alert-soh", alert_soh), ("--silent-hours", silent_hours)):
        if not value <= LONGEST_SETTING:
            raise CellgaugeError(f"{flag} is {value:g}. Give a number of at most {LONGEST_SETTING}.")
    if token and no_token:
        raise CellgaugeError(f"--no-token contradicts {token_file or TOKEN_VARIABLE}. Leave one of them out.")

    from cellgauge.serving.service.server import run
    from cellgauge.serving.service.settings import ServiceSettings

    settings = ServiceSettings(
        sources,
        store,
        token,
        local_only=not no_token,
        poll_s=poll,
        keep_s=keep_days * 86400.0,
        alert_soh=alert_soh,
        silence_s=silent_hours * 3600.0,
    )
    run(settings, host, port, workers, lambda line: print(printable(line), flush=True))


def read_types(arguments: list[str]) -> dict[str, str]:
    """Each type's bundle. A path that exists is never read as TYPE=BUNDLE."""
    sources = {}
    for argument in arguments:
        named = None if os.path.lexists(argument) else _NAMED.fullmatch(argument)
        name, source = (named[1], os.path.expanduser(named[2])) if named else ("", argument)  # noqa: PTH111
        if not name and len(arguments) > 1:
            raise CellgaugeError(
                f"{argument} has no type. Write each of several bundles as TYPE=BUNDLE, such as nmc=a.bundle. "
                "A type is up to 64 letters, digits, _, . and -."
            )
        if name in sources:
            raise CellgaugeError(f"The type {name} is given twice. Give each bundle a name of its own.")
        sources[name] = source
    return sources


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
