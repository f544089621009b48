"""Run a pack open loop, from a log's current or power."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record
from cellgauge.cell.circuit import HYSTERESIS, SOC, clip
from cellgauge.cell.layout import PackLayout
from cellgauge.cell.model import CellModel, pack_circuits
from cellgauge.cell.pack_step import PACK_CELL, Cells, load_pack, step_pack
from cellgauge.cell.simulate import Simulation, flag_rows, overruns, prepare_load, rested_hysteresis
from cellgauge.data.log import Log
from cellgauge.errors import CellgaugeError

MOST_CELLS = 100_000
WIDEST_SPREAD = 0.3
PIECE_S, MOST_PIECES = 5.0, 200
"""Cells' currents drift within a long step, so it is cut into pieces."""
LONGEST_STEP_S = 1e7
"""Stands for a longer rest, such as the endless one of a clock that was reset."""


@dataclass(frozen=True)
class Spread:
    """How a pack's cells differ, as standard deviations. The same seed gives the same cells.

    Attributes
    ----------
    soc
        Of the initial SOC, which stays within 0 and 1.
    capacity, resistance
        As shares of the model's. Both are log-normal, and so always positive.
    """

    soc: float = 0.0
    capacity: float = 0.0
    resistance: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        for name, value in (("SOC", self.soc), ("capacity", self.capacity), ("resistance", self.resistance)):
            if not 0 <= value <= WIDEST_SPREAD:
                raise CellgaugeError(
                    f"The {name} spread is {value:g}. Give a fraction from 0 to {WIDEST_SPREAD:g}, not percent."
                )
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise CellgaugeError(f"The seed is {self.seed!r}. Give a whole number, 0 or more.")


@dataclass(frozen=True)
class Pack:
    """A pack's wiring, and how its cells differ."""

    layout: PackLayout
    spread: Spread = field(default_factory=Spread)

    def __post_init__(self) -> None:
        if self.layout.cells > MOST_CELLS:
            raise CellgaugeError(f"The pack {self.layout} has {self.layout.cells} cells. Give at most {MOST_CELLS}.")

    def cells(self, model: CellModel, initial_soc: float) -> Cells:
        """Draw the cells, at rest."""
        spread, shape = self.spread, (self.layout.series, self.layout.parallel)
        soc, capacity, resistance = np.random.default_rng(spread.seed).standard_normal((3, *shape))
        cells = np.zeros(shape, PACK_CELL)
        cells["state"][..., SOC] = np.clip(initial_soc + spread.soc * soc, 0.0, 1.0)
        cells["capacity_ah"] = model.capacity_ah * np.exp(spread.capacity * capacity)
        cells["resistance_factor"] = np.exp(spread.resistance * resistance)
        return cells


@dataclass(frozen=True, eq=False)
class PackSimulation(Simulation):
    """A pack's `Simulation`: its voltage, its cells' charge over their capacity, and its hottest cell.

    The `group_` arrays hold the same with a column for each series group. `cells` is the state at the end.
    """

    current_a: Floats
    group_voltage_v: Floats
    group_soc: Floats
    group_temperature_c: Floats
    cells: Cells


def simulate_pack(
    model: CellModel,
    pack: Pack,
    log: Log,
    initial_soc: float,
    ambient_c: float | None = None,
    predict_temperature: bool = False,
    gap_s: float | None = None,
    by_power: bool = False,
) -> PackSimulation:
    """Do for a pack what `cellgauge.cell.simulate.simulate` does for a cell. The log's current is the pack's.

    With `by_power`, that column holds the pack's power instead: watts, positive on charge.
    """
    scale = pack.layout.cells * float(np.median(model.ocv_v)) if by_power else pack.layout.parallel
    load = prepare_load(model, log, initial_soc, ambient_c, predict_temperature, gap_s, scale)
    screened, cells = load.screened, pack.cells(model, initial_soc)
    drifts = by_power or bool((cells != cells[0, 0]).any())
    current_a, voltage_v, soc, temperature_c = _run(
        pack_circuits([model])[0],
        load.lump,
        cells,
        screened.log.current_a,
        by_power,
        np.minimum(screened.step_s, LONGEST_STEP_S),
        screened.gap,
        PIECE_S if drifts else math.inf,
        load.ambient_c,
        load.temperature_c,
    )
    flags, latest = flag_rows(log, screened, overruns(soc.min(axis=1)) | overruns(soc.max(axis=1)))
    voltage_v, soc, temperature_c = voltage_v[latest], soc[latest], temperature_c[latest]
    return PackSimulation(
        time_s=log.time_s,
        voltage_v=voltage_v.sum(axis=1),
        soc=np.average(soc, axis=1, weights=cells["capacity_ah"].sum(axis=1)),
        temperature_c=temperature_c.max(axis=1),
        flags=flags,
        current_a=current_a[latest],
        group_voltage_v=voltage_v,
        group_soc=soc,
        group_temperature_c=temperature_c,
        cells=cells,
    )


@kernel
def _run(
    circuit: Record,
    lump: tuple[float, float],
    cells: Cells,
    demand: Floats,
    by_power: bool,
    step_s: Floats,
    gap: NDArray[np.bool_],
    piece_s: float,
    ambient_c: Floats,
    surface_c: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the pack's current, and each group's voltage, SOC and temperature."""
    shape = len(demand), len(cells)
    current_a, voltage_v, soc, temperature_c = np.empty(len(demand)), np.empty(shape), np.empty(shape), np.empty(shape)
    for cell in cells.ravel():
        cell.state[HYSTERESIS] = rested_hysteresis(cell.state[SOC])
    for row in range(len(demand)):
        if row == 0 or math.isnan(lump[0]):
            for cell in cells.ravel():
                cell.temperature_c = surface_c[row]
        held, pieces = 0.0 if gap[row] else demand[row], math.ceil(clip(step_s[row] / piece_s, 1.0, MOST_PIECES))
        for _ in range(pieces if step_s[row] > 0.0 else 0):
            step_pack(circuit, lump, cells, held, by_power, step_s[row] / pieces, ambient_c[row])
        current_a[row] = load_pack(circuit, cells, demand[row], by_power)
        for number, group in enumerate(cells):
            voltage_v[row, number], soc[row, number], temperature_c[row, number] = _read_group(group)
    return current_a, voltage_v, soc, temperature_c


@kernel
def _read_group(group: Cells) -> tuple[float, float, float]:
    charge_ah, capacity_ah, hottest_c = 0.0, 0.0, -math.inf
    for cell in group:
        charge_ah, capacity_ah = charge_ah + cell.state[SOC] * cell.capacity_ah, capacity_ah + cell.capacity_ah
        hottest_c = max(hottest_c, cell.temperature_c)
    return group[0].voltage_v, charge_ah / capacity_ah, hottest_c
