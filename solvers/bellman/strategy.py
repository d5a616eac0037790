"""How a Bellman model is solved with no options.

An *approach* is a choice of scales and a degree. Each is first tried on a small grid. Then the best is improved, by
whatever its verdict blames: a finer grid, a finer quadrature rule, or a wider box. When it stops gaining, the next best
takes over.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsegrid import Grid
from sparsegrid.solvers.automatic.strategy import Brief, Proposals, Strategy, Try
from sparsegrid.solvers.bellman import steepness
from sparsegrid.solvers.bellman.judge import draw, finer_rule, judge
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.results.box import fitted_box, named_box
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.specification.quadrature import quadrature_for_kinks

_ACCURACY = 2e-3
_BUDGET = 40.0
_FIRST_REFINE = 4e-3
_FIRST_POINTS = 100  # for each state squared
_GROWTH = 6  # from one try to the next, the grid may grow this many times
_GAIN = 0.8  # a try that leaves more than this share of the error is a setback
_MOST_SETBACKS = 2
_MOST_SWEEPS = 250
_SOLVES_IN_A_LOOP = 6  # they share the budget
_KINK_NODES = {1: 17, 2: 60}  # to begin with, for one and two shocks
_POOR = 0.05  # an error that calls for a long shot
_MOST_FITS = 5
_CLEAR_LEAD = 4.0  # an approach within this many times the accuracy at its first try needs no rival


@dataclass
class _Approach:
    logs: dict[str, float]
    degree: int
    options: dict[str, Any] = field(default_factory=dict)  # of its last try that converged
    last: Try | None = None
    setbacks: int = 0

    @property
    def error(self) -> float:
        """Without the quadrature's part, which no approach changes."""
        return math.inf if self.last is None else self.last.verdict.parts["grid"] + self.last.verdict.parts["region"]

    @property
    def about(self) -> str:
        pieces = ("straight", "quadratic", "cubic")[self.degree - 1]
        return f"{pieces} pieces" + (f", with {', '.join(self.logs)} in logs" if self.logs else "")


class _Plan:
    def __init__(self, brief: Brief) -> None:
        self._brief, self._problem = brief, brief.problem
        if brief.repeated:
            brief.budget /= _SOLVES_IN_A_LOOP
        self._approaches: list[_Approach] = []
        self._shared: dict[str, Any] = {}  # what one approach has learnt for all: the quadrature, and missing bounds
        self._accurate: Try | None = None
        shocks = self._problem.space.shocks
        # Few nodes turn one kink into several, which pass for an error of the grid.
        if self._problem.has_kinks and len(shocks.normal_weights) < (nodes := _KINK_NODES.get(shocks.normals, 0)):
            self._shared["quadrature"] = quadrature_for_kinks(shocks.normals, nodes).describe()

    def proposals(self) -> Proposals:
        problem = self._problem
        # A maximizer finds the ripples that curved pieces make at a kink, and iterating feeds them back.
        degree = 1 if problem.has_kinks and problem.steered_states.any() and not problem.horizon else 3
        if states := steepness.plain_logs(problem):
            yield from self._begin(self._with_outputs(states), degree)
        if not self._leads():
            yield from self._begin({}, degree)
        shifted = {} if self._leads() else steepness.shifted_logs(problem, self._profile())
        if shifted:
            yield from self._begin(self._with_outputs(states | shifted), degree)
        if self._best().error > _POOR and problem.settings.get("value_limit") and not (states or shifted):
            yield from self._begin({"value": 0.0}, degree)
        if not self._accurate and degree == 1 and not problem.has_jumps:  # but shocks may smooth the kinks enough
            yield from self._begin(self._best().logs, 2)
        yield from self._improve()
        for logs in [each.logs for each in sorted(self._approaches, key=lambda each: each.error)] + [states]:
            if self._brief.left > self._brief.budget / 3 or not any(each.last for each in self._approaches):
                yield from self._begin(logs, 2 if degree == 1 else 1)
                yield from self._improve()
        if self._accurate and not self._brief.asked:
            yield from self._sharpen()
        return self._accurate

    def _sharpen(self) -> Generator[dict[str, Any], Try, None]:
        """The default is the least that will do. Go on while that is cheap; for longer where the controls jump, since
        near a jump they are off by far more than on average.
        """
        brief, approach = self._brief, next(each for each in self._approaches if each.last is self._accurate)
        jumps = self._problem.has_kinks and self._problem.steered_states.any()
        target, share = (brief.accuracy / 20, 0.6) if jumps else (brief.accuracy / 4, 1 / 8)
        while (kept := self._accurate) and kept.verdict.error > target and not approach.setbacks:
            changes, about = self._remedy(approach.options, kept, target, share * brief.budget - brief.spent)
            if not changes:
                return
            yield from self._try(approach, approach.options | changes, about)
            self._accurate = min(kept, self._accurate or kept, key=lambda each: each.verdict.error)

    def _begin(self, logs: dict[str, float], degree: int) -> Generator[dict[str, Any], Try, None]:
        logs = {} if "log_scale" in self._brief.pinned else logs
        if self._accurate or any((each.logs, each.degree) == (logs, degree) for each in self._approaches):
            return
        self._approaches.append(approach := _Approach(logs, degree))
        space = self._problem.space
        states, most = len(space.states), self._brief.max_points or math.inf
        level = 5 if states <= 2 else 4 if states <= 4 else 3 if states <= 24 else 2
        while (points := len(Grid(np.zeros(states), 1, level))) > most:
            level -= 1
        switches = [name for name, switch in zip(space.states.names, self._problem.switches, strict=True) if switch]
        first = _FIRST_POINTS * min(states - len(switches), 3) ** 2 * (2 if switches else 1)
        options = {"level": level, "degree": degree, "criterion": "error", "refine": _FIRST_REFINE}
        options |= {"max_level": 16 + states, "max_points": max(points, first)}
        options |= {"tol": self._brief.accuracy / 40, "log_scale": logs or None}
        options |= {"max_iterations": self._problem.horizon or _MOST_SWEEPS}
        about = approach.about + (f", taking {' and '.join(switches)} to be 0 or 1" if switches else "")
        yield from self._try(approach, options | self._shared, about)
        for fits in range(_MOST_FITS if space.unbounded.any() else 0):
            solution = approach.last and approach.last.solution
            box = solution and fitted_box(solution.problem, solution.pieces, fits > 0, np.isinf(space.limits))
            if not box:
                break
            self._shared["bounds"], approach.setbacks, self._accurate = box, 0, None
            yield from self._try(approach, approach.options | {"bounds": box}, "the region that a simulation visits")

    def _improve(self) -> Generator[dict[str, Any], Try, None]:
        while not self._accurate:
            approach = self._best()
            if approach.last is None or approach.setbacks >= _MOST_SETBACKS:
                return
            changes, about = self._remedy(approach.options, approach.last, self._brief.accuracy, self._brief.left)
            if changes:
                yield from self._try(approach, approach.options | changes, about)
            else:
                approach.setbacks = _MOST_SETBACKS

    def _try(self, approach: _Approach, options: dict[str, Any], about: str) -> Generator[dict[str, Any], Try, None]:
        origin = approach.last or self._best().last
        outcome = yield options | {"about": about, "start_from": origin and origin.solution}
        if outcome.verdict.accurate:
            self._accurate = outcome
        if outcome.verdict.trouble:
            approach.setbacks = _MOST_SETBACKS
            return
        gained = approach.last is None or outcome.verdict.error < _GAIN * approach.last.verdict.error
        approach.setbacks = 0 if gained else approach.setbacks + 1
        approach.options, approach.last = options, outcome

    def _remedy(self, options: dict[str, Any], last: Try, target: float, left: float) -> tuple[dict[str, Any], str]:
        """The options to change, for each part of the error that stands in the way and that the budget allows."""
        (solution, verdict), brief = last, self._brief
        assert solution is not None
        problem = solution.problem
        assert isinstance(problem, BellmanProblem)
        room, changes, words = left / verdict.work, dict[str, Any](), []
        blamed = {name for name, part in verdict.parts.items() if part > max(target, verdict.error) / 3}
        blamed |= {verdict.cause}
        if "region" in blamed and "bounds" not in brief.pinned and room > 1:
            changes["bounds"] = _widened(solution, brief)
            words.append("a wider box")
        if "quadrature" in blamed and "quadrature" not in brief.pinned and problem.space.shocks.normals:
            rule, shocks = finer_rule(problem), problem.space.shocks
            if room > (dearer := len(rule.rule(shocks.normals)[1]) / len(shocks.normal_weights)):
                changes["quadrature"] = self._shared["quadrature"] = rule.describe()
                room /= dearer
                words.append("a finer quadrature rule")
        points = max(len(piece.grid) for piece in solution.pieces)
        if "grid" in blamed and room > 1.5 and points < (brief.max_points or math.inf):
            step = np.clip(0.5 * target / max(verdict.parts["grid"], target), 1 / 8, 1 / 2)
            changes |= _finer(options, last, float(step), room)
            words.append("a finer grid")
        return changes, " and ".join(words)

    def _best(self) -> _Approach:
        return min(self._approaches, key=lambda each: (each.setbacks >= _MOST_SETBACKS, each.error))

    def _leads(self) -> bool:
        return any(each.error < _CLEAR_LEAD * self._brief.accuracy for each in self._approaches)

    def _profile(self) -> steepness.Profile:
        if (last := self._best().last) is None or (solution := last.solution) is None:
            return steepness.guessed_reward(self._problem)
        return lambda states, markov: solution.problem.evaluate(solution.pieces, states, markov)[:, 0]

    def _with_outputs(self, states: dict[str, float]) -> dict[str, float]:
        value = [] if self._problem.settings.get("value_limit") is None else ["value"]
        outputs = [*value, *steepness.positive_controls(self._problem)]
        return states | {name: 0.0 for name in outputs if name not in self._problem.space.states.names}


def _finer(options: dict[str, Any], last: Try, step: float, room: float) -> dict[str, Any]:
    """A lower threshold, and no more points than `room` times the last try's work will pay for."""
    assert last.solution is not None
    points = max(len(piece.grid) for piece in last.solution.pieces)
    cut_short = points > 0.9 * options["max_points"]
    refine = options["refine"] * (max(step, 1 / 2) if cut_short else step)
    return {"refine": refine, "max_points": int(points * min(_GROWTH, room**0.85))}


def _widened(solution: Solution, brief: Brief) -> dict[str, tuple[float, float]]:
    """The box that holds nearly all that agents visit, but at most twice as wide."""
    space = solution.problem.space
    (lower, upper), visited = space.domain.box, space.domain.positions(draw(solution, brief, 4000).states)
    low, high = np.quantile(visited[np.isfinite(visited).all(axis=1)], [5e-4, 1 - 5e-4], axis=0)
    width = upper - lower
    beyond = np.array([lower - low, high - upper])
    beyond = np.where(beyond > 1e-6 * width, np.minimum(1.5 * beyond, width / 2), 0)
    box = space.domain.states(np.array([lower - beyond[0], upper + beyond[1]]))
    return named_box(space, box)


STRATEGY = Strategy(lambda brief: _Plan(brief).proposals(), judge, _ACCURACY, lambda problem: _BUDGET)
