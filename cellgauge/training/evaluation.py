"""Score a bundle on a labelled cell's whole life."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellgauge.bundle.bundle import Bundle
from cellgauge.data.dataset import Cell
from cellgauge.data.log import Floats
from cellgauge.serving.monitor import Monitor

SMALLEST_DISCHARGE = 0.05


def rmse_points(errors: "Floats | pd.Series") -> float:
    """The root mean square of fractions, in percentage points. NaN if there are none."""
    finite = np.asarray(errors)[np.isfinite(errors)]
    return 100 * float(np.sqrt(np.mean(finite**2))) if len(finite) else np.nan


@dataclass(frozen=True, eq=False)
class LifeScore:
    """A cell's life as one log, through one monitor.

    Attributes
    ----------
    estimates
        The monitor's table for the accepted samples, with `true_soc`, `true_soh`, `cycle` and `discharging` added.
    starts
        Its rows at which a labelled discharge begins.
    """

    cell: str
    estimates: pd.DataFrame
    starts: pd.DataFrame

    def figures(self) -> dict[str, float]:
        """SOH as each discharge begins, and SOC during discharges."""
        starts, loaded = self.starts, self.estimates[self.estimates.discharging]
        return {
            "soh_rmse": rmse_points(starts.soh - starts.true_soh),
            "soh_coverage": 100 * float(starts.true_soh.between(starts.soh_low, starts.soh_high).mean()),
            "soc_rmse": rmse_points(loaded.soc - loaded.true_soc),
        }


def score_life(bundle: Bundle, cell: Cell) -> LifeScore:
    """Run a cell's whole log from a fresh monitor."""
    least_ah = SMALLEST_DISCHARGE * bundle.manifest.rated_capacity_ah
    discharges = [phase for phase in cell.phases if phase.kind == "discharge" and -phase.charge_ah > least_ah]
    discharging = np.zeros(len(cell.soc), bool)
    for phase in discharges:
        discharging[phase.rows] = True
    estimates = Monitor(bundle).run(cell.log).iloc[cell.screened.rows].reset_index(drop=True)
    estimates = estimates.assign(true_soc=cell.soc, true_soh=cell.soh, cycle=cell.cycle, discharging=discharging)
    starts = estimates.iloc[[phase.start for phase in discharges]].dropna(subset="true_soh")
    return LifeScore(cell.name, estimates, starts)
