"""What the driver carries from one iteration to the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.specification.domain import Domain

Policy = tuple[Interpolant, ...]  # one interpolant for each Markov state


class Points:
    """The points of one grid for each Markov state, stacked, so that they all share one queue."""

    def __init__(self, grids: Sequence[Any], domain: Domain) -> None:
        self.grids, self.domain = tuple(grids), domain
        ends = np.cumsum([len(grid) for grid in grids]).tolist()
        self.rows = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def __len__(self) -> int:
        return self.rows[-1].stop

    @cached_property
    def states(self) -> FloatArray:
        return self.domain.at_points(np.concatenate([grid.points for grid in self.grids]))

    @cached_property
    def markov(self) -> IntArray:
        return np.repeat(np.arange(len(self.grids), dtype=np.int32), [len(grid) for grid in self.grids])

    def fit(self, values: FloatArray) -> Policy:
        return tuple(grid.fit(values[rows]) for grid, rows in zip(self.grids, self.rows, strict=True))

    def neighbours(self, row: int, count: int) -> IntArray:
        """The rows of the nearest other points in the same Markov state, with the box taken as a cube."""
        grid, rows = self.grids[self.markov[row]], self.rows[self.markov[row]]
        distances = (((grid.points - grid.points[row - rows.start]) / (grid.upper - grid.lower)) ** 2).sum(axis=1)
        return rows.start + np.argsort(distances, kind="stable")[1 : count + 1]

    def sample(self, policy: Policy, rows: slice = slice(None)) -> FloatArray:
        """What another policy on the same domain stores at these points, or at some `rows` of them."""
        first, last, _ = rows.indices(len(self))
        pairs = zip(policy, self.grids, self.rows, strict=True)
        met = ((piece, grid, own.start) for piece, grid, own in pairs if own.start < last and first < own.stop)
        return np.concatenate([piece(grid.points[max(first - start, 0) : last - start]) for piece, grid, start in met])


@dataclass(frozen=True, eq=False)
class Iterate:
    points: Points
    values: FloatArray  # what is stored at each point
    stage: int = 0  # how often the grid has changed
    frozen: bool = True  # whether this is the last grid

    @cached_property
    def policy(self) -> Policy:
        return self.points.fit(self.values)


class Scattered(Iterate):
    """New values for an iterate, of which each rank holds its `part`. All ranks must ask for the whole together."""

    part: FloatArray
    _team: Team

    def __init__(self, old: Iterate, part: FloatArray, team: Team) -> None:
        vars(self).update(points=old.points, stage=old.stage, frozen=old.frozen, part=part, _team=team)

    @cached_property
    def values(self) -> FloatArray:
        return self._team.table(len(self.points), self.part)


@dataclass(frozen=True, eq=False)
class Step:
    """One plain update of an iterate: never damped, never accelerated."""

    result: Iterate
    change: float  # the largest, and free of units: the solve stops on it
    failed: IntArray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # rows that kept their old values
    exact: bool = True  # False if the points were solved only roughly; such a step never ends the solve
    trouble: str = ""  # why the method gives up, if it does
