"""Simulate an electrochemical cell for source_claims.py: PyBaMM's DFN model of the LG M50 (Chen et al. 2020).

It runs in an environment of its own, with `pip install pybamm pandas`:

    python experiments/pybamm_cell.py FOLDER
"""

import os
import sys
from pathlib import Path

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import pandas as pd
import pybamm


def mixed(rates: list[float]) -> list[str]:
    """Discharges of 12% at several rates, each followed by a rest and a short charge at 1C."""
    stages = (
        [f"Discharge at {rate}C for {round(432 / rate)} seconds", "Rest for 120 seconds", "Charge at 1C for 60 seconds"]
        for rate in rates
    )
    return ["Rest for 10 seconds", "Discharge at 1C for 360 seconds", *(step for stage in stages for step in stage)]


RUNS = {
    "slow": (["Discharge at 0.05C until 2.5 V"], "60 seconds"),
    "fit": (mixed([1, 0.5, 2, 1, 0.5, 1.5, 1]), "1 second"),
    "test": (mixed([2, 1, 0.3, 1.5, 2, 0.5, 1]), "1 second"),
}


def main() -> None:
    for name, (steps, period) in RUNS.items():
        experiment, values = pybamm.Experiment(steps, period=period), pybamm.ParameterValues("Chen2020")
        solution = pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=values, experiment=experiment).solve()
        columns = {
            "Test Time / s": solution["Time [s]"].entries,
            "Current / A": -solution["Current [A]"].entries,
            "Voltage / V": solution["Voltage [V]"].entries,
            "Net Capacity / Ah": -solution["Discharge capacity [A.h]"].entries,
        }
        pd.DataFrame(columns).to_csv(Path(sys.argv[1], f"{name}.bdf.csv"), index=False)


if __name__ == "__main__":
    main()
