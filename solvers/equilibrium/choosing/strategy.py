"""Which approaches are tried, in what order, and when enough is enough.

Approaches come in rounds, from the likeliest to succeed. Those that have begun compete for the work: the smaller one's
error, the more it gets. The next round begins when they are all spent, or have had their share without success.
"""

import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sparsegrid.solvers.automatic.strategy import Brief, Proposals, Strategy, Try
from sparsegrid.solvers.equilibrium.choosing import logs
from sparsegrid.solvers.equilibrium.choosing.approach import ROUGH, Approach
from sparsegrid.solvers.equilibrium.choosing.survey import Survey, judge
from sparsegrid.solvers.equilibrium.choosing.work import Work
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.equilibrium.region import linear_moments
from sparsegrid.solvers.iteration.bases import regular_grid

_ACCURACY = 1e-4
_BUDGET = 20.0
_MARGIN = 0.75  # the errors are estimated from a sample, so aim a little below the target
# With the default accuracy, a mean error bounds neither the largest one nor what small ones add up to over time. So a
# solve goes on below it: down to this share of the target, as long as the whole has taken less than this of the budget.
_POLISH = ((1.0, 0.4), (0.1, 0.2), (1e-3, 0.02))
_USUAL, _UNKNOWN = 10.0, 100.0  # magnifications: what those shares allow for, and what is feared until one is measured
_SETTLED = 10.0  # times the target: an answer that its last step moved by more is confirmed by another
_EXACT = 1e-10
_USUAL_VARIANCE = 1e-3
_APART, _MOST_MAGNIFIED = 0.01, 3000.0  # answers disagree if they are this far apart, and this many times their errors
_FEW = 6  # states; with more, an accuracy that is asked for comes cheaper where the economy goes than on the box


class _Plan:
    def __init__(self, brief: Brief) -> None:
        self._brief, self._problem = brief, brief.problem
        self._begun: list[Approach] = []
        self._planned: list[Approach] = []  # as they were before they began
        self._enough = brief.budget  # for a margin, once an accuracy that was asked for is met

    def proposals(self) -> Proposals:
        brief, rounds = self._brief, self._rounds()
        waiting, patience = next(rounds), 0.3
        while (goal := self._goal()) is not None:
            aim, room = goal
            active = [each for each in self._begun if each.is_alive and each.least_work < room]
            best = min((error for error, _ in self._surveys()), default=math.inf)
            leader = min(active, key=lambda each: self._turn(each, best), default=None)
            overdue = not self._is_accurate() and brief.spent > patience * brief.budget
            if leader is None or overdue or not self._is_on_course(leader, aim):
                if (fresh := next(waiting, None)) is not None:
                    if self._is_allowed(fresh) and (room > self._cheapest() or self._known() is None):
                        self._planned.append(dataclasses.replace(fresh))
                        self._begun.append(fresh)
                        yield from fresh.begin(brief, self._known())
                    continue
                explosive = best == math.inf and self._suits_cloud() and not any(each.cloud for each in self._begun)
                wanting = (leader is None or overdue or explosive) and (best > 3 * aim or not self._is_accurate())
                if wanting and (later := next(rounds, None)) is not None:
                    waiting, patience = later, patience + 0.25 * overdue
                    continue
            if leader is None:
                break
            yield from leader.step(brief, aim, room)
        return self._choice()

    def _rounds(self) -> Iterator[Iterator[Approach]]:
        space = self._problem.space
        on_cloud = self._suits_cloud() and (space.unbounded.any() or (self._brief.asked and len(space.states) > _FEW))
        yield from (self._on_cloud(), self._on_box()) if on_cloud else (self._on_box(), self._on_cloud())
        yield self._others()

    def _on_box(self) -> Iterator[Approach]:
        problem = self._problem
        yield (first := Approach("leja", logs=logs.logs_on_box(problem, self._known())))
        if not (first.best and first.best.has_kinks):
            yield Approach("leja")
        known = self._known()
        if known is not None and known.has_kinks and self._suits_expectations():
            yield Approach("smolyak", expectations=True)  # its points are symmetric, which suits a rounded kink best
            yield Approach("leja", expectations=True)
        yield Approach("boundary" if len(problem.space.states) <= 3 else "modified", 2)
        if wide := logs.wide_states(problem):
            yield Approach("boundary", 2, logs=wide)
        if len(problem.space.states) <= 3 and known is not None and known.has_kinks and self._suits_expectations():
            yield Approach("boundary", expectations=True, logs=wide)

    def _on_cloud(self) -> Iterator[Approach]:
        problem = self._problem
        if self._is_accurate() or problem.settings["error_sample"] == "box":
            return
        yield (first := Approach("leja", cloud=True, logs=logs.logs_on_cloud(problem, self._known())))
        bold = logs.logs_on_cloud(problem, self._known(), bold=True)
        for reach in (1.0, 0.4, 0.15):
            for names in (first.logs, bold, ()):
                if not any(each.cloud and each.error < (ROUGH if reach == 1 else math.inf) for each in self._begun):
                    yield Approach("leja", cloud=True, logs=names, reach=reach)
        yield Approach("leja", cloud=True, reach=max((each.reach for each in self._begun if each.cloud), default=1.0))
        if (known := self._known()) is not None and known.has_kinks:
            if self._suits_expectations():
                yield Approach("leja", cloud=True, expectations=True)
            yield Approach("modified", 2, cloud=True)

    def _others(self) -> Iterator[Approach]:
        yield Approach("boundary")
        if not self._is_accurate():
            yield Approach("modified")
            yield Approach("leja", cloud=True)
            yield Approach("modified", 2, cloud=True, logs=logs.logs_on_cloud(self._problem, self._known()))
        if self._known() is None:
            yield Approach("modified", reach=0.4)
            yield Approach("modified", reach=0.1)
        if self._known() is None:
            yield Approach("boundary", thorough=True)

    def _suits_cloud(self) -> bool:
        problem = self._problem
        return linear_moments(problem.space, problem.linear) is not None and problem.settings["error_sample"] != "box"

    def _suits_expectations(self) -> bool:
        problem = self._problem
        return bool(problem.space.shocks.spread.any()) and not problem.post_decision.obstacle

    def _is_allowed(self, approach: Approach) -> bool:
        """By what the user gave, and not tried before."""
        pinned = self._brief.pinned
        approach.logs = () if "log_scale" in pinned else approach.logs
        approach.expectations = pinned.get("interpolate", "expectation" * approach.expectations) == "expectation"
        if "region" in pinned or "bounds" in pinned:
            approach.cloud = pinned.get("region", "box") != "box"
        return approach not in self._planned

    def _goal(self) -> tuple[float, float] | None:
        """The error to aim at and the work that may go into it; None when it is time to stop."""
        brief, error = self._brief, min((error for error, _ in self._surveys()), default=math.inf)
        if not self._is_accurate():
            aim = _MARGIN * brief.accuracy if brief.asked else brief.accuracy * _POLISH[1][0]
            return aim, brief.left
        if any(survey.departing for _, survey in self._surveys()):  # a wider box may yet hold the economy
            return _POLISH[1][0] * brief.accuracy, _POLISH[1][1] * brief.budget - brief.spent
        if brief.asked:
            self._enough = min(self._enough, 2 * brief.spent)
            close = error > (1 + _MARGIN) / 2 * brief.accuracy
            return (_MARGIN * brief.accuracy, self._enough - brief.spent) if close else None
        known = [each.magnification for each in sorted(self._begun, key=lambda each: each.error) if each.magnification]
        further = float(np.clip((known[0] if known else _UNKNOWN) / _USUAL, 1, 1e3))
        further = max(further, self._for_small_shocks)
        if min(self._contenders(), key=lambda each: each.error).moved > _SETTLED * brief.accuracy and error > _EXACT:
            further = max(further, 9 * _POLISH[1][0] * brief.accuracy / error)
        for share, part in _POLISH:
            if error * further > share * brief.accuracy:
                return min(share, _POLISH[1][0]) * brief.accuracy / further, part * brief.budget - brief.spent
        return None

    @cached_property
    def _for_small_shocks(self) -> float:
        """Risk moves the solution by about the square of the states' relative spread, and that should still show."""
        linear = self._problem.linear
        if linear is None or (moments := linear_moments(self._problem.space, linear)) is None or linear.slopes is None:
            return 1.0
        d = len(moments[0])
        variances = ((linear.slopes[:, :d] @ moments[1]) * linear.slopes[:, :d]).sum(axis=1) / linear.steady.sizes[
            d:
        ] ** 2
        return self._brief.team.on_master(lambda: float(np.clip(_USUAL_VARIANCE / (variances.max() + 1e-300), 1, 1e4)))

    def _is_on_course(self, leader: Approach, aim: float) -> bool:
        """Whether a rival would only waste work."""
        assert leader.last is not None
        if not leader.is_brisk or leader.setbacks > 1:
            return False
        return not leader.last.has_kinks or leader.error < 2 * aim or (leader.expectations and not leader.setbacks)

    @staticmethod
    def _turn(approach: Approach, best: float) -> float:
        behind = 1.0 if approach.error <= best else min(approach.error / best, 30.0) if best else 30.0
        return (approach.spent + approach.least_work) * behind**1.5 * (1 + approach.setbacks)

    def _cheapest(self) -> float:
        return 2 * min((each.spent for each in self._begun if each.spent), default=0.0) / 10

    def _surveys(self) -> list[tuple[float, Survey]]:
        return [(each.error, each.best) for each in self._contenders() if each.best is not None]

    def _contenders(self) -> list[Approach]:
        """Those in which the economy stays, if there are any."""
        solved = [(each, each.best) for each in self._begun if each.best is not None]
        staying = [each for each, best in solved if not best.departing and each.error < math.inf]
        return staying or [each for each, _ in solved]

    def _known(self) -> Survey | None:
        return min((survey for _, survey in self._surveys()), key=lambda survey: survey.verdict.error, default=None)

    def _is_accurate(self) -> bool:
        return (known := self._known()) is not None and known.verdict.error <= self._brief.accuracy

    def _choice(self) -> Try | None:
        """Of the accurate ones, one on the box before one on the cloud. If there is none, the search picks the best."""
        accurate = [
            (error, survey) for error, survey in self._surveys() if survey.verdict.error <= self._brief.accuracy
        ]
        if not accurate:
            return None

        def rank(error: float, survey: Survey) -> tuple[bool, bool, float]:
            return (
                bool(survey.departing),
                survey.problem.space.domain.frame is not None and not self._brief.asked,
                error,
            )

        chosen = min(accurate, key=lambda each: rank(*each))[1]
        verdict = chosen.solution.record.verdict
        assert verdict is not None
        return Try(chosen.solution, dataclasses.replace(verdict, trouble=verdict.trouble or self._dissent(chosen)))

    def _dissent(self, chosen: Survey) -> str:
        """Small errors prove little if another region gives as small ones, and a different answer."""
        for other in (survey for each in self._begun for survey in each.sound):
            if not other.problem.space.domain.is_like(chosen.problem.space.domain):
                apart = chosen.distance(other)
                if apart > max(_APART, _MOST_MAGNIFIED * max(chosen.verdict.error, other.verdict.error)):
                    return (
                        f"two tries on different regions both solve the equations, and are {apart:.0%} apart. The "
                        "model may have several solutions, or one that rests on very rare states; give bounds for those"
                    )
        return ""


def _budget(problem: EquilibriumProblem) -> float:
    """A large model gets enough for a few grids of the least useful size."""
    grid = regular_grid(problem.space.domain, 2, "leja")
    return max(_BUDGET, 12 * Work(problem, [grid]).solve(2 * len(grid) * len(problem.space.chain), 30))


STRATEGY = Strategy(lambda brief: _Plan(brief).proposals(), judge, _ACCURACY, _budget)
