"""`tune-noise`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from cellgauge.cli.console import printable, show_progress, show_table
from cellgauge.cli.reading import reads_logs

if TYPE_CHECKING:
    from cellgauge.data.options import ReadOptions


@reads_logs
def tune_noise(
    bundle: Annotated[str, Argument(help="A bundle's folder, or models:/NAME@champion.")],
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Logs sampled as the cell will be in use.")],
    out: Annotated[Path, Option(metavar="FILE.json", help="The file to write, for `estimate --noise`.")],
    *,
    reading: "ReadOptions",
) -> None:
    """Tune the noise of the EKFs and the UKF to some logs, by expectation maximisation."""
    with show_progress() as progress:
        from cellgauge.pipelines import tune_noise as job

        progress("Tuning")
        noise = job.tune_noise(bundle, logs, out=out, options=reading)
    branches = [f"Branch {number} current, A" for number in range(1, 1 + len(noise.branch_std_a))]
    names = ["Voltage sample, V", "SOC", *branches, "Hysteresis"]
    stds = (f"{std:.3g}" for std in (noise.voltage_std_v, *noise.state_stds))
    show_table("Tuned noise, for states over one second", ["Of", "Standard deviation"], zip(names, stds, strict=True))
    print(f"\nNoise: {printable(out)}")
    print("It fits the voltage, and may make SOC worse. Compare the filter with and without it against a reference.")
