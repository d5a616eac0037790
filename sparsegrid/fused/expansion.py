"""List a grid's terms by factor, as expansion.h reads them."""

from dataclasses import dataclass

import numpy as np

from sparsegrid.arrays import BoolArray, IntArray
from sparsegrid.base import BASIS_NUMBERS, Paths

SPARE_ENTRIES = 16  # SG_AHEAD in expansion.h
# A query lies under one local function in each subspace, and a block visits them all. With more points than this in
# the average subspace, or fewer dimensions than this, the walk of the trie is faster.
_MOST_POINTS_IN_A_SUBSPACE, _FEWEST_DIMENSIONS = 8, 10
_HIGHEST_LEVEL = 6  # every cell has a factor, whether or not the grid has its point


@dataclass(frozen=True, eq=False)
class Expansion:
    """The arrays of layout.h's `sg_expansion`, which explains them."""

    shared_factors: int
    constant_row: int
    first_factor: IntArray
    order: IntArray
    bounds: IntArray
    entries: IntArray
    cofactors: IntArray

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of factors and of cofactors, and the most entries that a factor has."""
        return len(self.order), len(self.cofactors), int(np.diff(self.bounds[::3]).max(initial=0))


def build_expansion(paths: Paths, varying: BoolArray) -> Expansion | None:
    """None where it would not pay."""
    lengths = np.diff(paths.offsets)
    if paths.cells is not None and not _pays_for_local_functions(paths, len(varying)):
        return None
    first_factor, factor = _number_factors(paths, len(varying))
    owner = np.repeat(np.arange(len(lengths)), lengths)
    order = np.lexsort((~varying[paths.dims], owner))
    factor, varies = factor[order], varying[paths.dims[order]]
    start = paths.offsets[owner]
    position = np.arange(len(owner)) - start
    cofactor, cofactors = _number_cofactors(factor, start, position, lengths[owner], first_factor[-1])

    factor_varies = np.repeat(varying, np.diff(first_factor))
    factor_order = np.argsort(factor_varies, kind="stable")
    several_vary = np.bincount(owner[varies], minlength=len(lengths))[owner] > 1
    run = 3 * np.argsort(factor_order)[factor] + np.where(position > 0, 2, several_vary)
    entries = np.column_stack([owner, cofactor])[np.argsort(run, kind="stable")]

    tables = (
        first_factor,
        factor_order,
        np.append(0, np.cumsum(np.bincount(run, minlength=3 * len(factor_order)))),
        np.vstack([entries, np.zeros((SPARE_ENTRIES, 2), int)]),
        cofactors,
    )
    constant_row = np.append(np.flatnonzero(lengths == 0), len(lengths))[0]
    return Expansion(int((~factor_varies).sum()), int(constant_row), *(table.astype(np.int32) for table in tables))


def _cell_bits(paths: Paths, levels: IntArray) -> IntArray:
    return levels - 1 - ((levels > 2) & (BASIS_NUMBERS[paths.basis] == "boundary"))


def _pays_for_local_functions(paths: Paths, dimensions: int) -> bool:
    if BASIS_NUMBERS[paths.basis] == "interior":  # its first level is not constant
        return False
    if dimensions < _FEWEST_DIMENSIONS or paths.levels.max(initial=0) > _HIGHEST_LEVEL:
        return False
    bits = np.diff(np.append(0, np.cumsum(_cell_bits(paths, paths.levels.astype(np.int64))))[paths.offsets])
    return bool((0.5**bits).mean() * _MOST_POINTS_IN_A_SUBSPACE >= 1)


def _number_factors(paths: Paths, dimensions: int) -> tuple[IntArray, IntArray]:
    """Each dimension's first factor, and each entry's. They go by dimension, then by level, then by cell."""
    levels = paths.levels.astype(np.int64)
    each = np.arange(2, levels.max(initial=1) + 1)
    before = np.append(
        [0, 0, 0], np.cumsum(np.ones_like(each) if paths.cells is None else 1 << _cell_bits(paths, each))
    )
    counts = np.zeros(dimensions, np.int64)
    np.maximum.at(counts, paths.dims, before[levels + 1])
    first = np.append(0, np.cumsum(counts))
    return first, first[paths.dims] + before[levels] + (0 if paths.cells is None else paths.cells)


def _number_cofactors(
    factor: IntArray, start: IntArray, position: IntArray, lengths: IntArray, factors: int
) -> tuple[IntArray, IntArray]:
    """For each entry, the product of its term's other factors; and the table of distinct products."""
    cofactor, tables, count = np.zeros(len(factor), np.int64), [np.zeros((1, 2), np.int64)], 1
    for depth in range(lengths.max(initial=0) - 1):
        going = np.flatnonzero(lengths - 1 > depth)
        following = factor[start[going] + depth + (position[going] <= depth)]
        distinct, which = np.unique(cofactor[going] * factors + following, return_inverse=True)
        cofactor[going] = count + which
        tables.append(np.column_stack(np.divmod(distinct, factors)))
        count += len(distinct)
    return cofactor, np.concatenate(tables)
