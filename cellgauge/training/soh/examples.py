"""Training windows: the cells' logs, cut at random and disturbed into cells that might have been.

A few cells cannot show how cells differ, so each piece gets its own capacity, resistance and sensor errors. The pieces
then pass through the same window code as live samples do.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from cellgauge._types import Floats
from cellgauge.data.datasets.cycles import step_charge_ah
from cellgauge.data.datasets.dataset import LabelledCell
from cellgauge.data.log import Log
from cellgauge.data.screening import Screened
from cellgauge.features.windows import DRAWN, EXPERT, WindowSpec, find_windows
from cellgauge.models.experts import rows_of
from cellgauge.training.parallel import Mapper
from cellgauge.training.settings import MOST_FOLDS

WINDOWS_PER_EXPERT = 4500
WHOLE_SHARE = 0.2
"""The share of windows that begin where their charge or discharge did. The others begin at a random cut."""

PIECES_WANTED = 6000
FEWEST_PER_CELL = 5
"""Windows for each expert, however many cells there are."""


class Starts(NamedTuple):
    """Where pieces start, in rated capacities from the start of a logged charge or discharge.

    The same curve may be an old cell's early in a charge or a new cell's later on, so this prior matters.
    """

    earliest: float
    latest: float
    anywhere: float
    """The share of pieces that start anywhere. The others start in or near the range."""

    def draw(self, sizes: Floats, random: np.random.Generator) -> Floats:
        """A start within each phase of these sizes."""
        usual = np.abs(
            random.normal((self.earliest + self.latest) / 2, (self.latest - self.earliest) / 2.5, len(sizes))
        )
        anywhere = (random.random(len(sizes)) < self.anywhere) | (usual > sizes)
        return np.where(anywhere, random.uniform(0.0, sizes), usual)


@dataclass(frozen=True)
class Disturbance:
    """Standard deviations of the disturbances. All but the voltage offset are relative."""

    capacity: float
    current_gain: float
    resistance: float
    voltage_v: float


NO_SPREAD = Disturbance(0.0, 0.0, 0.0, 0.0)
SPREADS = (Disturbance(0.01, 0.02, 0.04, 0.002), Disturbance(0.01, 0.02, 0.1, 0.01))
"""For cells that are much alike, and for cells that are not. Cross-validation weighs the two."""


@dataclass(frozen=True, eq=False)
class Examples:
    """Windows, with the true SOH, the cell's position in the list of cells, and the cycle."""

    features: Floats
    soh: Floats
    cell: NDArray[np.intp]
    cycle: Floats

    @property
    def fold(self) -> NDArray[np.intp]:
        """The fold in which each window is left out."""
        return self.cell % MOST_FOLDS

    def __len__(self) -> int:
        return len(self.soh)

    def __getitem__(self, rows: NDArray[np.bool_] | NDArray[np.intp]) -> "Examples":
        return Examples(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def join(cls, parts: Sequence["Examples"]) -> "Examples":
        """Put examples end to end."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


def draw_examples(
    cells: Sequence[LabelledCell],
    spec: WindowSpec,
    spread: Disturbance,
    starts: Starts,
    random: np.random.Generator,
    mapper: Mapper = map,
) -> Examples:
    """About `WINDOWS_PER_EXPERT` windows for each expert, shared equally among the cells."""
    draw = partial(_draw_from_cell, spec, spread, starts, len(cells))
    return Examples.join(list(mapper(draw, cells, range(len(cells)), random.spawn(len(cells)))))


def _draw_from_cell(
    spec: WindowSpec,
    spread: Disturbance,
    starts: Starts,
    n_cells: int,
    cell: LabelledCell,
    number: int,
    random: np.random.Generator,
) -> Examples:
    moved = np.cumsum(step_charge_ah(cell.screened)) / spec.rated_capacity_ah
    phases = [phase for phase in cell.phases if phase.kind != "rest"]
    reached = [np.maximum.accumulate(np.abs(moved[phase.rows] - moved[phase.start])) for phase in phases]

    def cuts() -> NDArray[np.bool_]:
        cut, places = np.zeros(len(moved), bool), starts.draw(np.array([part[-1] for part in reached]), random)
        for phase, part, place in zip(phases, reached, places, strict=True):
            cut[phase.start + np.searchsorted(part, place)] = True
        return cut

    most = max(WINDOWS_PER_EXPERT // n_cells, FEWEST_PER_CELL)
    passes = int(np.clip(PIECES_WANTED / n_cells / (1 + len(phases)), 2, 16))
    cut = Examples.join([_one_pass(cell, number, cuts(), spec, spread, random) for _ in range(passes)])
    whole = Examples.join([_one_pass(cell, number, None, spec, spread, random) for _ in range(1 + passes // 4)])
    never_cut = ~np.isin(whole.features[:, EXPERT], cut.features[:, EXPERT])
    shares = [(cut, 1 - WHOLE_SHARE), (whole[~never_cut], WHOLE_SHARE), (whole[never_cut], 1.0)]
    return Examples.join([thin(examples, round(most * share), random) for examples, share in shares])


def thin(examples: Examples, most: int, random: np.random.Generator) -> Examples:
    """Keep at most this many windows of each expert."""
    experts = np.unique(examples.features[:, EXPERT])
    kept = [random.permutation(rows_of(examples.features, expert))[:most] for expert in experts]
    return examples[np.sort(np.concatenate(kept))] if kept else examples


def balancing_weights(soh: Floats) -> Floats:
    """Weights that sum to 1 and nearly even out the stages of life.

    Most cycles lie on the plateau before the knee. Unweighted, a model would take every unclear window for one of them.
    """
    counts, edges = np.histogram(soh, np.arange(soh.min() - 0.005, soh.max() + 0.01, 0.005))
    density = gaussian_filter1d(counts.astype(float), 5, mode="constant")
    weight = np.maximum(np.interp(soh, edges[:-1] + 0.0025, density / density.max()), 0.1) ** -0.6
    return weight / weight.sum()


def _one_pass(
    cell: LabelledCell,
    number: int,
    cuts: NDArray[np.bool_] | None,
    spec: WindowSpec,
    spread: Disturbance,
    random: np.random.Generator,
) -> Examples:
    """Disturb a life and cut its windows. With cuts at some samples, keep only the windows that follow one."""
    samples, log = cell.screened, cell.screened.log
    cut = np.zeros(len(log), bool) if cuts is None else cuts
    begins = cut.copy()
    begins[[0, *(phase.start for phase in cell.phases if phase.kind != "rest")]] = True
    piece = np.cumsum(begins) - 1

    def disturbance(std: float) -> Floats:
        return (std * random.standard_normal(piece[-1] + 1))[piece]

    capacity, gain = 1 + disturbance(spread.capacity), 1 + disturbance(spread.current_gain)
    extra_v = disturbance(spread.resistance * spec.step_ohm) * log.current_a + disturbance(spread.voltage_v)
    disturbed = Log(log.time_s, log.current_a * gain, log.voltage_v + extra_v)
    windows = find_windows(Screened(disturbed, samples.step_s * capacity / gain, samples.gap | cut, samples.rows), spec)
    rows = windows.sample
    examples = Examples(windows.features, cell.soh[rows] * capacity[rows], np.full(len(rows), number), cell.cycle[rows])
    wanted = cut[begins][piece[rows]] & (windows.features[:, DRAWN] == 0) if cuts is not None else True
    return examples[np.isfinite(examples.soh) & wanted]


def split_by_time(examples: Examples, cycles: Floats, parts: int) -> Examples:
    """Treat consecutive stretches of a single cell's life as if they were cells."""
    edges = np.quantile(cycles, np.arange(1, parts) / parts)
    return replace(examples, cell=np.searchsorted(edges, examples.cycle))
