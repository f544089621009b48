"""A bundle as an MLflow model. Registered models name this module as their loader, so it must not move."""

from typing import Any

import numpy as np
import pandas as pd

from cellgauge.bundle.bundle import Bundle, load
from cellgauge.data.log import Log
from cellgauge.errors import CellgaugeError
from cellgauge.serving.gauge.gauge import Gauge
from cellgauge.serving.gauge.monitor import Monitor

REQUIRED_INPUTS = ("time_s", "current_a", "voltage_v")
ID_INPUTS = ("cell", "cell_id")
PARAMETERS = ("initial_soc", "initial_soh", "horizon_s")
UNSET = -1.0
"""MLflow wants a number as each parameter's default."""


class GaugeModel:
    """Estimates every row of a table. It keeps no state, so each call starts each cell afresh."""

    def __init__(self, bundle: Bundle) -> None:
        self.bundle = bundle
        Gauge.of(bundle)  # unusable graphs should fail the load, not the first request

    def predict(self, samples: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        """A row of estimates for each sample, in the same order. `cell` or `cell_id` tells several cells apart."""
        from mlflow import MlflowException

        options = {name: value for name, value in (params or {}).items() if value != UNSET}
        ids = [name for name in ID_INPUTS if name in samples]
        try:
            if not ids or samples.empty:
                return self._estimate(samples, options).set_axis(samples.index)
            cells = list(samples.groupby([samples[name].factorize()[0] for name in ids], sort=False).indices.values())
            table = pd.concat([self._estimate(samples.iloc[rows], options) for rows in cells])
            return table.iloc[np.argsort(np.concatenate(cells))].set_axis(samples.index)
        except CellgaugeError as error:  # MLflow's server passes on the message of its own exception only
            raise MlflowException.invalid_parameter_value(str(error)) from error

    def _estimate(self, samples: pd.DataFrame, options: dict[str, Any]) -> pd.DataFrame:
        names = [name for name in (*REQUIRED_INPUTS, "temperature_c") if name in samples]
        log = Log(**{name: samples[name].to_numpy(float, na_value=np.nan) for name in names})
        return Monitor(self.bundle, **options).run(log)


def _load_pyfunc(data_path: str) -> GaugeModel:
    """The entry point that MLflow calls."""
    return GaugeModel(load(data_path))
