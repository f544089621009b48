"""A circuit as a vector to optimise, and what is believed about that vector before any data.

The vector holds logarithms, so resistances stay positive. The OCV is its value at half charge and the logarithms of its
slopes, so it cannot fall. The prior makes tables smooth, and continues them where there is no data.
"""

from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse

from cellgauge._types import Floats
from cellgauge.cell.model import BRANCHES, OCV_SOC, TABLE_SHAPE, TABLE_SOC, TEMPERATURES, CellModel
from cellgauge.errors import CellgaugeError

SHAPES: dict[str, tuple[int, ...]] = {
    "ocv_v": OCV_SOC.shape,
    "resistance_ohm": (1 + BRANCHES, *TABLE_SHAPE),
    "hysteresis_v": TABLE_SHAPE,
    "diffusion_s": (BRANCHES, TEMPERATURES),
    "easing_per_a": (BRANCHES, TEMPERATURES),
    "time_constant_s": (BRANCHES,),
    "hysteresis_rate": (),
    "resistance_per_fade": (),
}
"""The fitted fields of a `CellModel`, in the vector's order."""

*_starts, SIZE = accumulate((int(np.prod(shape)) for shape in SHAPES.values()), initial=0)
START = dict(zip(SHAPES, _starts, strict=True))
INDEX = {name: START[name] + np.arange(np.prod(shape), dtype=int).reshape(shape) for name, shape in SHAPES.items()}

_KNOTS = len(OCV_SOC)
_MIDDLE = int(np.searchsorted(OCV_SOC, 0.5))
_RISES = (np.tri(_KNOTS, _KNOTS - 1, -1) - (np.arange(_KNOTS - 1) < _MIDDLE)) * np.diff(OCV_SOC)
"""Turns the segments' slopes into each knot's height above the middle one."""


@dataclass(frozen=True)
class Structure:
    """Which parts of the circuit are fitted. The others are zero.

    Attributes
    ----------
    branches
        The number of RC branches, from 0 to 3.
    tabulated
        Whether elements vary with SOC and temperature.
    nonlinear
        Whether to fit diffusion, and the easing of the branches at high current.
    level_hysteresis
        Whether the hysteresis is of one size at every SOC.
    ocv
        ``table``, or one of `ocv.FORMULAS`. A formula's shape is found first, and only its level is then free.
    rescaled
        Whether to keep the dynamics of the circuit that the fit starts from, and only scale them: R0 as a whole, the
        branches together at each SOC, and the diffusion as a whole.
    by_soc
        Whether tabulated elements vary with SOC, or with temperature alone.
    """

    branches: int = BRANCHES
    hysteresis: bool = True
    tabulated: bool = True
    nonlinear: bool = True
    level_hysteresis: bool = False
    ocv: str = "table"
    rescaled: bool = False
    by_soc: bool = True

    def __post_init__(self) -> None:
        if self.branches not in range(BRANCHES + 1):
            raise CellgaugeError(f"A circuit cannot have {self.branches} RC branches. Choose from 0 to {BRANCHES}.")

    def present(self) -> Floats:
        """One for each entry of the vector that this structure has, and zero for the others."""
        present = np.ones(SIZE)
        present[INDEX["resistance_ohm"][1 + self.branches :]] = 0
        present[INDEX["diffusion_s"][self.branches if self.nonlinear else 0 :]] = 0
        present[INDEX["easing_per_a"][self.branches if self.nonlinear else 0 :]] = 0
        present[INDEX["hysteresis_v"]] = self.hysteresis
        return present

    def freedoms(self) -> sparse.csr_array:
        """A column for each free parameter, marking the entries of the vector that move with it."""
        leader = np.arange(SIZE)
        if self.level_hysteresis:
            leader[INDEX["hysteresis_v"]] = INDEX["hysteresis_v"][0]
        if not self.by_soc:
            for table in (*INDEX["resistance_ohm"], INDEX["hysteresis_v"]):
                leader[table] = table[0]
        if not self.tabulated:
            tables = [*INDEX["resistance_ohm"], INDEX["hysteresis_v"], *INDEX["diffusion_s"], *INDEX["easing_per_a"]]
            for table in tables:
                leader[table] = table.min()
        free = self.present()
        if self.rescaled:
            ohmic, *branches = INDEX["resistance_ohm"]
            leader[ohmic], leader[branches] = ohmic.min(), branches[0][:, :1]
            leader[INDEX["diffusion_s"]] = INDEX["diffusion_s"].min()
            for name in ("hysteresis_v", "easing_per_a", "time_constant_s", "hysteresis_rate"):
                free[INDEX[name]] = 0
        free[INDEX["ocv_v"][1:]] = self.ocv == "table"
        rows = np.flatnonzero(free)
        columns = np.unique(leader[rows], return_inverse=True)[1]
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(SIZE, columns.max() + 1))


def to_vector(model: CellModel) -> Floats:
    """The vector of a model. Parts that are zero become merely tiny."""
    vector = np.concatenate([np.ravel(getattr(model, name)) for name in SHAPES])
    vector[1:_KNOTS] = np.diff(model.ocv_v) / np.diff(OCV_SOC)
    return np.r_[model.ocv_v[_MIDDLE], np.log(np.maximum(vector[1:], 1e-9))]


def to_model(vector: Floats, structure: Structure, template: CellModel) -> CellModel:
    """The template with its fitted fields taken from the vector."""
    values = np.exp(vector) * structure.present()
    ocv_v = np.r_[0.0, np.cumsum(values[1:_KNOTS] * np.diff(OCV_SOC))]
    values[:_KNOTS] = ocv_v + (vector[0] - ocv_v[_MIDDLE])
    fitted: dict[str, Any] = {name: values[index] for name, index in INDEX.items()}
    return replace(template, **fitted)


def value_jacobian(vector: Floats) -> sparse.csr_array:
    """How the model's values, laid out like the vector, change with the vector."""
    ocv = np.c_[np.ones(_KNOTS), _RISES * np.exp(vector[1:_KNOTS])]
    return sparse.csr_array(sparse.block_diag([ocv, sparse.diags_array(np.exp(vector[_KNOTS:]))]))


def _differences(count: int, order: int) -> Floats:
    return np.diff(np.eye(count), order, axis=0)


def _gram(rows: Floats) -> Floats:
    return rows.T @ rows


def prior_precision(step_k: float) -> Floats:
    """The inverse covariance of the vector's departure from a first guess whose columns are `step_k` apart.

    Each divisor is the standard deviation of a logarithm, so 0.1 allows about 10%.
    """
    # Resistance is level through the middle of the SOC range, and may climb quickly towards either end.
    ends = (TABLE_SOC[1:] < 0.2) | (TABLE_SOC[1:] > 0.95)
    along_soc = _gram(_differences(len(TABLE_SOC), 1) / np.where(ends, 0.5, 0.15)[:, None])
    # Arrhenius' law makes the logarithm nearly straight in temperature, with a slope that the data must give.
    slope = _gram(_differences(TEMPERATURES, 1) / (0.04 * step_k))
    bend = _gram(_differences(TEMPERATURES, 2) / (0.015 * step_k))
    mean = np.eye(TEMPERATURES) / TEMPERATURES
    curve = slope + bend + mean / 1.5**2
    table = np.kron(np.eye(len(TABLE_SOC)), curve) / len(TABLE_SOC) + np.kron(along_soc, mean + slope)
    ocv_slopes = _gram(_differences(_KNOTS - 1, 1) / 0.4) + np.eye(_KNOTS - 1) / 3.0**2
    # Left free, the slowest branch and the hysteresis slow down until no filter can tell them from SOC.
    scalars = np.diag(np.array([0.5, 0.3, 0.02, 0.05, 0.5]) ** -2)
    # The slowest branch sees little but a log's mean current, and would otherwise soak up every error in the OCV.
    resistances = [*[table] * BRANCHES, 10 * table]
    blocks = [[[1e-6]], ocv_slopes, *resistances, table, *[5 * curve] * BRANCHES, *[curve] * BRANCHES, scalars]
    return sparse.block_diag(blocks).toarray()
