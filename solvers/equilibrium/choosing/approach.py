"""One way of approximating, and how it goes from each of its tries to the next."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from sparsegrid.solvers.automatic.strategy import Brief, Try
from sparsegrid.solvers.equilibrium.choosing import regions
from sparsegrid.solvers.equilibrium.choosing.growth import Growth
from sparsegrid.solvers.equilibrium.choosing.survey import Survey, survey_of
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.iteration.bases import described, regular_grid
from sparsegrid.solvers.iteration.posing import in_logs
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.specification.domain import Domain, Frame

Steps = Generator[dict[str, Any], Try, None]

ROUGH = 2e-3  # with a larger error, not even a solution's simulation is to be believed

_BRISK = 2.5  # a step that divides the error by this needs no rival
_GAIN = 0.8  # a try that leaves more than this share of the best error is a setback
_MOST_SETBACKS = 3
_MOST_MOVES = 4  # of the region
_MOST_SWEEPS = 600
_GROWTH = 2.5  # new points for each old one, at most
_STEEPNESS = 1.43  # the work of a sweep grows with this power of its points
_MOST_SMOLYAK = 7  # levels
_SMALL = 160  # points, for the first grid
_BOX_ALLOWANCE = 3.0  # over the whole box, errors may be this many times those where the economy goes
_SHRINKAGE, _LEAST_REACH = 0.6, 0.15


class Remedy(NamedTuple):
    options: dict[str, Any]
    about: str  # in words; empty if there is nothing to do
    dearer: float = 1.0  # how many times the work it makes of a sweep


_NOTHING = Remedy({}, "")


@dataclass
class Approach:
    """Two approaches are equal if they approximate in the same way, however far each has got."""

    basis: Literal["leja", "smolyak", "boundary", "modified"]
    degree: int = 1
    cloud: bool = False
    expectations: bool = False
    logs: tuple[str, ...] = ()
    reach: float = 1.0  # the share of the region that the grid covers
    thorough: bool = False  # with Ipopt where Newton's method fails

    best: Survey | None = field(default=None, compare=False)
    last: Survey | None = field(default=None, compare=False)  # the last try that converged
    error: float = field(default=math.inf, compare=False)  # of the best try, with the box's if that is to be covered
    spent: float = field(default=0.0, compare=False)
    setbacks: float = field(default=0, compare=False)

    def __post_init__(self) -> None:
        self._options: dict[str, Any] = {}  # of the last try that converged
        self._frame: Frame | None = None
        # Errors add up over time, so the unknowns are further from the truth than from solving one period's equations.
        # How many times further shows in how much they move when the errors fall.
        self.magnification: float | None = None
        self.moved = math.inf  # at the last such fall
        self.sound: list[Survey] = []  # the tries that met the target
        self._looking = 1.0  # what looking ahead may cost for each new point, in the work of one point in one sweep
        self.is_brisk = False  # whether its last try was promising
        self._moves, self._growth, self._last_error = 0, _GROWTH, math.inf

    @property
    def is_alive(self) -> bool:
        return self.last is not None and self.setbacks < _MOST_SETBACKS

    @property
    def least_work(self) -> float:
        """Of one more step that is worth taking."""
        return math.inf if self.last is None else 1.4 * self.last.spent

    @property
    def about(self) -> str:
        pieces = ("straight pieces", "quadratic pieces")[self.degree - 1]
        what = {"leja": "polynomials", "smolyak": "Smolyak polynomials"}.get(self.basis, pieces)
        where = "where the economy goes" if self.cloud else "on the box" if self.reach == 1 else "on a smaller box"
        where = "near the middle of " + where if self.cloud and self.reach < 1 else where
        how = ", in logs" * bool(self.logs) + ", with Ipopt" * self.thorough
        return f"{what}{' for the expectations' * self.expectations} {where}{how}"

    def begin(self, brief: Brief, known: Survey | None) -> Steps:
        """`known` is the best solution so far, of another approach."""
        problem, options = brief.problem, dict[str, Any](log_scale=self._log_scale(brief) or None)
        options |= {"interpolate": "expectation" if self.expectations else "policy", "tol": 1e-6}
        options["thorough"] = self.thorough
        if known is not None and "quadrature" in known.solution.record.options:
            options["quadrature"] = known.solution.record.options["quadrature"]
        if self.cloud:
            self._frame = self._first_cloud(brief, known)
            if self._frame is None:
                return
        elif self.reach < 1:
            options["bounds"] = regions.inner_box(problem, self.reach)
        domain = Domain.around(self._frame, problem.space.domain.origins) if self._frame else problem.space.domain
        if self.basis == "smolyak":
            options |= {"basis": "smolyak", "level": 2 if len(domain.lower) > 4 else 3}
        else:
            options["grids"] = [described(self._first_grid(domain, brief.max_points or math.inf))]
        start = known.solution if known and not known.runaway else None
        yield from self._try(brief, options, start, self.about)
        if self.last is None and start is not None:
            yield from self._try(brief, options, None, f"{self.about}, from the guess")
        self.setbacks = 0

    def step(self, brief: Brief, aim: float, room: float) -> Steps:
        """Act on the largest parts of the error, with at most `room` of work."""
        last = self.last
        assert last is not None
        parts, error = last.verdict.parts or {"grid": math.inf}, last.verdict.error
        blamed = {name for name, part in parts.items() if part > max(aim, *parts.values()) / 2}
        move = self._move(brief, last, "region" in blamed)
        rule = _finer_rule(brief, last, room) if "quadrature" in blamed else _NOTHING
        quadrature = parts.get("quadrature", 0.0)
        own = max(self._last_error - quadrature, parts["grid"])
        matters = own > max(aim / 2, quadrature / 3 if rule.about else 0)
        grid = self._refine(brief, last, aim / own, room / rule.dearer) if matters and not move.about else _NOTHING
        if not (about := " and ".join(remedy.about for remedy in (move, rule, grid) if remedy.about)):
            self.setbacks = _MOST_SETBACKS
            return
        sweep = last.solving / last.solution.iterations * grid.dearer
        options = self._options | move.options | rule.options | grid.options
        options["tol"] = float(np.clip(max(min(aim, error), error / 100) / 30, 1e-11, 1e-5 if brief.asked else 1e-6))
        options["max_iterations"] = int(np.clip(2 * room / sweep, _MOST_SWEEPS / 10, _MOST_SWEEPS))
        yield from self._try(brief, options, last.solution, about, free=bool(move.about))
        if self.last is not last:
            self._growth = min(2 * self._growth, _GROWTH)
            return
        self._growth /= 3
        self._moves = _MOST_MOVES if move.about and not self.cloud else self._moves
        while self.last is last and self.cloud and self.setbacks < _MOST_SETBACKS and self._narrow():
            yield from self._try(brief, options, last.solution, "the same in a narrower region")

    def _move(self, brief: Brief, last: Survey, blamed: bool) -> Remedy:
        """Follow the simulation with the region."""
        believed = blamed or last.verdict.error < ROUGH * (10 if self.cloud else 1)
        if not believed or self._moves >= _MOST_MOVES or {"region", "bounds"} & set(brief.pinned):
            return _NOTHING
        if (old := self._frame) is None:
            box = regions.widened_box(last, blamed)
            self._moves += bool(box)
            return Remedy({"bounds": box}, "a wider box") if box else _NOTHING
        if (frame := brief.team.on_master(_after(last, lambda: regions.refitted_cloud(last, old)))) is None:
            return _NOTHING
        self._frame, self._moves = frame, self._moves + 1
        return Remedy({}, "the region that a simulation visits")

    def _refine(self, brief: Brief, last: Survey, wanted: float, room: float) -> Remedy:
        """`wanted` is the share of the error that may be left."""
        points = max(len(piece.grid) for piece in last.policy)
        affordable = min(points * (room / last.spent) ** (1 / _STEEPNESS), brief.max_points or math.inf)
        explorable = room / self._looking / last.work.point / len(last.policy)
        if (most := int(min(points * self._growth, affordable - points, explorable))) < 1:
            return _NOTHING
        if self.basis == "smolyak":
            options, times = self._next_level(last, affordable)
        else:
            options, times = self._grown(brief, last, float(np.clip(wanted / 2, 1e-3, 0.7)), most)
        about = "a finer grid" if self.basis in ("boundary", "modified") else "polynomials of higher degree"
        return Remedy(options, about, times**_STEEPNESS) if options else _NOTHING

    def _grown(self, brief: Brief, last: Survey, gain: float, most: int) -> tuple[dict[str, Any], float]:
        """The options for a finer grid, and how many times the points it has."""
        growth = Growth(last, 1.0 if last.on_box or last.runaway else 0.5 if self._covers(brief) else 0.02)
        grids = growth.grids(gain, most)
        self._spend(brief, 3 * growth.solved * last.work.point + 0.01)
        self._looking = max(9 * growth.solved / most / len(last.policy), 1.0)
        times = sum(map(len, grids)) * len(last.policy) / len(grids) / last.solution.points
        return {"grids": [described(grid) for grid in grids]} if times > 1 else {}, times

    def _next_level(self, last: Survey, affordable: float) -> tuple[dict[str, Any], float]:
        level, now = self._options["level"] + 1, len(last.policy[0].grid)
        points = len(regular_grid(last.problem.space.domain, level, "smolyak")) if level <= _MOST_SMOLYAK else math.inf
        return ({"level": level}, points / now) if points <= affordable and not self.setbacks else ({}, 1.0)

    def _try(
        self, brief: Brief, options: dict[str, Any], start: Solution | None, about: str, free: bool = False
    ) -> Steps:
        if self._frame is not None:
            options = options | {"region": regions.as_option(self._frame, self.reach)}
        sweeps = options.get("max_iterations", _MOST_SWEEPS) * (1 if brief.pinned.get("accelerate", True) else 20)
        solution, verdict = yield options | {"max_iterations": sweeps} | {"start_from": start, "about": about}
        self.spent += verdict.work
        if solution is None or not solution.converged:
            self.setbacks += 1
            return
        survey, before = survey_of(solution, brief), self.last
        self.last, self._options, error = survey, options, survey.verdict.error
        if self.best is not None and self.best.departing and not survey.departing:
            self.best, self.error, before = None, math.inf, None
        if before is not None and 0 < 2 * error < before.verdict.error < math.inf and not brief.asked:
            self.moved = survey.distance(before)
            self.magnification = self.moved / before.verdict.error
        if self._covers(brief) and error < math.inf:
            error = max(error, survey.box_error / _BOX_ALLOWANCE)
            self._spend(brief, survey.spent - survey.verdict.work)
        self.setbacks = (
            0 if error < _GAIN * self.error else self.setbacks + (not free) + (verdict.work > brief.budget / 10)
        )
        self.is_brisk, self._last_error = error < (ROUGH if self.error == math.inf else self.error / _BRISK), error
        self.sound += [survey] * (survey.verdict.error <= brief.accuracy)
        if error < self.error or self.best is None:
            self.best, self.error = survey, error

    def _log_scale(self, brief: Brief) -> dict[str, float]:
        """A state that has only a lower bound is measured from that bound, so that no point lies below it."""
        space = brief.problem.space
        ends = zip(space.states.names, *space.limits.tolist(), strict=True)
        origins = {name: low for name, low, high in ends if self.cloud and low > 0 and high == math.inf}
        return {name: origins.get(name, 0.0) for name in self.logs}

    def _covers(self, brief: Brief) -> bool:
        """Unless the user names an accuracy, the solution should be good on all of the declared box."""
        return not (brief.asked or self.cloud or self.reach < 1)

    def _narrow(self) -> bool:
        self.reach *= _SHRINKAGE
        return self.reach > _LEAST_REACH

    def _spend(self, brief: Brief, work: float) -> None:
        self.spent, brief.spent = self.spent + work, brief.spent + work

    def _first_cloud(self, brief: Brief, known: Survey | None) -> Frame | None:
        if "region" in brief.pinned:
            return brief.problem.space.domain.frame
        logs = brief.pinned.get("log_scale", self._log_scale(brief))
        problem = EquilibriumProblem(in_logs(EquilibriumProblem, brief.problem.specification, logs or (), on_box=False))
        return brief.team.on_master(_after(known, lambda: regions.first_cloud(problem, known)))

    def _first_grid(self, domain: Domain, most: float) -> Any:
        """Polynomials start with degree 2, though in many states without its cross terms."""
        d = len(domain.lower)
        if self.basis != "leja":
            grids = (
                regular_grid(domain, level, self.basis, self.degree)
                for level in range(5 if d == 1 else 4 if d == 2 else 3 if d < 25 else 2, 0, -1)
            )
            return next(grid for grid in grids if len(grid) <= most)
        if (d + 1) * (d + 2) / 2 <= min(_SMALL, most):
            return regular_grid(domain, 3, "leja")
        linear = regular_grid(domain, 2 if d < most else 1, "leja")
        return linear.deepened(np.arange(d)) if 2 * d < most else linear


def _finer_rule(brief: Brief, last: Survey, room: float) -> Remedy:
    shocks, rule = last.problem.space.shocks, last.finer_rule
    if rule is None or "quadrature" in brief.pinned:
        return _NOTHING
    dearer = len(rule.rule(shocks.normals)[1]) / len(shocks.normal_weights)
    affordable = dearer * last.spent < room
    return Remedy({"quadrature": rule.describe()}, "a finer quadrature rule", dearer) if affordable else _NOTHING


def _after(survey: Survey | None, action: Any) -> Any:
    """The ranks simulate together, so that must be done before the master acts alone."""
    if survey is not None:
        _ = survey.runaway
    return action
