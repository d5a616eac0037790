"""Arrays as users give them: lists, NumPy arrays in any layout, and pandas objects with their labels."""

from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import ModelError, abridged


def real_array(value: Any, what: str) -> FloatArray:
    """A copy as floats, row by row. What the conversion would drop, such as a mask or an imaginary part, is refused."""
    try:
        if np.ma.is_masked(value) or (np.iscomplexobj(value) and np.imag(value).any()):
            raise ValueError("it has masked or complex entries")
        return np.array(np.real(value) if np.iscomplexobj(value) else value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} must hold real numbers, in rows of equal length ({error})") from None


def row_labels(value: Any) -> list[Any] | None:
    """The index of a pandas object. None for anything else."""
    return list(value.index) if hasattr(value, "iloc") else None


def in_order_of(labels: list[Any] | None, value: Any, what: str) -> Any:
    """The rows of `value` in the order of `labels`, if both have labels. An index of 0, 1, 2, ... counts as none."""
    own = row_labels(value)
    if labels is None or own is None or own == labels:
        return value
    if set(own) == set(labels) and len(set(own)) == len(own) == len(labels):
        return value.loc[labels]
    if list(range(len(own))) in (own, labels):
        return value
    found, wanted = (abridged([str(label) for label in each]) for each in (own, labels))
    raise ModelError(f"{what} has the labels {found}, which are not {wanted}; use the same labels, or plain arrays")
