"""Subspace identification of a first-order system. It needs no starting guess."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cellgauge._types import Floats
from cellgauge.training.identify.least_squares import without

HORIZON = 10


def subspace_pole(inputs: Floats, outputs: Floats) -> float:
    """The pole of ``x' = a x + b u; y = c x + d u + offset``, by MOESP with the past as the instrument.

    What the past explains of the future outputs, beyond what the future inputs do, spans ``(c, c a, c a^2, ...)``.
    """
    horizon = min(HORIZON, len(inputs) // 8)
    past_in, future_in = np.hsplit(sliding_window_view(inputs, 2 * horizon), 2)
    past_out, future_out = np.hsplit(sliding_window_view(outputs - outputs.mean(), 2 * horizon), 2)
    known = np.column_stack([future_in, np.ones(len(future_in))])
    explained = without(known, future_out) - without(np.column_stack([known, past_in, past_out]), future_out)
    observability = np.linalg.svd(explained, full_matrices=False)[2][0]
    earlier, later = observability[:-1], observability[1:]
    return float(earlier @ later / max(earlier @ earlier, 1e-300))
