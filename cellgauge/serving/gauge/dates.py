"""One clock for a cell whose logs are timed by dates. A reader starts each such log's seconds at zero."""

import numpy as np

from cellgauge._types import Floats, Record
from cellgauge.data.log import Log

_ROUNDING_S = 1e-3


def continued_time_s(state: Record, log: Log) -> Floats:
    """A log's time on the state's clock, which the first dated log sets. A log with a clock of its own keeps it."""
    if log.unix_time_s is None:
        return log.time_s
    epochs = log.unix_time_s - log.time_s
    dated = np.flatnonzero(np.isfinite(epochs))
    if len(dated) == 0:
        return log.time_s
    if state["epoch_unix_s"] == 0.0:
        state["epoch_unix_s"] = epochs[dated[0]]
    first_s = log.time_s[dated[0]]
    restarts = first_s == 0.0 or first_s < state["clock"]["time_s"]
    if restarts and np.ptp(epochs[dated]) < _ROUNDING_S:
        return log.time_s + (epochs[dated[0]] - state["epoch_unix_s"])
    return log.time_s
