"""Where a solution takes the economy, and its errors there and over the box."""

import math
import weakref
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.automatic.strategy import Brief
from sparsegrid.solvers.equilibrium.choosing.work import FAILURE, OVERHEAD, Work
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.verdict import Verdict
from sparsegrid.solvers.specification.quadrature import GaussHermite, Quadrature, quadrature_for_kinks
from sparsegrid.solvers.tracing.operations import TESTS

_BURN_IN, _PERIODS, _EVERY = 300, 600, 8
_SEED = 2024  # not that of `errors()`, which so gives a second opinion
_TRUST = 4.0  # a model's own errors() count, unless its unknowns are this many times further off
_GONE = 0.9  # of the time
_SHARE = 0.15  # of a solve's work, for each part of judging it
# With many shocks the finer rule is dear. A few states then do, if it changes no error by this share of the mean.
_MANY_SHOCKS, _NEGLIGIBLE = 8, 0.01
_KINKS = (*TESTS, "maximum", "minimum", "fabs", "sign", "floor", "ceil")


class Sample(NamedTuple):
    states: FloatArray
    markov: IntArray

    def first(self, count: int) -> "Sample":
        return Sample(self.states[:count], self.markov[:count])


@dataclass
class Survey:
    """Every rank asks for the same things in the same order, since they share the work."""

    problem: EquilibriumProblem
    solution: Solution
    team: Team

    def __post_init__(self) -> None:
        self.policy = self.solution.pieces
        self.work = Work(self.problem, [piece.grid for piece in self.policy])
        history = self.solution.record.history
        self.solving = sum(self.work.solve(points, 1) for points, _, _ in history)
        failing = self.solution.record.failures * FAILURE * self.work.point
        self.spent = OVERHEAD + self.solving * (1 if self.solution.converged else 2) + failing

    @property
    def on_box(self) -> bool:
        """Whether the box is what counts."""
        return not self._is_simulated or bool(self.departing)

    @property
    def _is_simulated(self) -> bool:
        """Without shocks, a simulation would only sit at the steady state."""
        space = self.problem.space
        return self.problem.settings["error_sample"] != "box" and (len(space.chain) > 1 or any(space.shocks.spread))

    @cached_property
    def departing(self) -> str:
        """The state that leaves its declared bounds for good, in a model that has no steady state."""
        space = self.problem.space
        if not self._is_simulated or self.problem.linear is not None or space.unbounded.any():
            return ""
        shares = space.box.is_outside(self.visited.states).mean(axis=0)
        return space.states.names[shares.argmax()] if shares.max() > _GONE else ""

    @cached_property
    def visited(self) -> Sample:
        """States along simulated paths, in random order. Those of a path that ran away are not finite."""
        problem, space, random = self.problem, self.problem.space, np.random.default_rng(_SEED)
        length = _BURN_IN + _PERIODS
        paths = self._count(self.work.query * length, 24, 128)
        chains, start = space.chain.draw(random, paths, length), problem.typical_state()

        def follow(rows: slice) -> FloatArray:
            own = (np.random.default_rng([_SEED, path]) for path in range(paths)[rows])  # no rank draws them all
            shocks = np.stack([space.shocks.draw(each, (length,)) for each in own])
            states = problem.simulate(self.policy, start, chains[rows], shocks).states[:, _BURN_IN::_EVERY]
            return states.reshape(len(states), -1)

        markov = chains[:, _BURN_IN::_EVERY]
        states = self.team.sweep(paths, markov.shape[1] * len(start), follow).reshape(-1, len(start))
        order = random.permutation(len(states))
        return Sample(states[order], markov.ravel()[order])

    @cached_property
    def scattered(self) -> Sample:
        space, random = self.problem.space, np.random.default_rng(_SEED)
        region = space.domain if space.unbounded.any() else space.box
        return Sample(region.draw(random, 6000), random.integers(len(space.chain), size=6000))

    @cached_property
    def runaway(self) -> str:
        """The state that leaves for good, if one does."""
        space, domain = self.problem.space, self.problem.space.domain
        if self.on_box:
            return ""
        low, high = domain.positions(domain.lower), domain.positions(domain.upper)
        lost = ~(np.abs(domain.positions(self.visited.states) - (low + high) / 2) < 100 * (high - low))
        return space.states.names[lost.sum(axis=0).argmax()] if lost.any() else ""

    @cached_property
    def has_kinks(self) -> bool:
        """Whether the equations branch, or an unknown reaches a bound."""
        problem, tapes = self.problem, self.problem.tapes
        moving = dict.fromkeys(("state", "unknown", "expected", "shock", "next_state", "next_unknown"), True)
        for tape in (tapes[name] for name in ("transition", "expected", "equations")):
            if any(op in _KINKS and so for (op, _, _), so in zip(tape.steps, tape.reached(moving), strict=True)):
                return True
        if not problem.is_bounded:
            return False
        for piece, index in zip(self.policy, range(len(self.policy)), strict=True):
            x, states = problem.from_stored(piece.values), problem.space.domain.states(piece.grid.points)
            bounds, near = problem.declared(states, index), 1e-7 * problem.units(self.policy).of(x)
            if ((x - bounds["lower"] <= near) | (bounds["upper"] - x <= near)).any():
                return True
        return False

    @cached_property
    def finer_rule(self) -> Quadrature | None:
        shocks = self.problem.space.shocks
        count, nodes = shocks.normals, len(shocks.normal_weights)
        if not count:
            return None
        if count <= 3 and nodes < 9**count and not self.has_kinks:
            return GaussHermite(round(nodes ** (1 / count)) + (4 if count < 3 else 2))
        return quadrature_for_kinks(
            count, min(max(4 * nodes, 40 if count == 1 else 128 if count != 3 else 256), 65_536)
        )

    def errors(self, sample: Sample, rule: Quadrature | None = None) -> FloatArray:
        """The absolute errors, (q, count). Where the equations are not finite, they count as 1."""
        problem, policy = self.problem, self.policy
        nodes = None if rule is None else problem.space.shocks.with_quadrature(rule).rule
        own = bool(problem.tapes["errors"].outputs["value"])

        def work(rows: slice) -> FloatArray:
            states, markov = sample.states[rows], sample.markov[rows]
            x = problem.evaluate(policy, states, markov)
            expected = problem.expectations(policy, states, markov, x, nodes)
            steps = problem.point_solver(policy).newton_steps(states, markov, x, expected) / problem.units(policy).of(x)
            return (
                np.hstack([problem.errors_given(policy, states, markov, x, expected), steps / _TRUST]) if own else steps
            )

        found = self.team.sweep(len(sample.markov), len(self.names), work, kind=(work.__code__, rule is None))
        return np.fmin(np.abs(found), 1.0)

    def distance(self, other: "Survey") -> float:
        """How far another solution's unknowns are from these, on average, for the unknown that is furthest."""
        states, markov = (self.scattered if self.on_box else self.visited).first(300)
        ours, theirs = (each.problem.evaluate(each.policy, states, markov) for each in (self, other))
        gaps = np.fmin(np.abs(ours - theirs) / self.problem.units(self.policy).of(ours), 1.0)
        return self.team.on_master(lambda: float(gaps.mean(axis=0).max()))

    @cached_property
    def names(self) -> tuple[str, ...]:
        variables, own = self.problem.variables, self.problem.tapes["errors"].outputs["value"]
        return variables["error"].names + (variables["unknown"].names if own else ())

    @cached_property
    def box_error(self) -> float:
        """The worst equation's mean error over the box, where the model can be evaluated."""
        if self.on_box:
            return self.verdict.parts["grid"]
        errors = self.errors(self.scattered.first(self._count(self.work.point / 2, 100, 1000)))
        return float(errors[finite].mean(axis=0).max()) if (finite := (errors < 1).all(axis=1)).any() else 1.0

    @cached_property
    def verdict(self) -> Verdict:
        if not self.solution.converged:
            return Verdict(math.inf, work=self.spent)
        if self.runaway:
            trouble = f"the solution is explosive: in a simulation, {self.runaway} runs away"
            return Verdict(math.inf, trouble=trouble, work=self.spent)
        space, drawn = self.problem.space, self.scattered if self.on_box else self.visited
        sample = drawn.first(self._count(self.work.point / 2, 600, 6000))
        errors = self.errors(sample)
        means, parts = errors.mean(axis=0), {"quadrature": 0.0}
        if (rule := self.finer_rule) is not None:
            cost = self.work.expectation(len(space.shocks.with_quadrature(rule).rule[1]))
            few = space.shocks.normals > _MANY_SHOCKS and not self.has_kinks
            fine = self.errors(sample.first(self._count(cost, 40, 40 if few else 600)), rule)
            if few and np.abs(fine - errors[: len(fine)]).max() > _NEGLIGIBLE * means.max():
                fine = self.errors(sample.first(self._count(cost, 40, 600)), rule)
            parts["quadrature"] = float(np.abs(fine - errors[: len(fine)]).mean(axis=0).max())
            means = means + (fine - errors[: len(fine)]).mean(axis=0).clip(0)
        worst, outside = int(means.argmax()), space.is_outside(sample.states).max(axis=1) & (space.domain.frame is None)
        beyond = (errors[outside] - np.median(errors, axis=0)).clip(0).sum(axis=0).max() / len(errors)
        parts |= {"region": float(beyond), "grid": float((errors * ~outside[:, None]).mean(axis=0).max())}
        row = errors[:, worst].argmax()
        place = space.describe(sample.states[row], int(sample.markov[row]))
        where = f"in {self.names[worst]}, which is worst at {place}"
        trouble = self.departing and (
            f"{self.departing} leaves its bounds for good. Within them the mean error is {means[worst]:.1e}, but that "
            "rests on extrapolating beyond them. If the model is meant to be so, have error_sample() return 'box'"
        )
        return Verdict(float(means[worst]), where, parts, trouble, work=self.spent)

    def _count(self, cost: float, least: int, most: int) -> int:
        """How many of something that costs this much can be afforded. Their work is counted."""
        count = int(np.clip(max(_SHARE * self.solving, OVERHEAD / 8) / cost, least, most))
        self.spent += count * cost
        return count


_surveys: weakref.WeakKeyDictionary[Brief, Survey] = weakref.WeakKeyDictionary()


def survey_of(solution: Solution, brief: Brief) -> Survey:
    """The last one is kept, since the strategy goes on from what the judge found."""
    if brief not in _surveys or _surveys[brief].solution is not solution:
        assert isinstance(solution.problem, EquilibriumProblem)
        _surveys[brief] = Survey(solution.problem, solution, brief.team)
    return _surveys[brief]


def judge(solution: Solution, brief: Brief) -> Verdict:
    return survey_of(solution, brief).verdict
