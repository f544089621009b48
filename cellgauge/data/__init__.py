"""Files in: logs, cycles and datasets."""

from cellgauge.data.log import Log
from cellgauge.data.read import read_log

__all__ = ["Log", "read_log"]
