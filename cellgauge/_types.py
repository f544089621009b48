"""Type aliases that all layers share. They stand alone, as a kernel recompiles when anything it imports changes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

Record = Any
"""One element of a NumPy structured array. Kernels read and write its fields as attributes, like a C struct's."""

Records = NDArray[np.void]
