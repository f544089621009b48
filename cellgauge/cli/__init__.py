"""Thin commands over the pipelines. Each imports its pipeline when it runs, which keeps `--help` instant."""

import atexit
import gc
import sys
import warnings
from typing import Annotated

import typer

from cellgauge import __version__
from cellgauge.cli import (
    cell,
    drive_profile,
    estimate,
    estimate_pack,
    evaluate,
    export_c,
    files,
    forecast,
    hev,
    identify,
    indicators,
    registry,
    replay,
    serve,
    simulate,
    train,
    tune_noise,
)
from cellgauge.cli.console import show_error, show_warning
from cellgauge.errors import CellgaugeError

__all__: list[str] = []

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(train.demo)
app.command()(train.train)
app.command()(cell.fit_cell)
app.command()(evaluate.evaluate)
app.command()(estimate.estimate)
app.command()(tune_noise.tune_noise)
app.command()(estimate_pack.estimate_pack)
app.command()(simulate.simulate)
app.command()(drive_profile.drive_profile)
app.command()(hev.hev)
app.command()(forecast.forecast)
app.command()(indicators.indicators)
app.command()(indicators.rest_voltage)
app.add_typer(identify.app, name="identify")
app.command()(files.inspect)
app.command()(files.convert)
app.command()(serve.serve)
app.command()(replay.replay)
app.command()(export_c.export_c)
app.command()(registry.register)
app.command()(registry.promote)
app.command()(registry.rollback)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cellgauge {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Turn battery ageing data into a gauge for SOH, SOC and power limits. Start with `cellgauge demo`."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A mistake by the user ends in one message and status 2."""
    atexit.register(gc.freeze)  # collecting numba's objects on the way out would take a fifth of a short run
    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="cellgauge")
        except CellgaugeError as error:
            show_error(str(error))
            sys.exit(2)
