"""One solution at the states that count: where the economy goes, and over the declared box."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.automatic.mesher import Afresh, Mesher
from sparsegrid.solvers.automatic.work import SETTING_UP, point_work, solve_work
from sparsegrid.solvers.automatic.yardstick import Yardstick
from sparsegrid.solvers.combining.problem import in_users_states
from sparsegrid.solvers.iteration.central import Leap
from sparsegrid.solvers.iteration.system import Sample, shared
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.runtime.problem import Policy, Problem

BOX, VISITED = 0, 1  # an error is a pair of numbers, one for each

_SEED = 2024  # not that of `errors()`, which so gives a second opinion
_FEWEST_PROBES = 400  # of each kind: fewer miss the states next to a kink
_SEARCHED = 3  # one probe in so many is searched for other maxima, which costs ten times as much
_PROBED_PERIODS = 10  # each costs a call of the search
_IN_A_GROUP = 150  # states: a Markov state or period with fewer is judged along with the next, or noise would decide
_TAIL, _TAIL_ERROR = 0.98, 10.0  # all but the rest of the states must be within so many times the target
_TRIED = 8  # states, at which the slopes at the centre are put to the test
_RUNAWAY = 100  # widths of the region


class Survey:
    """Every rank asks for the same things in the same order, since they share the work."""

    def __init__(
        self, mesher: Mesher, solution: Solution, team: Team, covers_box: bool, visited: Sample | None = None
    ) -> None:
        """`visited` may come from a solution that is nearly the same."""
        self.mesher, self.solution, self.team = mesher, solution, team
        self.problem, self.policy = solution.problem, solution.pieces
        self.box = self.problem.space.declared_box
        self.solving = solve_work(mesher, solution)
        self.visited = visited or mesher.visits(self.problem, self.policy, self.box, team)
        self.trouble = ""
        self._direct: tuple[FloatArray, IntArray] | None = None
        if self.visited is not None and (lost := self._runaways(self.visited.states)).any():
            name = self.problem.space.states.names[lost.sum(axis=0).argmax()]
            self.trouble, self.visited = f"the solution is explosive: in a simulation, {name} runs away", None
        self.trouble = self.trouble or team.on_master(lambda: mesher.doubt(self.problem, self.policy))
        self.covers_box = covers_box or self.visited is None
        parts = [part for part in (self._scattered() if self.covers_box else None, self.visited) if part is not None]
        self.sample: Sample = team.on_master(lambda: Sample.joined(parts))
        self.kinds = (np.arange(len(self.sample.pieces)) >= mesher.sample_size * self.covers_box).astype(np.int64)
        self.work = self.solving + SETTING_UP + len(self.probes) * self._probe_work

    @property
    def _probe_work(self) -> float:
        return point_work(self.mesher, self.solution) * (_SEARCHED if self.mesher.is_indirect else 1)

    @cached_property
    def system(self) -> Any:
        return self.mesher.system(self.problem, self.policy)

    @cached_property
    def is_smooth_and_large(self) -> bool:
        """Whether a step by the slopes at the centre can stand for solving today's problem."""
        if self.system is None or not self.system.is_large or self.mesher.has_kinks(self):
            return False
        return self.team.on_master(lambda: self.system.is_nearly_linear(self.sample.at(slice(-_TRIED, None))))

    @cached_property
    def leaps(self) -> list[Leap]:
        return self.team.on_master(self.system.leaps) if self.system and self.system.is_large else []

    @cached_property
    def probes(self) -> IntArray:
        """The rows of the sample at which today's problem is solved afresh."""
        period, horizon = self.sample.pieces // len(self.problem.space.chain), self.problem.horizon or 1
        chosen = np.isin(period, np.linspace(0, horizon - 1, _PROBED_PERIODS).round())
        count = int(max((self.solving + SETTING_UP) / 4 / self._probe_work, _FEWEST_PROBES))
        return np.concatenate([np.flatnonzero(chosen & (self.kinds == kind))[:count] for kind in (BOX, VISITED)])

    @cached_property
    def values(self) -> FloatArray:
        return self.reported(self.problem, self.policy, self.sample)

    @cached_property
    def yardstick(self) -> Yardstick:
        return self.mesher.yardstick(self.problem, self.policy, self.sample, self.values)

    @cached_property
    def afresh(self) -> FloatArray:
        return self.reported(self.problem, self.policy, self.sample.at(self.probes), "nearby")

    @cached_property
    def misfits(self) -> FloatArray:
        """The errors of one period at the probes: how far the solution is from solving today's problem."""
        best = self.afresh.copy()
        if self.mesher.is_indirect:
            some = slice(None, None, _SEARCHED)
            best[some] = self.reported(self.problem, self.policy, self.sample.at(self.probes[some]), "anywhere")
        return self.errors(self.values[self.probes], best, self.probes)

    @cached_property
    def residual(self) -> FloatArray:
        return self.summary(self.misfits, self.probes)

    def true_errors(self, aim: float) -> tuple[FloatArray, IntArray] | None:
        """See `Mesher.true_errors`."""
        self._direct = self.mesher.true_errors(self, aim)
        return self._direct

    @property
    def least_error(self) -> float:
        """The grid's part of the true error if that is known, and else the residual."""
        return float((self.residual if self._direct is None else self.summary(*self._direct)).max())

    def reported(self, problem: Problem, policy: Policy, sample: Sample, afresh: Afresh = None) -> FloatArray:
        def work(rows: IntArray) -> FloatArray:
            return self.mesher.reported(problem, policy, sample.at(rows), afresh)

        return shared(self.team, problem, sample, len(self.mesher.names()), work, (work.__code__, afresh))

    def errors(self, values: FloatArray, better: FloatArray, rows: IntArray | slice = slice(None)) -> FloatArray:
        return self.yardstick.errors(values, better) * self.mesher.weights(self.sample.at(rows), better)

    def distances(self, problem: Problem, policy: Policy) -> FloatArray:
        """Of another solution from this one, at all the states."""
        return self.errors(self.reported(problem, policy, self.sample), self.values)

    def summary(self, errors: FloatArray, rows: IntArray | slice = slice(None)) -> FloatArray:
        """The worst variable's mean error: in the box's worst Markov state and period, and where the economy goes."""
        found, count = np.zeros(2), len(self.problem.space.chain)
        for kind in np.unique(self.kinds[rows]):
            own = self.kinds[rows] == kind
            found[kind] = max(
                errors[own].mean(axis=0).max(), np.quantile(errors[own], _TAIL, axis=0).max() / _TAIL_ERROR
            )
            for labels in np.divmod(self.sample.pieces[rows][own], count) if kind == BOX else ():
                groups = labels * min(labels.max() + 1, len(labels) // _IN_A_GROUP) // (labels.max() + 1)
                for group in np.unique(groups) if groups.any() else ():
                    found[kind] = max(found[kind], errors[own][groups == group].mean(axis=0).max())
        return self.team.on_master(lambda: found)

    def where(self, errors: FloatArray, rows: IntArray | slice = slice(None)) -> str:
        """The worst variable, and the state at which it is worst."""
        column, space = errors.mean(axis=0).argmax(), (shown := in_users_states(self.problem)).space
        state, piece = self.sample.at(rows).at(errors[:, column].argmax())
        period, markov = divmod(int(piece), len(space.chain))
        state = shown.example_states(state[None], markov, period)[0]
        place = space.describe(state, markov) + (f", in period {period}" if self.problem.horizon else "")
        return f"in {self.mesher.names()[column]}, which is worst at {place}"

    def _scattered(self) -> Sample:
        """A Latin hypercube, so that no slice of a state's range is left out."""
        random, (lower, upper), count = np.random.default_rng(_SEED), self.box.box, self.mesher.sample_size
        cells = random.permuted(np.tile(np.arange(count), (len(lower), 1)), axis=1).T
        states = self.box.states(lower + (upper - lower) * (cells + random.random(cells.shape)) / count)
        return Sample(self.box.snapped(states), random.integers(len(self.policy), size=count))

    def _runaways(self, states: FloatArray) -> FloatArray:
        domain = self.problem.space.domain
        low, high = domain.positions(domain.lower), domain.positions(domain.upper)
        return ~(np.abs(domain.positions(states) - (low + high) / 2) < _RUNAWAY * (high - low))
