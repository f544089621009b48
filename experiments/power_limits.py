"""The power limits against what measured cells then did, beside the limits of the circuit alone.

    CELLGAUGE_DATA=data python experiments/power_limits.py [--rows fitted warm] [--work DIR]

The voltage limits are drawn in to where the tests pass them. A breach is the voltage passing a limit, and is unsafe if
the cell never took more than the power limit of 10 s before. A hold is 10 s of load that came near the limit and stayed
inside, and is withheld if the power limit was under 70% of the least power in it. A loaded sample beyond the limit is
urged on if its power limit is above its power. Bundles in the work folder are reused.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import data_path, print_table, row_parser

import cellgauge
from cellgauge import Bundle, Log, Monitor
from cellgauge.estimators.power.capability import capability, horizon_of
from cellgauge.estimators.power.feedback import UNCORRECTED
from cellgauge.pipelines.train import run_training
from cellgauge.serving.gauge.charge_pass import circuit_of, present_capacity_ah
from cellgauge.serving.gauge.monitor import run_columns
from cellgauge.training.settings import Settings

FLOOR_V, CEILING_V, MOST_A, HOTTEST_C = 3.0, 4.1, 20.0, 80.0
HELD_V, HELD_WITHIN_V = 4.2, 0.015
"""Where the NASA charges hold their voltage, and how closely."""
HORIZON_S, NOISE_V, NEAR_V, WITHHELD_SHARE = 10.5, 0.02, 0.3, 0.7
LOADED_C_RATE = {-1: 0.5, 1: 0.1}
SENSOR_NOISE_V, SENSOR_NOISE_C_RATE = 0.003, 0.005
COLUMNS = {-1: "discharge_limit_w", 1: "charge_limit_w"}


class Events(NamedTuple):
    """The rows at which limits were stated, and the power that each is compared with."""

    rows: np.ndarray
    power_w: np.ndarray


def panasonic(prefix: str, work: Path) -> tuple[Bundle, list[Path]]:
    folder, path = data_path("drive/panasonic"), work / f"panasonic-{prefix or 'all'}.bundle"
    if not path.exists():
        cellgauge.fit_cell(sorted((folder / "fit").glob(f"{prefix}*")), 2.9, out=path)
    tests = sorted([*folder.glob("test/*"), *folder.glob("pulse/*")])
    return cellgauge.load(path), [test for test in tests if not (prefix and test.name.startswith(prefix))]


def nasa(work: Path) -> tuple[Bundle, list[Path]]:
    if not (path := work / "nasa-constant.bundle").exists():
        run_training(data_path("ageing/nasa"), 2.0, [], Settings(), path, tracking_folder=work)
    return cellgauge.load(path), sorted(data_path("ageing/nasa_other").glob("*.parquet"))


SETS = {"fitted": lambda work: panasonic("", work), "warm": lambda work: panasonic("25degC", work), "aged": nasa}


def with_limits(bundle: Bundle, ceiling_v: float) -> Bundle:
    limits = {"min_voltage_v": FLOOR_V, "max_voltage_v": ceiling_v, "max_temperature_c": HOTTEST_C}
    power = replace(bundle.manifest.power, max_discharge_a=MOST_A, max_charge_a=MOST_A, **limits)
    return replace(bundle, manifest=replace(bundle.manifest, power=power))


def believable(path: Path) -> Log:
    log = cellgauge.read_log(path)
    in_order = log.time_s == np.fmax.accumulate(log.time_s)
    return log[in_order & np.isfinite(log.current_a) & (log.voltage_v > 1.5) & (log.voltage_v < 4.5)]


def find_events(log: Log, sign: int, rated_ah: float) -> list[Events]:
    """The breaches, the holds, and the samples beyond the limit."""
    beyond_v = sign * (log.voltage_v - (CEILING_V if sign > 0 else FLOOR_V))
    power_w, loaded = sign * log.current_a * log.voltage_v, sign * log.current_a > LOADED_C_RATE[sign] * rated_ah
    starts = np.minimum(np.searchsorted(log.time_s, log.time_s - HORIZON_S), np.arange(len(log)) - 1)
    whole = (starts >= 0) & (np.abs((log.time_s - log.time_s[starts]) / HORIZON_S - 1) <= 0.2)
    breaches, holds = [], []
    for end in np.flatnonzero(loaded & whole & (beyond_v > -NEAR_V)):
        start, during = starts[end], slice(starts[end] + 1, end + 1)
        if beyond_v[start:end].max() > NOISE_V:
            continue
        if beyond_v[end] > NOISE_V:
            breaches.append((start, power_w[during].max()))
        elif beyond_v[during].max() < -NOISE_V and loaded[during].all():
            holds.append((start, power_w[during].min()))
    past = np.flatnonzero(loaded & (beyond_v > NOISE_V))
    found = [np.reshape(pairs, (-1, 2)) for pairs in (breaches, holds, np.c_[past, power_w[past]])]
    return [Events(pairs[:, 0].astype(int), pairs[:, 1]) for pairs in found]


def circuit_alone_w(bundle: Bundle, log: Log, rows: np.ndarray, sign: int) -> np.ndarray:
    """The limits at these rows without the measured voltage's correction. The others are NaN."""
    monitor, limits_w, done = Monitor(bundle), np.full(len(log), np.nan), 0
    state, constants = monitor._state[0], monitor._gauge.constants
    for row in np.unique(rows):
        run_columns(monitor, log[done : row + 1])
        belief, done = state["belief"], row + 1
        circuit = circuit_of(monitor._gauge.circuits, state["health"]["soh_class"])
        horizon = horizon_of(circuit, constants["power"], bundle.manifest.power.horizon_s)
        cell = belief["cell"], belief["soc_std"], present_capacity_ah(state, constants), belief["temperature_c"]
        able = capability(circuit, constants["power"], horizon, *cell, UNCORRECTED)
        limits_w[row] = able.charge_w if sign > 0 else able.discharge_w
    return limits_w


def both_limits_w(bundle: Bundle, log: Log, rows: np.ndarray, sign: int) -> np.ndarray:
    """The gauge's limit at these rows, above that of the circuit alone."""
    return np.array([run_columns(Monitor(bundle), log)[COLUMNS[sign]], circuit_alone_w(bundle, log, rows, sign)])[
        :, rows
    ]


def some(events: Events, most: int = 500) -> Events:
    """Evenly spread, since the circuit alone is worked out row by row."""
    stride = 1 + len(events.rows) // most
    return Events(events.rows[::stride], events.power_w[::stride])


def safety_rows(name: str, bundle: Bundle, logs: list[Log]) -> Iterator[list[str]]:
    bundle = with_limits(bundle, CEILING_V)
    for sign, direction in ((-1, "discharge"), (1, "charge")):
        ratios = []
        for log in logs:
            kinds = [some(events) for events in find_events(log, sign, bundle.manifest.rated_capacity_ah)]
            rows, power_w = map(np.concatenate, zip(*kinds, strict=True))
            cuts = np.cumsum([len(events.rows) for events in kinds[:-1]])
            ratios.append(np.split(both_limits_w(bundle, log, rows, sign) / power_w, cuts, axis=1))
        breaches, holds, past = (np.concatenate(kind, axis=1) for kind in zip(*ratios, strict=True))
        shares = [100 * hits.mean(axis=1) for hits in (breaches >= 1, holds < WITHHELD_SHARE, past > 1)]
        yield [f"{name}, {direction}", str(breaches.shape[1]), *(f"{own:.1f} ({alone:.1f})" for own, alone in shares)]


def constant_voltage(bundle: Bundle, logs: list[Log]) -> str:
    """While a charger holds the ceiling, the cell takes just what it can."""
    bundle, ratios = with_limits(bundle, HELD_V), []
    for log in logs:
        tapering = (log.current_a > 0.1 * bundle.manifest.rated_capacity_ah) & (np.gradient(log.current_a) < 0)
        rows = np.flatnonzero(tapering & (np.abs(log.voltage_v - HELD_V) < HELD_WITHIN_V))
        rows, power_w = some(Events(rows, (log.current_a * log.voltage_v)[rows]))
        ratios.append(both_limits_w(bundle, log, rows, 1) / power_w)
    own, alone = (", ".join(f"{q:.2f}" for q in np.quantile(r, [0.05, 0.5, 0.95])) for r in np.hstack(ratios))
    return f"Charge limit over the power taken at constant voltage, 5th, 50th and 95th percentile: {own} ({alone})"


def chatter(bundle: Bundle, log: Log) -> str:
    """What noise adds to the step-to-step change, where the voltage binds."""
    random, bundle = np.random.default_rng(0), with_limits(bundle, HELD_V)
    current_a = random.normal(log.current_a, SENSOR_NOISE_C_RATE * bundle.manifest.rated_capacity_ah)
    noisy = replace(log, current_a=current_a, voltage_v=random.normal(log.voltage_v, SENSOR_NOISE_V))
    clean_w, noisy_w = (both_limits_w(bundle, own, np.arange(len(log)), -1) for own in (log, noisy))

    def change(limits_w: np.ndarray) -> str:
        own, alone = 100 * np.abs(np.diff(limits_w)).mean(axis=1) / clean_w.mean(axis=1)
        return f"{own:.2f} ({alone:.2f})"

    changes = f"as logged {change(clean_w)}, with noise {change(noisy_w)}, from the noise {change(noisy_w - clean_w)}"
    return f"Mean step-to-step change of the discharge limit on {log.name}, in percent of its mean: {changes}"


def main() -> None:
    parser = row_parser(__doc__, SETS)
    parser.add_argument("--work", type=Path, default=Path("soh-accuracy"), help="default: %(default)s")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    rows, notes = [], []
    for name in arguments.rows:
        bundle, paths = SETS[name](arguments.work)
        logs = [believable(path) for path in paths]
        rows += safety_rows(name, bundle, logs)
        if name == "aged":
            notes.append(constant_voltage(bundle, logs))
        if name == "fitted":
            notes.append(chatter(bundle, believable(next(path for path in paths if "10degC_US06" in path.name))))
    print("In percent. The figures in brackets are those of the circuit alone.\n")
    print_table(["Set", "Breaches", "Unsafe", "Withheld", "Urged on"], rows)
    print("\n".join(notes))


if __name__ == "__main__":
    main()
