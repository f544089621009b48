"""Circuits for impedance, composed from elements: ``a + b`` is in series and ``a | b`` in parallel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge._types import Floats
from cellgauge.training.identify.least_squares import Values

Complexes = NDArray[Any]
"""Complex numbers, which NumPy's type stubs take for real after a division."""


@dataclass(frozen=True)
class Network:
    """An impedance, as a function of the Laplace variable and of named parameters."""

    _laplace: Callable[[Complexes, Values], Complexes]

    def __add__(self, other: "Network") -> "Network":
        return Network(lambda s, values: self._laplace(s, values) + other._laplace(s, values))

    def __or__(self, other: "Network") -> "Network":
        return Network(lambda s, values: 1 / (1 / self._laplace(s, values) + 1 / other._laplace(s, values)))

    def impedance_ohm(self, frequency_hz: Floats, values: Values) -> Complexes:
        return self._laplace(2j * np.pi * frequency_hz, values)

    def sensitivities(self, frequency_hz: Floats, values: Values) -> dict[str, Floats]:
        """The size of the relative change in impedance per relative change in each parameter."""
        step, centre = 1e-6, self.impedance_ohm(frequency_hz, values)
        return {
            name: np.abs(self.impedance_ohm(frequency_hz, {**values, name: value * (1 + step)}) / centre - 1) / step
            for name, value in values.items()
        }


def resistor(name: str) -> Network:
    return Network(lambda s, values: np.full_like(s, values[name]))


def capacitor(name: str) -> Network:
    return Network(lambda s, values: 1 / (s * values[name]))


def inductor(name: str) -> Network:
    return Network(lambda s, values: s * values[name])


def constant_phase(size: str, exponent: str) -> Network:
    return Network(lambda s, values: 1 / (values[size] * s ** values[exponent]))


def ladder(branches: int) -> Network:
    """R0 and that many RC branches."""
    return sum((resistor(f"r{k}_ohm") | capacitor(f"c{k}_f") for k in range(1, branches + 1)), resistor("r0_ohm"))


def randles(inductive: bool) -> Network:
    """The double layer, across charge transfer and diffusion. `inductive` adds the leads and the winding."""
    cell = resistor("rs_ohm") + (capacitor("cdl_f") | (resistor("rct_ohm") + constant_phase("cpe_q", "cpe_n")))
    return cell + inductor("l_h") if inductive else cell
