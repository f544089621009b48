"""A filter other than the default.

Only a monitor that chooses one imports this, so the default path neither loads nor compiles them.
"""

import math
import os

import numpy as np

from cellgauge._compile import kernel
from cellgauge._types import Record, Records
from cellgauge.cell.circuit import conditions_at
from cellgauge.cell.identified import IdentifiedCircuit
from cellgauge.data.screening import GAP
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.soc.belief import believe
from cellgauge.estimators.soc.filters.names import OTHER_FILTERS, TUNABLE_FILTERS
from cellgauge.estimators.soc.filters.noise import FilterNoise
from cellgauge.estimators.soc.filters.parameters import give_start, present_circuit
from cellgauge.estimators.soc.filters.record import FILTER_STATE, Sample
from cellgauge.estimators.soc.filters.step import filter_soc_std, filter_start, filter_step
from cellgauge.serving.gauge.charge_pass import circuit_of, present_capacity_ah, track_charge
from cellgauge.serving.gauge.possible import Possible
from cellgauge.serving.gauge.state import DAMAGED, SavedFilter

_POSSIBLE = Possible(FILTER_STATE)


class ChosenFilter:
    """One cell's filter: its name and its record."""

    def __init__(self, name: str) -> None:
        self.name, self._kind, self._record = name, OTHER_FILTERS.index(name), np.zeros(1, FILTER_STATE)

    @classmethod
    def restore(cls, saved: SavedFilter) -> "ChosenFilter":
        """Carry on from what `save` returned."""
        if saved.name not in OTHER_FILTERS:
            raise CellgaugeError(
                f"The state is of the filter {saved.name!r}, which this release lacks. Upgrade cellgauge."
            )
        if len(saved.record) != FILTER_STATE.itemsize:
            raise CellgaugeError(DAMAGED)
        chosen, record = cls(saved.name), bytearray(saved.record)
        _POSSIBLE.check(record)
        chosen._record = np.frombuffer(record, FILTER_STATE)
        return chosen

    def save(self) -> SavedFilter:
        """The filter's part of a saved state."""
        return SavedFilter(self.name, self._record.tobytes())

    def start_from(self, start: IdentifiedCircuit | str | os.PathLike[str], circuit: Record) -> None:
        """Begin with these parameters in place of the circuit's."""
        give_start(
            self._record[0], circuit, start if isinstance(start, IdentifiedCircuit) else IdentifiedCircuit.read(start)
        )

    def assume(self, noise: FilterNoise | str | os.PathLike[str]) -> None:
        """Use this noise in place of the bundle's."""
        if self.name not in TUNABLE_FILTERS:
            raise CellgaugeError(f"{self.name} takes no tuned noise. Choose from: {', '.join(TUNABLE_FILTERS)}.")
        noise = noise if isinstance(noise, FilterNoise) else FilterNoise.read(noise)
        self._record["drift"], self._record["voltage_variance"] = np.square(noise.state_stds), noise.voltage_std_v**2

    def track(self, states: Records, packed: Records, circuits: Records, rows: Records) -> None:
        """Fill in SOC and the power limits of one cell's rows."""
        _track(states, self._record, self._kind, packed, circuits, rows)

    def circuit(self, state: Record, constants: Record, circuits: Records) -> IdentifiedCircuit | None:
        """The circuit as the filter has it now, or None before its first sample."""
        if not self._record[0]["started"]:
            return None
        circuit = circuit_of(circuits, state["health"]["soh_class"])
        return present_circuit(self._record[0], circuit, present_capacity_ah(state, constants))


@kernel
def _track(states: Records, filters: Records, kind: int, packed: Records, circuits: Records, rows: Records) -> None:
    track_charge(_take_sample, (filters, kind), states, packed, circuits, rows, np.array([0, len(rows)]))


@kernel
def _take_sample(chosen: tuple[Records, int], state: Record, circuit: Record, row: Record) -> None:
    own, kind = chosen[0][0], chosen[1]
    if not (own.started and math.isnan(row.temperature_c)):
        own.temperature_c = row.temperature_c
    conditions = conditions_at(circuit, row.capacity_ah, own.temperature_c)
    sample = Sample(row.step_s, row["flags"] & GAP != 0, row.current_a, row.voltage_v, row.capacity_ah, conditions)
    if own.started:
        capacity_std_ah = math.hypot(row.capacity_std_ah, row.rival_std_ah)
        state.belief["flags"] = filter_step(own, circuit, kind, sample, capacity_std_ah)
    else:
        filter_start(own, circuit, kind, state.initial_soc, state.initial_soc_std, sample)
    believe(state.belief, own.mean, filter_soc_std(own, circuit, kind, sample) ** 2, own.temperature_c)
