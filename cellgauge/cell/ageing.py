"""A cell model at another age."""

from dataclasses import replace

import numpy as np

from cellgauge.cell.circuit import conditions_at
from cellgauge.cell.model import CellModel, pack_circuits


def aged(model: CellModel, capacity_ah: float) -> CellModel:
    """The same cell at another capacity, with the resistances that its own trend gives."""
    scale = conditions_at(pack_circuits([model])[0], capacity_ah, np.nan).resistance_scale
    resistance_ohm, diffusion_s = scale * model.resistance_ohm, scale * model.diffusion_s
    return replace(model, capacity_ah=capacity_ah, resistance_ohm=resistance_ohm, diffusion_s=diffusion_s)
