"""Forecast end of life from the first half of each life, and score every method's error and 90% interval.

A life runs until the running median of five capacities stays at or below the limit. The measured tables need
CELLGAUGE_DATA, with ageing/nasa/capacity.csv and ageing/calce/capacity.csv.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from harness import data_path, print_table, row_parser
from scipy.signal import lfilter

from cellgauge._types import Floats
from cellgauge.analysis.forecast import CellForecast, forecast_cell, measured_end_of_life
from cellgauge.analysis.forecast_curves import METHODS
from cellgauge.data.datasets.labels import read_labels

RATED_AH = {"nasa": 2.0, "calce": 1.1}
SIMULATED_CELLS = 60
SCORES = ["Answered", "Mean error, % of life", "Bias, % of life", "Covered", "Median width, % of life"]

SHAPES: dict[str, Callable[[Floats], Floats]] = {
    # The share of the allowed fade that is lost at each share of life.
    "straight": lambda age: age,
    "square root": np.sqrt,
    "quadratic": lambda age: 0.4 * age + 0.6 * age**2,
    "knee at 30%": lambda age: 0.4 * age + 0.6 * np.maximum((age - 0.3) / 0.7, 0) ** 1.5,
    "knee at 70%": lambda age: 0.6 * age + 0.4 * np.maximum((age - 0.7) / 0.3, 0) ** 2,
    "root, then exponential": lambda age: 0.5 * np.sqrt(age) + 0.5 * np.expm1(5 * age) / np.expm1(5),
    "rate halves at 50%": lambda age: np.minimum(age, 0.25 + age / 2) / 0.75,
}


class Trial(NamedTuple):
    life: float
    forecast: CellForecast


def from_half(cycle: Floats, soh: Floats, method: str, limit: float) -> Trial | None:
    """Forecast from the readings up to half of the life, if the record reaches its end."""
    life = measured_end_of_life(cycle, soh, limit)
    if life is None:
        return None
    seen = cycle <= life / 2
    return Trial(life, forecast_cell(cycle[seen], soh[seen], 1.0, method, limit))


def scores(trials: Sequence[Trial | None]) -> list[str]:
    """Errors and coverage count the cells that got a forecast."""
    lives = [trial for trial in trials if trial]
    answers = [
        (life, result.end_of_life_cycle, result.end_of_life_low, result.end_of_life_high or math.inf)
        for life, result in lives
        if result.status == "forecast"
    ]
    if not answers:
        return [f"0 of {len(lives)}", "-", "-", "-", "-"]
    life, middle, low, high = np.array(answers, float).T
    error, covered = 100 * (middle / life - 1), (low <= life) & (life <= high)
    width = np.median(100 * (high - low) / life)
    return [
        f"{len(answers)} of {len(lives)}",
        f"{np.abs(error).mean():.0f}",
        f"{error.mean():+.0f}",
        f"{covered.sum()} ({covered.mean():.0%})",
        f"{width:.0f}" if math.isfinite(width) else "open",
    ]


def describe(result: CellForecast) -> str:
    if result.status != "forecast":
        return result.status
    return f"{result.end_of_life_cycle} ({result.end_of_life_low} to {result.end_of_life_high or 'open'})"


def measured() -> None:
    cells = {
        name: (cycle, capacity_ah / rated_ah)
        for folder, rated_ah in RATED_AH.items()
        for name, (cycle, capacity_ah) in read_labels(data_path(f"ageing/{folder}/capacity.csv")).items()
    }
    for limit in (0.8, 0.7):
        print(f"Measured cells, end of life at {limit:.0%} of rated capacity\n")
        trials = {name: [from_half(*cell, method, limit) for method in METHODS] for name, cell in cells.items()}
        rows = [
            [name, f"{row[0].life:.0f}", *(describe(trial.forecast) for trial in row if trial)]
            for name, row in trials.items()
            if row[0]
        ]
        print_table(["Cell", "Life", *METHODS], rows)
        by_method = zip(METHODS, zip(*trials.values(), strict=True), strict=True)
        print_table(["Method", *SCORES], ([method, *scores(column)] for method, column in by_method))


def simulated_cells(shape: Callable[[Floats], Floats], seed: int) -> Iterator[tuple[Floats, Floats]]:
    """Lives of 100 to 1,500 cycles, with white noise and with rests whose recovery decays over 3 to 15 cycles."""
    random = np.random.default_rng(seed)
    for _ in range(SIMULATED_CELLS):
        life = math.exp(random.uniform(math.log(100), math.log(1500)))
        cycle = np.arange(1.0, 1.6 * life)
        rests = (random.random(len(cycle)) < 0.05) * random.exponential(random.uniform(0.002, 0.012), len(cycle))
        recovery = lfilter([1.0], [1.0, -math.exp(-1 / random.uniform(3, 15))], rests)
        noise = random.normal(0, random.uniform(0.0005, 0.003), len(cycle))
        yield cycle, 1 - 0.2 * shape(cycle / life) + recovery + noise


def simulated() -> None:
    print("Simulated cells, end of life at 80%\n")
    lives = {name: list(simulated_cells(shape, seed)) for seed, (name, shape) in enumerate(SHAPES.items())}
    rows = []
    for method in METHODS:
        trials = {name: [from_half(*cell, method, 0.8) for cell in cells] for name, cells in lives.items()}
        trials["all"] = [trial for group in trials.values() for trial in group]
        rows += [[method, name, *scores(group)] for name, group in trials.items()]
    print_table(["Method", "Shape", *SCORES], rows)


if __name__ == "__main__":
    tables = {"measured": measured, "simulated": simulated}
    for name in row_parser(__doc__, tables).parse_args().rows:
        tables[name]()
