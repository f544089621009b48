"""The conditions that a bundle was made from."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from cellgauge._compile import kernel
from cellgauge._types import Floats, Record

if TYPE_CHECKING:
    from cellgauge.data.log import Log


@dataclass(frozen=True)
class Ranges:
    """The extremes of the training data. The temperatures are None if it had none."""

    min_current_a: float
    max_current_a: float
    min_voltage_v: float
    max_voltage_v: float
    min_temperature_c: float | None = None
    max_temperature_c: float | None = None

    @classmethod
    def from_logs(cls, logs: Sequence["Log"]) -> "Ranges":
        """Take the extremes of accepted samples. A spike of current is left out: it shows nothing about such a load."""
        current = np.concatenate([[0.0], *(_without_spikes(log.current_a) for log in logs)])  # a rest is never strange
        voltage = np.concatenate([log.voltage_v for log in logs])
        temperature = np.concatenate([log.cell_temperature_c() for log in logs])
        columns = [current, voltage] if np.isnan(temperature).all() else [current, voltage, temperature]
        return cls(*(float(extreme(column)) for column in columns for extreme in (np.nanmin, np.nanmax)))

    def joined(self, other: "Ranges | None") -> "Ranges":
        """The extremes of both."""
        if other is None:
            return self
        own, others = np.array(astuple(self), float), np.array(astuple(other), float)
        extremes = np.where(np.arange(len(own)) % 2, np.fmax(own, others), np.fmin(own, others))
        return Ranges(*(None if np.isnan(value) else float(value) for value in extremes))  # type: ignore[arg-type]

    def pack(self) -> Record:
        """The ranges as the record that kernels read, widened so that a cell like the training cells stays inside."""
        peak_a, span_v = max(-self.min_current_a, self.max_current_a), self.max_voltage_v - self.min_voltage_v
        margins = np.array([-0.2 * peak_a, 0.2 * peak_a, -0.25 * span_v, 0.05 * span_v, -5.0, 5.0])
        return np.array([tuple(np.array(astuple(self), float) + margins)], RANGES)[0]


def _without_spikes(values: Floats) -> Floats:
    """The running median of three."""
    return np.median([values[:-2], values[1:-1], values[2:]], axis=0) if len(values) > 2 else values


RANGES = np.dtype([(field.name, "f8") for field in fields(Ranges)])


@kernel
def outside(ranges: Record, current_a: float, voltage_v: float, temperature_c: float) -> bool:
    """Whether a sample lies outside the ranges. A missing temperature, or range of it, does not count."""
    return (
        not ranges.min_current_a <= current_a <= ranges.max_current_a
        or not ranges.min_voltage_v <= voltage_v <= ranges.max_voltage_v
        or temperature_c < ranges.min_temperature_c
        or temperature_c > ranges.max_temperature_c
    )
