"""The jobs that read a log without a trained model: health indicators by cycle, and extrapolated rest voltages."""

import math
from pathlib import Path

import numpy as np
import pandas as pd

from cellgauge.analysis import rest_voltage
from cellgauge.analysis.indicators import health_indicators
from cellgauge.bundle.bundle import Bundle
from cellgauge.data.datasets.survey import longest_flow_ah
from cellgauge.data.log import Log
from cellgauge.data.options import ReadOptions
from cellgauge.data.read import read_log
from cellgauge.data.screening import SampleLimits, Screened, screen_log
from cellgauge.errors import CellgaugeError
from cellgauge.pipelines.files.outputs import check_result_file, result_paths, whole_file
from cellgauge.serving.gauge.monitor import Monitor

SOH_LABELS = {
    "measured_soh": "Measured",
    "learned_soh": "Learned",
    "bms_soh": "By BMS SOC",
    "capacity_soh": "SOC change",
    "slope_soh": "Slope",
    "capacitance_soh": "Capacitance",
    "rested_voltage_soh": "Rested voltage",
    "power_soh": "Power",
}


def indicator_table(
    log: Log, rated_capacity_ah: float, bundle: Bundle | None = None, cutoff_v: float | None = None
) -> pd.DataFrame:
    """A row per cycle. A bundle with learned SOH adds its estimate at the end of each discharge."""
    if bundle and not math.isclose(bundle.manifest.rated_capacity_ah, rated_capacity_ah, rel_tol=1e-3):
        raise CellgaugeError(
            f"The rated capacity is {rated_capacity_ah:g} Ah, but the bundle's is "
            f"{bundle.manifest.rated_capacity_ah:g} Ah. Give that, or a bundle of this cell type."
        )
    circuit = bundle.circuits[0] if bundle else None
    found = health_indicators(_screen(log, rated_capacity_ah), rated_capacity_ah, circuit, cutoff_v)
    if found.table.empty:
        raise CellgaugeError(
            f"{log.name} has no discharge. Check that positive current charges, and that the capacity is in Ah."
        )
    if bundle and bundle.manifest.regressor:
        found.table.insert(2, "learned_soh", Monitor(bundle).run(log).soh.to_numpy()[found.last_rows])
    return found.table


def run_indicators(
    source: Path, rated_capacity_ah: float, bundle: Bundle | None, out: Path | None, options: ReadOptions
) -> tuple[pd.DataFrame, list[Path]]:
    """The table of a file, and where it and its plot were written."""
    paths = [result_paths([source], out, f"indicators.{kind}")[0] for kind in ("csv", "png")] if out else []
    for path in paths:
        check_result_file(path, [source], "--out")
    log = read_log(source, options=options)
    table = indicator_table(log, rated_capacity_ah, bundle, options.cutoff_v)
    if paths:
        from cellgauge.plots.indicators import plot_indicators  # Matplotlib is slow to import

        with whole_file(paths[0], "--out") as csv, whole_file(paths[1], "--out") as png:
            table.to_csv(csv, index=False)
            plot_indicators(table, SOH_LABELS, log.name).savefig(png, format="png")
    return table, paths


def rest_voltages(log: Log, capacity_ah: float) -> list[rest_voltage.Rest]:
    """Every rest of a log that can be extrapolated."""
    rests = rest_voltage.extrapolate_rests(_screen(log, capacity_ah, rest_voltage.LONGEST_STEP_S), capacity_ah)
    if not rests:
        raise CellgaugeError(
            f"{log.name} has no rest to extrapolate. Give a log in which a load is followed by at least "
            f"{rest_voltage.SHORTEST_REST_S:g} s and {2 * rest_voltage.FEWEST_SAMPLES} samples of rest, and the "
            "capacity in Ah."
        )
    return rests


def _screen(log: Log, capacity_ah: float, gap_s: float | None = None) -> Screened:
    if not 0 < capacity_ah < math.inf:
        raise CellgaugeError(f"The capacity is {capacity_ah:g}. Give a positive number of Ah, such as 2.9.")
    usable = np.isfinite(log.time_s + log.current_a + log.voltage_v).any()
    screened = screen_log(log, SampleLimits.from_logs([log], capacity_ah, gap_s)) if usable else None
    if screened is None or len(screened.rows) == 0:
        raise CellgaugeError(f"{log.name} has no believable sample. Check that it is in volts and amperes.")
    if (moved_ah := longest_flow_ah(screened)) > 2.5 * capacity_ah:
        raise CellgaugeError(
            f"The capacity is {capacity_ah:g} Ah, but {log.name} moves {moved_ah:.3g} Ah at a time. Give the cell's "
            "capacity in Ah, and check that the log is in amperes and seconds."
        )
    return screened
