"""Every SOC filter on measured drive cycles that the fit never saw: error, settling time and cost.

    python experiments/compare_filters.py [--rows panasonic a123]

Each cell is fitted on drive/CELL/fit and tried on drive/CELL/test. The truth is the cycler's charge counter. Each cycle
is run twice from a guess that is 30 points low: from full, and joined under load at 75%. Errors are scored after the
first 15 minutes and averaged over the cycles. A run has settled once its error stays within 3 points for 10 minutes;
the table gives the median of all runs. "ekf, tuned" has the noise that `tune_noise` finds in the fit's drive cycles.

The cost is the CPU time of a whole `Monitor.run`, with power limits, per sample and relative to spkf.

Data: P. Kollmeyer (2018), doi:10.17632/wykht8y7tg.1, and A. Kawakita de Souza (2021), doi:10.17632/p8kf893yv3.1.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from drive_cycles import CAPACITY_AH, rms
from harness import cpu_seconds, data_path, print_table, row_parser

import cellgauge
from cellgauge import Bundle, Log, Monitor
from cellgauge._types import Floats
from cellgauge.estimators.soc.filters.names import FILTERS

JOINED_AT_SOC, GUESS_ERROR, UNSCORED_S = 0.75, -0.3, 900.0
SETTLED, SETTLED_FOR_S = 0.03, 600.0


@cache
def fitted(cell: str) -> Bundle:
    return cellgauge.fit_cell(sorted(data_path(f"drive/{cell}/fit").iterdir()), CAPACITY_AH[cell])


def unseen_runs(cell: str, from_soc: float = 1.0, pattern: str = "*") -> Iterator[tuple[Log, Floats]]:
    """Each test cycle from where it first reaches an SOC, and its true SOC."""
    for log in map(cellgauge.read_log, sorted(data_path(f"drive/{cell}/test").glob(pattern))):
        soc = 1 + log.net_capacity_ah / CAPACITY_AH[cell]
        first = int(np.argmax(soc <= from_soc))
        yield log[first:], soc[first:]


def settling_s(time_s: Floats, error: Floats) -> float:
    edges_s = np.r_[time_s[0], time_s[np.abs(error) > SETTLED], time_s[-1]]
    long_enough = np.diff(edges_s) >= SETTLED_FOR_S
    return edges_s[np.argmax(long_enough)] - time_s[0] if long_enough.any() else np.inf


def figures(bundle: Bundle, trials: list[list[tuple[Log, Floats]]], options: dict[str, Any]) -> list[str]:
    errors, settling, covered = [[] for _ in trials], [], []
    for trial_errors, runs in zip(errors, trials, strict=True):
        for log, soc in runs:
            table = Monitor(bundle, initial_soc=soc[0] + GUESS_ERROR, **options).run(log)
            error, scored = table.soc.to_numpy() - soc, log.time_s >= log.time_s[0] + UNSCORED_S
            trial_errors.append(rms(error[scored]))
            settling.append(settling_s(log.time_s, error))
            covered.append((np.abs(error) <= 3 * table.soc_std)[scored].mean())
    median_s = np.median(settling)
    settled = f"{median_s:,.0f}" if np.isfinite(median_s) else "never"
    return [*(f"{100 * np.mean(trial):.1f}" for trial in errors), settled, f"{100 * np.mean(covered):.0f}"]


def table_rows(cell: str) -> Iterator[list[str]]:
    bundle, trials = fitted(cell), [list(unseen_runs(cell, soc)) for soc in (1.0, JOINED_AT_SOC)]
    driven = [
        path
        for path in sorted(data_path(f"drive/{cell}/fit").iterdir())
        if "Cycle_1" in path.name or "DYN" in path.name
    ]
    choices: dict[str, dict[str, Any]] = {f"`{name}`": {"filter": name} for name in FILTERS}
    choices["`ekf`, tuned"] = {"filter": "ekf", "noise": cellgauge.tune_noise(bundle, driven)}
    timed, usual_s = max((log for log, _ in trials[0]), key=len), 0.0
    for label, options in choices.items():
        cost_s = cpu_seconds(lambda options=options: Monitor(bundle, **options).run(timed), 7) / len(timed)
        usual_s = usual_s or cost_s
        yield [label, *figures(bundle, trials, options), f"{1e6 * cost_s:.1f} ({cost_s / usual_s:.1f}x)"]


def main() -> None:
    header = ["RMSE from full, points", "Joined under load", "Settling, s", "Within 3 `soc_std`, %", "µs per sample"]
    for cell in row_parser(__doc__, CAPACITY_AH).parse_args().rows:
        print_table([cell, *header], table_rows(cell))


if __name__ == "__main__":
    main()
