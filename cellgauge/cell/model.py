"""The parameters of a cell, as people read them and as kernels read them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.errors import CellgaugeError

BRANCHES = 3
TEMPERATURES = 7

GRID_STEP = 0.005
"""Every SOC knot is a multiple of this, so that a look-up finds its segment without a search."""

OCV_SOC = np.r_[-40, -30, -20:-10:4, -10:-2:2, -2:6, 6:20:2, 20:190:4, 190, 192, 194, 196:203, 204, 210, 220] / 200
"""Knots of the OCV curve: dense where a cell's voltage turns steeply, and reaching past empty and full."""

TABLE_SOC = np.array([-0.2, 0.0, 0.05, 0.1, 0.16, 0.24, 0.36, 0.5, 0.64, 0.78, 0.9, 0.96, 1.0, 1.1])
"""Knots of the tables over SOC and temperature."""

TABLE_SHAPE = (len(TABLE_SOC), TEMPERATURES)


def _check(
    owner: object, name: str, shape: tuple[int, ...] = (), *, positive: bool = False, signed: bool = False
) -> None:
    """Replace a field by floats of the given shape, or say what is wrong with it."""
    values = np.array(getattr(owner, name), dtype=float)
    if values.shape != shape:
        raise CellgaugeError(f"{name} has shape {values.shape}, but the cell model needs {shape}")
    if not np.isfinite(values).all():
        raise CellgaugeError(f"{name} of the cell model must be finite")
    if not signed and np.any(values <= 0 if positive else values < 0):
        raise CellgaugeError(f"{name} of the cell model must be {'positive' if positive else 'zero or more'}")
    object.__setattr__(owner, name, values if shape else float(values))


@dataclass(frozen=True)
class Thermal:
    """A cell as one lump that its losses warm and its surroundings cool."""

    heat_capacity_j_per_k: float
    resistance_k_per_w: float

    def __post_init__(self) -> None:
        _check(self, "heat_capacity_j_per_k", positive=True)
        _check(self, "resistance_k_per_w", positive=True)


@dataclass(frozen=True, eq=False)
class Noise:
    """How wrong the circuit is, which tells a filter how far to trust the voltage.

    Attributes
    ----------
    slow_v
        Standard deviation of the voltage error that lasts, over SOC and temperature.
    slow_share
        The same for the resistances, as a share of them.
    fast_v, fast_share
        Error that is gone within seconds: a fixed part, and a share of the resistive drop.
    branch_gain, branch_std_a
        Each branch's likely current per ampere of load, and the spread about it, for a start with no history.
    branch_rms_a
        The size of each branch's current in the fit. Far beyond it, the branch is doubted.
    temperature_std_c, capacity_std_ah
        Their spread in the data, which is the doubt about a cell for which they are not yet known.
    """

    slow_v: Floats = field(default_factory=lambda: np.full(TABLE_SHAPE, 0.01))
    slow_share: float = 0.05
    fast_v: float = 0.003
    fast_share: float = 0.05
    branch_gain: Floats = field(default_factory=lambda: np.array([1.0, 0.6, 0.3]))
    branch_std_a: Floats = field(default_factory=lambda: np.zeros(BRANCHES))
    branch_rms_a: Floats = field(default_factory=lambda: np.zeros(BRANCHES))
    temperature_std_c: float = 0.0
    capacity_std_ah: float = 0.0

    def __post_init__(self) -> None:
        _check(self, "slow_v", TABLE_SHAPE)
        _check(self, "fast_v", positive=True)
        _check(self, "branch_gain", (BRANCHES,), signed=True)
        _check(self, "branch_std_a", (BRANCHES,))
        _check(self, "branch_rms_a", (BRANCHES,))
        for name in ("slow_share", "fast_share", "temperature_std_c", "capacity_std_ah"):
            _check(self, name)


@dataclass(frozen=True, eq=False)
class CellModel:
    """An equivalent circuit with three RC branches, hysteresis and diffusion. Unused parts are zero.

    With branch currents ``i_k`` and a hysteresis state ``h`` between -1 and 1::

        s = soc + sum(diffusion_s[k] i_k) / (3600 capacity_ah)
        v = OCV(s) + M(s, T) h + R0(s, T) i + sum(R_k(s, T) i_k / (1 + (easing_per_a[k] i_k)^2)^(1/4))

    Attributes
    ----------
    ocv_v
        Open-circuit voltage at `OCV_SOC`. It never falls.
    temperature_c
        The evenly spaced temperatures of the tables.
    resistance_ohm
        R0 and then each branch's resistance, over `TABLE_SOC` and temperature.
    hysteresis_v, hysteresis_rate
        M over `TABLE_SOC` and temperature, and the rate at which ``h`` turns per unit of SOC moved.
    diffusion_s
        How many seconds of each branch's current the electrodes' surface runs ahead of their bulk, by temperature.
    easing_per_a
        One over the current at which each branch stops being linear, by temperature.
    resistance_per_fade
        Relative rise in resistance per relative loss of capacity below `capacity_ah`.
    typical_temperature_c
        What is assumed when no temperature is known.
    """

    capacity_ah: float
    ocv_v: Floats
    temperature_c: Floats
    resistance_ohm: Floats
    time_constant_s: Floats
    hysteresis_v: Floats
    hysteresis_rate: float
    diffusion_s: Floats
    easing_per_a: Floats
    resistance_per_fade: float = 0.0
    typical_temperature_c: float = 25.0
    noise: Noise = field(default_factory=Noise)
    thermal: Thermal | None = None

    def __post_init__(self) -> None:
        _check(self, "capacity_ah", positive=True)
        _check(self, "ocv_v", OCV_SOC.shape, signed=True)
        _check(self, "temperature_c", (TEMPERATURES,), signed=True)
        _check(self, "resistance_ohm", (1 + BRANCHES, *TABLE_SHAPE))
        _check(self, "time_constant_s", (BRANCHES,), positive=True)
        _check(self, "hysteresis_v", TABLE_SHAPE)
        _check(self, "hysteresis_rate")
        _check(self, "diffusion_s", (BRANCHES, TEMPERATURES))
        _check(self, "easing_per_a", (BRANCHES, TEMPERATURES))
        _check(self, "resistance_per_fade")
        _check(self, "typical_temperature_c", signed=True)
        if np.any(np.diff(self.ocv_v) < 0):
            raise CellgaugeError("ocv_v of the cell model must not fall as SOC rises")
        steps = np.diff(self.temperature_c)
        if steps[0] <= 0 or not np.allclose(steps, steps[0]):
            raise CellgaugeError("temperature_c of the cell model must rise in even steps")

    @classmethod
    def constant(
        cls,
        capacity_ah: float,
        ocv_v: Sequence[float] | Floats,
        r0_ohm: float,
        branches: Sequence[tuple[float, float]] = (),
        hysteresis_v: float = 0.0,
        hysteresis_rate: float = 30.0,
    ) -> "CellModel":
        """Build a linear circuit whose elements depend on neither SOC nor temperature.

        Parameters
        ----------
        ocv_v
            Voltages at evenly spaced SOC from 0 to 1. The end segments are continued outwards.
        branches
            Up to three pairs of resistance in ohms and time constant in seconds.
        """
        last = len(ocv_v) - 1
        segment = np.clip(np.floor(OCV_SOC * last).astype(int), 0, last - 1)
        resistance_ohm, time_constant_s = np.array([*branches, *[(0.0, 1.0)] * (BRANCHES - len(branches))]).T
        return cls(
            capacity_ah=capacity_ah,
            ocv_v=np.asarray(ocv_v)[segment] + np.diff(ocv_v)[segment] * (OCV_SOC * last - segment),
            temperature_c=np.linspace(-20.0, 70.0, TEMPERATURES),
            resistance_ohm=np.multiply.outer(np.r_[r0_ohm, resistance_ohm], np.ones(TABLE_SHAPE)),
            time_constant_s=time_constant_s,
            hysteresis_v=np.full(TABLE_SHAPE, hysteresis_v),
            hysteresis_rate=hysteresis_rate,
            diffusion_s=np.zeros((BRANCHES, TEMPERATURES)),
            easing_per_a=np.zeros((BRANCHES, TEMPERATURES)),
        )

    def to_dict(self) -> dict[str, Any]:
        """The model as plain JSON values, with the SOC knots that its tables refer to."""
        return _plain({"ocv_soc": OCV_SOC, "table_soc": TABLE_SOC} | asdict(self))

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "CellModel":
        """Check and rebuild what `to_dict` wrote."""
        try:
            values = dict(saved)
            for name, knots in (("ocv_soc", OCV_SOC), ("table_soc", TABLE_SOC)):
                if values.pop(name) != knots.tolist():
                    raise CellgaugeError(f"{name} of the cell model differs from the knots that this version uses")
            noise, thermal = values.pop("noise"), values.pop("thermal")
            return cls(**values, noise=Noise(**noise), thermal=None if thermal is None else Thermal(**thermal))
        except CellgaugeError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise CellgaugeError(f"the cell model has a missing or malformed entry: {error}") from error


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray) else value


HYSTERESIS_TABLE, ERROR_TABLE = 1 + BRANCHES, 2 + BRANCHES
"""Places along the last axis of a circuit's `tables`. The resistances come first."""

_MODEL_FIELDS: list[Any] = [
    ("capacity_ah", "f8"),
    ("ocv_v", "f8", OCV_SOC.shape),
    ("time_constant_s", "f8", (BRANCHES,)),
    ("hysteresis_rate", "f8"),
    ("diffusion_s", "f8", (BRANCHES, TEMPERATURES)),
    ("easing_per_a", "f8", (BRANCHES, TEMPERATURES)),
    ("resistance_per_fade", "f8"),
    ("typical_temperature_c", "f8"),
]
_NOISE_FIELDS: list[Any] = [
    ("slow_share", "f8"),
    ("fast_v", "f8"),
    ("fast_share", "f8"),
    ("branch_gain", "f8", (BRANCHES,)),
    ("branch_std_a", "f8", (BRANCHES,)),
    ("branch_rms_a", "f8", (BRANCHES,)),
    ("temperature_std_c", "f8"),
    ("capacity_std_ah", "f8"),
]
_GRID_FIELDS = [("coldest_c", "f8"), ("columns_per_k", "f8"), ("tables", "f8", (*TABLE_SHAPE, ERROR_TABLE + 1))]

CIRCUIT = np.dtype([*_MODEL_FIELDS, *_NOISE_FIELDS, *_GRID_FIELDS])
"""The electrical part of a `CellModel`, as the record that kernels read."""


def pack_circuits(models: Sequence[CellModel]) -> NDArray[np.void]:
    """Turn models into an array of `CIRCUIT` records."""
    circuits = np.zeros(len(models), CIRCUIT)
    for circuit, model in zip(circuits, models, strict=True):
        for owner, layout in ((model, _MODEL_FIELDS), (model.noise, _NOISE_FIELDS)):
            for name, *_ in layout:
                circuit[name] = getattr(owner, name)
        circuit["coldest_c"] = model.temperature_c[0]
        circuit["columns_per_k"] = 1 / (model.temperature_c[1] - model.temperature_c[0])
        circuit["tables"] = np.stack([*model.resistance_ohm, model.hysteresis_v, model.noise.slow_v], axis=-1)
    return circuits
