"""Turn battery ageing data into a deployable gauge for SOH, SOC and power limits."""

from importlib import import_module
from typing import TYPE_CHECKING

from cellgauge.errors import CellgaugeError, CellgaugeWarning

if TYPE_CHECKING:
    from cellgauge.bundle.bundle import Bundle, load
    from cellgauge.data.log import Log
    from cellgauge.data.options import ReadOptions
    from cellgauge.data.read import read_log
    from cellgauge.pipelines.evaluate import evaluate
    from cellgauge.pipelines.fit_cell import fit_cell
    from cellgauge.pipelines.forecast import Forecast, forecast
    from cellgauge.pipelines.simulate import simulate
    from cellgauge.pipelines.train import train
    from cellgauge.serving.monitor import Estimate, Monitor

__version__ = "0.1.0"
__all__ = [
    "Bundle",
    "CellgaugeError",
    "CellgaugeWarning",
    "Estimate",
    "Forecast",
    "Log",
    "Monitor",
    "ReadOptions",
    "evaluate",
    "fit_cell",
    "forecast",
    "load",
    "read_log",
    "simulate",
    "train",
]

# Names are imported on first use, so that `cellgauge --help` is instant and estimating never loads the training stack.
_HOMES = {
    "Bundle": "bundle.bundle",
    "Estimate": "serving.monitor",
    "Forecast": "pipelines.forecast",
    "Log": "data.log",
    "Monitor": "serving.monitor",
    "ReadOptions": "data.options",
    "evaluate": "pipelines.evaluate",
    "fit_cell": "pipelines.fit_cell",
    "forecast": "pipelines.forecast",
    "load": "bundle.bundle",
    "read_log": "data.read",
    "simulate": "pipelines.simulate",
    "train": "pipelines.train",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
