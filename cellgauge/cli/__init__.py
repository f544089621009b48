"""Thin commands over the pipelines. Each imports its pipeline when it runs, which keeps `--help` instant."""

import atexit
import gc
import sys
import warnings
from typing import Annotated, Any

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
from cellgauge.cli.console import escape_unencodable, show_error, show_warning
from cellgauge.cli.listing import GroupedCommands
from cellgauge.cli.paths import refuse_urls
from cellgauge.errors import CellgaugeError

__all__: list[str] = []

_COMMANDS: dict[str, dict[Any, str]] = {
    "Start here": {
        train.demo: "Run the whole job on simulated cells",
        files.inspect: "Show how your files are read",
        files.convert: "Join one cell's files into one BDF log",
    },
    "Make a gauge": {
        train.train: "Train SOH models and circuits on ageing cells",
        cell.fit_cell: "Fit a circuit and a thermal model, without learned SOH",
        evaluate.evaluate: "Score a bundle on labelled cells",
        tune_noise.tune_noise: "Tune the noise of the EKFs and the UKF",
    },
    "Run a gauge": {
        estimate.estimate: "Estimate SOC, SOH and power limits from logs",
        estimate_pack.estimate_pack: "Estimate a pack, group by group",
        serve.serve: "Serve a fleet's estimates over HTTP",
        replay.replay: "Stream logs into a running service",
        export_c.export_c: "Write the gauge as C99 for a microcontroller",
    },
    "Manage versions in MLflow": {
        registry.register: "Add a bundle to the registry",
        registry.promote: "Make a version the champion if it is no worse",
        registry.rollback: "Undo the last promotion",
    },
    "Simulate": {
        simulate.simulate: "Predict a cell's or a pack's response to a load",
        drive_profile.drive_profile: "Turn a speed trace into a cell's current",
        hev.hev: "Find the fuel that a hybrid car saves",
    },
    "Study a cell": {
        forecast.forecast: "Forecast the cycles to end of life",
        indicators.indicators: "Follow health by indicators that need no training",
        indicators.rest_voltage: "Extrapolate each rest to its settled voltage",
    },
}

app = typer.Typer(
    cls=GroupedCommands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    epilog="`cellgauge COMMAND --help` gives a command's options.",
)
for _heading, _commands in _COMMANDS.items():
    for _command, _summary in _commands.items():
        app.command(short_help=_summary, rich_help_panel=_heading)(_command)
app.add_typer(
    identify.app,
    name="identify",
    short_help="Find circuit parameters by EIS, PRBS or pulses",
    rich_help_panel="Study a cell",
)
refuse_urls(app)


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
    escape_unencodable()
    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="cellgauge")
        except CellgaugeError as error:
            show_error(str(error))
            sys.exit(2)
