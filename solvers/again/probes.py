"""A cheap measure of how well a mesh serves: the residual at a few states that are kept, and move with the model."""

from typing import Any

import numpy as np

from sparsegrid.solvers.automatic.mesher import Mesher
from sparsegrid.solvers.automatic.survey import BOX, VISITED, Survey
from sparsegrid.solvers.iteration.system import Sample
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.runtime.problem import Policy

_FEWEST, _MOST = 96, 400  # states of each kind: about a sweep's worth, within these limits
_PATHS, _PERIODS = 8, 60  # that take the visited states to where the economy goes now
_PROBED_PERIODS = 4
_STRAYING = 0.15  # of the visited states: with so many more outside the domain, the economy has left it


class Probes:
    def __init__(self, mesher: Mesher, solution: Solution, covers_box: bool) -> None:
        survey, problem = Survey(mesher, solution, Team(), covers_box), solution.problem
        self._mesher, self._yardstick, self._box = mesher, survey.yardstick, survey.box
        count, period = np.clip(solution.points // 2, _FEWEST, _MOST), survey.sample.pieces // len(problem.space.chain)
        chosen = np.isin(period, np.linspace(0, (problem.horizon or 1) - 1, _PROBED_PERIODS).round())
        self._scattered, self._visited = (
            survey.sample.at(np.flatnonzero(chosen & (survey.kinds == kind))[:count]) for kind in (BOX, VISITED)
        )
        # Only paths show that the economy has moved away. Agents who start all over the box move with it.
        self._draws: tuple[Any, Any] | None = None
        if survey.visited is not None and not problem.horizon and not (survey.covers_box and mesher.is_indirect):
            random = np.random.default_rng(0)
            chains = problem.space.chain.draw(random, _PATHS, _PERIODS)
            self._draws = chains, problem.draw_shocks(random, (_PATHS, _PERIODS))
        self._outside = self._share_outside(problem, self._on_paths(problem, solution.pieces))
        self.own = self.residual(problem, solution.pieces)

    def residual(self, problem: Any, policy: Policy) -> float:
        """The worst variable's mean error of one period, in the box or where the economy goes.

        It is infinite if the economy has left the mesh.
        """
        visited = self._on_paths(problem, policy)
        if self._share_outside(problem, visited) > self._outside + _STRAYING:
            return np.inf
        parts = [part for part in (self._following(problem, self._scattered), visited) if len(part.pieces)]
        sample, mesher = Sample.joined(parts), self._mesher
        with np.errstate(all="ignore"):
            values, better = (mesher.reported(problem, policy, sample, how) for how in (None, "nearby"))
            errors = self._yardstick.errors(values, better) * mesher.weights(sample, better)
        kinds = np.split(errors, [len(part.pieces) for part in parts[:-1]])
        return max(float(each.mean(axis=0).max()) for each in kinds)

    @staticmethod
    def _share_outside(problem: Any, sample: Sample) -> float:
        return float(problem.space.is_outside(sample.states).any(axis=1).sum() / max(len(sample.pieces), 1))

    def _on_paths(self, problem: Any, policy: Policy) -> Sample:
        if self._draws is None:
            return self._following(problem, self._visited)
        paths = problem.simulate(policy, self._visited.states[:_PATHS], *self._draws)
        late = slice(_PERIODS // 2, None, 2)
        return Sample(paths.states[:, late].reshape(-1, paths.states.shape[2]), paths.markov_states[:, late].ravel())

    def _following(self, problem: Any, sample: Sample) -> Sample:
        """The states that have the same place in the declared box."""
        old, new = self._box, problem.space.declared_box
        if (old.lower == new.lower).all() and (old.upper == new.upper).all():
            return sample
        (a, b), (c, d) = old.box, new.box
        states = new.from_positions(c + (old.positions(sample.states) - a) * (d - c) / (b - a))
        return sample._replace(states=new.snapped(states))
