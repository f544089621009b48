"""How the cells of a pack are wired."""

import re
from dataclasses import dataclass

from cellgauge.errors import CellgaugeError

_NOTATION = re.compile(r"(?:(\d{1,6})s)?(?:(\d{1,6})p)?")


@dataclass(frozen=True)
class PackLayout:
    """A string of ``series`` groups, each of ``parallel`` cells side by side."""

    series: int = 1
    parallel: int = 1

    def __post_init__(self) -> None:
        if self.series < 1 or self.parallel < 1:
            raise CellgaugeError(f"The pack {self} has no cells. Both counts must be at least 1.")

    @classmethod
    def parse(cls, text: str) -> "PackLayout":
        """Read a layout such as ``14s6p``. A count that is left out, as in ``96s``, is 1."""
        match = _NOTATION.fullmatch("".join(text.lower().split()))
        if match is None or not any(match.groups()):
            raise CellgaugeError(
                f"{text!r} is not a pack layout. Write it like 14s6p: 14 groups in series, each of 6 cells in parallel."
            )
        return cls(int(match[1] or 1), int(match[2] or 1))

    @property
    def cells(self) -> int:
        """The number of cells in the pack."""
        return self.series * self.parallel

    def __str__(self) -> str:
        return f"{self.series}s{self.parallel}p"
