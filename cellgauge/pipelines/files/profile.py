"""A current profile as a file in the Battery Data Format, for a cycler or for `simulate`."""

from pathlib import Path

from cellgauge._types import Floats
from cellgauge.data.logs.formats import BDF_NAMES
from cellgauge.pipelines.files.results import record_batch, result_writer


def save_profile(out: Path, time_s: Floats, current_a: Floats) -> None:
    """Write the two columns, in the format of the path's extension."""
    batch = record_batch({BDF_NAMES["time_s"][0]: time_s, BDF_NAMES["current_a"][0]: current_a})
    with result_writer(out, batch.schema) as write:
        write(batch)
