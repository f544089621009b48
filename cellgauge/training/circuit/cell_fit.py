"""A cell model from whatever characterisation there is: slow runs, pulses or drive cycles, at any temperatures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cellgauge._types import Floats
from cellgauge.cell.model import OCV_SOC, CellModel
from cellgauge.cell.simulate import fill_readings, rested_hysteresis
from cellgauge.data.datasets.cycles import net_charge_ah
from cellgauge.data.log import Log
from cellgauge.data.screening import SampleLimits, Screened, screen_log
from cellgauge.errors import CellgaugeError, notice
from cellgauge.training.circuit.fit import fit_circuit
from cellgauge.training.circuit.parameters import Structure
from cellgauge.training.circuit.runs import Runs, join_runs, make_run
from cellgauge.training.circuit.thermal_fit import Heating, fit_thermal

COMPARED_SAMPLES = 100_000
FEWEST_SAMPLES = 10
TOP_UP = 0.2
"""A log that gains more than this share of the capacity before it loses any cannot have started full."""


@dataclass(frozen=True, eq=False)
class LogFit:
    """Fit against measurement for the accepted samples of one log. Temperatures are None where there are none."""

    name: str
    time_s: Floats
    current_a: Floats
    soc: Floats
    voltage_v: Floats
    fitted_voltage_v: Floats
    temperature_c: Floats | None
    fitted_temperature_c: Floats | None

    @property
    def voltage_rmse_mv(self) -> float:
        return 1000 * float(np.sqrt(np.mean((self.fitted_voltage_v - self.voltage_v) ** 2)))

    @property
    def temperature_rmse_k(self) -> float | None:
        if self.temperature_c is None or self.fitted_temperature_c is None:
            return None
        return float(np.sqrt(np.mean((self.fitted_temperature_c - self.temperature_c) ** 2)))


@dataclass(frozen=True, eq=False)
class CellFit:
    """A fitted cell, how well it matches each log, and what the logs covered.

    Attributes
    ----------
    ranges
        Lowest and highest ``soc``, ``current_a``, ``voltage_v`` and, if any log has one, ``temperature_c``.
    limits
        What the samples were screened with.
    """

    model: CellModel
    logs: list[LogFit]
    ranges: dict[str, tuple[float, float]]
    limits: SampleLimits
    converged: bool

    @property
    def voltage_rmse_mv(self) -> float:
        """The mean over the logs."""
        return float(np.mean([log.voltage_rmse_mv for log in self.logs]))


class PreparedLogs(NamedTuple):
    """What the logs were screened with, their accepted samples, and those samples with their SOC."""

    limits: SampleLimits
    accepted: list[Screened]
    parts: list[Runs]


def fit_cell(
    logs: Sequence[Log], capacity_ah: float, structure: Structure | None = None, gap_s: float | None = None
) -> CellFit:
    """Fit the circuit, its noise settings and the thermal model. Every log counts equally.

    Parameters
    ----------
    logs
        Each starts full, unless it starts by charging from empty. A charge counter is trusted over the current.
    capacity_ah
        SOC's denominator: SOC is 1 at full, and 0 once this much has been drawn.
    gap_s
        The longest step that is integrated. By default it is set from the logs' sampling.
    """
    limits, accepted, parts = lay_out(logs, capacity_ah, gap_s)
    socs = [part.soc for part in parts]
    runs = join_runs(parts)
    circuit = fit_circuit(runs, capacity_ah, structure)
    if not circuit.converged:
        notice("The circuit fit had not settled when it stopped. Check that all the logs are of one cell type.")
    model, temperatures_c = _add_thermal(circuit.model, accepted, parts)
    voltages_v = np.split(circuit.voltage_v, np.cumsum([len(soc) for soc in socs])[:-1])
    fits = [
        LogFit(
            log.name,
            log.time_s,
            log.current_a,
            soc,
            log.voltage_v,
            fitted_v,
            fill_readings(log.temperature_c),
            fitted_c,
        )
        for (log, *_), soc, fitted_v, fitted_c in zip(accepted, socs, voltages_v, temperatures_c, strict=True)
    ]
    columns = {name: getattr(runs, name) for name in ("soc", "current_a", "voltage_v", "temperature_c")}
    ranges = {
        name: (float(np.nanmin(values)), float(np.nanmax(values)))
        for name, values in columns.items()
        if np.isfinite(values).any()
    }
    return CellFit(model, fits, ranges, limits, circuit.converged)


def lay_out(logs: Sequence[Log], capacity_ah: float, gap_s: float | None) -> PreparedLogs:
    """Check and screen the logs, and find the SOC of every sample."""
    _check_inputs(logs, capacity_ah)
    limits = SampleLimits.from_logs(logs, capacity_ah, gap_s)
    accepted = [screen_log(log, limits) for log in logs]
    for screened in accepted:
        if len(screened.rows) < FEWEST_SAMPLES:
            raise CellgaugeError(
                f"{screened.log.name} has too few believable samples. Check its units, or leave it out."
            )
    socs = _reference_socs(accepted, capacity_ah)
    parts = [
        make_run(screened, soc, capacity_ah, rested_hysteresis(np.clip(soc[0], 0, 1)), COMPARED_SAMPLES // len(logs))
        for screened, soc in zip(accepted, socs, strict=True)
    ]
    return PreparedLogs(limits, accepted, parts)


def _check_inputs(logs: Sequence[Log], capacity_ah: float) -> None:
    if not 0 < capacity_ah < math.inf:
        raise CellgaugeError(f"The capacity is {capacity_ah:g}. Give a positive number of Ah, such as 2.9.")
    if not logs:
        raise CellgaugeError("There is no log to fit. Give at least one that starts from a full cell.")
    for log in logs:
        if not np.isfinite(log.time_s + log.current_a + log.voltage_v).any():
            raise CellgaugeError(f"{log.name} has no row with a time, a current and a voltage. Leave it out.")


def _reference_socs(accepted: Sequence[Screened], capacity_ah: float) -> list[Floats]:
    charges_ah = [net_charge_ah(screened) for screened in accepted]
    _check_capacity(max(np.ptp(charge_ah) for charge_ah in charges_ah), capacity_ah)
    top_v = max(np.quantile(screened.log.voltage_v, 0.999) for screened in accepted)
    socs = []
    for (log, *_), charge_ah in zip(accepted, charges_ah, strict=True):
        gained, peak = charge_ah / capacity_ah, charge_ah.argmax()
        if gained[peak] < TOP_UP:
            socs.append(1 + gained)
        elif gained[peak] > 0.8 and log.voltage_v[: peak + 1].max() > 0.98 * top_v:
            # Empty depends on the load that emptied the cell, so the full end of a whole charge is the surer anchor.
            socs.append(1 + gained - gained[peak])
        else:
            socs.append(gained)
    return socs


def _check_capacity(moved_ah: float, capacity_ah: float) -> None:
    if moved_ah > (1 - OCV_SOC[0]) * capacity_ah:
        raise CellgaugeError(
            f"The capacity is {capacity_ah:g} Ah, but a log moves {moved_ah:.3g} Ah. Give the cell's capacity in Ah, "
            "and check that the logs are in amperes and seconds."
        )
    if moved_ah < 0.02 * capacity_ah:
        raise CellgaugeError(
            f"The capacity is {capacity_ah:g} Ah, but no log moves more than {moved_ah:.3g} Ah. Give the capacity in "
            "Ah, not mAh, and include a log that discharges the cell."
        )


def _add_thermal(
    model: CellModel, accepted: Sequence[Screened], parts: Sequence[Runs]
) -> tuple[CellModel, list[Floats | None]]:
    """The model with its thermal part, and the fitted temperature of each log that measured one."""
    heatings = {}
    for index, ((log, *_), run) in enumerate(zip(accepted, parts, strict=True)):
        if (surface_c := fill_readings(log.temperature_c)) is not None:
            power_w = run.flowed_a * (run.voltage_v - np.interp(run.soc, OCV_SOC, model.ocv_v))
            heatings[index] = Heating(run.step_s, power_w, surface_c, fill_readings(log.ambient_c))
    found = fit_thermal(list(heatings.values()), model.capacity_ah)
    if found is None:
        reason = "The cell barely warms in these logs" if heatings else "No log has a surface temperature"
        notice(f"{reason}, so the thermal model is left out.")
        return model, [None] * len(parts)
    fitted_c = dict(zip(heatings, found[1], strict=True))
    return replace(model, thermal=found[0]), [fitted_c.get(index) for index in range(len(parts))]
