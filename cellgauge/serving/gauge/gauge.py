"""A bundle made ready to run. It holds no cell's state, so monitors and threads share it."""

import math
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from cellgauge._types import Records
from cellgauge.bundle.bundle import Bundle
from cellgauge.bundle.migrations import trusted_limits
from cellgauge.cell.ageing import extrapolated
from cellgauge.cell.electrodes import split_ocv
from cellgauge.cell.model import CellModel, pack_circuits
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.soh.classes import middle_soh
from cellgauge.estimators.soh.tracker import HIGHEST_SOH, LOWEST_SOH, NEW_CELL_STD, forget_models, health_start
from cellgauge.features.windows import N_FEATURES
from cellgauge.serving.gauge.charge_pass import track_with_spkf
from cellgauge.serving.gauge.graphs import EVIDENCE, HealthModels
from cellgauge.serving.gauge.health_passes import find_evidence, track_health
from cellgauge.serving.gauge.rows import CONSTANTS, Bounds
from cellgauge.serving.gauge.state import STATE

if TYPE_CHECKING:
    from cellgauge.serving.gauge.chosen_filter import ChosenFilter

INITIAL_SOC_STD, INITIAL_SOH_STD = 0.3, 0.02

_NO_EVIDENCE = np.empty((0, len(EVIDENCE)))
_GAUGES: "WeakKeyDictionary[Bundle, Gauge]" = WeakKeyDictionary()


class Gauge:
    """The packed constants and the ONNX sessions of a bundle."""

    def __init__(self, bundle: Bundle) -> None:
        manifest = self.manifest = bundle.manifest
        self.bundle_id = int(bundle.id, 16)
        self.circuits = pack_circuits(class_circuits(bundle))
        self.class_edges = np.array(manifest.class_edges, dtype=float)
        self.models = HealthModels(bundle) if manifest.windows else None
        self._packed = np.zeros(1, CONSTANTS)
        self.constants = self._packed[0]
        self.constants["rated_capacity_ah"] = manifest.rated_capacity_ah
        self.constants["learned"] = manifest.windows is not None
        self.constants["characterised"] = manifest.characterised_ranges is not None
        for name in ("sample_limits", "ranges", "windows", "knee", "health"):
            if part := getattr(manifest, name):
                self.constants[name] = part.pack()
        covered = manifest.ranges.joined(manifest.characterised_ranges)
        self.constants["covered"], self.constants["coldest_c"] = covered.pack(), np.float64(covered.min_temperature_c)
        reference = bundle.characterised or bundle.circuits[0]
        self.constants["reference"] = pack_circuits([reference])[0]
        self.constants["electrodes"] = split_ocv(reference.ocv_v, manifest.wear)
        self.constants["ocv_fit_std"] = manifest.ocv_fit_std or 0.0
        self.constants["power"] = trusted_limits(manifest).pack(bundle.circuits[0].thermal)

    @classmethod
    def of(cls, bundle: Bundle) -> "Gauge":
        """The bundle's gauge, which is made once."""
        if bundle not in _GAUGES:
            _GAUGES[bundle] = cls(bundle)
        return _GAUGES[bundle]

    def new_state(
        self,
        initial_soc: float | None = None,
        initial_soc_std: float = INITIAL_SOC_STD,
        initial_soh: float | None = None,
        initial_soh_std: float = INITIAL_SOH_STD,
    ) -> Records:
        """An array that holds the state of one cell before its first sample."""
        _check_fraction("initial SOC", initial_soc, 0.0, 1.0)
        _check_fraction("initial SOC's standard deviation", initial_soc_std, 1e-6, 1.0)
        _check_fraction("initial SOH", initial_soh, LOWEST_SOH, HIGHEST_SOH)
        _check_fraction("initial SOH's standard deviation", initial_soh_std, 1e-6, 1.0)
        state, prior = np.zeros(1, STATE), self.manifest.health
        state["bundle_id"], state["rated_capacity_ah"] = self.bundle_id, self.manifest.rated_capacity_ah
        state["initial_soc"] = math.nan if initial_soc is None else initial_soc
        state["initial_soc_std"] = initial_soc_std
        state["polarisation"]["temperature_c"] = math.nan
        maybe_used = initial_soh is None and not self.models and prior.prior_soh == 1.0  # else a fit measured it
        if initial_soh is None:
            initial_soh, initial_soh_std = prior.prior_soh, NEW_CELL_STD if maybe_used else prior.prior_std
        guess = float(initial_soh), float(initial_soh_std)
        health_start(state[0]["health"], self.constants["health"], *guess, maybe_used)
        return state

    def adopt(self, state: Records) -> None:
        """Take over a state that another bundle left. SOC and SOH carry on, and the old models' windows are dropped."""
        record = state[0]
        if record["bundle_id"] == self.bundle_id:
            return
        if record["rated_capacity_ah"] != self.manifest.rated_capacity_ah:
            raise CellgaugeError(
                f"The state is of a cell rated {record['rated_capacity_ah']:g} Ah, and the bundle is for "
                f"{self.manifest.rated_capacity_ah:g} Ah. Use a bundle for the same cell type, or start afresh."
            )
        forget_models(record["health"], self.constants["health"])
        record["health"]["soh_class"] = min(record["health"]["soh_class"], len(self.circuits))
        for part in ("windowing", "count", "resistance", "ocv_points", "plausibility"):
            record[part] = np.zeros((), STATE[part])
        record["power"]["feedback"] = np.zeros((), STATE["power"]["feedback"])
        record["strangeness"] = record["health"]["strange_duty"] = 0.0
        record["bundle_id"] = self.bundle_id

    def advance(self, states: Records, rows: Records, bounds: Bounds, chosen: "ChosenFilter | None" = None) -> None:
        """Fill in the estimates of rows that hold samples, and move the states on. See `rows` for the layout.

        A chosen filter belongs to one cell, so the batch must then hold that cell alone.
        """
        features = np.empty((len(rows), N_FEATURES))
        windows = find_evidence(states, self._packed, rows, bounds, features)
        evidence = self.models(features[:windows]) if windows and self.models else _NO_EVIDENCE
        track_health(states, self._packed, self.class_edges, rows, bounds, evidence)
        if chosen is None:
            track_with_spkf(states, self._packed, self.circuits, rows, bounds)
        else:
            chosen.track(states, self._packed, self.circuits, rows)


def class_circuits(bundle: Bundle) -> list[CellModel]:
    """A circuit for each class. A bundle that saw no ageing has only the first, and the others are extrapolated."""
    first, manifest = bundle.circuits[0], bundle.manifest
    missing = range(len(bundle.circuits) + 1, len(manifest.class_edges) + 2)
    capacities_ah = (manifest.rated_capacity_ah * middle_soh(manifest.class_edges, number) for number in missing)
    return [*bundle.circuits, *(extrapolated(first, capacity_ah, manifest.wear) for capacity_ah in capacities_ah)]


def _check_fraction(name: str, value: float | None, lowest: float, highest: float) -> None:
    if value is not None and not lowest <= value <= highest:
        raise CellgaugeError(f"The {name} is {value:g}. Give a fraction from {lowest:g} to {highest:g}, not percent.")
