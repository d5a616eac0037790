"""Arrange a grid's points in the trie that trie.h walks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparsegrid.base import BASIS_NUMBERS, BaseGrid
from sparsegrid.fused.expansion import Expansion, build_expansion
from sparsegrid.fused.frame import Frame, build_frame

Int32Array = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Trie:
    """The arrays of layout.h's `sg_trie`, which explains them. Row `points` of the surpluses must be zeros."""

    points: int
    basis: int
    degree: int
    depth: int
    kept_count: int
    lower: NDArray[np.float64]
    span: NDArray[np.float64]
    recurrence: NDArray[np.float64]
    frame: Frame | None
    expansion: Expansion | None
    varying: Int32Array
    is_varying: Int32Array
    first_slot: Int32Array
    slot_dimension: Int32Array
    branches: Int32Array  # (branches, 4)
    edges: Int32Array  # (edges, 3)
    kept: Int32Array


def padded_width(outputs: int) -> int:
    return (outputs + 3) // 4 * 4


def padded(surpluses: NDArray[np.float64]) -> NDArray[np.float64]:
    """A copy of a table (n, m) as fused.h reads it. It starts on a cache line, so that no vector load straddles two."""
    rows, width = len(surpluses) + 1, padded_width(surpluses.shape[1])
    block = np.zeros(rows * width + 8)
    table = block[-block.ctypes.data % 64 // 8 :][: rows * width].reshape(rows, width)
    table[:-1, : surpluses.shape[1]] = surpluses
    return table


def trie_of(grid: BaseGrid, varying: NDArray[np.bool_], frame: tuple[Any, Any] | None = None) -> Trie:
    """As `build_trie`, but the work is done once for the same points in any box."""
    if (key := varying.tobytes()) not in grid.tries:
        grid.tries[key] = build_trie(grid, varying)
    span = grid.upper - grid.lower
    return replace(grid.tries[key], lower=np.array(grid.lower), span=span, frame=frame and build_frame(*frame, span))


def build_trie(grid: BaseGrid, varying: NDArray[np.bool_], frame: tuple[ArrayLike, ArrayLike] | None = None) -> Trie:
    """The trie for clouds of queries that differ only in the grid's dimensions marked `varying`.

    With a `frame` (centre, matrix), a query is a position y, at which the grid's coordinates are matrix @ (y - centre),
    and slopes are with respect to y.
    """
    paths = grid.paths()
    offsets, dimensions, levels = (np.asarray(part, np.int64) for part in (paths.offsets, paths.dims, paths.levels))
    slots = np.zeros(grid.dimensions, dtype=np.int64)
    np.maximum.at(slots, dimensions, levels - 1)
    first_slot = np.concatenate([[0], np.cumsum(slots)])
    slot_dimension = np.repeat(np.arange(grid.dimensions), slots)

    # Each coordinate becomes one step for each of its levels from 2 up, with a point's varying dimensions first.
    owner = np.repeat(np.arange(len(grid)), np.diff(offsets))
    order = np.lexsort((~varying[dimensions], owner))
    if paths.cells is not None:
        counts = levels[order] - 1
        coordinate = np.repeat(order, counts)
        level = 2 + np.arange(len(coordinate)) - np.repeat(np.cumsum(counts) - counts, counts)
        shift = levels[coordinate] - level
        if BASIS_NUMBERS[paths.basis] == "boundary":  # there, levels 2 and 3 both have two cells
            shift -= (level == 2) & (shift > 0)
        side = (paths.cells[coordinate] >> shift) & 1
    else:
        coordinate, level, side = order, levels[order], np.zeros_like(order)
    slot = first_slot[dimensions[coordinate]] + level - 2
    lengths = np.bincount(owner[coordinate], minlength=len(grid))

    shared_slot = ~varying[slot_dimension]
    ends, parents, edges = _merge_paths(lengths, slot, side, shared_slot)
    count = int(max(edges[:, 1:].max(initial=0), 0)) + 1
    rows = np.full(count, len(grid))
    rows[ends] = np.arange(len(grid))
    shared_edge = shared_slot[edges[:, 0]]
    end = np.cumsum(np.bincount(parents, minlength=count))
    middle = end - np.bincount(parents[shared_edge], minlength=count)
    keeps = middle < end
    children = edges[shared_edge, 1:]
    keeps[children[children >= 0]] = False
    kept = np.where(keeps, np.cumsum(keeps) - 1, -1)
    tables = (
        np.flatnonzero(varying),
        varying,
        first_slot,
        slot_dimension,
        np.column_stack([rows, np.concatenate([[0], end[:-1]]), middle, end]),
        edges,
        kept,
    )
    return Trie(
        len(grid),
        paths.basis,
        paths.degree,
        int(lengths.max()),
        int(keeps.sum()),
        np.array(grid.lower),
        grid.upper - grid.lower,
        paths.recurrence,
        None if frame is None else build_frame(*frame, grid.upper - grid.lower),
        build_expansion(paths, varying),
        *(np.ascontiguousarray(table, dtype=np.int32) for table in tables),
    )


def _merge_paths(lengths: Any, slot: Any, side: Any, shared_slot: Any) -> tuple[Any, Any, Any]:
    """Number the branches breadth first. Gives the branch where each path ends, each edge's parent, and the edges."""
    starts = np.cumsum(lengths) - lengths
    slots = max(len(shared_slot), 1)
    reached = np.zeros(len(lengths), dtype=np.int64)
    parents, edges = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3), dtype=np.int64)]
    count = 1
    for depth in range(lengths.max()):
        going = np.flatnonzero(lengths > depth)
        step = starts[going] + depth
        keys = ((reached[going] * 2 + shared_slot[slot[step]]) * slots + slot[step]) * 2 + side[step]
        children, child_of_path = np.unique(keys, return_inverse=True)
        found, edge_of_child = np.unique(children // 2, return_inverse=True)
        table = np.column_stack([found % slots, np.full((len(found), 2), -1)])
        table[edge_of_child, 1 + children % 2] = count + np.arange(len(children))
        parents.append(found // (2 * slots))
        edges.append(table)
        reached[going] = count + child_of_path
        count += len(children)
    return reached, np.concatenate(parents), np.concatenate(edges)
