"""`simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from cellgauge.cli.console import printable, show_error, show_progress, show_table
from cellgauge.cli.reading import reads_logs
from cellgauge.errors import CellgaugeError

if TYPE_CHECKING:
    from cellgauge.data.options import ReadOptions
    from cellgauge.pipelines.simulate import SimulationSummary


@reads_logs
def simulate(
    bundle: Annotated[str, Argument(help="A bundle from `fit-cell` or `train`.")],
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Time and current. No voltage is needed.")],
    out: Annotated[Path, Option(metavar="DIR", help="Write a result table per log here.")],
    initial_soc: Annotated[float, Option(metavar="X", help="SOC at the first row, from 0 to 1.")],
    ambient: Annotated[
        float | None, Option(metavar="C", help="In °C. Default: the log's ambient, or else its first surface reading.")
    ] = None,
    predict_temperature: Annotated[
        bool, Option("--predict-temperature", help="Predict the temperature even where the log has it.")
    ] = False,
    soh: Annotated[
        float | None, Option(metavar="X", help="Such as 0.85. Default: the bundle's healthiest cell.")
    ] = None,
    pack: Annotated[
        str | None, Option(metavar="14s6p", help="Simulate a pack. The log's load is then the pack's.")
    ] = None,
    soc_spread: Annotated[float, Option(metavar="X", help="The standard deviation of the cells' initial SOC.")] = 0.0,
    capacity_spread: Annotated[float, Option(metavar="X", help="That of their capacity: 0.02 is 2%.")] = 0.0,
    resistance_spread: Annotated[float, Option(metavar="X", help="That of their resistance.")] = 0.0,
    seed: Annotated[int, Option(metavar="N", help="The same seed draws the same cells.")] = 0,
    power_column: Annotated[
        str | None, Option(metavar="COLUMN", help="Follow this column of W or kW, not a current. Positive charges.")
    ] = None,
    groups: Annotated[
        bool, Option("--groups", help="Also write each series group's columns, which `estimate-pack` reads.")
    ] = False,
    *,
    reading: "ReadOptions",
) -> None:
    """Predict voltage, SOC and temperature of a cell or a pack from each log's load, open loop."""
    from cellgauge.bundle.bundle import load
    from cellgauge.cell.layout import PackLayout
    from cellgauge.cell.pack import Spread
    from cellgauge.pipelines.simulate import Scenario, simulate_logs

    layout = PackLayout() if pack is None else PackLayout.parse(pack)
    spread = Spread(soc_spread, capacity_spread, resistance_spread, seed)
    scenario = Scenario(initial_soc, ambient, predict_temperature, soh, layout, spread, power_column, groups)
    with show_progress() as progress:
        progress("Simulating")
        results = list(simulate_logs(load(bundle), logs, out, scenario, reading))
    if done := [result for result in results if not isinstance(result, CellgaugeError)]:
        header = ["Log", "Rows", "Final SOC, %", "Voltage, V", "Peak temperature, °C", "RMSE against the log, mV"]
        show_table(
            "The simulated cell" if pack is None else f"The simulated {layout} pack", header, map(_simulation_row, done)
        )
        print(f"\nResults: {printable(out)}")
    if errors := [result for result in results if isinstance(result, CellgaugeError)]:
        for error in errors:
            show_error(str(error))
        raise Exit(2)


def _simulation_row(summary: "SimulationSummary") -> tuple[object, ...]:
    return (
        summary.name,
        summary.rows,
        f"{100 * summary.final_soc:.1f}",
        f"{summary.min_voltage_v:.3f} to {summary.max_voltage_v:.3f}",
        f"{summary.max_temperature_c:.1f}",
        summary.voltage_rmse_mv,
    )
