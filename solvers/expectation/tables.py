"""Tomorrow's policy as the expectation kernel reads it: a grid and padded surpluses for each Markov state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.fused.trie import padded, padded_width
from sparsegrid.sections import Sections
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.parallel.team import Team, aligned_empty
from sparsegrid.solvers.specification.domain import Domain
from sparsegrid.solvers.specification.integers import by_lookup

_SHARED_FROM = 2**15  # values; with fewer, it is quicker for every rank to fit them all
_ancestries: WeakKeyDictionary[Any, dict[tuple[int, int], tuple[Any, IntArray]]] = WeakKeyDictionary()
_sections: WeakKeyDictionary[Any, dict[bytes, Sections]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Tables:
    grids: Sequence[Any]
    surpluses: Sequence[FloatArray]
    outputs: int

    @classmethod
    def of(cls, policy: Sequence[Interpolant], outputs: int | None = None) -> Tables:
        """Of the first `outputs` outputs, or all."""
        tables = [piece.surpluses[:, :outputs] for piece in policy]
        return cls([piece.grid for piece in policy], [padded(table) for table in tables], tables[0].shape[1])

    @classmethod
    def fit(cls, grids: Sequence[Any], values: FloatArray, team: Team) -> Tables:
        """Each rank finds the surpluses of its share of the points, and each compute node gets one copy of all."""
        count, outputs = len(values) + len(grids), values.shape[1]
        team = team if values.size >= _SHARED_FROM else Team()
        own = team.share(count)
        part = aligned_empty(own.stop - own.start, padded_width(outputs))
        part[:] = 0
        starts = np.cumsum([0, *(len(grid) + 1 for grid in grids)]).tolist()  # each table ends with a row of zeros
        for index, (grid, start) in enumerate(zip(grids, starts, strict=False)):
            first, last = max(own.start - start, 0), min(own.stop - start, len(grid))
            if first < last:
                found = _surpluses(grid, values[start - index :][: len(grid)], int(first), int(last))
                part[start + first - own.start :][: last - first, :outputs] = found
        return cls(grids, np.split(team.table(count, part), starts[1:-1]), outputs)

    def from_output(self, first: int) -> Tables:
        """Without the outputs before `first`."""
        if not first:
            return self
        tables = [padded(table[:-1, first : self.outputs]) for table in self.surpluses]
        return Tables(self.grids, tables, self.outputs - first)

    @cached_property
    def interpolants(self) -> list[Interpolant]:
        pairs = zip(self.grids, self.surpluses, strict=True)
        return [Interpolant.adopt(grid, np.array(table[:-1, : self.outputs])) for grid, table in pairs]

    def by_sections(self, index: int, fixed: BoolArray) -> Callable[..., FloatArray]:
        """The same function as that interpolant, for queries that take few distinct values in the `fixed` states."""
        key = index, fixed.tobytes()
        if key not in self._quicker:
            surpluses = self.surpluses[index][:-1, : self.outputs]
            self._quicker[key] = sections_of(self.grids[index], fixed).bind(surpluses)
        return self._quicker[key]

    def by_lookup(self, index: int, domain: Domain) -> Callable[..., FloatArray]:
        """The same again, for a grid that has every state."""
        if (index, b"") not in self._quicker:
            self._quicker[index, b""] = by_lookup(self.interpolants[index], domain)
        return self._quicker[index, b""]

    @cached_property
    def _quicker(self) -> dict[tuple[int, bytes], Callable[..., FloatArray]]:
        return {}


def sections_of(grid: Any, fixed: BoolArray) -> Sections:
    known = _sections.setdefault(grid, {})
    if fixed.tobytes() not in known:
        known[fixed.tobytes()] = Sections(grid, fixed)
    return known[fixed.tobytes()]


def _surpluses(grid: Any, values: FloatArray, first: int, last: int) -> FloatArray:
    """Those of the rows first:last. They depend only on the values there and at their ancestors."""
    if last - first == len(grid) or grid.kind == "smolyak":
        return grid.hierarchize(values)[first:last]
    known = _ancestries.setdefault(grid, {})
    if (first, last) not in known:
        mask = np.zeros(len(grid), dtype=bool)
        mask[first:last] = True
        mask = grid.closure(mask) if grid.kind == "leja" else grid.subset(mask).with_ancestors().find(grid) >= 0
        known[first, last] = grid.subset(mask), np.flatnonzero(mask)
    family, rows = known[first, last]
    return family.hierarchize(values[rows])[np.searchsorted(rows, first) :][: last - first]
