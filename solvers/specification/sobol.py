"""SciPy's Sobol points, from its own table where that is found: importing scipy.stats takes longer than most solves."""

from functools import cache
from pathlib import Path

import numpy as np
import scipy

from sparsegrid.solvers.arrays import IntArray


def sobol_cells(count: int, dimensions: int) -> IntArray:
    """`count` times the first `count` points, which must be a power of 2, as (count, dimensions)."""
    try:
        polynomials, first = _table()
    except (OSError, KeyError):
        from scipy.stats import qmc

        return np.rint(qmc.Sobol(dimensions, scramble=False).random(count) * count).astype(int)
    digits, cells = count.bit_length() - 1, np.zeros((1, dimensions), int)
    numbers = np.array([_direction_numbers(int(polynomials[k]), first[k].tolist(), digits) for k in range(dimensions)])
    for digit in range(digits):  # in the order of the Gray code
        cells = np.vstack([cells, cells[::-1] ^ (numbers[:, digit] << (digits - digit - 1))])
    return cells


def _direction_numbers(polynomial: int, first: list[int], count: int) -> list[int]:
    """By the recurrence of Bratley and Fox (1988)."""
    degree = polynomial.bit_length() - 1
    numbers = first[:degree] if degree else [1] * count
    while len(numbers) < count:
        new = numbers[-degree]
        for back in range(1, degree + 1):
            new ^= (polynomial >> (degree - back) & 1) * numbers[-back] << back
        numbers.append(new)
    return numbers[:count]


@cache
def _table() -> tuple[IntArray, IntArray]:
    """Joe and Kuo's (2008) primitive polynomials and first direction numbers."""
    with np.load(Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz") as file:
        return file["poly"], file["vinit"]
