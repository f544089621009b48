"""A cell model from whatever characterisation there is: slow runs, pulses, drive cycles or a fleet's telemetry."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cellgauge._types import Floats
from cellgauge.cell.model import OCV_SOC, CellModel
from cellgauge.cell.simulate import fill_readings, rested_hysteresis
from cellgauge.data.log import Log
from cellgauge.data.screening import SampleLimits, Screened, screen_log
from cellgauge.errors import CellgaugeError, notice
from cellgauge.training.circuit.fit import fit_circuit
from cellgauge.training.circuit.given_ocv import check_agreement
from cellgauge.training.circuit.lab_soc import counted_socs
from cellgauge.training.circuit.ocv import continued_down
from cellgauge.training.circuit.parameters import Structure
from cellgauge.training.circuit.runs import Runs, join_runs, make_run
from cellgauge.training.circuit.telemetry import follow_bms
from cellgauge.training.circuit.thermal_fit import Heating, fit_thermal

COMPARED_SAMPLES = 100_000
FEWEST_SAMPLES = 10
RARELY_SEEN_SHARE = 0.005
"""The lowest samples of telemetry, up to this share, are too few to shape the OCV."""


@dataclass(frozen=True, eq=False)
class SocBasis:
    """What tells the logs' SOC. With neither, each log starts full or empty.

    Attributes
    ----------
    bms
        Their BMS's SOC does, and measures each one's capacity too. The capacity that was given is then the rated one.
    ocv_v
        The OCV at `OCV_SOC`, which the fit starts from. Unless the BMS does, it tells where each log starts.
    """

    bms: bool = False
    ocv_v: Floats | None = None


LAB_RUNS = SocBasis()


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
    capacity_ah: float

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

    @property
    def capacity_ah(self) -> float:
        """Midway between the least and the most that a log has."""
        capacities_ah = [float(part.capacity_ah[0]) for part in self.parts]
        return (min(capacities_ah) + max(capacities_ah)) / 2


def fit_cell(
    logs: Sequence[Log],
    capacity_ah: float,
    structure: Structure | None = None,
    gap_s: float | None = None,
    basis: SocBasis = LAB_RUNS,
) -> CellFit:
    """Fit the circuit, its noise settings and the thermal model. Every log counts equally.

    Parameters
    ----------
    logs
        Unless `basis` tells their SOC, each starts full or by charging from empty. A charge counter is then trusted
        over the current.
    capacity_ah
        SOC's denominator: SOC is 1 at full, and 0 once this much has been drawn.
    gap_s
        The longest step that is integrated. By default it is set from the logs' sampling.
    """
    limits, accepted, parts = prepared = lay_out(logs, capacity_ah, gap_s, basis)
    runs = join_runs(parts)
    circuit = fit_circuit(runs, prepared.capacity_ah, structure, ocv_v=basis.ocv_v)
    if not circuit.converged:
        notice("The circuit fit had not settled when it stopped. Check that all the logs are of one cell type.")
    model = circuit.model
    if basis.bms and basis.ocv_v is None:
        model = replace(model, ocv_v=continued_down(model.ocv_v, float(np.quantile(runs.soc, RARELY_SEEN_SHARE))))
    # A vehicle's pack is cooled and heated, so its temperature does not follow its losses.
    model, temperatures_c = (model, [None] * len(parts)) if basis.bms else _add_thermal(model, accepted, parts)
    voltages_v = np.split(circuit.voltage_v, np.cumsum([len(part.soc) for part in parts])[:-1])
    fits = [
        LogFit(
            log.name,
            log.time_s,
            log.current_a,
            part.soc,
            log.voltage_v,
            fitted_v,
            fill_readings(log.temperature_c),
            fitted_c,
            float(part.capacity_ah[0]),
        )
        for (log, *_), part, fitted_v, fitted_c in zip(accepted, parts, voltages_v, temperatures_c, strict=True)
    ]
    columns = {name: getattr(runs, name) for name in ("soc", "current_a", "voltage_v", "temperature_c")}
    ranges = {
        name: (float(np.nanmin(values)), float(np.nanmax(values)))
        for name, values in columns.items()
        if np.isfinite(values).any()
    }
    return CellFit(model, fits, ranges, limits, circuit.converged)


def lay_out(logs: Sequence[Log], capacity_ah: float, gap_s: float | None, basis: SocBasis = LAB_RUNS) -> PreparedLogs:
    """Check and screen the logs, and find the SOC of every sample."""
    _check_inputs(logs, capacity_ah)
    limits = SampleLimits.from_logs(logs, capacity_ah, gap_s)
    accepted = [screen_log(log, limits) for log in logs]
    for screened in accepted:
        if len(screened.rows) < FEWEST_SAMPLES:
            raise CellgaugeError(
                f"{screened.log.name} has too few believable samples. Check its units, or leave it out."
            )
    if basis.bms:
        placed = [follow_bms(screened, capacity_ah) for screened in accepted]
    else:
        socs = counted_socs(accepted, capacity_ah, basis.ocv_v)
        placed = [(screened, soc, capacity_ah) for screened, soc in zip(accepted, socs, strict=True)]
    parts = []
    for screened, soc, own_ah in placed:
        if basis.bms and basis.ocv_v is not None:
            check_agreement(screened, soc, basis.ocv_v)
        hysteresis = rested_hysteresis(np.clip(soc[0], 0, 1))
        parts.append(make_run(screened, soc, own_ah, hysteresis, COMPARED_SAMPLES // len(logs)))
    return PreparedLogs(limits, [screened for screened, *_ in placed], parts)


def _check_inputs(logs: Sequence[Log], capacity_ah: float) -> None:
    if not 0 < capacity_ah < math.inf:
        raise CellgaugeError(f"The capacity is {capacity_ah:g}. Give a positive number of Ah, such as 2.9.")
    if not logs:
        raise CellgaugeError("There is no log to fit. Give at least one that starts from a full cell.")
    for log in logs:
        if not np.isfinite(log.time_s + log.current_a + log.voltage_v).any():
            raise CellgaugeError(f"{log.name} has no row with a time, a current and a voltage. Leave it out.")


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
