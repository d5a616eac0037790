"""The matrix that takes a grid's surpluses to weighted sums of the interpolant at given places."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from sparsegrid.compiled import require
from sparsegrid.gpu.arrays import Blocks
from sparsegrid.gpu.offload import offloaded
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.threads import thread_count

_ROOM = 1 << 18  # floats that the kernel fills in one call
_THREADED_FROM = 20_000  # places
LARGE = 1 << 20  # non-zeros
_READING = 8  # multiply-adds that take as long as one thread needs to read a non-zero


class Entries(NamedTuple):
    """The non-zeros of a matrix whose entries are vectors."""

    rows: IntArray
    points: IntArray
    values: FloatArray


class _Tree(NamedTuple):
    """Each point hangs from the one that is a level lower in its last dimension."""

    basis: int
    degree: int
    recurrence: FloatArray
    root: int
    children: IntArray  # (points, dimensions, 2): by the side of the child's cell
    deepest: IntArray  # level, in each dimension
    rows: IntArray  # of the grid itself, which may lack some ancestors; -1 for those


_trees: WeakKeyDictionary[Any, _Tree] = WeakKeyDictionary()


def basis_sums(grid: Any, rows: IntArray, places: FloatArray, weights: FloatArray) -> Entries:
    """Entry (row, point) is the sum of `weights` (q, width) times that point's function, over the row's `places`.

    The rows must be in order.
    """
    if (tree := _trees.get(grid)) is None:
        tree = _trees[grid] = _tree_of(grid)
    kernel, starts = require("sparsegrid.solvers.iteration._sums"), np.flatnonzero(np.diff(rows, prepend=-1, append=-1))
    unit, weights = (
        np.ascontiguousarray((places - grid.lower) / (grid.upper - grid.lower)),
        np.ascontiguousarray(weights),
    )
    room = max(_ROOM // weights.shape[1], 2 * len(tree.children))

    def between(ends: tuple[int, int]) -> list[Entries]:
        (first, last), found = ends, []
        while first < last:
            filled, points = np.zeros(last - first, np.int64), np.empty(room, np.int32)
            sums = np.empty((room, weights.shape[1]))
            done = kernel.sum_groups(tree, unit, weights, starts[first : last + 1], filled, points, sums)
            owners = np.repeat(rows[starts[first : first + done]], np.diff(filled[:done], prepend=0))
            found.append(Entries(owners, tree.rows[points[: len(owners)]], sums[: len(owners)]))
            first += done
        return found

    threads = thread_count() if len(rows) > _THREADED_FROM else 1
    shares = list(pairwise(np.linspace(0, max(len(starts) - 1, 0), threads + 1).astype(int).tolist()))
    with ThreadPoolExecutor(threads) as pool:
        parts = [part for share in (pool.map if threads > 1 else map)(between, shares) for part in share]
    whole = Entries(*map(np.concatenate, zip(Entries(rows[:0], rows[:0], weights[:0]), *parts, strict=True)))
    return whole if len(tree.rows) == len(grid) else Entries(*(part[whole.points >= 0] for part in whole))


def multiplier(matrix: Any) -> Callable[[FloatArray], FloatArray]:
    """A sparse matrix of blocks times a vector, for many vectors in turn. A large one is kept on the solve's GPU."""
    resident = cache(partial(Blocks, matrix))

    def times(vector: FloatArray) -> FloatArray:
        each = _READING * thread_count() * matrix.data.size / max(len(vector), 1)
        found = offloaded(lambda: resident() @ vector, len(vector), lambda: each) if matrix.data.size >= LARGE else None
        return matrix @ vector if found is None else found

    return times


def _tree_of(grid: Any) -> _Tree:
    whole = grid.with_ancestors() if grid.kind == "local" else grid
    basis, degree, offsets, dims, levels, cells, recurrence = whole.paths()
    cells = np.zeros_like(levels) if cells is None else cells
    sums = np.append(np.uint64(0), np.cumsum(_keys(dims, levels, cells)))
    keys, points = sums[offsets[1:]] - sums[offsets[:-1]], np.flatnonzero(np.diff(offsets))
    dim, level, cell = (part[offsets[points + 1] - 1] for part in (dims, levels, cells))
    above = np.where((whole.basis == "boundary") & (level == 3), cell, cell >> 1)
    order = np.argsort(keys)
    wanted = keys[points] - _keys(dim, level, cell) + _keys(dim, level - 1, above) * (level > 2)
    children, deepest = np.full((len(whole), grid.dimensions, 2), -1, np.int32), np.ones(grid.dimensions, np.int32)
    children[order[np.searchsorted(keys[order], wanted)], dim, cell & 1] = points
    np.maximum.at(deepest, dim, level)
    rows = np.arange(len(grid)) if whole is grid else grid.find(whole)
    return _Tree(basis, degree, recurrence, int(np.diff(offsets).argmin()), children, deepest, rows)


def _keys(dims: IntArray, levels: IntArray, cells: IntArray) -> Any:
    """A hash of each one-dimensional function, by the mixer of SplitMix64. A point's key is the sum of its own."""
    keys = (dims.astype(np.uint64) << 44) + (levels.astype(np.uint64) << 32) + cells.astype(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys
