"""A filter other than the default, with the pass that takes the place of `track_charge`.

Only a monitor that chooses one imports this, so the default path neither loads nor compiles them.
"""

import math
import os

import numpy as np

from cellgauge._compile import kernel
from cellgauge._types import Record, Records
from cellgauge.cell.circuit import CELL_STATES, SOC, conditions_at
from cellgauge.cell.identified import IdentifiedCircuit
from cellgauge.data.screening import BAD_SAMPLE, GAP
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.power.capability import capability, count_bad_sample, horizon_of, trusted_share
from cellgauge.estimators.soc.filters.names import OTHER_FILTERS, TUNABLE_FILTERS
from cellgauge.estimators.soc.filters.noise import FilterNoise
from cellgauge.estimators.soc.filters.parameters import give_start, present_circuit
from cellgauge.estimators.soc.filters.record import FILTER_STATE, Sample
from cellgauge.estimators.soc.filters.step import filter_soc_std, filter_start, filter_step
from cellgauge.estimators.soc.spkf import spkf_soc
from cellgauge.estimators.soh.resistance import track_resistance
from cellgauge.estimators.soh.tracker import Z_90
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

    def circuit(self, state: Record, circuits: Records) -> IdentifiedCircuit | None:
        """The circuit as the filter has it now, or None before its first sample."""
        if not self._record[0]["started"]:
            return None
        circuit = circuits[min(state["health"]["soh_class"], len(circuits)) - 1]
        return present_circuit(self._record[0], circuit, state["spkf"]["capacity_ah"])


@kernel
def _track(states: Records, filters: Records, kind: int, packed: Records, circuits: Records, rows: Records) -> None:
    state, constants = states[0], packed[0]
    shown, power = state.spkf, state.power
    horizon_s = state.horizon_s or constants.power.horizon_s
    horizon_class, horizon = 1, horizon_of(circuits[0], constants.power, horizon_s)
    for row in rows:
        circuit = circuits[min(row.soh_class, len(circuits)) - 1]
        if row["flags"] & BAD_SAMPLE:
            count_bad_sample(power)
        else:
            _take_sample(state, filters[0], kind, constants, circuit, row)
        row["flags"] |= state.filter_flags
        if shown.started:
            row.soc, row.soc_std = spkf_soc(shown)
        else:
            row.soc, row.soc_std = 0.5 if math.isnan(state.initial_soc) else state.initial_soc, state.initial_soc_std
        if not row["flags"] & BAD_SAMPLE:
            readings = row.current_a, row.voltage_v, shown.temperature_c
            track_resistance(state.resistance, circuits[0], row.soc, row.step_s, *readings)
            if row.soh_class != horizon_class:
                horizon_class, horizon = row.soh_class, horizon_of(circuit, constants.power, horizon_s)
            able = capability(
                circuit, constants.power, horizon, shown.mean, row.soc_std, shown.capacity_ah, shown.temperature_c
            )
            power.discharge_w, power.charge_w, power.bad_samples = able.discharge_w, able.charge_w, 0
        share = trusted_share(power)
        row.discharge_limit_w, row.charge_limit_w = share * power.discharge_w, share * power.charge_w


@kernel
def _take_sample(state: Record, own: Record, kind: int, constants: Record, circuit: Record, row: Record) -> None:
    """Step the filter, and show its answer in the default filter's record, where the rest of the gauge looks for it."""
    capacity_ah, capacity_std_ah = constants.rated_capacity_ah, 0.0
    if constants.learned:
        capacity_ah, capacity_std_ah = capacity_ah * row.soh, capacity_ah * (row.soh_high - row.soh) / Z_90
    if not (own.started and math.isnan(row.temperature_c)):
        own.temperature_c = row.temperature_c
    conditions = conditions_at(circuit, capacity_ah, own.temperature_c)
    sample = Sample(row.step_s, row["flags"] & GAP != 0, row.current_a, row.voltage_v, capacity_ah, conditions)
    if own.started:
        state.filter_flags = filter_step(own, circuit, kind, sample, capacity_std_ah)
    else:
        filter_start(own, circuit, kind, state.initial_soc, state.initial_soc_std, sample)
    shown = state.spkf
    shown.started, shown.temperature_c, shown.capacity_ah = 1, own.temperature_c, capacity_ah
    for index in range(CELL_STATES):
        shown.mean[index] = own.mean[index]
    shown.covariance[SOC, SOC] = filter_soc_std(own, circuit, kind, sample) ** 2
