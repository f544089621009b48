"""The identification job's files: a result with its tables and plot, and a PRBS as a cycler's profile."""

import json
from pathlib import Path

from cellgauge.data.read import log_name
from cellgauge.errors import CellgaugeError
from cellgauge.pipelines.files.outputs import check_bdf_file, check_result_file, whole_file
from cellgauge.pipelines.files.profile import save_profile
from cellgauge.training.identify.prbs_design import Prbs
from cellgauge.training.identify.result import Identification


def result_json(result: Identification) -> str:
    """The text that is both printed and saved."""
    return json.dumps(result.to_dict(), indent=2, allow_nan=False)


def save_result(result: Identification, source: Path, out: Path) -> list[Path]:
    """Write the result as JSON, its plot, and each table as CSV. The names begin with the source's and the method's."""
    from cellgauge.plots.identify import plot_identification  # Matplotlib is slow to import

    stem = f"{log_name(source)}.{result.method}"
    paths = [out / f"{stem}.{ending}" for ending in ("json", "png", *(f"{name}.csv" for name in result.tables))]
    for path in paths:
        check_result_file(path, [source], "--out")
    with whole_file(paths[0], "--out") as partial:
        partial.write_text(result_json(result) + "\n", encoding="utf-8")
    with whole_file(paths[1], "--out") as partial:
        plot_identification(result, source.name).savefig(partial, format="png")
    for path, table in zip(paths[2:], result.tables.values(), strict=True):
        with whole_file(path, "--out") as partial:
            table.to_csv(partial, index=False)
    return paths


def design_prbs(
    amplitude_a: float, band_hz: tuple[float, float] | None, bits: int | None, clock_hz: float | None, periods: int
) -> Prbs:
    """The sequence for a band, or else that of a register's length and a clock."""
    if band_hz is None:
        bits, clock_hz = Prbs.bits if bits is None else bits, Prbs.clock_hz if clock_hz is None else clock_hz
        return Prbs(amplitude_a, bits, clock_hz, periods)
    if bits is not None or clock_hz is not None:
        raise CellgaugeError("--band sets the bits and the clock. Give it without --bits and --clock.")
    return Prbs.for_band(amplitude_a, *band_hz, periods)


def write_prbs(design: Prbs, out: Path, samples_per_tick: int, rest_s: float) -> None:
    """Write the sequence's time and current, for a cycler or for `simulate`."""
    check_bdf_file(out, [])
    profile = design.profile(samples_per_tick, rest_s)
    save_profile(out, profile.time_s.round(9), profile.current_a)
