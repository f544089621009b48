"""The strategies that need no optimisation."""

import numpy as np

from cellgauge.cell.circuit import SOC
from cellgauge.vehicle.powertrain import ENGINE_ONLY
from cellgauge.vehicle.problem import Controller, Seen, SplitProblem

THERMOSTAT_MARGIN_K = 0.5


def conventional(problem: SplitProblem) -> Controller:
    """The engine does everything, and idles at a standstill."""
    return lambda step, seen: ENGINE_ONLY


def on_off(problem: SplitProblem) -> Controller:
    """A thermostat: a cool pack takes all the braking that it can, and spends the gain on driving electrically."""
    splits = problem.splits
    motor_alone = (splits.engine_nm + splits.unmet_nm == 0) & (splits.motor_nm != 0)
    electric = ~splits.engine_on if problem.vehicle.engine.can_stop else motor_alone

    def choose(step: int, seen: Seen) -> int:
        if seen.temperature_c > problem.duty.max_temperature_c - THERMOSTAT_MARGIN_K:
            return ENGINE_ONLY
        if splits.unmet_nm[step, ENGINE_ONLY] > 0:
            return int(np.argmin(np.where(seen.allowed, splits.unmet_nm[step], np.inf)))
        spent = problem.demand.torque_nm[step] > 0 and seen.state[SOC] <= problem.vehicle.study.initial_soc
        if spent or not (offered := seen.allowed & electric[step]).any():
            return ENGINE_ONLY
        return int(np.argmax(np.where(offered, problem.cell_w[step], -np.inf)))

    return choose
