"""Tomorrow's policy as the expectation kernel reads it: a grid and padded surpluses for each Markov state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.fused.trie import padded, padded_width
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.parallel.team import Team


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
        """One copy for each compute node. Its ranks share out the grids and the outputs."""
        outputs, width = values.shape[1], padded_width(values.shape[1])
        whole = team.node_array((len(values) + len(grids)) * width).reshape(-1, width)
        tasks = len(grids) * outputs
        first, last = (tasks * rank // team.node_size for rank in (team.node_rank, team.node_rank + 1))
        tables, start = [], 0
        for index, grid in enumerate(grids):
            table = whole[start + index :][: len(grid) + 1]
            low, high = max(first - index * outputs, 0), min(last - index * outputs, outputs)
            if low < high:
                table[:-1, low:high] = grid.hierarchize(values[start : start + len(grid), low:high])
                if high == outputs:
                    table[-1], table[:, outputs:] = 0, 0
            tables.append(table)
            start += len(grid)
        team.node_barrier()
        return cls(grids, tables, outputs)

    @cached_property
    def interpolants(self) -> list[Interpolant]:
        pairs = zip(self.grids, self.surpluses, strict=True)
        return [Interpolant.adopt(grid, np.array(table[:-1, : self.outputs])) for grid, table in pairs]
