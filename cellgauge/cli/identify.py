"""`identify` and its methods."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from cellgauge.cli.console import printable, show_table
from cellgauge.cli.reading import reads_logs
from cellgauge.errors import notice

if TYPE_CHECKING:
    from cellgauge.data.options import ReadOptions
    from cellgauge.training.identify.least_squares import Parameter
    from cellgauge.training.identify.result import Identification

app = Typer(no_args_is_help=True, rich_markup_mode=None, help="Find circuit parameters, with standard errors.")

LogFile = Annotated[Path, Argument(metavar="FILE", help="A log of time, current and voltage.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write the result, its tables and its plot here.")]
Branches = Annotated[int | None, Option(metavar="N", help="1 to 3 RC branches. Default: chosen from the data.")]
Bulk = Annotated[float | None, Option(metavar="F", help="Charge per volt of OCV, in farads. Default: fitted.")]

_FIT_TITLES = {
    ("eis", "ladder"): "The RC ladder",
    ("eis", "randles"): "The Randles circuit with a constant-phase element",
    ("eis", "reduced"): "The Randles circuit, reduced to a ladder",
    ("prbs", "spectrum"): "The ladder fitted to the spectrum",
    ("prbs", "refined"): "The ladder refined on the log",
    ("pulse", "regression"): "One branch for the whole log, by regression",
    ("pulse", "refined"): "One branch for the whole log, refined by simulation",
}
_SHOWN_COLUMNS = {
    "orders": ("branches", "rmse_percent", "rmse_mv", "determined", "chosen"),
    "sensitivities": ("parameter", "mean", "peak", "peak_at_hz"),
    "pulses": ("soc", "temperature_c", "current_a", "r0_ohm", "r1_ohm", "tau1_s", "r2_ohm", "tau2_s", "undetermined"),
}


@app.command()
def eis(
    file: Annotated[Path, Argument(metavar="FILE", help="A table of frequency and impedance.")],
    as_json: Json = False,
    out: Out = None,
    branches: Branches = None,
    band: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="The ladder's band in Hz. Default: 0.005 5.")
    ] = None,
    circuit: Annotated[str, Option(metavar="NAME", help="What a filter starts from: ladder or randles.")] = "ladder",
    decimal: Annotated[str | None, Option(metavar="MARK", help="The decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The text encoding, such as cp1251.")] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")] = None,
    area: Annotated[float | None, Option(metavar="CM2", help="The electrode's area, for a file in ohm cm².")] = None,
) -> None:
    """Fit RC ladders and the Randles circuit to a spectrum."""
    from cellgauge.data.options import read_options
    from cellgauge.training.identify import identify_eis, read_spectrum

    spectrum = read_spectrum(file, read_options(decimal=decimal, encoding=encoding, sheet=sheet), area)
    _report(identify_eis(spectrum, branches=branches, band_hz=band, circuit=circuit), file, as_json, out)


@app.command()
@reads_logs
def prbs(
    file: LogFile,
    as_json: Json = False,
    out: Out = None,
    branches: Branches = None,
    bulk_capacitance: Bulk = None,
    *,
    reading: "ReadOptions",
) -> None:
    """Fit a ladder to the spectrum of a PRBS or sine test."""
    from cellgauge.data.read import read_log
    from cellgauge.training.identify import identify_prbs

    result = identify_prbs(read_log(file, options=reading), branches=branches, bulk_capacitance_f=bulk_capacitance)
    _report(result, file, as_json, out)


@app.command()
@reads_logs
def pulse(
    file: LogFile,
    as_json: Json = False,
    out: Out = None,
    capacity: Annotated[float | None, Option(metavar="AH", help="Default: the charge that the log spans.")] = None,
    initial_soc: Annotated[
        float | None, Option(metavar="X", help="At the first row. Default: the log's fullest point is 1.")
    ] = None,
    *,
    reading: "ReadOptions",
) -> None:
    """Fit R0 and two RC branches to each pulse of a pulse test."""
    from cellgauge.data.read import read_log
    from cellgauge.training.identify import identify_pulse

    result = identify_pulse(read_log(file, options=reading), capacity_ah=capacity, initial_soc=initial_soc)
    _report(result, file, as_json, out)


@app.command()
@reads_logs
def rolling(
    file: LogFile,
    as_json: Json = False,
    out: Out = None,
    window: Annotated[float | None, Option(metavar="S", help="Default: 100 s, or 100 samples if longer.")] = None,
    every: Annotated[float | None, Option(metavar="S", help="Default: a tenth of the window.")] = None,
    rise: Annotated[float, Option(metavar="SHARE", help="The rise in resistance that is flagged.")] = 0.3,
    bulk_capacitance: Bulk = None,
    *,
    reading: "ReadOptions",
) -> None:
    """Follow the circuit through a log, and flag sudden rises."""
    from cellgauge.data.read import read_log
    from cellgauge.training.identify import identify_rolling

    log = read_log(file, options=reading)
    result = identify_rolling(log, window_s=window, every_s=every, rise=rise, bulk_capacitance_f=bulk_capacitance)
    _report(result, file, as_json, out)


@app.command()
def design_prbs(
    amplitude: Annotated[float, Option(metavar="A", help="The current each way. About 0.4C suits most cells.")],
    out: Annotated[Path, Option(metavar="FILE", help="The profile to write, as .bdf.csv or .bdf.parquet.")],
    band: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="Choose bits and clock for this band, in Hz.")
    ] = None,
    bits: Annotated[int | None, Option(metavar="N", help="The shift register's length. Default: 10.")] = None,
    clock: Annotated[float | None, Option(metavar="HZ", help="Ticks per second. Default: 10.")] = None,
    periods: Annotated[int, Option(metavar="N", help="The first lets the cell settle.")] = 2,
    rest: Annotated[float, Option(metavar="S", help="Of rest before and after.")] = 0.0,
    samples_per_tick: Annotated[int, Option(metavar="N", help="Rows for each tick of the clock.")] = 1,
) -> None:
    """Write a PRBS current as a cycler's profile."""
    from cellgauge.pipelines import identify as job

    design = job.design_prbs(amplitude, band, bits, clock, periods)
    job.write_prbs(design, out, samples_per_tick, rest)
    swing_mah = abs(design.currents_a().cumsum()).max() / design.clock_hz / 3.6
    print(
        f"{design.bits} bits at {design.clock_hz:g} Hz: {design.periods} x {design.period_s:g} s, "
        f"covering {design.band_hz[0]:.3g} to {design.band_hz[1]:.3g} Hz.\n"
        f"Within a period the charge strays by up to {swing_mah:.3g} mAh.\nProfile: {printable(out)}"
    )


def _report(result: "Identification", file: Path, as_json: bool, out: Path | None) -> None:
    from cellgauge.pipelines.identify import result_json, save_result

    written = save_result(result, file, out) if out else []
    for warning in result.warnings:
        notice(warning)
    if as_json:
        print(result_json(result))
        return
    for name in filter(_SHOWN_COLUMNS.__contains__, result.tables):
        table = result.tables[name].filter(_SHOWN_COLUMNS[name])
        show_table(name.capitalize(), list(table), (list(map(_text, row)) for row in table.itertuples(index=False)))
    for name, fit in result.fits.items():
        error = f"{100 * fit.rmse:.2g}%" if fit.rmse_name == "rmse_share" else f"{1000 * fit.rmse:.3g} mV"
        _show_parameters(f"{_FIT_TITLES[result.method, name]} (RMSE {error})", fit.parameters)
    _show_parameters("What a filter starts from", result.parameters)
    print("\n" + (printable("\n".join(f"Wrote {path}" for path in written)) or "--out DIR saves this with a plot."))


def _show_parameters(title: str, parameters: Mapping[str, "Parameter"]) -> None:
    rows = [
        (name, _text(one.value), f"{one.std:.2g}", "" if one.determined else "undetermined")
        for name, one in parameters.items()
    ]
    show_table(title, ["Parameter", "Value", "Standard error", ""], rows)


def _text(value: object) -> object:
    if isinstance(value, bool):
        return "yes" if value else ""
    return f"{value:.4g}" if isinstance(value, float) and not math.isnan(value) else value
