"""The policy of each date, by solving every point of the final solution's grids once against the next date's."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.results.population.lattice import Lattice, Law
from sparsegrid.solvers.results.ticker import Ticker
from sparsegrid.solvers.results.transitions.dating import Dated
from sparsegrid.solvers.results.variables import Solved
from sparsegrid.solvers.runtime.problem import Policy, Problem

_LOST = 1e-6  # of the mass: so much may move to states that are not numbers
_DEEPEST = 24  # level
_FEW_POINTS = 128  # a larger grid is kept as it is


class Stepwise:
    def __init__(self, solution: Solved, dated: Dated, tick: Ticker) -> None:
        self._count, self._tick, pieces = len(solution.problem.space.chain), tick, solution._from_period(0)
        later = [list(pieces[start : start + self._count]) for start in range(0, len(pieces), self._count)]  # by age
        finer = {grid: _finer(grid) for grid in {piece.grid for piece in pieces}}
        grids = [[finer[piece.grid] for piece in own] for own in later]
        self._dates: list[tuple[Problem, list[list[Interpolant]]]] = []
        for date in reversed(range(len(dated))):
            tick(f"transition: going back, at period {date} of {len(dated)}")
            problem = dated.between(date)
            later = [
                _fitted(problem.inner, _twice(later[age:]), own, solution.record.options, date)
                for age, own in enumerate(grids)
            ]
            self._dates.insert(0, (problem, later))

    def outputs(self, date: int, age: int, states: FloatArray, markov: IntArray) -> FloatArray:
        problem, ages = self._dates[date]
        return problem.evaluate(_twice(ages[age:]), states, markov)

    def step(
        self, date: int, age: int, states: FloatArray, markov: IntArray, shocks: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Today's outputs and tomorrow's states, for Markov states (paths, 2). Lots are settled in place."""
        problem, ages = self._dates[date]
        both = np.where(markov < 0, markov, markov + np.array([0, self._count]))
        found = problem.simulate(_twice(ages[age:]), states, both, shocks[:, None].repeat(2, axis=1))
        markov[:, 1] = found.markov_states[:, 1] % self._count
        return found.outputs[:, 0], found.states[:, 1]

    def moved(self, lattice: Lattice, mass: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mass (dates, ages, points), and how much in all pressed against each end of the lattice, (2, d).

        Each cohort is born as the first was. Those who stop leave, and nobody takes their place.
        """
        masses, pressed = [mass], np.zeros((2, len(lattice.axes)))
        for date, (problem, ages) in enumerate(self._dates[:-1]):
            self._tick(f"transition: going forward, at period {date} of {len(self._dates)}")
            following = [mass[0]] if problem.horizon else []
            for age in range(len(ages) - len(following)):
                law, own = Law(problem, _twice(ages[age:]), lattice, age), masses[-1][age]
                following.append(law.forward(own))
                pressed += lattice.beyond(law.moves.states, own[law.moves.rows] * law.moves.chances)
                pressed += np.nan if own[law.undefined].sum() > _LOST else 0
            masses.append(np.array(following))
        return np.array(masses), pressed


def _twice(ages: list[list[Interpolant]]) -> Policy:
    """For the Markov states of both dates."""
    return [piece for own in ages for piece in own * 2]


def _finer(grid: Any) -> Any:
    """Kinks move with the parameters, away from the points that were put there for them."""
    is_sparse = grid.kind == "local" and len(grid) < _FEW_POINTS
    return grid.refined(np.ones(len(grid), dtype=bool), _DEEPEST) if is_sparse else grid


def _fitted(problem: Problem, later: Policy, grids: list[Any], options: Any, date: int) -> list[Interpolant]:
    sizes = [len(grid) for grid in grids]
    states = problem.space.domain.states(np.vstack([grid.points for grid in grids]))
    markov = np.arange(len(grids)).repeat(sizes)
    stored = problem.stepped(later, states, markov, options)
    for row in np.flatnonzero(~np.isfinite(stored).all(axis=1))[:1]:
        raise ValueError(
            f"period {date} of the transition cannot be solved at {problem.space.describe(states[row], markov[row])}; "
            "check that period's parameters, and that the box suits them"
        )
    return [grid.fit(values) for grid, values in zip(grids, np.split(stored, np.cumsum(sizes)[:-1]), strict=True)]
