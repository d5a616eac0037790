"""A set of points, at eight bytes each.

The subspaces stand in preorder, which is also the lexicographic order of their levels, so ancestors come first. Lay all
their possible points end to end: a point's *position* is its place in that line. A set is its sorted positions.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from sparsegrid.arrays import BoolArray, IntArray
from sparsegrid.limits import MAX_POINTS, MAX_TOTAL_LEVEL, check_point_count
from sparsegrid.tree import _trie
from sparsegrid.tree._trie import Trie

BOUNDARY = 0
CENTRE = np.array([[0, -1, 1]], np.int32)
# Children are made this many at a time, so that their repeats never fill the memory.
CHILDREN_AT_ONCE = 1 << 22


class Subspaces:
    """A finished tree: `entries` has a row (prefix, dim, level) for each subspace, in preorder."""

    def __init__(self, basis: int, entries: IntArray) -> None:
        self.basis = basis
        self.entries = entries
        self.active, self.total_levels, bits = _trie.describe(entries, basis)
        sizes = np.left_shift(1, bits, dtype=np.int64)
        if self.total_levels.max() > MAX_TOTAL_LEVEL or sizes.sum(dtype=float) >= 2.0**62:
            raise ValueError(f"the grid is too deep to index, at total level {self.total_levels.max()}; refine it less")
        self.offsets = running_total(sizes)

    def __len__(self) -> int:
        return len(self.entries)

    @cached_property
    def trie(self) -> Trie:
        """For look-ups only: it is shared, so it must not grow."""
        return self.growing_copy()

    def growing_copy(self) -> Trie:
        return Trie(self.basis, self.entries)

    def split(self, positions: IntArray) -> tuple[IntArray, IntArray]:
        """The subspaces and keys at these positions."""
        subspaces = (np.searchsorted(self.offsets, positions, "right") - 1).astype(np.int32)
        return subspaces, positions - self.offsets[subspaces]

    def parents(self, positions: IntArray) -> IntArray:
        """The position of each point's parent in each of its dimensions above level 1, or -1 outside the tree."""
        subspaces, keys = self.split(positions)
        return self.trie.parents(subspaces, keys, self.offsets, int(self.active[subspaces].sum()))


class PointSet:
    """Immutable. A point's *rank* is its place in `positions`."""

    def __init__(self, subspaces: Subspaces, positions: IntArray, *, complete: bool = False) -> None:
        check_point_count(len(positions))
        self.subspaces = subspaces
        self.positions = positions
        self.known_complete = complete  # whether every point is known to have all its parents

    @classmethod
    def regular(cls, basis: int, levels: IntArray) -> PointSet:
        """All points within `levels` whose total level is at most the largest of them."""
        check_point_count(regular_count(levels, [1 << cell_bits(basis, level) for level in range(1, levels.max() + 1)]))
        entries = _trie.regular(levels, levels.max(), regular_count(levels, [1] * levels.max()))
        subspaces = Subspaces(basis, entries)
        return cls(subspaces, np.arange(subspaces.offsets[-1]), complete=True)

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def starts(self) -> IntArray:
        """The rank at which each subspace starts, and the point count."""
        if len(self) == self.subspaces.offsets[-1]:
            return self.subspaces.offsets
        return np.searchsorted(self.positions, self.subspaces.offsets)

    def spread(self, by_subspace: IntArray) -> IntArray:
        """One value for each point, from one for each subspace."""
        return np.repeat(by_subspace, np.diff(self.starts))

    def split(self) -> tuple[IntArray, IntArray]:
        """The subspace and key of every point."""
        subspaces = self.spread(np.arange(len(self.subspaces), dtype=np.int32))
        return subspaces, self.positions - self.spread(self.subspaces.offsets[:-1])

    def ranks_at(self, positions: IntArray) -> IntArray:
        """The rank of the point at each position, or -1."""
        ranks = np.minimum(np.searchsorted(self.positions, positions), len(self) - 1)
        ranks[self.positions[ranks] != positions] = -1
        return ranks

    def find(self, other: PointSet) -> IntArray:
        """Our rank for each point of `other`, or -1."""
        ours = self.subspaces.trie.adopt(other.subspaces.entries, False)
        starts = np.where(ours < 0, self.subspaces.offsets[-1], self.subspaces.offsets[ours])
        return self.ranks_at(other.positions + other.spread(starts - other.subspaces.offsets[:-1]))

    def subset(self, ranks: IntArray) -> PointSet:
        """The points of these ascending ranks."""
        return PointSet(*arrange(self.subspaces.trie, *self.subspaces.split(self.positions[ranks])))

    def union(self, other: PointSet) -> PointSet:
        trie = self.subspaces.growing_copy()
        subspaces, keys = other.split()
        return self._with(trie, trie.adopt(other.subspaces.entries, True)[subspaces], keys)

    def refined(self, ranks: IntArray, directions: BoolArray | None, max_levels: IntArray) -> PointSet:
        """With the children of these points: in the directions given for each, up to each dimension's level."""
        result = self
        step = max(CHILDREN_AT_ONCE // (2 * len(max_levels)), 1)
        trie = self.subspaces.growing_copy()
        for start in range(0, len(ranks), step):
            chunk = slice(start, start + step)
            parents = self.subspaces.split(self.positions[ranks[chunk]])
            children = trie.children(*parents, None if directions is None else directions[chunk], max_levels)
            result = result._with(trie, *children)
        return result

    def _with(self, trie: Trie, subspaces: IntArray, keys: IntArray) -> PointSet:
        """With more points, from a trie that grew out of ours."""
        ours = trie.adopt(self.subspaces.entries, False)
        entries, numbers = trie.ordered(np.concatenate([ours, subspaces]))
        tree = Subspaces(trie.basis, entries)
        offsets = tree.offsets[numbers]
        old = self.positions + self.spread(offsets[ours] - self.subspaces.offsets[:-1])
        return PointSet(tree, distinct(np.concatenate([old, offsets[subspaces] + keys])))

    def completed(self, *, tree_parents_only: bool = False) -> tuple[PointSet, IntArray | None]:
        """With all ancestors, and the ranks there of our own points: None if no point was added."""
        if self.known_complete:
            return self, None
        own = self if tree_parents_only else self._in_completed_tree()
        tree = own.subspaces
        completion = _trie.Completion(tree.trie, tree.offsets, int(tree.active.sum()), tree_parents_only)
        missing = completion.find_missing(own.starts, own.positions, MAX_POINTS)
        if not len(missing):
            return self, None
        positions, ranks = _trie.merge(own.positions, np.sort(missing))
        return PointSet(tree, positions, complete=not tree_parents_only), ranks

    def _in_completed_tree(self) -> PointSet:
        """The same points, in a tree that also has the subspaces of all their ancestors."""
        trie = self.subspaces.growing_copy()
        if not trie.add_ancestors(MAX_POINTS // 8):
            raise ValueError(f"the grid's points have ancestors in over {MAX_POINTS // 8:,} subspaces; refine it less")
        if trie.size == len(self.subspaces):
            return self
        entries, numbers = trie.ordered(np.arange(trie.size, dtype=np.int32))
        tree = Subspaces(trie.basis, entries)
        moves = tree.offsets[numbers[: len(self.subspaces)]] - self.subspaces.offsets[:-1]
        return PointSet(tree, self.positions + self.spread(moves))


def arrange(trie: Trie, subspaces: IntArray, keys: IntArray) -> tuple[Subspaces, IntArray]:
    """The smallest finished tree that holds these points, and their positions in it."""
    entries, numbers = trie.ordered(subspaces)
    tree = Subspaces(trie.basis, entries)
    return tree, tree.offsets[numbers][subspaces] + keys


def cell_bits(basis: int, level: int) -> int:
    """A level has 2**bits cells."""
    return level - 2 if basis == BOUNDARY and level > 2 else level - 1


def regular_count(levels: IntArray, sizes: list[int]) -> int:
    """Sum, over a regular grid's subspaces, the product of `sizes[level - 1]` over their dimensions. Exact."""

    def times(a: list[int], b: list[int]) -> list[int]:
        product = [0] * len(sizes)
        for i, left in enumerate(a):
            for j, right in enumerate(b[: len(sizes) - i]):
                product[i + j] += left * right
        return product

    by_total_level = [1]
    for level, repeats in enumerate(np.bincount(levels).tolist()):
        factor = sizes[:level]
        while repeats:
            if repeats & 1:
                by_total_level = times(by_total_level, factor)
            repeats >>= 1
            factor = times(factor, factor) if repeats else factor
    return sum(by_total_level)


def running_total(counts: IntArray) -> IntArray:
    totals = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=totals[1:], dtype=np.int64)
    return totals


def distinct(positions: IntArray) -> IntArray:
    """Sorted, without repeats. Reorders its argument. Many times faster than `np.unique`, which hashes first."""
    positions.sort()
    first = np.ones(len(positions), bool)
    np.not_equal(positions[1:], positions[:-1], out=first[1:])
    return positions[first]
