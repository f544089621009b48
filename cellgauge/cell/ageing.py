"""A cell model at another age."""

from dataclasses import replace

import numpy as np

from cellgauge.cell.circuit import conditions_at
from cellgauge.cell.electrodes import CELL_WEAR, Wear, aged_ocv
from cellgauge.cell.model import CellModel, pack_circuits

OCV_ERROR_PER_FADE, RESISTANCE_ERROR_PER_FADE = 0.06, 1.5
"""Relative errors of an extrapolated circuit, per share of capacity lost."""


def aged(model: CellModel, capacity_ah: float) -> CellModel:
    """The same cell at another capacity, with the resistances that its own trend gives."""
    scale = conditions_at(pack_circuits([model])[0], capacity_ah, np.nan).resistance_scale
    resistance_ohm, diffusion_s = scale * model.resistance_ohm, scale * model.diffusion_s
    return replace(model, capacity_ah=capacity_ah, resistance_ohm=resistance_ohm, diffusion_s=diffusion_s)


def extrapolated(model: CellModel, capacity_ah: float, wear: Wear = CELL_WEAR) -> CellModel:
    """`aged` for a cell whose ageing nobody measured. Its OCV ages as is usual, and its errors grow with the fade."""
    fade, noise = abs(1.0 - capacity_ah / model.capacity_ah), model.noise
    noise = replace(
        noise,
        slow_v=np.hypot(noise.slow_v, OCV_ERROR_PER_FADE * fade * np.median(model.ocv_v)),
        slow_share=float(np.hypot(noise.slow_share, RESISTANCE_ERROR_PER_FADE * fade)),
    )
    ocv_v = aged_ocv(model.ocv_v, capacity_ah / model.capacity_ah, wear)
    return replace(aged(model, capacity_ah), ocv_v=ocv_v, noise=noise)
