"""One way of approximating: which part of its mesh to enlarge next, and what reaching an error would cost."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparsegrid.solvers.automatic.corrections import Corrections
from sparsegrid.solvers.automatic.estimates import HOPELESS, ROUGH, Candidate, Estimates
from sparsegrid.solvers.automatic.mesher import Mesh
from sparsegrid.solvers.automatic.survey import VISITED, Survey
from sparsegrid.solvers.automatic.tries import Tries
from sparsegrid.solvers.automatic.work import SETTING_UP, solve_work
from sparsegrid.solvers.results.box import named_box
from sparsegrid.solvers.results.solution import Solution

_LEAST_GAIN, _MOST_GAIN = 0.35, 0.02  # the share of the error that a finer grid is meant to leave
_GROWTH = 3.5  # a grid grows at most so many times at once, since what it needs is only known once it is solved
_AGAINST_GRID = {"grid": 1.0, "quadrature": 0.5, "region": 1.5}  # times the grid's part: from there, each is blamed
_BOLDER = 4.0  # times a widening that did not settle
_FAR_BEHIND = 30.0  # times the error of another line: the rate at which it may fall is too unsure to make up for that
_SHARED = 0.1  # of the other parts of an error, which would else send the work from one line to the next
_MOST_STALLS, _LAST_STALL = 3, 6  # in a row: others then come first; and it is given up
_MOST_MOVES = 4  # of a region after the economy: they need not settle
_MOST_ITERATIONS = 400
_SLOWER = 8  # times the iterations of the last grid: a finer one that needs more will not settle
_LEEWAY = 30  # a try's tolerance is this many times as tight as its error needs
_HOPED, _FASTEST = 1.5, 6.0  # powers of the points at which an error may be expected to fall


@dataclass
class Line:
    tries: Tries
    about: str
    mesh: Mesh
    covers_box: bool
    place: int = 0  # among the rivals, of which the likeliest to succeed come first
    stalls: int = 0  # tries in a row that failed, or gained nothing
    has_failed: bool = False  # whether its last try had no solution

    def __post_init__(self) -> None:
        self._mesher, self._moves, self._caution = self.tries.mesher, 0, 1.0
        self._refused: Mesh = {}  # the last change, if it had no solution
        self._estimates = Estimates(self._mesher, self.tries.options.accuracy or self._mesher.accuracy)
        self._work, self._was_unsettled = 0.0, False

    @property
    def survey(self) -> Survey | None:
        """Of its last solution."""
        return self._estimates.survey

    @property
    def candidates(self) -> list[Candidate]:
        return self._estimates.candidates

    @property
    def spent(self) -> float:
        return self._work + self._estimates.work

    @property
    def is_open(self) -> bool:
        return self.survey is not None and self.stalls < _MOST_STALLS

    @property
    def is_spent(self) -> bool:
        return self.survey is None or self.stalls >= _LAST_STALL

    @property
    def error(self) -> float:
        return self.candidates[-1].error if self.candidates else math.inf

    @property
    def best(self) -> float:
        """The least error that it has shown."""
        known = (each for each in self.candidates if each.is_measured and not each.trouble)
        return min((each.error for each in known), default=math.inf)

    @property
    def is_untried(self) -> bool:
        """Whether it is too early to tell how fast its error falls."""
        return len({each.solution.points for each in self.candidates}) < 2 and not self.stalls and self.error < HOPELESS

    def work_for(self, error: float) -> float:
        """What reaching this error is expected to cost."""
        assert self.survey is not None
        return self.survey.work * max(self._own_error / error, 1 / _LEAST_GAIN) ** (1 / self._rate) * self._odds

    def work_alone(self, error: float) -> float:
        """The same, once its place among the rivals no longer counts against it."""
        return self.work_for(error) * (1 + self.stalls) / self._odds

    def may_reach(self, error: float, work: float) -> bool:
        last = self.candidates[-1]
        return not last.trouble and last.parts["grid"].max() < _FAR_BEHIND * error and self.error_after(work) < error

    def error_after(self, work: float) -> float:
        assert self.survey is not None
        return self._own_error * min(self.survey.work * self._odds / work, 1) ** self._rate

    @property
    def _own_error(self) -> float:
        """A rival would have to mend the quadrature and the region too, so those count for less."""
        grid = float(self.candidates[-1].parts["grid"].max())
        return grid + (self.error - grid) * _SHARED

    @property
    def _odds(self) -> float:
        """Against it, as a factor of its work."""
        return (1 + self.stalls) * (1 + self.place / 2)

    @property
    def _rate(self) -> float:
        recent = self._estimates.history[-3:]
        (points, residual), (more, less) = recent[0], recent[-1]
        # Two residuals are a small sample, so one doubling at the hoped rate counts along with them.
        assert self.survey is not None
        hoped = _HOPED if getattr(self.survey.policy[0].grid, "degree", 2) > 1 else 2 / 3 * _HOPED  # orders 3 and 2
        rate = (math.log2(residual / less) + hoped) / (math.log2(max(more / points, 1)) + 1)
        return float(np.clip(rate, _HOPED / 4, _FASTEST))

    def begin(self, aim: float, start: Solution | None) -> None:
        self._try({}, start, self.about, aim, math.inf)
        while self.survey is None and (smaller := self._mesher.retreat(self.mesh)):
            self.mesh = self.mesh | smaller
            self._try({}, None, "the same in a smaller region", aim, math.inf)
        if self.survey is None or not self.survey.trouble:
            self.stalls = 0

    def adopt(self, solution: Solution, aim: float) -> tuple[Survey, Candidate]:
        """Begin from a solution that there is already."""
        self.tries.finished.append(solution)
        self._judge(survey := Survey(self._mesher, solution, self.tries.team, self.covers_box), aim)
        self._estimates.measure_others(aim, always=True)
        return survey, self.candidates[-1]

    def step(self, aim: float, room: float, grid_first: bool = False) -> None:
        """Enlarge the part of the mesh that causes the most error, with at most `room` of work."""
        assert self.survey is not None
        narrower, before = self._estimates.narrower, self.candidates[-1]
        changes, about = ({}, "") if grid_first else self._moved()
        if not changes:
            changes, about = self._enlarged(aim, room, grid_first)
        if not changes or changes == self._refused:
            self._estimates.measure_others(aim, always=True)
            self.stalls = _LAST_STALL
            return
        self._try(changes, self.survey.solution, about, aim, room)
        if (
            self._estimates.narrower is not narrower
            and np.max(self.candidates[-1].parts.get("region", 0)) > before.parts["region"].max()
        ):
            self.stalls += 1
        self._refused = changes if self.has_failed else {}
        self._estimates.narrower = narrower if self.has_failed else self._estimates.narrower
        if self.has_failed and (smaller := self._mesher.retreat(self.mesh)):
            self.stalls -= 1
            self._try(changes | smaller, self.survey.solution, "the same in a smaller region", aim, room)

    def _enlarged(self, aim: float, room: float, grid_first: bool) -> tuple[Mesh, str]:
        survey, last, others, pinned = self.survey, self.candidates[-1], self._estimates.others, self._mesher.pinned
        assert survey is not None
        parts = {name: float(pair.max()) for name, pair in last.parts.items()}
        # Few nodes make a kink ripple, which passes for the grid's error. But a coarse grid passes for a narrow box.
        least = min(aim, max(parts.values())) / 3 if last.error > aim and not grid_first else math.inf
        against = _AGAINST_GRID | {"quadrature": _AGAINST_GRID["quadrature"] / (1 + 3 * self.stalls)}
        blamed = {name for name, part in parts.items() if part > max(least, parts["grid"] * against[name])}
        changes, words = dict[str, object](), []
        if others and others.rule and "quadrature" in blamed - set(pinned):
            shocks = survey.problem.space.shocks
            if survey.solving * len(others.rule.rule(shocks.normals)[1]) / len(shocks.normal_weights) < room:
                changes["quadrature"] = others.rule.describe()
                words.append("a finer quadrature rule")
        if others and "region" in blamed and survey.work < room and (wider := self._wider(survey, others)):
            changes |= wider
            words.append("a wider region")
        stuck = last.error - parts["grid"]  # what no grid can mend
        if changes or (last.is_measured and parts["grid"] < stuck / 5 and stuck > aim):
            return changes, " and ".join(words)
        points = max(len(piece.grid) for piece in survey.policy)
        growth = _GROWTH * (2 if survey.is_smooth_and_large else 1)  # there the sizes of terms are well foretold
        most = int(
            points * min(1 + (growth - 1) * self._caution, (room / survey.work) ** 0.8) + 4 * (room > survey.work)
        )
        limit = self._mesher.max_points
        most = int(min(most, limit)) if points < limit else most * (not last.is_measured)
        gain = float(np.clip(max(aim - stuck, aim / 3) / (parts["grid"] or aim) / 2, _MOST_GAIN, _LEAST_GAIN))
        gain = _MOST_GAIN if self.stalls and not self.has_failed else gain  # many small terms went unseen
        self._work += survey.work / 3
        return self._finer(survey, gain, most) if most > points else {}, "a finer grid"

    def _finer(self, survey: Survey, gain: float, most: int) -> Mesh:
        """A rule of refinement that the user named is kept, and gets a lower threshold."""
        pinned = self._mesher.pinned
        if "criterion" not in pinned or most > self._mesher.max_points:
            finer = self._mesher.finer(survey, self.mesh, gain, most)
            return finer and finer | {name: pinned[name] for name in {"max_level"} & set(pinned)}
        leaves = max(np.abs(piece.surpluses[~piece.grid.has_children()]).max() for piece in survey.policy)
        return {"refine": float(self.mesh.get("refine") or leaves) * _LEAST_GAIN, "max_points": most}

    def _moved(self) -> tuple[Mesh, str]:
        survey = self.survey
        assert survey is not None
        believed = self._moves < _MOST_MOVES and self.candidates[-1].parts["grid"][VISITED] < HOPELESS
        changes = self.tries.team.on_master(lambda: self._mesher.moved(survey, self.mesh) if believed else {})
        self._moves += bool(changes)
        return changes, "the region that a simulation visits"

    def _wider(self, survey: Survey, others: Corrections) -> Mesh:
        space, pinned = survey.problem.space, self._mesher.pinned
        if others.moves is None or {"region", "grids"} & set(pinned):
            return {}
        # An extrapolation that feeds on itself leaves the iteration no end, until the region goes beyond it.
        moves = others.moves * (_BOLDER if self._was_unsettled and self.stalls == 1 else self._caution**2)
        moves[:, [name in (pinned.get("bounds") or ()) for name in space.states.names]] = 0
        if not moves.any():
            return {}
        self._estimates.note_widening(others.is_enough and np.array_equal(moves, others.moves))
        if space.domain.frame is not None:
            return {"region": self.mesh["region"] | {"reach": self.mesh["region"]["reach"] * (1 + 2 * moves.max())}}
        lower, upper = space.domain.box
        box = np.array([lower, upper]) + moves * np.outer([-1, 1], upper - lower)
        return {"bounds": named_box(space, space.domain.states(box))} | self._mesher.on_box(survey, box)

    def _try(self, changes: Mesh, start: Solution | None, about: str, aim: float, room: float) -> None:
        before, mesh = self.survey, self.mesh | changes
        persistence = self._estimates.others.persistence if self._estimates.others else 100.0
        persistence /= 5 if before and before.is_smooth_and_large else 1  # its verdict sees what the solve leaves
        limits: Mesh = {
            "tol": float(f"{np.clip(max(aim, min(self.error, ROUGH) / 100) / persistence / _LEEWAY, 1e-11, 1e-5):.0e}")
        }
        each = before.solving / before.solution.iterations * (_GROWTH if "grids" in changes else 2) if before else 0.0
        most = _SLOWER * before.solution.iterations if before and "grids" in changes else _MOST_ITERATIONS
        sweeps = int(np.clip(min(room / (each + 1e-300), most), _MOST_ITERATIONS / 8, _MOST_ITERATIONS))
        sweeps *= 1 if self._mesher.pinned.get("accelerate", True) and self._mesher.is_warm else 20
        options = {"max_iterations": self._mesher.problem.horizon or sweeps} | mesh | limits
        solution = self.tries.solve(options, start, about)
        if solution and not solution.converged and not solution.record.failed_states:  # it may only chatter
            usual = np.median([change for _, change, _ in solution.record.history])
            if usual < (tol := _LEEWAY / 3 * limits["tol"]) and "tol" not in self._mesher.pinned:
                self._work += solve_work(self._mesher, solution)
                solution = self.tries.solve(options | {"tol": tol}, start, "the same, less tightly")
        self.has_failed = solution is None or not solution.converged
        self._was_unsettled = self.has_failed and solution is not None and not solution.record.failures
        if solution is None or self.has_failed:
            self._work += SETTING_UP + (0 if solution is None else solve_work(self._mesher, solution))
            self.stalls, self._caution = self.stalls + 1, self._caution / 2
            self.tries.say(f"  {solution.record.message}" if solution else "")
            return
        self._caution = min(1.5 * self._caution, 1.0)
        visited = before.visited if before and self.error < ROUGH / 10 else None
        self.mesh = mesh
        self._judge(Survey(self._mesher, solution, self.tries.team, self.covers_box, visited), aim)

    def _judge(self, survey: Survey, aim: float) -> None:
        if (gained := self._estimates.add(survey, aim)) is not None:
            self.stalls = 0 if gained else self.stalls + 1
        new = self.candidates[-1]
        if new.trouble and new.error < aim:  # no finer grid would mend that
            self.stalls = _LAST_STALL
        parts = ", ".join(f"{name} {pair.max():.1e}" for name, pair in new.parts.items())
        self.tries.say(
            f"  {survey.solution.points:,} points: {new.trouble or f'error about {new.error:.1e} ({parts})'}"
        )
