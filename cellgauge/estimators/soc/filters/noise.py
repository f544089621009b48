"""The noise that a Kalman filter assumes, when it is not left to the bundle."""

import json
import os
from dataclasses import asdict, dataclass, fields
from pathlib import Path

from cellgauge.cell.model import BRANCHES
from cellgauge.errors import CellgaugeError

SMALLEST_STD, LARGEST_STD = 1e-9, 1e3
SMALLEST_VOLTAGE_STD_V = 1e-5


@dataclass(frozen=True)
class FilterNoise:
    """Standard deviations: of a voltage sample, and of each state's random walk over one second."""

    voltage_std_v: float
    soc_std: float
    branch_std_a: tuple[float, ...]
    hysteresis_std: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "branch_std_a", tuple(self.branch_std_a))
        if len(self.branch_std_a) != BRANCHES:
            raise CellgaugeError(f"branch_std_a must hold {BRANCHES} numbers")
        if not SMALLEST_VOLTAGE_STD_V <= self.voltage_std_v <= LARGEST_STD:
            raise CellgaugeError(f"voltage_std_v must be from {SMALLEST_VOLTAGE_STD_V:g} to {LARGEST_STD:g}")
        if not all(SMALLEST_STD <= std <= LARGEST_STD for std in self.state_stds):
            raise CellgaugeError(f"each state's standard deviation must be from {SMALLEST_STD:g} to {LARGEST_STD:g}")

    @property
    def state_stds(self) -> tuple[float, ...]:
        """The random walks, in the order of the cell's states."""
        return self.soc_std, *self.branch_std_a, self.hysteresis_std

    def to_json(self) -> str:
        """The text of a file that `read` takes."""
        return json.dumps(asdict(self), indent=2) + "\n"

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "FilterNoise":
        """Read a JSON file with a key for each field. Other keys are ignored."""
        try:
            saved = json.loads(Path(path).read_bytes())
            return cls(*(saved[field.name] for field in fields(cls)))
        except OSError as error:
            cause = f"cannot be read ({error.strerror})"
        except KeyError as error:
            cause = f"has no {error}"
        except (ValueError, TypeError, RecursionError) as error:
            cause = f"is not a filter's noise ({error})"
        raise CellgaugeError(f"{path} {cause}. Give the JSON file that `cellgauge tune-noise` wrote.")
