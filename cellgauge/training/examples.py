"""Training windows: the cells' logs, cut at random and disturbed into cells that might have been.

A few cells cannot show how cells differ, so each piece gets its own capacity, resistance and sensor errors. The pieces
then pass through the same window code as live samples do.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from cellgauge.data.dataset import Cell
from cellgauge.data.log import Floats, Log
from cellgauge.data.screening import Screened
from cellgauge.features.buffers import REST_C_RATE, STEP_C_RATE
from cellgauge.features.windows import EXPERT, WindowSpec, find_windows

WINDOWS_PER_EXPERT = 4500
PIECE_LENGTHS = (np.inf, 1.0, 0.4)
"""The mean charge between cuts in each pass over a log, in rated capacities."""

PIECES_WANTED = 3000
LAG_SHARE = 0.15
"""The slow polarisation's resistance, as a share of the resistance to a step."""


@dataclass(frozen=True)
class Spread:
    """Standard deviations of the disturbances. All but the voltage offset are relative."""

    capacity: float
    current_gain: float
    resistance: float
    voltage_v: float


NO_SPREAD = Spread(0.0, 0.0, 0.0, 0.0)
SPREADS = (Spread(0.01, 0.02, 0.02, 0.002), Spread(0.01, 0.02, 0.125, 0.012))
"""For cells that are much alike, and for cells that are not. Cross-validation weighs the two."""

MOST_FOLDS = 6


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


def window_spec(cells: Sequence[Cell], rated_capacity_ah: float, buffer_soc: float, buffer_s: float) -> WindowSpec:
    """Measure the constants that windows need."""
    rested_v, changes_a, changes_v = [], [], []
    for cell in cells:
        log = cell.screened.log
        loaded = np.abs(log.current_a) > REST_C_RATE * rated_capacity_ah
        before_load = ~loaded & np.append(loaded[1:], False)
        rested_v.append(log.voltage_v[before_load & (cell.soc > 0.995)])
        change_a = np.diff(log.current_a)
        steps = (np.abs(change_a) > STEP_C_RATE * rated_capacity_ah) & ~cell.screened.gap[1:] & ~(cell.soc[1:] < 0.15)
        changes_a.append(change_a[steps])
        changes_v.append(np.diff(log.voltage_v)[steps])
    top_v = float(np.median([np.quantile(cell.screened.log.voltage_v, 0.995) for cell in cells]))
    rested = np.concatenate(rested_v)
    full_v = np.quantile(rested, 0.05) - 0.005 * top_v if len(rested) else 0.99 * top_v
    ratios = np.concatenate(changes_v) / np.concatenate(changes_a)
    step_ohm = max(float(np.median(ratios)), 0.0) if len(ratios) else 0.0
    # On a flat curve the rested voltage lies on the plateau, so only the top of the charge can mark full.
    full_v = max(float(full_v), 0.975 * top_v)
    return WindowSpec(rated_capacity_ah, full_v, buffer_soc, buffer_s, step_ohm, LAG_SHARE * step_ohm)


def draw_examples(cells: Sequence[Cell], spec: WindowSpec, spread: Spread, random: np.random.Generator) -> Examples:
    """About `WINDOWS_PER_EXPERT` windows for each expert, shared equally among the cells."""
    drawn = []
    for number, cell in enumerate(cells):
        samples = cell.screened
        moved = np.abs(samples.log.current_a) * np.where(samples.gap, 0.0, samples.step_s) / 3600
        moved /= spec.rated_capacity_ah
        repeats = int(np.clip(PIECES_WANTED / len(cells) / (1 + moved.sum() * 3), 1, 10))
        passes = [_one_pass(cell, number, moved / mean, spec, spread, random) for mean in PIECE_LENGTHS * repeats]
        drawn.append(thin(Examples.join(passes), WINDOWS_PER_EXPERT // len(cells), random))
    return Examples.join(drawn)


def thin(examples: Examples, most: int, random: np.random.Generator) -> Examples:
    """Keep at most this many windows of each expert."""
    experts = examples.features[:, EXPERT]
    kept = [random.permutation(np.flatnonzero(experts == expert))[:most] for expert in np.unique(experts)]
    return examples[np.sort(np.concatenate(kept))] if kept else examples


def balancing_weights(soh: Floats) -> Floats:
    """Weights that sum to 1 and nearly even out the stages of life.

    Most cycles lie on the plateau before the knee. Unweighted, a model would take every unclear window for one of them.
    """
    counts, edges = np.histogram(soh, np.arange(soh.min() - 0.005, soh.max() + 0.01, 0.005))
    density = gaussian_filter1d(counts.astype(float), 5, mode="constant")
    weight = np.maximum(np.interp(soh, edges[:-1] + 0.0025, density / density.max()), 0.1) ** -0.8
    return weight / weight.sum()


def _one_pass(
    cell: Cell, number: int, cut_chance: Floats, spec: WindowSpec, spread: Spread, random: np.random.Generator
) -> Examples:
    samples, log = cell.screened, cell.screened.log
    cut = samples.gap | (random.random(len(log)) < cut_chance)
    begins = cut.copy()
    begins[[phase.start for phase in cell.phases if phase.kind == "charge"]] = True
    piece = np.cumsum(begins)

    def disturbance(std: float) -> Floats:
        return (std * random.standard_normal(piece[-1] + 1))[piece]

    capacity, gain = 1 + disturbance(spread.capacity), 1 + disturbance(spread.current_gain)
    extra_v = disturbance(spread.resistance * spec.step_ohm) * log.current_a + disturbance(spread.voltage_v)
    disturbed = Log(log.time_s, log.current_a * gain, log.voltage_v + extra_v)
    windows = find_windows(Screened(disturbed, samples.step_s * capacity / gain, cut, samples.rows), spec)
    rows = windows.sample
    examples = Examples(windows.features, cell.soh[rows] * capacity[rows], np.full(len(rows), number), cell.cycle[rows])
    return examples[np.isfinite(examples.soh)]


def split_by_time(examples: Examples, cycles: Floats, parts: int) -> Examples:
    """Treat consecutive stretches of a single cell's life as if they were cells."""
    edges = np.quantile(cycles, np.arange(1, parts) / parts)
    return replace(examples, cell=np.searchsorted(edges, examples.cycle))
