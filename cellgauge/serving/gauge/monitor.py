"""One cell's gauge."""

import math
import os
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from cellgauge.bundle.bundle import Bundle, load
from cellgauge.data.log import Log
from cellgauge.data.read import read_log
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.power.capability import Capability
from cellgauge.estimators.power.limits import check_limit
from cellgauge.estimators.soc.filters.names import DEFAULT_FILTER, check_filter
from cellgauge.estimators.soh.resistance import resistance_ratio
from cellgauge.serving.gauge.charge_pass import present_capability
from cellgauge.serving.gauge.columns import put_samples, take_estimates
from cellgauge.serving.gauge.dates import continued_time_s
from cellgauge.serving.gauge.estimate import COLUMNS, FIELDS, TEXTS, Estimate, estimate_of
from cellgauge.serving.gauge.gauge import INITIAL_SOC_STD, INITIAL_SOH_STD, Gauge
from cellgauge.serving.gauge.rows import ROW
from cellgauge.serving.gauge.state import SavedFilter, decode_any_state, encode_state

if TYPE_CHECKING:
    import pandas as pd

    from cellgauge.cell.identified import IdentifiedCircuit
    from cellgauge.estimators.soc.filters.noise import FilterNoise
    from cellgauge.serving.gauge.chosen_filter import ChosenFilter


_CHUNK_ROWS = 8192  # few enough that the rows stay in the processor's cache from one pass to the next
_ONE_ROW = np.array([0, 1])


class Monitor:
    """Estimates one cell's SOC, SOH and power limits from its samples. A swapped cell gets a new monitor.

    A log gives the same answer whole, in chunks or sample by sample, and no estimate depends on a later sample.

    Parameters
    ----------
    bundle
        A bundle, or what `cellgauge.load` takes.
    initial_soc, initial_soc_std
        A guess at SOC, and its standard deviation. Without a guess, the first voltage gives one.
    initial_soh, initial_soh_std
        The same for SOH. Without a guess, it starts as the spread of the training cells.
    horizon_s
        How long the power limits can be held. By default it is the saved state's, or else the bundle's.
    filter
        The SOC filter's name, as in docs/filters.md. By default it is the saved state's, or else ``spkf``.
    start_from
        A circuit that `cellgauge identify` found, or its file, for a filter other than ``spkf`` to start from.
    noise
        What `cellgauge.tune_noise` returned, or its file, for the EKFs and the UKF.
    state
        What `save_state` returned, to carry on from there. It may come from another bundle of the same rated capacity.
    explain
        Whether `run` also gives the columns that say which limit binds.
    """

    def __init__(
        self,
        bundle: Bundle | str | os.PathLike[str],
        *,
        initial_soc: float | None = None,
        initial_soc_std: float = INITIAL_SOC_STD,
        initial_soh: float | None = None,
        initial_soh_std: float = INITIAL_SOH_STD,
        horizon_s: float | None = None,
        filter: str | None = None,
        start_from: "IdentifiedCircuit | str | os.PathLike[str] | None" = None,
        noise: "FilterNoise | str | os.PathLike[str] | None" = None,
        state: bytes | None = None,
        explain: bool = False,
    ) -> None:
        self._explain = explain
        self._gauge = Gauge.of(bundle if isinstance(bundle, Bundle) else load(bundle))
        saved = None
        if filter is not None:
            check_filter(filter)
        if state is None:
            self._state = self._gauge.new_state(initial_soc, initial_soc_std, initial_soh, initial_soh_std)
        elif initial_soc is None and initial_soh is None:
            self._state, saved = decode_any_state(state)
            _check_restored(
                saved.name if saved else DEFAULT_FILTER, filter, start_from is not None or noise is not None
            )
            self._gauge.adopt(self._state)
        else:
            raise CellgaugeError("A saved state already holds SOC and SOH. Give it or the initial guesses, not both.")
        if horizon_s is not None:
            check_limit("horizon_s", horizon_s)
            self._state["horizon_s"] = horizon_s
        self._chosen = _choose(filter, saved)
        if self._chosen:
            if start_from is not None:
                self._chosen.start_from(start_from, self._gauge.circuits[0])
            if noise is not None:
                self._chosen.assume(noise)
        elif start_from is not None or noise is not None:
            raise CellgaugeError(
                f"{DEFAULT_FILTER} takes its circuit and noise from the bundle. Choose a filter such as dual-ekf."
            )
        self._row = np.zeros(1, ROW)
        self._sample = self._row.view(np.float64)[:4]

    def update(self, time_s: float, current_a: float, voltage_v: float, temperature_c: float | None = None) -> Estimate:
        """Take one sample. Positive current charges, and None or NaN is a missing reading."""
        self._sample[:] = time_s, current_a, voltage_v, math.nan if temperature_c is None else temperature_c
        self._gauge.advance(self._state, self._row, _ONE_ROW, self._chosen)
        return estimate_of(cast(tuple[Any, ...], self._row.item(0)))

    def run(self, log: "Log | pd.DataFrame | str | os.PathLike[str]") -> "pd.DataFrame":
        """Take a log's samples, after any taken before. Return a row of `Estimate`'s fields for each.

        Where the logs are timed by dates, `time_s` counts from the first date that this monitor was given.
        """
        import pandas as pd  # slow to import, and streaming does without it

        columns: dict[str, Any] = run_columns(self, read_log(log))
        columns |= {
            name: pd.array(texts, dtype="str").take(columns[name]) for name, texts in TEXTS.items() if name in columns
        }
        return pd.DataFrame(columns, index=log.index if isinstance(log, pd.DataFrame) else None, copy=False)

    def limit_current(self, current_a: float) -> float:
        """Clip a requested current to what the cell can hold for the horizon. Positive current charges."""
        _check_demand("current", current_a)
        able = self._capability(None)
        return float(min(max(current_a, -able.discharge_a), able.charge_a))

    def forecast_power(self, horizon_s: float) -> tuple[float, float]:
        """The discharge and charge limits, in positive watts, that can be held from now for another horizon."""
        able = self._capability(horizon_s)
        return able.discharge_w, able.charge_w

    def can_meet(self, power_w: float, horizon_s: float | None = None) -> bool:
        """State of function: whether the cell can hold this power, by default for the horizon. Positive charges."""
        _check_demand("power", power_w)
        able = self._capability(horizon_s)
        return bool(-able.discharge_w <= power_w <= able.charge_w)

    @property
    def resistance_ratio(self) -> float:
        """Resistance health: the cell's resistance over that of the bundle's healthiest circuit.

        It is corrected for SOC and temperature as far as the bundle's tables allow, and is NaN until the current has
        made a step. A ratio of 2 is the usual end of life for power.
        """
        return resistance_ratio(self._state[0]["resistance"])

    @property
    def filter(self) -> str:
        """The SOC filter's name."""
        return self._chosen.name if self._chosen else DEFAULT_FILTER

    @property
    def tracked_circuit(self) -> "IdentifiedCircuit | None":
        """The resistances and time constants that the filter now uses, with errors for those that it tracks.

        It is None before the first sample, and for ``spkf``.
        """
        gauge = self._gauge
        return self._chosen.circuit(self._state[0], gauge.constants, gauge.circuits) if self._chosen else None

    def save_state(self) -> bytes:
        """The state as a few kilobytes, versioned and checksummed, for ``Monitor(bundle, state=...)``."""
        return encode_state(self._state, self._chosen.save() if self._chosen else None)

    def _capability(self, horizon_s: float | None) -> Capability:
        if horizon_s is not None:
            check_limit("horizon_s", horizon_s)
        return present_capability(self._state[0], self._gauge.constants, self._gauge.circuits, float(horizon_s or 0))


def run_columns(monitor: Monitor, log: Log) -> dict[str, NDArray[Any]]:
    """`Monitor.run` as plain arrays, with numbers for `TEXTS`, for jobs that do without pandas."""
    samples = (continued_time_s(monitor._state[0], log), log.current_a, log.voltage_v, log.cell_temperature_c())
    columns = {name: np.empty(len(log), ROW[name]) for name in FIELDS}
    chunk = np.empty(min(len(log), _CHUNK_ROWS), ROW)
    for start in range(0, len(log), _CHUNK_ROWS):
        rows = chunk[: len(log) - start]
        put_samples(rows, np.array([values[start : start + len(rows)] for values in samples], float))
        monitor._gauge.advance(monitor._state, rows, np.array([0, len(rows)]), monitor._chosen)
        take_estimates(rows, start, tuple(columns.values()))
    return columns if monitor._explain else {name: columns[name] for name in COLUMNS}


def _choose(name: str | None, saved: SavedFilter | None) -> "ChosenFilter | None":
    if saved is None and (name is None or name == DEFAULT_FILTER):
        return None
    from cellgauge.serving.gauge.chosen_filter import ChosenFilter

    return ChosenFilter.restore(saved) if saved else ChosenFilter(str(name))


def _check_restored(saved_name: str, name: str | None, has_settings: bool) -> None:
    if name not in (None, saved_name):
        raise CellgaugeError(
            f"The state is of the filter {saved_name}, not {name}. Leave out the filter, or the state."
        )
    if has_settings:
        raise CellgaugeError("A saved state already holds its filter's circuit and noise. Give it or them, not both.")


def _check_demand(name: str, value: float) -> None:
    if math.isnan(value):
        raise CellgaugeError(f"The requested {name} is NaN. Give a number: positive to charge, negative to discharge.")
