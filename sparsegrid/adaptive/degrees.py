"""Dimension-adaptive refinement of polynomials (Gerstner and Griebel 2003): raise the degrees whose terms are large."""

import numpy as np

from sparsegrid.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.leja.grid import LejaGrid

_SYMMETRY = 1e-3  # a parent may vanish by symmetry, so a child is credited with this share of any near ancestor


def raised_degrees(grid: LejaGrid, large: BoolArray, max_level: IntArray, directional: bool) -> LejaGrid:
    """With the children of the large terms. The old points stay first.

    In its own dimensions a large term is followed for two degrees, since symmetry makes every other one vanish. In any
    other dimension, it gets the child whose parents are all in the grid or, if `directional`, are all large.
    """
    offsets, _, degrees = grid.sparse_degrees()
    large = large | (grid.levels == 1)
    own = np.repeat(large, np.diff(offsets)) | (large[grid.parent_rows()] & (degrees > 1))
    wider = grid.grown(large, max_level, grid.closure(large) if directional else None)
    return wider.deepened(np.flatnonzero(own), max_level)


def most_promising(finer: LejaGrid, priorities: FloatArray, max_points: int) -> LejaGrid:
    """The old points, which have these `priorities`, and the new ones whose parents have the highest.

    The grid grows by about half at most, so that the children of this step compete for what is left of the budget.
    """
    old = len(priorities)
    size = min(max_points, old + max(old // 2, 2 * finer.dimensions))
    parents, owners = finer.parent_rows(), np.repeat(np.arange(len(finer)), np.diff(finer.sparse_degrees().offsets))
    known = np.append(priorities, np.zeros(len(finer) - old))
    inherited, merit = known.copy(), np.full(len(finer), np.inf)
    np.maximum.at(inherited, owners, known[parents])
    np.minimum.at(merit, owners, known[parents])  # a term is seldom larger than its smallest parent
    np.maximum.at(merit, owners, _SYMMETRY * inherited[parents])
    for level in range(finer.levels.max(), 1, -1):  # no term may come before an ancestor
        here = finer.levels[owners] == level
        np.maximum.at(merit, parents[here], merit[owners[here]])
    merit[:old] = np.inf
    kept = np.zeros(len(finer), bool)
    kept[np.lexsort((finer.levels, -merit, np.arange(len(finer)) >= old))[:size]] = True
    return finer.subset(kept)
