"""Sparse coordinates: for each point, the dimension, level and cell wherever its level is above 1."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.arrays import IntArray
from sparsegrid.limits import MAX_LEVEL, MAX_TOTAL_LEVEL, check_point_count
from sparsegrid.tree._trie import Trie
from sparsegrid.tree.point_set import CENTRE, PointSet, Subspaces, arrange, cell_bits, running_total


class SparseCoordinates(NamedTuple):
    """Point i has the entries `offsets[i]:offsets[i + 1]` of the other three, with `dims` ascending."""

    offsets: IntArray  # int64
    dims: IntArray  # int32
    levels: IntArray  # uint8
    cells: IntArray  # int32


def decode(tree: Subspaces, positions: IntArray) -> SparseCoordinates:
    subspaces, keys = tree.split(positions)
    offsets = running_total(tree.active[subspaces])
    return SparseCoordinates(offsets, *tree.trie.decode(subspaces, keys, offsets))


def encode(basis: int, coordinates: SparseCoordinates) -> tuple[PointSet, IntArray | None]:
    """The set of these checked points, and the rank of each, or None if they are in rank order."""
    trie = Trie(basis, CENTRE)
    tree, positions = arrange(trie, *trie.encode(*coordinates))
    if (positions[1:] > positions[:-1]).all():
        return PointSet(tree, positions), None
    rows = np.argsort(positions, kind="stable")
    positions = positions[rows]
    for repeat in np.flatnonzero(positions[1:] == positions[:-1])[:1]:
        raise ValueError(f"points {rows[repeat]} and {rows[repeat + 1]} of the grid are the same")
    return PointSet(tree, positions), np.argsort(rows)


def checked(basis: int, dimensions: int, *parts: ArrayLike) -> SparseCoordinates:
    """Refuse anything that a kernel could not trust."""
    arrays = [np.asarray(part) for part in parts]
    if any(array.ndim != 1 or (array.size and array.dtype.kind not in "iu") for array in arrays):
        raise ValueError("a grid's offsets, dims, levels and cells must be one-dimensional arrays of integers")
    offsets, dims, levels, cells = arrays
    offsets = offsets.astype(np.int64)
    check_point_count(len(offsets) - 1)
    if (
        offsets[0] != 0
        or (offsets[1:] < offsets[:-1]).any()
        or not offsets[-1] == len(dims) == len(levels) == len(cells)
    ):
        raise ValueError("a grid's offsets must rise from 0 to the common length of its dims, levels and cells")
    if ((dims < 0) | (dims >= dimensions)).any():
        raise ValueError(f"a grid's dims must lie between 0 and {dimensions - 1}")
    if ((levels < 2) | (levels > MAX_LEVEL)).any():
        raise ValueError(f"a grid's listed levels must lie between 2 and {MAX_LEVEL}")
    levels = levels.astype(np.uint8)
    sizes = np.array([0] + [1 << cell_bits(basis, level) for level in range(1, MAX_LEVEL + 1)], np.int32)
    if ((cells < 0) | (cells >= sizes[levels])).any():
        raise ValueError("a grid's cells must lie between 0 and the last cell of their level")
    ascending = np.ones(len(dims) + 1, bool)
    ascending[1:-1] = dims[1:] > dims[:-1]
    ascending[offsets] = True
    if not ascending.all():
        raise ValueError("each point of a grid must list its dims in ascending order, once each")
    if np.diff(running_total(levels - 1)[offsets]).max() >= MAX_TOTAL_LEVEL:
        raise ValueError(f"a point's total level must be at most {MAX_TOTAL_LEVEL}")
    return SparseCoordinates(offsets, dims.astype(np.int32), levels, cells.astype(np.int32))
