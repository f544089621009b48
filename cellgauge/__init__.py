"""Turn battery ageing data into a deployable gauge for SOH, SOC and power limits."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from cellgauge.errors import CellgaugeError, CellgaugeWarning

if TYPE_CHECKING:
    from cellgauge.bundle.bundle import Bundle, load
    from cellgauge.data.log import Log
    from cellgauge.data.options import ReadOptions
    from cellgauge.data.read import read_log
    from cellgauge.pipelines.estimate import estimate
    from cellgauge.pipelines.estimate_pack import PackEstimate, estimate_pack
    from cellgauge.pipelines.evaluate import evaluate
    from cellgauge.pipelines.fit_cell import fit_cell
    from cellgauge.pipelines.forecast import Forecast, forecast
    from cellgauge.pipelines.simulate import simulate
    from cellgauge.pipelines.train import train
    from cellgauge.pipelines.tune_noise import tune_noise
    from cellgauge.serving.gauge.estimate import Estimate
    from cellgauge.serving.gauge.monitor import Monitor

# ONNX Runtime reports to its vendor as it loads, before `disable_telemetry_events` can be called.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__version__ = "0.1.0"
__all__ = [
    "Bundle",
    "CellgaugeError",
    "CellgaugeWarning",
    "Estimate",
    "Forecast",
    "Log",
    "Monitor",
    "PackEstimate",
    "ReadOptions",
    "estimate",
    "estimate_pack",
    "evaluate",
    "fit_cell",
    "forecast",
    "load",
    "read_log",
    "simulate",
    "train",
    "tune_noise",
]

# Names are imported on first use, so that `cellgauge --help` is instant and estimating never loads the training stack.
_HOMES = {
    "Bundle": "bundle.bundle",
    "Estimate": "serving.gauge.estimate",
    "Forecast": "pipelines.forecast",
    "Log": "data.log",
    "Monitor": "serving.gauge.monitor",
    "PackEstimate": "pipelines.estimate_pack",
    "ReadOptions": "data.options",
    "estimate": "pipelines.estimate",
    "estimate_pack": "pipelines.estimate_pack",
    "evaluate": "pipelines.evaluate",
    "fit_cell": "pipelines.fit_cell",
    "forecast": "pipelines.forecast",
    "load": "bundle.bundle",
    "read_log": "data.read",
    "simulate": "pipelines.simulate",
    "train": "pipelines.train",
    "tune_noise": "pipelines.tune_noise",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
