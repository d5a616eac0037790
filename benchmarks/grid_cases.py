"""What the comparisons of grids share: the function to fit, our grid on a peer's points, and the timing of a fit."""

from typing import Any

from common import timed  # isort: skip

import numpy as np

import sparsegrid as sg


def function(outputs: int) -> Any:
    """It has a kink, and each dimension matters less than the one before."""
    return lambda x: (
        1
        / (
            np.abs(0.5 - x**4 @ (1 / np.maximum(np.arange(x.shape[1]), 1) ** 1.5))[:, None]
            + np.linspace(0.1, 0.3, outputs)
        )
    )


def grid_of(points: Any, basis: str = "boundary") -> sg.Grid:
    """Ours, on a peer's points in the unit box. Left to itself, each library may refine a few points differently."""
    rows, dims = np.nonzero(points != 0.5)
    places = (points[rows, dims] * 2**30).astype(np.int64)
    on_boundary, lowest_bit = places % 2**30 == 0, np.maximum(places & -places, 1)
    finest = 31 if basis == "boundary" else 30  # that basis spends level 2 on the boundary
    levels = np.where(on_boundary, 2, finest - np.log2(lowest_bit).astype(int))
    cells = np.where(on_boundary, places >> 30, places // lowest_bit // 2)
    offsets = np.searchsorted(rows, np.arange(len(points) + 1))
    return sg.Grid.from_sparse_coordinates(np.zeros(points.shape[1]), 1, offsets, dims, levels, cells, basis)


def first_fit_time(grid: sg.Grid, values: Any) -> float:
    """The best of three, each on a fresh copy of the grid, so that planning the fit is part of its time."""
    packed = grid.pack()
    fresh = iter([sg.Grid.unpack(*packed) for _ in range(3)])
    return min(timed(lambda: next(fresh).fit(values))[1] for _ in range(3))
