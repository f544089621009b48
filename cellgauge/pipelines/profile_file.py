"""A current profile as a file in the Battery Data Format, for a cycler or for `simulate`."""

from collections.abc import Sequence
from pathlib import Path

from cellgauge.data.formats import BDF_NAMES
from cellgauge.data.log import Floats
from cellgauge.errors import CellgaugeError
from cellgauge.pipelines.outputs import check_result_file
from cellgauge.pipelines.results import record_batch, result_writer


def check_profile_file(out: Path, inputs: Sequence[Path]) -> None:
    """Raise now, before the work, unless a profile can be written here."""
    if out.suffix not in (".csv", ".bdf", ".parquet"):
        raise CellgaugeError(f"{out} names no format. End --out in .bdf.csv or .bdf.parquet.")
    check_result_file(out, inputs, "--out")


def save_profile(out: Path, time_s: Floats, current_a: Floats) -> None:
    """Write the two columns, in the format of the path's extension."""
    batch = record_batch({BDF_NAMES["time_s"][0]: time_s, BDF_NAMES["current_a"][0]: current_a})
    with result_writer(out, batch.schema) as write:
        write(batch)
