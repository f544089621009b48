"""The SOC of lab runs, which is counted from full, from empty, or from where an OCV table places them."""

from collections.abc import Sequence

import numpy as np

from cellgauge._types import Floats
from cellgauge.cell.model import OCV_SOC
from cellgauge.data.datasets.cycles import net_charge_ah
from cellgauge.data.log import Log
from cellgauge.data.screening import Screened
from cellgauge.errors import CellgaugeError, notice
from cellgauge.training.circuit.given_ocv import place_on_curve

TOP_UP = 0.2
"""A log that gains more than this share of the capacity before it loses any cannot have started full."""
BMS_TOLERANCE = 0.15
"""A BMS hides some charge at both ends, so its SOC may lie this far from the cell's."""

_REMEDY = "For telemetry with the BMS's SOC, give --rated-capacity and no --capacity."


def counted_socs(accepted: Sequence[Screened], capacity_ah: float, ocv_v: Floats | None = None) -> list[Floats]:
    """The SOC of each log's samples. Raise if it is impossible."""
    charges_ah = [net_charge_ah(screened) for screened in accepted]
    _check_capacity(max(np.ptp(charge_ah) for charge_ah in charges_ah), capacity_ah)
    top_v = max(np.quantile(screened.log.voltage_v, 0.999) for screened in accepted)
    socs = []
    for screened, charge_ah in zip(accepted, charges_ah, strict=True):
        gained = charge_ah / capacity_ah
        if ocv_v is None:
            soc = _from_an_end(screened.log, gained, top_v)
        else:
            soc = place_on_curve(screened, gained, capacity_ah, ocv_v)
        _check_possible(screened.log, soc)
        socs.append(soc)
    return socs


def _from_an_end(log: Log, gained: Floats, top_v: float) -> Floats:
    peak = gained.argmax()
    if gained[peak] < TOP_UP:
        return 1 + gained
    if gained[peak] > 0.8 and log.voltage_v[: peak + 1].max() > 0.98 * top_v:
        # Empty depends on the load that emptied the cell, so the full end of a whole charge is the surer anchor.
        return 1 + gained - gained[peak]
    return gained


def _check_possible(log: Log, soc: Floats) -> None:
    if soc.min() < OCV_SOC[0] or soc.max() > OCV_SOC[-1]:
        raise CellgaugeError(
            f"The SOC of {log.name} would run from {soc.min():.2f} to {soc.max():.2f}, which is impossible: it starts "
            f"neither full nor empty, or charge flowed unrecorded. {_REMEDY} For lab runs, give --ocv-table."
        )
    if log.bms_soc is not None and np.isfinite(log.bms_soc).any():
        apart = float(np.nanmedian(np.abs(log.bms_soc - soc)))
        if apart > BMS_TOLERANCE:
            notice(
                f"The SOC counted for {log.name} lies {100 * apart:.0f} points from its own column of SOC. {_REMEDY}"
            )


def _check_capacity(moved_ah: float, capacity_ah: float) -> None:
    if moved_ah > (1 - OCV_SOC[0]) * capacity_ah:
        raise CellgaugeError(
            f"The capacity is {capacity_ah:g} Ah, but a log moves {moved_ah:.3g} Ah. Give the cell's capacity in Ah, "
            f"and check that the logs are in amperes and seconds. {_REMEDY}"
        )
    if moved_ah < 0.02 * capacity_ah:
        raise CellgaugeError(
            f"The capacity is {capacity_ah:g} Ah, but no log moves more than {moved_ah:.3g} Ah. Give the capacity in "
            "Ah, not mAh, and include a log that discharges the cell."
        )
