"""A circuit measured at one operating point, which a filter can start from."""

import json
import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from cellgauge.errors import CellgaugeError


@dataclass(frozen=True)
class RcBranch:
    """A resistance and its time constant. A standard error of None is unknown."""

    r_ohm: float
    tau_s: float
    r_std_ohm: float | None = None
    tau_std_s: float | None = None

    def __post_init__(self) -> None:
        _check(self, "r_ohm", "r_std_ohm")
        _check(self, "tau_s", "tau_std_s")


@dataclass(frozen=True)
class IdentifiedCircuit:
    """A series resistance and any number of RC branches, as `cellgauge identify` finds them."""

    r0_ohm: float
    branches: tuple[RcBranch, ...] = ()
    r0_std_ohm: float | None = None

    def __post_init__(self) -> None:
        _check(self, "r0_ohm", "r0_std_ohm")
        object.__setattr__(self, "branches", tuple(sorted(self.branches, key=lambda branch: branch.tau_s)))

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values. A file may hold other keys beside them."""
        return asdict(self) | {"branches": [asdict(branch) for branch in self.branches]}

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save as JSON."""
        Path(path).write_text(json.dumps(self.to_dict(), indent=2) + "\n", encoding="utf-8")

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "IdentifiedCircuit":
        """Read a JSON file that holds the keys of `to_dict`. Other keys are ignored."""
        try:
            saved = json.loads(Path(path).read_bytes())
            branches = tuple(
                RcBranch(branch["r_ohm"], branch["tau_s"], branch.get("r_std_ohm"), branch.get("tau_std_s"))
                for branch in saved["branches"]
            )
            return cls(saved["r0_ohm"], branches, saved.get("r0_std_ohm"))
        except OSError as error:
            cause = f"cannot be read ({error.strerror})"
        except KeyError as error:
            cause = f"has no {error}"
        except (ValueError, TypeError, OverflowError, RecursionError) as error:
            cause = f"is not an identified circuit ({error})"
        raise CellgaugeError(f"{path} {cause}. Give the JSON file that `cellgauge identify` wrote.")


def _check(owner: object, name: str, std_name: str) -> None:
    """Make both fields plain floats. JSON has no NaN, so an error that is not finite becomes None."""
    value, std = float(getattr(owner, name)), getattr(owner, std_name)
    if not 0.0 < value < math.inf:
        raise CellgaugeError(f"{name} is {value:g}, but must be positive")
    object.__setattr__(owner, name, value)
    object.__setattr__(owner, std_name, float(std) if std is not None and 0.0 <= std < math.inf else None)
