"""Solve an HJB equation with no options.

A *family* is a kind of grid, a degree and a scale for the states. Each is refined until it is accurate, or shows that
it will not be. Product grids come first in few states, since they converge whatever kinks V has; second-order
differences come before first-order ones, which need far more points. Every try starts from the model's guess, so its
options give the same solution again.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sparsegrid import Grid
from sparsegrid.solvers.automatic.strategy import Brief, Proposals, Strategy, Try
from sparsegrid.solvers.hjb.judge import DETAIL, judge
from sparsegrid.solvers.hjb.problem import HJBProblem

_SPARE, _CHEAP = 10.0, 5.0  # unless an accuracy was asked for, aim this much lower while the work stays below that
_FIRST_REFINE = {"product": 3e-4, "relative": 3e-3}
_FIRST_POINTS, _MOST_UNKNOWNS = 4000, 600_000
_LEAST_GAIN, _MOST_GAIN = 3.0, 30.0  # by which a try is meant to lower the error
_WIDE, _VERY_WIDE = 10, 1000  # the ratio of a state's bounds from which logs are tried, and tried first
_MOST_MISSES = 2  # tries in a family that fail, or are no better than its best one
_LONGEST_TRY = 800  # iterations


def propose(brief: Brief) -> Proposals:
    families = _families(brief)
    while live := [family for family in families if family.is_open]:
        rivals = live[: 2 if len(brief.problem.space.states) == 3 else 1]  # in three states, either kind may be better
        family = min(rivals, key=lambda each: (each.tries > 0, each.error))
        outcome = yield family.proposal()
        family.note(outcome)
        if family.error <= brief.accuracy and not family.is_open:
            break
    return None


def _families(brief: Brief) -> list[_Family]:
    problem: HJBProblem = brief.problem
    space, size = problem.space, len(problem.space.states)
    ratios = space.upper / np.where((space.lower > 0) & ~space.linear & ~space.box.logs, space.lower, np.inf)
    wide = [name for name, ratio in zip(space.states.names, ratios, strict=True) if ratio >= _WIDE]
    scales: list[dict[str, Any]] = [{}]
    if wide and "log_scale" not in brief.pinned and not problem.structure.full:
        scales.insert(0 if ratios.max() >= _VERY_WIDE else 1, {"log_scale": wide})
    criteria = ["product", "relative"] if size <= 3 else ["surplus", "relative", "product"][: 3 if size <= 5 else 2]
    criteria = ["surplus"] if problem.structure.full else criteria
    second = [{"criterion": criterion, "degree": 2} | scale for scale in scales for criterion in criteria]
    first = [{"criterion": criterion, "degree": 1} | scales[0] for criterion in criteria]
    return [_Family(brief, choices) for choices in second + first]


class _Family:
    """It knows its next try, and whether that is worth the work."""

    def __init__(self, brief: Brief, choices: dict[str, Any]) -> None:
        self._brief, self._choices, self._criterion = brief, choices, choices["criterion"]
        self._size = len(brief.problem.space.states) - len(brief.problem.structure.full)
        self._aim = brief.accuracy / (1 if brief.asked else _SPARE)
        self._limit = min(brief.max_points or math.inf, _MOST_UNKNOWNS // len(brief.problem.space.chain))
        self._level = 3 if self._criterion == "surplus" else {1: 7, 2: 5, 3: 4}.get(self._size, 3)
        while self._level > 2 and self._regular(self._level) > self._limit:
            self._level -= 1
        self._refine = _FIRST_REFINE.get(self._criterion)
        self._used, self._work, self._misses = 0, 0.0, 0
        self.tries, self.error = 0, math.inf  # of its best try

    @property
    def is_open(self) -> bool:
        if not self.tries:
            return self._regular(self._level) <= self._limit
        least = 1.5 * self._used * (self.error < math.inf)
        if self._refine is None:
            least = self._used * self._regular(self._level) / self._regular(self._level - 1)
        room = self._allowed() >= max(least, self._regular(self._level))
        return room and self._size > 0 and self.error > self._aim and self._misses <= _MOST_MISSES

    def proposal(self) -> dict[str, Any]:
        options = self._choices | {"level": self._level, "max_iterations": _LONGEST_TRY}
        if self._refine is None:
            return options | _about(options, f"of level {self._level}")
        points = max(min(_FIRST_POINTS, self._limit), self._regular(self._level))
        if self.tries:  # no more than should meet the target with a margin, unless they cost little
            needed = self._used * min(max(2 * self.error / self._brief.accuracy, 4), 1e4) ** (self._size / 2)
            needed = max(needed if self.error < math.inf else 4 * points, self._affordable(_CHEAP - self._brief.spent))
            points = max(min(self._allowed(), needed), self._regular(self._level))
        deepest = 26 if self._criterion == "product" else 16
        options |= {"refine": self._refine, "max_level": deepest, "max_points": int(points)}
        return options | _about(options, f"refined to {self._refine:.0e}")

    def note(self, outcome: Try) -> None:
        solution, verdict = outcome
        self.tries += 1
        if solution is None:
            self._misses = _MOST_MISSES + 1
            self._used, self._work = 1, 1.0
            return
        error = math.inf if verdict.trouble else verdict.error
        self._misses += not error < 0.8 * self.error
        self._used, self._work, self.error = len(solution.pieces[0].grid), verdict.work, min(self.error, error)
        self._level += self._refine is None or verdict.cause == DETAIL or not solution.converged
        if self._refine is not None:
            gain = np.clip(2 * error / self._aim, _LEAST_GAIN, _MOST_GAIN) if error < math.inf else _LEAST_GAIN
            self._refine = float(f"{self._refine / gain ** (1.4 if self._criterion == 'product' else 1):.1e}")

    def _allowed(self) -> float:
        """The most points for the next try. Some work is left for the other families."""
        brief = self._brief
        work = min(_CHEAP - brief.spent, brief.left) if self.error <= brief.accuracy else 0.8 * brief.left
        return min(self._affordable(work), self._limit)

    def _affordable(self, work: float) -> float:
        return max(self._used * (work / self._work) ** 0.9, _FIRST_POINTS / 4) if work > 0.5 else 0

    def _regular(self, level: int) -> int:
        """The points of the grid from which refinement starts."""
        if self._criterion == "product":
            return (2 ** (level - 1) + 1) ** self._size
        return len(Grid(np.zeros(max(self._size, 1)), 1, level))


def _about(family: dict[str, Any], fineness: str) -> dict[str, str]:
    grid = {"product": "a product grid", "relative": "an adaptive sparse grid", "surplus": "a sparse grid"}
    logs = f", with {', '.join(family['log_scale'])} in logs" if "log_scale" in family else ""
    order = "first" if family["degree"] == 1 else "second"
    return {"about": f"{order}-order differences on {grid[family['criterion']]} {fineness}{logs}"}


STRATEGY = Strategy(propose, judge, accuracy=1e-3, budget=lambda problem: 35.0)
