"""Array types shared by the solvers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]

# What a file holds: JSON, and named arrays.
Metadata = dict[str, Any]
Arrays = dict[str, NDArray[Any]]
