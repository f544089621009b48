"""PyBOP's side of `benchmark_fit.py`, which runs it in PyBOP's environment. JSON goes in and comes out."""

import json
import math
import os
import sys
import time
from contextlib import suppress
from typing import Any

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import numpy as np
import pybamm
import pybop


class Finished(Exception):
    """The target was reached, or the time is up."""


class WatchedError(pybop.RootMeanSquaredError):
    """PyBOP's cost, which ends the search at the first trial that is good enough."""

    trials, best_v, target_v, deadline_s = 0, math.inf, 0.0, math.inf

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        cost = super().__call__(*arguments, **options)
        self.trials += 1
        self.best_v = min(self.best_v, float(cost[0] if isinstance(cost, tuple) else cost))
        if self.best_v <= self.target_v or time.process_time() > self.deadline_s:
            raise Finished
        return cost


def unknown(guess: float) -> pybop.Parameter:
    return pybop.Parameter(
        initial_value=guess, bounds=[guess / 30, guess * 30], transformation=pybop.LogTransformation()
    )


def parameter_values(model: pybamm.BaseModel, given: dict[str, Any]) -> pybamm.ParameterValues:
    """The circuit, with each branch as a resistance and a time constant, which are easier to fit than R and C."""
    knots, ocv_v = np.array(given["ocv_soc"]), np.array(given["ocv_v"])
    changes = {
        "Initial SoC": 1.0,
        "Cell capacity [A.h]": given["capacity_ah"],
        "Nominal cell capacity [A.h]": given["capacity_ah"],
        "Open-circuit voltage [V]": lambda soc: pybamm.Interpolant(knots, ocv_v, soc),
        "Entropic change [V/K]": 0.0,
        "R0 [Ohm]": unknown(given["resistance_ohm"][0]),
    }
    for number, time_constant_s in enumerate(given["time_constant_s"], start=1):
        changes |= {
            f"R{number} [Ohm]": unknown(given["resistance_ohm"][number]),
            f"tau{number} [s]": unknown(time_constant_s),
            f"C{number} [F]": pybamm.Parameter(f"tau{number} [s]") / pybamm.Parameter(f"R{number} [Ohm]"),
            f"Element-{number} initial overpotential [V]": 0.0,
        }
    values = model.default_parameter_values
    values.update(changes)
    return values


def main() -> None:
    given = json.load(sys.stdin)
    model = pybamm.equivalent_circuit.Thevenin(options={"number of rc elements": len(given["time_constant_s"])})
    model.events = []  # a cut-off would end a poor trial early, and leave the optimiser with no slope
    dataset = pybop.Dataset(
        {
            "Time [s]": np.array(given["time_s"]),
            "Current [A]": -np.array(given["current_a"]),  # PyBaMM counts discharge as positive
            "Voltage [V]": np.array(given["voltage_v"]),
        }
    )
    cost = WatchedError(dataset)
    problem = pybop.Problem(pybop.pybamm.Simulator(model, parameter_values(model, given), protocol=dataset), cost)
    options = pybop.SciPyMinimizeOptions(method=given["method"], jac=given["method"] != "nelder-mead")
    optimiser = pybop.SciPyMinimize(problem, options)

    start_s = time.process_time()
    cost.trials, cost.target_v, cost.deadline_s = 0, given["target_rmse_v"], start_s + given["patience_s"]
    with suppress(Finished):
        optimiser.run()
    result = {"cpu_s": time.process_time() - start_s, "rmse_v": cost.best_v, "trials": cost.trials}
    print(json.dumps(result | {"reached": cost.best_v <= cost.target_v, "version": pybop.__version__}))


if __name__ == "__main__":
    main()
