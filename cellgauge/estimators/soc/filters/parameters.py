"""Between a filter's parameters and a circuit in ohms and seconds."""

import math
from itertools import combinations, combinations_with_replacement

import numpy as np

from cellgauge._types import Record
from cellgauge.cell.circuit import conditions_at
from cellgauge.cell.identified import IdentifiedCircuit, RcBranch
from cellgauge.cell.model import BRANCHES
from cellgauge.estimators.soc.filters.cell import scaled_elements
from cellgauge.estimators.soc.filters.parameter_ekfs import PARAMETER_STD
from cellgauge.estimators.soc.filters.record import BRANCH_R, BRANCH_TAU, R0

NO_OHM = 1e-12
INSTANT_SHARE = 0.1
"""A branch this much faster than any of the bundle's acts as series resistance."""


def give_start(state: Record, circuit: Record, start: IdentifiedCircuit) -> None:
    """Match identified branches to the bundle's by time constant.

    A branch left without a match keeps its values if it is slower than all that the test found. Otherwise the test
    would have seen it, and it is all but removed.
    """
    tau_s = circuit["time_constant_s"]
    used = sorted((b for b in range(BRANCHES) if circuit["tables"][..., 1 + b].any()), key=lambda b: tau_s[b])
    instant_s = INSTANT_SHARE * tau_s[used[0]] if used else math.inf
    slow = [branch for branch in start.branches if branch.tau_s >= instant_s]
    series = [(branch.r_ohm, branch.r_std_ohm) for branch in start.branches if branch.tau_s < instant_s]
    _give_sum(state, R0, [(start.r0_ohm, start.r0_std_ohm), *series])

    def mismatch(places: tuple[int, ...]) -> float:
        return sum(math.log(branch.tau_s / tau_s[place]) ** 2 for branch, place in zip(slow, places, strict=True))

    ways = combinations(used, len(slow)) if len(slow) <= len(used) else combinations_with_replacement(used, len(slow))
    places = min(ways, key=mismatch)
    for place in set(used) - set(places):
        if any(branch.tau_s > tau_s[place] for branch in start.branches):
            _give_sum(state, BRANCH_R + place, [(NO_OHM, None)])
    for place in set(places):
        merged = [branch for branch, at in zip(slow, places, strict=True) if at == place]
        largest = max(merged, key=lambda branch: branch.r_ohm)
        _give_sum(state, BRANCH_R + place, [(branch.r_ohm, branch.r_std_ohm) for branch in merged])
        _give_sum(state, BRANCH_TAU + place, [(largest.tau_s, largest.tau_std_s)])


def _give_sum(state: Record, index: int, parts: list[tuple[float, float | None]]) -> None:
    total = sum(value for value, _ in parts)
    std = math.hypot(*(PARAMETER_STD * value if std is None else std for value, std in parts))
    state["given"][index - R0], state["given_share"][index - R0] = total, max(std / total, 1e-9)


def present_circuit(state: Record, circuit: Record, capacity_ah: float) -> IdentifiedCircuit:
    """The circuit that the filter uses now. Only the parameters that it tracks have errors."""
    mean, shares = state["mean"], np.sqrt(np.diag(state["covariance"]))
    elements = scaled_elements(circuit, conditions_at(circuit, capacity_ah, state["temperature_c"]), mean)

    def std(index: int, value: float) -> float | None:
        return value * shares[index] or None

    branches = []
    for branch, r_ohm in enumerate(elements.branch_ohm):
        tau_s = circuit["time_constant_s"][branch] * math.exp(mean[BRANCH_TAU + branch])
        if r_ohm > 0.0:
            branches.append(RcBranch(r_ohm, tau_s, std(BRANCH_R + branch, r_ohm), std(BRANCH_TAU + branch, tau_s)))
    return IdentifiedCircuit(elements.r0_ohm, tuple(branches), std(R0, elements.r0_ohm))
