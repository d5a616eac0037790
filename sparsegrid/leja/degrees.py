"""A downward-closed set of degrees: with each term, it holds every term that has one degree less in one dimension.

A term lists only the dimensions in which its degree is above 0, as *entries*, so the cost does not grow with the number
of dimensions. A term is found by stepping from the constant along its entries: each step is one exact integer key.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.arrays import BoolArray, IntArray, read_only
from sparsegrid.limits import MAX_LEJA_LEVEL, check_memory, check_point_count

_BYTES_PER_CANDIDATE = 120  # of the work arrays in `grown`


class SparseDegrees(NamedTuple):
    """Term i has `degrees[offsets[i]:offsets[i + 1]]` in those `dims`, which ascend, and degree 0 in the others."""

    offsets: IntArray
    dims: IntArray
    degrees: IntArray


class _Table:
    """Looks up many integer keys at once. A missing key gives -1."""

    def __init__(self, keys: IntArray, values: IntArray) -> None:
        order = np.argsort(keys, kind="stable")
        self.keys = np.append(keys[order], np.iinfo(np.int64).max)
        self.values = np.append(values[order], -1)

    def __getitem__(self, keys: IntArray) -> IntArray:
        place = np.searchsorted(self.keys, keys)
        return np.where(self.keys[place] == keys, self.values[place], -1)


class DegreeSet:
    """Immutable. It refuses terms that are repeated, or are not downward closed."""

    def __init__(self, dimensions: int, offsets: IntArray, dims: IntArray, degrees: IntArray) -> None:
        self.dimensions = dimensions
        self.terms = SparseDegrees(*(read_only(np.array(part, np.int64)) for part in (offsets, dims, degrees)))
        self.lengths = np.diff(self.terms.offsets)
        self.owners = np.repeat(np.arange(len(self)), self.lengths)  # the row of each entry
        self.root, self.prefixes, self._steps = self._index()
        self.parents = read_only(self._find_parents())

    @classmethod
    def checked(cls, dimensions: int, *parts: ArrayLike) -> DegreeSet:
        """From the three arrays of `SparseDegrees`, which may hold anything."""
        arrays = [np.asarray(part) for part in parts]
        if any(array.ndim != 1 or (array.size and array.dtype.kind not in "iu") for array in arrays):
            raise ValueError("a grid's offsets, dims and degrees must be one-dimensional arrays of integers")
        offsets, dims, degrees = (array.astype(np.int64) for array in arrays)
        check_point_count(len(offsets) - 1)
        if offsets[0] != 0 or (offsets[1:] < offsets[:-1]).any() or not offsets[-1] == len(dims) == len(degrees):
            raise ValueError("a grid's offsets must rise from 0 to the common length of its dims and degrees")
        if ((dims < 0) | (dims >= dimensions)).any():
            raise ValueError(f"a grid's dims must lie between 0 and {dimensions - 1}")
        if ((degrees < 1) | (degrees >= MAX_LEJA_LEVEL)).any():
            raise ValueError(f"a grid's listed degrees must lie between 1 and {MAX_LEJA_LEVEL - 1}")
        ascending = np.ones(len(dims) + 1, bool)
        ascending[1:-1] = dims[1:] > dims[:-1]
        ascending[offsets] = True
        if not ascending.all():
            raise ValueError("each point of a grid must list its dims in ascending order, once each")
        return cls(dimensions, offsets, dims, degrees)

    @classmethod
    def complete(cls, highest: IntArray) -> DegreeSet:
        """The terms of total degree `max(highest)` at most, with `highest` at most in each dimension, lowest first."""
        total, count = int(highest.max()), _count_complete(highest)
        check_point_count(count)
        check_memory(_BYTES_PER_CANDIDATE * count * min(total, len(highest)), f"{count:,} terms", "lower the level")
        result = cls(len(highest), np.zeros(2, int), np.zeros(0, int), np.zeros(0, int))
        for degree in range(total):
            result = result.grown(result.totals == degree, highest)
        return result

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def totals(self) -> IntArray:
        """Each term's total degree."""
        return np.bincount(self.owners, self.terms.degrees, len(self)).astype(np.int64)

    def entries_of(self, rows: IntArray) -> tuple[IntArray, IntArray]:
        """The entries of those rows, one row after the other, and for each its row's place in `rows`."""
        return _ranges(self.terms.offsets[rows], self.lengths[rows])

    def find(self, other: DegreeSet) -> IntArray:
        """Our row for each term of `other`, or -1."""
        offsets, dims, degrees = other.terms
        rows = np.full(len(other), self.root)
        for depth in range(other.lengths.max()):
            going = np.flatnonzero(other.lengths > depth)
            entry = offsets[going] + depth
            rows[going] = self._steps[self._key(rows[going], dims[entry], degrees[entry])]
        return rows

    def closure(self, mask: BoolArray) -> BoolArray:
        """`mask`, with all the ancestors of its terms, and the constant."""
        closed, added = mask.copy(), np.flatnonzero(mask)
        while len(added):
            parents = self.parents[self.entries_of(added)[0]]
            added = np.unique(parents[~closed[parents]])
            closed[added] = True
        closed[self.root] = True
        return closed

    def subset(self, mask: BoolArray) -> DegreeSet:
        kept = mask[self.owners]
        offsets = np.append(0, np.cumsum(self.lengths[mask]))
        return DegreeSet(self.dimensions, offsets, self.terms.dims[kept], self.terms.degrees[kept])

    def grown(self, mask: BoolArray, highest: IntArray, among: BoolArray | None = None) -> DegreeSet:
        """With each child of a term in `mask` whose parents are all here, or all in `among`. Old rows come first."""
        among = np.ones(len(self), bool) if among is None else among
        rows, raised = self._candidates(np.flatnonzero(mask & among & (self.totals < highest.max())))
        return self._admitting(rows, raised, highest, among)

    def deepened(self, entries: IntArray, highest: IntArray) -> DegreeSet:
        """With the term of each entry raised by one degree there, and all its ancestors. Old rows come first."""
        (_, dims, degrees), d = self.terms, self.dimensions
        entries = entries[(self.totals[self.owners[entries]] < highest.max()) & (degrees < highest[dims])[entries]]
        wanted = added = np.unique(self.owners[entries] * d + dims[entries])
        while len(added := added[self._children[added] < 0]):
            entry, place = self.entries_of(added // d)
            added = np.setdiff1d(self.parents[entry] * d + added[place] % d, wanted)
            wanted = np.append(wanted, added)
        result, before = self, 0
        while len(result) > before:  # each round admits the terms whose parents came in the last
            before = len(result)
            result = result._admitting(wanted // d, wanted % d, highest, np.ones(before, bool))
        return result

    @cached_property
    def _children(self) -> _Table:
        """The row of the child with the key `row * dimensions + dimension`."""
        return _Table(self.parents * self.dimensions + self.terms.dims, self.owners)

    def _admitting(self, rows: IntArray, raised: IntArray, highest: IntArray, among: BoolArray) -> DegreeSet:
        """With the child of each row in the dimension `raised`, if all its parents are in `among`."""
        (offsets, dims, degrees), d, children = self.terms, self.dimensions, self._children
        new = (children[rows * d + raised] < 0) & (highest[raised] > 0)
        rows, raised = rows[new], raised[new]

        # A child's other parents are its parent's parents, raised in the same dimension.
        entry, candidate = self.entries_of(rows)
        others = children[self.parents[entry] * d + raised[candidate]]
        too_high = degrees[entry] + (dims[entry] == raised[candidate]) > highest[dims[entry]]
        admissible = np.ones(len(rows), bool)
        admissible[candidate[(others < 0) | ~among[others] | too_high]] = False

        # Name each child once, by its parent in its last dimension.
        later = (entry == offsets[rows[candidate] + 1] - 1) & (dims[entry] > raised[candidate])
        rows[candidate[later]], raised[candidate[later]] = others[later], dims[entry[later]]
        return self._with_children(*np.divmod(np.unique((rows * d + raised)[admissible]), d))

    def _candidates(self, rows: IntArray) -> tuple[IntArray, IntArray]:
        """Pairs (row, dimension). A row can rise only where its parents have: ask the one with the fewest children."""
        d, others, children = self.dimensions, rows[rows != self.root], self._children
        counts = np.bincount(self.parents, minlength=len(self))
        entry, place = self.entries_of(others)
        least = np.full(len(others), np.iinfo(np.int64).max)
        np.minimum.at(least, place, counts[self.parents[entry]] * len(self) + self.parents[entry])
        sizes, parents = np.divmod(least, len(self))
        check_memory(_BYTES_PER_CANDIDATE * int(sizes.sum()), "the new terms", "grow fewer rows at a time")
        sibling, place = _ranges((np.cumsum(counts) - counts)[parents], sizes)
        first = np.arange(d if len(others) < len(rows) else 0)
        return np.append(np.full(len(first), self.root), others[place]), np.append(first, children.keys[sibling] % d)

    def _with_children(self, rows: IntArray, raised: IntArray) -> DegreeSet:
        """Each `raised` is its row's last dimension, or a later one."""
        if not len(rows):
            return self
        check_point_count(len(self) + len(rows))
        offsets, dims, degrees = self.terms
        longer = (rows == self.root) | (np.append(dims, -1)[offsets[rows + 1] - 1] != raised)
        ends = np.cumsum(self.lengths[rows] + longer)
        entry, place = self.entries_of(rows)
        copied = np.arange(len(entry)) + (np.cumsum(longer) - longer)[place]
        new_dims, new_degrees = np.zeros((2, ends[-1]), np.int64)
        new_dims[copied], new_degrees[copied] = dims[entry], degrees[entry]
        new_dims[ends - 1] = raised
        new_degrees[ends - 1] += 1
        parts = zip(self.terms, (offsets[-1] + ends, new_dims, new_degrees), strict=True)
        return DegreeSet(self.dimensions, *(np.append(old, new) for old, new in parts))

    def _key(self, rows: IntArray, dims: IntArray, degrees: IntArray) -> IntArray:
        """Of the step from `rows` by one more entry. It is negative, and so missing, where the row is -1."""
        return (rows * self.dimensions + dims) * MAX_LEJA_LEVEL + degrees

    def _index(self) -> tuple[int, IntArray, _Table]:
        """The constant's row, the row that each entry steps from, and the table of all steps."""
        offsets, dims, degrees = self.terms
        roots = np.flatnonzero(self.lengths == 0)
        if len(roots) != 1:
            raise ValueError(
                f"a grid must have the constant term, of degree 0, once, and this has it {len(roots)} times"
            )
        reached, prefixes = np.full(len(self), roots[0]), np.zeros(len(dims), np.int64)
        for depth in range(self.lengths.max()):
            going = np.flatnonzero(self.lengths > depth)
            entry, ending = offsets[going] + depth, self.lengths[going] == depth + 1
            prefixes[entry] = reached[going]
            keys = self._key(reached[going], dims[entry], degrees[entry])
            reached[going] = _Table(keys[ending], going[ending])[keys]
            self._check_closed(going[reached[going] < 0])
        for row in np.flatnonzero(reached != np.arange(len(self)))[:1]:
            raise ValueError(f"points {reached[row]} and {row} of the grid are the same")
        rows = np.flatnonzero(self.lengths)
        last = offsets[rows + 1] - 1
        return int(roots[0]), prefixes, _Table(self._key(prefixes[last], dims[last], degrees[last]), rows)

    def _find_parents(self) -> IntArray:
        """For each entry, the row that has one degree less there."""
        offsets, dims, degrees = self.terms
        parents = np.where(degrees > 1, self._steps[self._key(self.prefixes, dims, degrees - 1)], self.prefixes)
        following = offsets[self.owners + 1] - np.arange(len(dims)) - 1
        for ahead in range(1, self.lengths.max()):
            entry = np.flatnonzero(following >= ahead)
            parents[entry] = self._steps[self._key(parents[entry], dims[entry + ahead], degrees[entry + ahead])]
        self._check_closed(self.owners[parents < 0])
        return parents

    @staticmethod
    def _check_closed(orphans: IntArray) -> None:
        if len(orphans):
            raise ValueError(
                f"the degrees must be downward closed, but a term of lower degree than point {orphans[0]} is missing"
            )


def _ranges(starts: IntArray, counts: IntArray) -> tuple[IntArray, IntArray]:
    """`counts[i]` numbers from each `starts[i]`, in one array, and the i of each."""
    place = np.repeat(np.arange(len(starts)), counts)
    return np.arange(len(place)) + (starts - np.cumsum(counts) + counts)[place], place


def _count_complete(highest: IntArray) -> int:
    by_total = np.zeros(highest.max() + 1, object)
    by_total[0] = 1
    for limit, dimensions in zip(*np.unique(highest, return_counts=True), strict=True):
        factor = np.ones(limit + 1, object)
        for bit in reversed(f"{dimensions:b}"):  # the generating function's power, by squaring
            by_total = np.convolve(by_total, factor)[: len(by_total)] if bit == "1" else by_total
            factor = np.convolve(factor, factor)[: len(by_total)]
    return int(by_total.sum())
