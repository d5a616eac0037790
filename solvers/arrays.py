"""Array types shared by the solvers."""

from typing import Any

from numpy.typing import NDArray

from sparsegrid.arrays import BoolArray, FloatArray, IntArray

__all__ = ["Arrays", "BoolArray", "FloatArray", "IntArray", "Metadata"]

# What a file holds: JSON, and named arrays.
Metadata = dict[str, Any]
Arrays = dict[str, NDArray[Any]]
