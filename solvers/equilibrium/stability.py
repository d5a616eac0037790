"""Tell whether a fixed point repels the plain iteration.

Acceleration finds those too, and they are no solutions: a price of -52 solves p = 1.02 (1 + p), where the true price
is infinite. Such a point shows itself by a real eigenvalue above 1 that moves the whole policy one way. A grid may
have other unstable directions, which only wiggle between its points, and those do not count.
"""

from collections.abc import Callable

import numpy as np

from sparsegrid.solvers.arrays import FloatArray

_STEPS = 12
_PUSH = 1e-5


def repels(sweep: Callable[[FloatArray], FloatArray], at: FloatArray, scale: FloatArray, direction: FloatArray) -> bool:
    """By Arnoldi's method, from `direction`. `scale` holds the size of each output."""
    base, basis = sweep(at), [direction / scale / _length(direction / scale)]
    matrix = np.zeros((_STEPS + 1, _STEPS))
    for step in range(_STEPS):
        moved = (sweep(at + _PUSH * basis[-1] * scale) - base) / scale / _PUSH
        if not np.isfinite(moved).all():
            return False
        for row, vector in enumerate(basis):
            matrix[row, step] = (vector * moved).mean()
            moved = moved - matrix[row, step] * vector
        matrix[step + 1, step] = _length(moved)
        values, vectors = np.linalg.eig(matrix[: step + 1, : step + 1])
        top = values.real.argmax()
        value, doubt = values[top], abs(matrix[step + 1, step] * vectors[-1, top])
        if value.imag == 0 and value.real - 1 > max(4 * doubt, 1e-4):
            mode = np.tensordot(vectors[:, top].real, basis, axes=1)
            leading = mode[:, (mode**2).sum(axis=0).argmax()]
            return bool(abs(leading.mean()) > 0.7 * _length(leading))
        if matrix[step + 1, step] < 1e-4 or (step > 2 and abs(value) + 4 * doubt < 1):
            return False
        basis.append(moved / matrix[step + 1, step])
    return False


def _length(values: FloatArray) -> float:
    return float(np.sqrt((values**2).mean()))
