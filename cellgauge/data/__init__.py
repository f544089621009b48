"""Files in: logs, cycles and datasets."""

from cellgauge.data.log import Log
from cellgauge.data.options import ReadOptions
from cellgauge.data.read import read_log

__all__ = ["Log", "ReadOptions", "read_log"]
