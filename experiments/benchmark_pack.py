"""Simulated packs: the simulator's speed beside the single cell's, and how well estimation finds the weak group."""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from harness import cpu_seconds, print_table

import cellgauge
from cellgauge.cell.layout import PackLayout
from cellgauge.cell.model import CellModel, Thermal
from cellgauge.cell.pack import Pack, Spread, simulate_pack
from cellgauge.cell.simulate import simulate

LAYOUT = PackLayout(96, 4)
SPREAD = Spread(soc=0.02, capacity=0.03, resistance=0.1)
SECONDS = 3600
PACKS = 20


def speed_rows(model: CellModel) -> Iterator[tuple[str, str, str]]:
    """The CPU time of each kind of run, and its ratio to that of as many separate cells."""
    cell_a = model.capacity_ah * np.random.default_rng(0).uniform(-1.5, 0.5, SECONDS)
    load = cellgauge.Log(np.arange(float(SECONDS)), cell_a, np.zeros(SECONDS))
    apart_s = cpu_seconds(lambda: [simulate(model, load, 0.9, 25.0) for _ in range(LAYOUT.cells)])
    yield f"{LAYOUT.cells} separate cells", f"{apart_s:.2f}", "1.0"
    for name, spread, by_power in (
        ("identical cells", Spread(), False),
        ("spread cells", SPREAD, False),
        ("spread cells, by power", SPREAD, True),
    ):
        demand = replace(load, current_a=cell_a * (3.7 * LAYOUT.cells if by_power else LAYOUT.parallel))
        pack_s = cpu_seconds(partial(simulate_pack, model, Pack(LAYOUT, spread), demand, 0.9, 25.0, by_power=by_power))
        yield f"{LAYOUT}, {name}", f"{pack_s:.2f}", f"{pack_s / apart_s:.1f}"


def estimation_row(bundle: cellgauge.Bundle) -> tuple[str, str, str]:
    """Estimate 14s6p packs from their groups' voltages, with 2 mV of noise, and compare with the truth at the end."""
    found, soc_errors, imbalance_errors = 0, [], []
    spreads = {f"{name}_spread": getattr(SPREAD, name) for name in ("soc", "capacity", "resistance")}
    for seed in range(PACKS):
        random = np.random.default_rng(seed)
        c_rate = np.r_[np.zeros(10), np.repeat(random.uniform(-1.0, 0.0, SECONDS // 30), 30)]
        load = pd.DataFrame(
            {"time_s": np.arange(len(c_rate)), "current_a": 6 * bundle.circuits[0].capacity_ah * c_rate}
        )
        log = cellgauge.simulate(bundle, load, 0.9, ambient_c=25.0, pack="14s6p", seed=seed, groups=True, **spreads)
        voltages = log.filter(regex=r"\d_voltage").columns
        log[voltages] += random.normal(0.0, 0.002, (len(log), 14))
        result, soc = cellgauge.estimate_pack(bundle, log, "14s6p"), log.filter(regex=r"\d_soc").to_numpy()[-1]
        cells = Pack(PackLayout(14, 6), replace(SPREAD, seed=seed)).cells(bundle.circuits[0], 0.9)
        found += result.pack.weakest_group.iloc[-1] == np.argmin(soc * cells["capacity_ah"].sum(axis=1)) + 1
        soc_errors.append(result.groups.soc.to_numpy()[-14:] - soc)
        imbalance_errors.append(result.pack.imbalance.iloc[-1] - np.ptp(soc))
    soc_rmse, imbalance_rmse = (100 * np.sqrt(np.mean(np.square(errors))) for errors in (soc_errors, imbalance_errors))
    return f"{found} of {PACKS}", f"{soc_rmse:.2f}", f"{imbalance_rmse:.2f}"


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", help="such as the one that `cellgauge demo` writes")
    bundle = cellgauge.load(parser.parse_args().bundle)
    warnings.simplefilter("ignore", cellgauge.CellgaugeWarning)
    model = replace(bundle.circuits[0], thermal=bundle.circuits[0].thermal or Thermal(70.0, 10.0))
    print_table(["Run", "CPU time, s", "Ratio"], speed_rows(model))
    print_table(["Weakest group found", "SOC RMSE, points", "Imbalance RMSE, points"], [estimation_row(bundle)])


if __name__ == "__main__":
    main()
