"""Find the sizes against which steps and residuals are large or small, whatever units a model is written in.

An equation's *magnitude* is the size of the terms that cancel in it. An unknown is measured against itself, but never
against less than its *floor*: the least change in it that moves some equation by that magnitude. A multiplier is often
0, so a relative error would mean nothing. Its floor is then the size of the other terms in its equation.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.tracing.tape import Tape


class Units(NamedTuple):
    floors: FloatArray  # (n,)
    magnitudes: FloatArray  # (equations,)
    expected: FloatArray = np.ones(1)  # the floors of the expectations

    def of(self, x: FloatArray) -> FloatArray:
        return np.maximum(np.abs(x), self.floors)


def measure_units(terms: FloatArray, jacobians: FloatArray, x: FloatArray) -> Units:
    """From a sample of points: the largest `terms` (q, equations), the Jacobians (q, equations, n), and x (q, n)."""
    with np.errstate(all="ignore"):
        slopes, sizes = np.nan_to_num(np.abs(jacobians), posinf=0.0), np.abs(x)
        floors = np.zeros(x.shape[1])
        for _ in range(3):  # an unknown that is 0 everywhere gets its floor from others', which may be 0 at first too
            magnitudes = np.fmax(terms, (slopes * sizes[:, None]).sum(axis=2) / 2)
            changes = np.where((magnitudes > 0)[:, :, None], magnitudes[:, :, None] / slopes, np.inf).min(axis=1)
            floors = np.where(floors > 0, floors, _typical(changes))
            if floors.all():
                break
            sizes = np.maximum(sizes, floors)
        floors = np.where(floors > 0, floors, _typical(np.abs(x)))
    magnitudes = _typical(magnitudes)
    return Units(np.where(floors > 0, floors, 1.0), np.where(magnitudes > 0, magnitudes, 1.0))


def largest_terms(tape: Tape, output: str, inputs: Mapping[str, FloatArray]) -> FloatArray:
    """For each element of an output, the largest of the terms that were added up in it, (q, size)."""
    values, rows = tape.step_values(**inputs), max(len(np.atleast_2d(array)) for array in inputs.values())
    sizes: list[FloatArray] = []
    with np.errstate(all="ignore"):
        for value, (op, a, b) in zip(values, tape.steps, strict=True):
            if op in ("add", "subtract", "negative", "maximum", "minimum"):
                sizes.append(np.maximum(sizes[a], sizes[b]))
            elif op == "multiply":
                sizes.append(np.maximum(sizes[a] * np.abs(values[b]), np.abs(values[a]) * sizes[b]))
            elif op == "log":  # a log deviation is a relative change already
                sizes.append(np.maximum(np.abs(value), sizes[a] / np.abs(values[a])))
            else:
                sizes.append(sizes[a] / np.abs(values[b]) if op == "divide" else np.abs(value))
    found = np.column_stack([np.broadcast_to(sizes[step], rows) for step in tape.outputs[output]])
    return np.where(np.isfinite(found), found, 0.0)


def _typical(values: FloatArray) -> FloatArray:
    """The median of each column's finite, positive entries; 0 if it has none."""
    usable = (values > 0) & (values < np.inf)
    middle = np.sort(np.where(usable, values, np.inf), axis=0)[
        (usable.sum(axis=0) - 1) // 2, np.arange(values.shape[1])
    ]
    return np.where(usable.any(axis=0), middle, 0.0)
