"""`fit-cell`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from cellgauge.cli.console import printable, show_progress, show_table
from cellgauge.cli.operating_limits import show_operating_limits
from cellgauge.cli.reading import reads_logs

if TYPE_CHECKING:
    from cellgauge.data.options import ReadOptions
    from cellgauge.training.circuit.cell_fit import CellFit
    from cellgauge.training.circuit.ranking import Ranking

_RANGE_LABELS = {"soc": "SOC", "current_a": "Current, A", "voltage_v": "Voltage, V", "temperature_c": "Temperature, °C"}


@reads_logs
def fit_cell(
    logs: Annotated[
        list[Path], Argument(metavar="LOG...", help="Lab runs that start full or empty, or a log of each vehicle.")
    ],
    out: Annotated[Path, Option(metavar="BUNDLE", help="The bundle to write.")],
    capacity: Annotated[
        float | None, Option(metavar="AH", help="For lab runs: the charge between SOC 1 and SOC 0, in Ah.")
    ] = None,
    rated_capacity: Annotated[
        float | None, Option(metavar="AH", help="The capacity at SOH 1. Alone, it fits telemetry by the BMS's SOC.")
    ] = None,
    ocv_table: Annotated[
        Path | None, Option(metavar="FILE", help="SOC and OCV, in place of slow runs. Logs may then start anywhere.")
    ] = None,
    structure: Annotated[
        str,
        Option(
            metavar="NAME",
            help="full, combined, rint, huria, plett, randles, modified-randles, 1rc, 2rc, 1rc-hysteresis or "
            "2rc-hysteresis. Or best, which ranks them all on left-out data and keeps the first.",
        ),
    ] = "full",
    ocv: Annotated[str, Option(metavar="FORM", help="table, polynomial or spline.")] = "table",
    plot: Annotated[Path | None, Option(metavar="FILE.png", help="The fit's plot. Default: BUNDLE.png.")] = None,
    gap: Annotated[
        float | None, Option(metavar="S", help="The longest step that is integrated. Default: from the sampling.")
    ] = None,
    min_voltage: Annotated[float | None, Option(metavar="V", help="Default: where discharges stop.")] = None,
    max_voltage: Annotated[float | None, Option(metavar="V", help="Default: where charges hold or stop.")] = None,
    max_discharge_current: Annotated[
        float | None, Option(metavar="A", help="Without a sign. Default: from the logs.")
    ] = None,
    max_charge_current: Annotated[float | None, Option(metavar="A", help="Default: from the logs.")] = None,
    min_soc: Annotated[float | None, Option(metavar="X", help="Default: 0.")] = None,
    max_soc: Annotated[float | None, Option(metavar="X", help="Default: 1.")] = None,
    max_temperature: Annotated[
        float | None, Option(metavar="C", help="Default: 60 °C, or the logs' highest if above.")
    ] = None,
    min_charge_temperature: Annotated[
        float | None, Option(metavar="C", help="No charging below it. Default: none.")
    ] = None,
    horizon: Annotated[
        float | None, Option(metavar="S", help="How long a power limit can be held. Default: 10 s.")
    ] = None,
    *,
    reading: "ReadOptions",
) -> None:
    """Fit a circuit and a thermal model to slow runs, pulse tests, drive cycles or telemetry.

    The --min and --max options are the cell's operating limits, which bound its power limits.
    """
    power = {
        "min_voltage_v": min_voltage,
        "max_voltage_v": max_voltage,
        "max_discharge_a": max_discharge_current,
        "max_charge_a": max_charge_current,
        "min_soc": min_soc,
        "max_soc": max_soc,
        "max_temperature_c": max_temperature,
        "min_charge_temperature_c": min_charge_temperature,
        "horizon_s": horizon,
    }
    with show_progress() as progress:
        from cellgauge.pipelines.fit_cell import characterise, plot_beside

        plot = plot or plot_beside(out)
        result = characterise(
            logs, capacity, power, gap, out, plot, progress, reading, structure, ocv, rated_capacity, ocv_table
        )
    if result.ranking:
        _show_ranking(result.ranking)
    _show_fit(result.fit)
    if capacity is None:
        _show_capacities(result.fit, result.bundle.manifest.rated_capacity_ah)
    elif ocv_table:
        starts = [(log.name, 100 * log.soc[0], 100 * log.soc[-1]) for log in result.fit.logs]
        show_table("Where the OCV table places the logs", ["Log", "First SOC, %", "Last SOC, %"], starts)
    manifest, given = result.bundle.manifest, [name for name, value in power.items() if value is not None]
    print(f"\nA step of more than {manifest.sample_limits.gap_s:.0f} s is a gap.")
    show_operating_limits(manifest.power, given, by_flags=True)
    print(f"\nBundle:  {printable(out)}\nPlot:    {printable(plot)}")


def _show_ranking(ranking: "Ranking") -> None:
    show_table(
        "The structures, by their voltage RMSE on left-out data",
        ["Structure", "Left out, mV", "Fitted, mV"],
        [
            (score.name + ("" if score.converged else " (unsettled)"), score.left_out_rmse_mv, score.fitted_rmse_mv)
            for score in ranking.scores
        ],
    )
    split = "Split by time, leaving out every third stretch of" if ranking.by_time else "Split by log, leaving out"
    print(f"\n{split} {printable(', '.join(ranking.left_out))}.")
    print(f"The bundle holds {ranking.scores[0].name}, fitted again to all the data.")


def _show_capacities(fit: "CellFit", rated_capacity_ah: float) -> None:
    show_table(
        "The present capacity, as charge per point of the BMS's own SOC",
        ["Log", "Capacity, Ah", "SOH, %"],
        [(log.name, log.capacity_ah, 100 * log.capacity_ah / rated_capacity_ah) for log in fit.logs],
    )


def _show_fit(fit: "CellFit") -> None:
    rows = [(log.name, len(log.time_s), log.voltage_rmse_mv, log.temperature_rmse_k) for log in fit.logs]
    show_table(
        "The error on the logs that were fitted",
        ["Log", "Samples", "Voltage RMSE, mV", "Temperature RMSE, K"],
        [*rows, ("Mean", "", fit.voltage_rmse_mv, "")] if len(rows) > 1 else rows,
    )
    show_table(
        "The ranges that the logs cover",
        ["", "From", "To"],
        [(_RANGE_LABELS[name], *extremes) for name, extremes in fit.ranges.items()],
    )
