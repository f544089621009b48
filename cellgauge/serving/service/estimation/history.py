"""Which estimates a cell's history keeps: the first, and then one in every stride of samples.

The stride doubles whenever the history is full, and every other point goes. So the history stays bounded, covers the
whole life evenly, and does not depend on how the samples were batched or on the cell's clock.
"""

import numpy as np
from numpy.typing import NDArray

FIELDS = ("time_s", "soc", "soc_std", "soh", "soh_low", "soh_high", "flags", "soh_measured")
PACK_FIELDS = ("time_s", "soc", "imbalance", "lowest_soh", "soh_low", "soh_high", "flags", "soh_measured")
MOST_POINTS = 256

Counts = NDArray[np.int64]

_STRIDES = 64 << np.arange(48)


def _strides(samples: Counts) -> Counts:
    return _STRIDES[np.searchsorted(_STRIDES * MOST_POINTS, samples)]


def choose(bounds: Counts, samples: Counts) -> tuple[Counts, Counts, Counts]:
    """The rows to keep, with the cell of each and its number from 1. `samples` counts up to each cell's last row."""
    owners = np.repeat(np.arange(len(samples)), np.diff(bounds))
    before = np.arange(bounds[-1]) + (samples - bounds[1:])[owners]
    kept = np.flatnonzero(before % _strides(samples)[owners] == 0)
    return kept, owners[kept], before[kept] + 1


def outgrown(old_samples: Counts, samples: Counts) -> list[tuple[int, int]]:
    """Each cell whose stride has grown, and its new stride."""
    strides = _strides(samples)
    return [(int(cell), int(strides[cell])) for cell in np.flatnonzero(strides > _strides(old_samples))]
