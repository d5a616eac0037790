"""Which surpluses are large: the test that refinement and coarsening share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.arrays import BoolArray, FloatArray, as_floats


def as_thresholds(data: ArrayLike, name: str) -> FloatArray:
    """One number, or one for each output. Infinity leaves an output out."""
    thresholds = as_floats(data, name).copy()
    if thresholds.ndim > 1 or not thresholds.size or not (thresholds >= 0).all():
        shown = thresholds.tolist() if thresholds.size <= 12 and data is not None else data
        raise ValueError(f"{name} is {' '.join(str(shown).split())}; give a number from 0 up, or one for each output")
    return thresholds


def check_outputs(thresholds: FloatArray, outputs: int, name: str) -> None:
    if thresholds.shape not in ((), (outputs,)):
        raise ValueError(f"{name} has {len(thresholds)} thresholds, but the function has {outputs} output(s)")


def term_sizes(grid: Any, surpluses: FloatArray) -> FloatArray:
    """Of a table (n, m). A local function counts by its height, and a polynomial by its root mean square."""
    return np.abs(surpluses) * grid.norms()[:, None] if grid.kind == "leja" else np.abs(surpluses)


def magnitudes(values: FloatArray) -> FloatArray:
    """What a relative surplus is relative to: each output's largest absolute value, or 1 if that is 0."""
    largest = np.abs(values).max(axis=0)
    return np.where(largest > 0, largest, 1.0)


def compare(sizes: FloatArray, thresholds: FloatArray) -> tuple[BoolArray, FloatArray]:
    """For sizes (n, m): whether any of a point's reaches its threshold, and the largest ratio of the two."""
    with np.errstate(over="ignore"):
        return np.any(sizes >= thresholds, axis=1), (sizes / np.where(thresholds > 0, thresholds, 1.0)).max(axis=1)
