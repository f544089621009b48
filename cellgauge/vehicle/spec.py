"""A hybrid vehicle's parameters. `hybrid.toml` holds the defaults and explains each."""

from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from cellgauge.data.tables.text import read_toml
from cellgauge.errors import CellgaugeError

DEFAULT_FILE = Path(__file__).with_name("hybrid.toml")

Positive = Annotated[float, Field(ge=1e-6, le=1e6, strict=True)]
Size = Annotated[float, Field(ge=0, le=1e6, strict=True)]
Fraction = Annotated[float, Field(ge=0, le=1, strict=True)]
Efficiency = Annotated[float, Field(ge=0.01, le=1, strict=True)]
Positives = Annotated[tuple[Positive, ...], Field(min_length=1)]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


def _require(holds: bool, rule: str) -> None:
    if not holds:
        raise ValueError(rule)


def _rises(values: tuple[float, ...]) -> bool:
    return all(low < high for low, high in pairwise(values))


class Body(_Table):
    mass_kg: Positive
    frontal_area_m2: Size
    drag_coefficient: Size
    rolling_coefficient: Fraction
    air_density_kg_per_m3: Size
    rotating_mass_kg: Size
    wheel_radius_m: Positive
    accessory_w: Size


class Gearbox(_Table):
    ratios: Positives
    upshift_kmh: tuple[Positive, ...]
    final_drive: Positive
    efficiency: Efficiency

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require(_rises(self.ratios[::-1]) and _rises(self.upshift_kmh), "ratios must fall, and upshift_kmh rise")
        _require(len(self.upshift_kmh) == len(self.ratios) - 1, "upshift_kmh needs one entry fewer than ratios")
        return self


class Engine(_Table):
    can_stop: bool = Field(strict=True)
    idle_radps: Positive
    full_throttle_radps: tuple[Size, ...]
    full_throttle_nm: tuple[Size, ...]
    alternator_efficiency: Efficiency
    co2_per_fuel: Size
    indicated_efficiency: Efficiency
    friction_nm: Size
    friction_nm_per_radps: Size
    fuel_j_per_g: Positive

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        speeds, torques = self.full_throttle_radps, self.full_throttle_nm
        _require(len(speeds) == len(torques) > 1, "the full-throttle curve needs a torque for each of 2 or more speeds")
        _require(_rises(speeds) and speeds[-1] > self.idle_radps, "the full-throttle speeds must rise, to above idle")
        _require(max(torques) > 0, "the full-throttle torque must not be zero throughout")
        return self


class Motor(_Table):
    max_power_w: Size
    max_torque_nm: Size
    ratio: Positive
    efficiency: Efficiency


class CellSpec(_Table):
    capacity_ah: Positive
    ocv_v: Positives
    r0_ohm: Positive
    r1_ohm: Size
    time_constant_s: Positive
    hysteresis_v: Size
    hysteresis_rate: Size
    heat_capacity_j_per_k: Positive
    resistance_k_per_w: Positive
    min_voltage_v: Positive
    max_voltage_v: Positive
    max_discharge_a: Size
    max_charge_a: Size
    capacity_by_class: Positives
    resistance_by_class: Positives

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require(len(self.ocv_v) > 1 and _rises(self.ocv_v), "ocv_v needs 2 or more rising voltages")
        _require(self.min_voltage_v < self.max_voltage_v, "min_voltage_v must be below max_voltage_v")
        _require(
            len(self.capacity_by_class) == len(self.resistance_by_class), "the lists by class must match in length"
        )
        return self


class Study(_Table):
    step_s: float = Field(ge=0.01, le=10, strict=True)
    ambient_c: float = Field(ge=-60, le=100, strict=True)
    max_temperature_c: float = Field(ge=-60, strict=True)
    min_soc: Fraction
    max_soc: Fraction
    initial_soc: Fraction
    current_noise_a: Size
    voltage_noise_v: Size
    storage_efficiency: Efficiency

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require(self.min_soc < self.max_soc, "min_soc must be below max_soc")
        _require(self.min_soc <= self.initial_soc <= self.max_soc, "initial_soc must lie from min_soc to max_soc")
        _require(self.ambient_c < self.max_temperature_c, "max_temperature_c must be above ambient_c")
        return self


class ControllerSpec(_Table):
    horizon: int = Field(ge=1, le=400, strict=True)
    soc_gain: Size
    heat_price: Size


class Vehicle(_Table):
    """The tables of a vehicle file."""

    body: Body
    gearbox: Gearbox
    engine: Engine
    motor: Motor
    cell: CellSpec
    study: Study
    mpc: ControllerSpec

    def changed(self, tables: Mapping[str, Any], origin: object) -> "Vehicle":
        """A copy with some keys of some tables replaced. A mistake's message names their `origin`."""
        merged = self.model_dump()
        for name, table in tables.items():
            merged[name] = merged.get(name, {}) | table if isinstance(table, dict) else table
        try:
            return Vehicle.model_validate(merged)
        except ValidationError as error:
            problem = error.errors()[0]
            place, cause = ".".join(map(str, problem["loc"])), problem["msg"].removeprefix("Value error, ")
            cause = "there is no such key" if problem["type"] == "extra_forbidden" else cause
            raise CellgaugeError(f"{origin}: {place}: {cause}. Compare it with {DEFAULT_FILE}.") from error


def read_vehicle(path: Path | None = None) -> Vehicle:
    """The default vehicle, with whichever keys a user's file replaces."""
    default = Vehicle.model_validate(read_toml(DEFAULT_FILE))
    return default if path is None else default.changed(read_toml(path), path)
