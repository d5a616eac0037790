"""Product grids: every combination of the points on one axis for each state.

They grow quickly with the number of states, but on them the first-order scheme is monotone, and so it converges
whatever kinks V has. Each axis is refined where the solution bends. Places on an axis are whole numbers, 0 to ONE.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.interpolate import PchipInterpolator

from sparsegrid import Grid
from sparsegrid.differences.lines import ONE
from sparsegrid.limits import MAX_LEVEL, check_point_count
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray

_GROWTH = 3.0  # of the points, from one grid to the next
_NARROW = 0.75  # the power of its width by which an interval's error is weighted: 0 for the largest, 1 for the mean
_MOST_HALVINGS = 3  # of one interval at a time, as the bend that a coarse grid shows may be far from the true one


def even_axis(level: int) -> IntArray:
    return np.arange(0, ONE + 1, ONE >> max(level - 1, 1))


def product_grid(like: Grid, axes: Sequence[IntArray]) -> Grid:
    """On the box of another grid, and with its degree. Each axis holds the ancestors of its points."""
    check_point_count(math.prod(map(len, axes)))
    places = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    listed = places != ONE // 2
    found = places[listed]
    on_face, lowest_bit = found % ONE == 0, np.maximum(found & -found, 1)
    levels = np.where(on_face, 2, MAX_LEVEL + 1 - np.log2(lowest_bit).astype(np.int64))
    cells = np.where(on_face, found // ONE, found // (2 * lowest_bit))
    offsets = np.concatenate([[0], np.cumsum(listed.sum(axis=1))])
    coordinates = (offsets, np.nonzero(listed)[1], levels, cells)
    return Grid.from_sparse_coordinates(like.lower, like.upper, *coordinates, degree=like.degree)


def places_of(grid: Grid) -> IntArray:
    """(n, d)."""
    offsets, dims, levels, cells = (part.astype(np.int64) for part in grid.sparse_coordinates())
    places = np.full((len(grid), grid.dimensions), ONE // 2)
    rows = np.repeat(np.arange(len(grid)), np.diff(offsets))
    places[rows, dims] = np.where(levels == 2, cells * ONE, (2 * cells + 1) * (ONE >> (levels - 1)))
    return places


def axes_of(grid: Grid) -> list[IntArray] | None:
    """None unless this is a product grid."""
    axes = [np.unique(column) for column in places_of(grid).T]
    return axes if math.prod(map(len, axes)) == len(grid) else None


def halved(axes: Sequence[IntArray]) -> list[IntArray]:
    """The axes without the points that have no children, and so with about twice the spacing."""
    return [axis[~is_finest(axis)] for axis in axes]


def is_finest(places: IntArray) -> BoolArray:
    """For the places along one line or several: those of level 3 or more that have no child on their line."""
    reach, gaps = places & -places, np.diff(places, prepend=0, append=0)
    return (reach > 0) & (reach < ONE // 2) & (gaps[:-1] == reach) & (gaps[1:] == reach)


def prolonged(old: Grid, values: FloatArray, new: Grid) -> FloatArray:
    """From one product grid to another on its box, by cubics that rise and fall where the values do."""
    order = np.lexsort(old.points.T[::-1])
    axes = [np.unique(column) for column in old.points.T]
    values = values[order].reshape(*map(len, axes), *values.shape[1:])
    targets = [np.unique(column, return_inverse=True) for column in new.points.T]
    with np.errstate(all="ignore"):  # slopes near zero overflow in a harmonic mean, which is then zero
        for dim, (axis, (target, _)) in enumerate(zip(axes, targets, strict=True)):
            values = PchipInterpolator(axis, values, axis=dim)(target)
    return values[tuple(index for _, index in targets)]


def refined_product(
    grid: Grid, outputs: FloatArray, scales: FloatArray, threshold: float, max_level: int, budget: float
) -> Grid:
    """Halve the intervals over which a straight line misses the outputs by more than `threshold` of their scales.

    `outputs` and `scales` are (n, Markov states, outputs), with V first. The same grid comes back if nothing is added.
    """
    axes, misses = _axes_and_misses(grid, outputs, scales)
    finest = ONE >> (np.minimum(grid.finest_levels, max_level) - 1)

    def axes_at(bound: float) -> list[IntArray]:
        return [_split(axis, miss / bound, int(gap)) for axis, miss, gap in zip(axes, misses, finest, strict=True)]

    def count(bound: float) -> int:
        return math.prod(map(len, axes_at(bound)))

    # The last grid before the budget should not be so near it that no other is worth solving.
    most = budget if budget <= _GROWTH * len(grid) else min(_GROWTH * len(grid), budget / math.sqrt(_GROWTH))
    low = bound = max(threshold, 1e-14)
    if count(low) > most:
        bound = 2 * max(miss.max() for miss in misses)
        for _ in range(16):
            middle = math.sqrt(low * bound)
            low, bound = (middle, bound) if count(middle) > most else (low, middle)
    return product_grid(grid, axes_at(bound)) if count(bound) > len(grid) else grid


def largest_miss(grid: Grid, outputs: FloatArray, scales: FloatArray) -> tuple[float, int]:
    """What `refined_product` compares with its threshold, and the dimension."""
    return max((float(miss.max()), dim) for dim, miss in enumerate(_axes_and_misses(grid, outputs, scales)[1]))


def _axes_and_misses(grid: Grid, outputs: FloatArray, scales: FloatArray) -> tuple[list[IntArray], list[FloatArray]]:
    places = places_of(grid)
    axes, order = [np.unique(column) for column in places.T], np.lexsort(places.T[::-1])
    outputs, scales = (array[order].reshape(*map(len, axes), *array.shape[1:]) for array in (outputs, scales))
    misses = [
        _misses(axis, axes[:dim] + axes[dim + 1 :], *(np.moveaxis(a, dim, 0) for a in (outputs, scales)))
        for dim, axis in enumerate(axes)
    ]
    return axes, misses


def _misses(axis: IntArray, others: list[IntArray], outputs: FloatArray, scales: FloatArray) -> FloatArray:
    """For each interval on the first axis: the relative error of a straight line over it, averaged over the others."""
    widths = (np.diff(axis) / ONE).reshape(-1, *[1] * (outputs.ndim - 1))
    bends = np.abs(np.diff(np.diff(outputs, axis=0) / widths, axis=0)) / (widths[1:] + widths[:-1]) / scales[1:-1]
    misses = np.maximum(np.concatenate([bends[:1], bends]), np.concatenate([bends, bends[-1:]])) * widths**2 / 4
    # A control may jump, and V be infinitely steep, on any grid. So a narrow interval counts for less.
    misses = (np.minimum(misses, 1) * widths**_NARROW).max(axis=-1).mean(axis=-1)
    volumes = reduce(np.multiply.outer, map(np.gradient, others), np.ones(1)).ravel()
    return (misses.reshape(len(widths), -1) * volumes).sum(axis=1) / volumes.sum()


def _split(axis: IntArray, excess: FloatArray, finest: int) -> IntArray:
    """Intervals are halved until their `excess` is below 1. Neighbours end within a factor of two."""
    for _ in range(_MOST_HALVINGS):
        wanted = (excess > 1) & (np.diff(axis) > finest)
        axis, excess = (
            _with_middles(axis, wanted),
            np.repeat(np.where(wanted, excess / 2 ** (2 + _NARROW), 0), 1 + wanted),
        )
    while True:
        widths = np.diff(axis)
        wanted = widths > 2 * np.minimum(np.append(widths[1:], ONE), np.append(ONE, widths[:-1]))
        if not wanted.any():
            return axis
        axis = _with_middles(axis, wanted)


def _with_middles(axis: IntArray, wanted: IntArray) -> IntArray:
    return np.sort(np.concatenate([axis, (axis[1:] + axis[:-1])[wanted] // 2]))
