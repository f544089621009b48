"""A hybrid's battery: one cell of a chosen age, scaled to a pack, with the bundle for its gauge."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from cellgauge._types import Floats
from cellgauge.bundle.bundle import Bundle
from cellgauge.bundle.manifest import Manifest
from cellgauge.bundle.migrations import trusted_limits
from cellgauge.cell.layout import PackLayout
from cellgauge.cell.model import OCV_SOC, CellModel, Thermal
from cellgauge.data.screening import SHORTEST_GAP_S, SampleLimits
from cellgauge.errors import CellgaugeError, notice
from cellgauge.estimators.power.limits import PowerLimits
from cellgauge.estimators.soh.ranges import Ranges
from cellgauge.vehicle.spec import CellSpec


class Ratings(NamedTuple):
    """The operating limits, other than of voltage, that a pack keeps to beside the study's. The defaults allow all."""

    max_discharge_a: float = math.inf
    max_charge_a: float = math.inf
    min_soc: float = 0.0
    max_soc: float = 1.0
    max_temperature_c: float = math.inf
    min_charge_temperature_c: float = -math.inf

    @classmethod
    def of(cls, limits: PowerLimits) -> "Ratings":
        """Those of a bundle."""
        return cls(**{name: value for name in cls._fields if (value := getattr(limits, name)) is not None})


@dataclass(frozen=True, eq=False)
class Battery:
    """A pack of identical cells, which share the power equally."""

    layout: PackLayout
    cell: CellModel
    thermal: Thermal
    bundle: Bundle
    ratings: Ratings

    def ocv_v(self, soc: float) -> float:
        """A cell's open-circuit voltage."""
        return float(np.interp(soc, OCV_SOC, self.cell.ocv_v))

    def stored_j(self, soc: Floats | float) -> Floats:
        """The pack's energy at an SOC, above an arbitrary zero."""
        volt_soc = np.interp(soc, OCV_SOC, cumulative_trapezoid(self.cell.ocv_v, OCV_SOC, initial=0))
        return np.asarray(self.layout.cells * 3600 * self.cell.capacity_ah * volt_soc)


def make_battery(spec: CellSpec, layout: PackLayout, soh_class: int = 1, bundle: Bundle | None = None) -> Battery:
    """A pack of the bundle's cell within its ratings, or else of the vehicle's cell, which the study alone limits.

    A cell with one circuit ages by the vehicle's ratios.
    """
    source = bundle or _bundle_of(spec)
    by_class = len(source.circuits) > 1
    classes = len(source.circuits if by_class else spec.capacity_by_class)
    if not 1 <= soh_class <= classes:
        raise CellgaugeError(f"The SOH class is {soh_class}. Give 1, the healthiest, to {classes}.")
    if by_class:
        cell = source.circuits[soh_class - 1]
    else:
        new = source.circuits[0]
        cell = replace(
            new,
            capacity_ah=new.capacity_ah * spec.capacity_by_class[soh_class - 1],
            resistance_ohm=new.resistance_ohm * spec.resistance_by_class[soh_class - 1],
        )
        source = Bundle(replace(source.manifest, rated_capacity_ah=cell.capacity_ah), (cell,), source.graphs)
        if bundle and soh_class > 1:
            notice("The bundle has no SOH classes, so its cell is aged by the ratios in the vehicle's [cell] table.")
    if cell.thermal is None:
        notice("The bundle has no thermal model, so the one in the vehicle's [cell] table is used.")
    thermal = cell.thermal or Thermal(spec.heat_capacity_j_per_k, spec.resistance_k_per_w)
    return Battery(layout, cell, thermal, source, Ratings.of(trusted_limits(bundle.manifest)) if bundle else Ratings())


def _bundle_of(spec: CellSpec) -> Bundle:
    branch = (spec.r1_ohm, spec.time_constant_s)
    cell = CellModel.constant(
        spec.capacity_ah, spec.ocv_v, spec.r0_ohm, [branch], spec.hysteresis_v, spec.hysteresis_rate
    )
    voltages_v = spec.min_voltage_v, spec.max_voltage_v
    shorted_a = math.ceil(spec.max_voltage_v / spec.r0_ohm)
    manifest = Manifest(
        rated_capacity_ah=spec.capacity_ah,
        sample_limits=SampleLimits(0.5 * spec.min_voltage_v, 1.5 * spec.max_voltage_v, shorted_a, SHORTEST_GAP_S),
        ranges=Ranges(-spec.max_discharge_a, spec.max_charge_a, *voltages_v),
        power=PowerLimits(*voltages_v, spec.max_discharge_a, spec.max_charge_a),
    )
    return Bundle(manifest, (replace(cell, thermal=Thermal(spec.heat_capacity_j_per_k, spec.resistance_k_per_w)),))
