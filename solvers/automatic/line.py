"""One way of approximating, on ever larger meshes, and the true error of each of its solutions.

The *residual* of a solution is its error in one period. The true error is larger, by an *amplification* that depends on
the model's persistence and on the shape of the residual. It is measured: if a finer grid lowers the residual from r to
r', and moves the solution by d, the amplification is d / (r - r'). The quadrature and the region add their parts: see
corrections.py.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.automatic.corrections import Corrections, corrections
from sparsegrid.solvers.automatic.mesher import Mesh
from sparsegrid.solvers.automatic.survey import VISITED, Survey
from sparsegrid.solvers.automatic.tries import Tries
from sparsegrid.solvers.automatic.work import SETTING_UP, solve_work
from sparsegrid.solvers.results.box import named_box
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.verdict import Verdict

ROUGH = 3e-2  # with a larger error, neither a solution's simulation nor its slopes are to be believed
HOPELESS = 0.3  # nor is it a better start than the model's guess

_PROGRESS = 0.7  # a residual must fall to this share, or the distance between two solutions may be chance
_SIMILAR = 0.15  # if it falls below this share, the amplification may have changed along with the residual's shape
_UNMEASURED = 3.0  # the amplification that a line is ranked by until it has its own
_NEGLIGIBLE = 1 / 30  # of the aim
_LEAST_GAIN, _MOST_GAIN = 0.35, 0.02  # the share of the error that a finer grid is meant to leave
_GROWTH = 3.5  # a grid grows at most so many times at once, since what it needs is only known once it is solved
_AGAINST_GRID = {"grid": 1.0, "quadrature": 0.5, "region": 1.5}  # times the grid's part: from there, each is blamed
_MISLED = 3.0  # a widening that moves the solution this many times as far as foretold discredits the forecast
_BOLDER = 4.0
_MOST_MISJUDGED = 1e3
_FAR_BEHIND = 30.0  # times the error of another line: the rate at which it may fall is too unsure to make up for that
_SHARED = 0.1  # of the other parts of an error, which would else send the work from one line to the next
_MOST_SETBACKS, _LAST_SETBACK = 3, 6  # in a row: others then come first; and it is given up
_MOST_MOVES = 4  # of a region after the economy: they need not settle
_MOST_ITERATIONS = 400
_SLOWER = 8  # times the iterations of the last grid: a finer one that needs more will not settle
_LEEWAY = 30  # a try's tolerance is this many times as tight as its error needs
_HOPED, _FASTEST = 1.5, 6.0  # powers of the points at which an error may be expected to fall
_UNKNOWN = "its error could not be estimated, since no finer grid gave a better solution"


@dataclass
class Candidate:
    """A solution, and what is known of its error. The parts are pairs, as `Survey.summary` gives them."""

    solution: Solution
    parts: dict[str, FloatArray]
    where: dict[str, str]
    amplification: float
    covers_box: bool
    trouble: str = ""
    is_measured: bool = False  # whether the grid's part is known, or at least bounded
    is_sharp: bool = False  # whether it is known
    is_whole: bool = False  # whether the other parts are known

    @property
    def errors(self) -> FloatArray:
        return np.sum(list(self.parts.values()), axis=0)

    @property
    def error(self) -> float:
        return float(self.errors.max())

    def meets(self, target: float) -> bool:
        return self.is_measured and self.is_whole and not self.trouble and self.error <= target

    @property
    def rank(self) -> float:
        """Among those that miss the target: where the economy goes counts most."""
        return math.sqrt(self.error * (self.errors[VISITED] or self.error)) * (1 if self.is_measured else 2)

    def verdict(self, target: float) -> Verdict:
        parts = {name: float(pair[self.errors.argmax()]) for name, pair in self.parts.items()}
        doubt = "" if (self.is_measured and self.is_whole) or self.error > target else _UNKNOWN
        where = self.where[max(parts, key=parts.__getitem__)]
        return Verdict(self.error, where, parts, self.trouble or doubt, target=target, amplification=self.amplification)


class _Narrower(NamedTuple):
    """A line before its last widening."""

    survey: Survey
    candidate: Candidate
    feared: FloatArray  # the region's part, by the paths outside
    misjudged: FloatArray
    is_enough: bool  # whether the widening took in nearly all the states that did harm


@dataclass
class Line:
    tries: Tries
    about: str
    mesh: Mesh
    covers_box: bool
    place: int = 0  # among the rivals, of which the likeliest to succeed come first
    spent: float = 0.0
    setbacks: int = 0
    has_failed: bool = False  # whether its last try had no solution
    survey: Survey | None = None  # of its last solution
    candidates: list[Candidate] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._mesher, self._moves, self._caution = self.tries.mesher, 0, 1.0
        self._anchor: tuple[Survey, Candidate] | None = None  # a coarser grid, with the same region and rule
        self._amplification = np.full(2, _UNMEASURED)
        self._narrower: _Narrower | None = None
        self._is_misled = self._was_unsettled = False
        self._misjudged = np.ones(2)  # how many times the region's part is what paths outside say
        self._known: FloatArray | None = None  # the grid's part before the region or the rule last changed
        self._refused: Mesh = {}  # the last change, if it had no solution
        self._others: Corrections | None = None
        self._history: list[tuple[int, float]] = []  # points, and the residual

    @property
    def is_open(self) -> bool:
        return self.survey is not None and self.setbacks < _MOST_SETBACKS

    @property
    def is_spent(self) -> bool:
        return self.survey is None or self.setbacks >= _LAST_SETBACK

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
        return (
            len({each.solution.points for each in self.candidates}) < 2 and not self.setbacks and self.error < HOPELESS
        )

    def work_for(self, error: float) -> float:
        """What reaching this error is expected to cost."""
        assert self.survey is not None
        return self.survey.work * max(self._own_error / error, 1 / _LEAST_GAIN) ** (1 / self._rate) * self._odds

    def work_alone(self, error: float) -> float:
        """The same, once its place among the rivals no longer counts against it."""
        return self.work_for(error) * (1 + self.setbacks) / self._odds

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
        return (1 + self.setbacks) * (1 + self.place / 2)

    @property
    def _rate(self) -> float:
        (points, residual), (more, less) = self._history[max(len(self._history) - 3, 0)], self._history[-1]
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
            self.setbacks = 0

    def adopt(self, solution: Solution, aim: float) -> tuple[Survey, Candidate]:
        """Begin from a solution that there is already."""
        self.tries.finished.append(solution)
        self.survey = Survey(self._mesher, solution, self.tries.team, self.covers_box)
        self._judge(self.survey, aim)
        self._measure_others(aim, always=True)
        return self.survey, self.candidates[-1]

    def step(self, aim: float, room: float, grid_first: bool = False) -> None:
        """Enlarge the part of the mesh that causes the most error, with at most `room` of work."""
        assert self.survey is not None
        narrower, before = self._narrower, self.candidates[-1]
        changes, about = ({}, "") if grid_first else self._moved()
        if not changes:
            changes, about = self._enlarged(aim, room, grid_first)
        if not changes or changes == self._refused:
            self._measure_others(aim, always=True)
            self.setbacks = _LAST_SETBACK
            return
        self._try(changes, self.survey.solution, about, aim, room)
        if (
            self._narrower is not narrower
            and np.max(self.candidates[-1].parts.get("region", 0)) > before.parts["region"].max()
        ):
            self.setbacks += 1
        self._refused = changes if self.has_failed else {}
        self._narrower = narrower if self.has_failed else self._narrower
        if self.has_failed and (smaller := self._mesher.retreat(self.mesh)):
            self.setbacks -= 1
            self._try(changes | smaller, self.survey.solution, "the same in a smaller region", aim, room)

    def _enlarged(self, aim: float, room: float, grid_first: bool) -> tuple[Mesh, str]:
        survey, last, others, pinned = self.survey, self.candidates[-1], self._others, self._mesher.pinned
        assert survey is not None
        parts = {name: float(pair.max()) for name, pair in last.parts.items()}
        # Few nodes make a kink ripple, which passes for the grid's error. But a coarse grid passes for a narrow box.
        least = min(aim, max(parts.values())) / 3 if last.error > aim and not grid_first else math.inf
        against = _AGAINST_GRID | {"quadrature": _AGAINST_GRID["quadrature"] / (1 + 3 * self.setbacks)}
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
        gain = _MOST_GAIN if self.setbacks and not self.has_failed else gain  # many small terms went unseen
        self.spent += survey.work / 3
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
        moves = others.moves * (_BOLDER if self._was_unsettled and self.setbacks == 1 else self._caution**2)
        moves[:, [name in (pinned.get("bounds") or ()) for name in space.states.names]] = 0
        if not moves.any():
            return {}
        is_enough = others.is_enough and np.array_equal(moves, others.moves)
        feared = others.parts["region"] + 1e-300
        self._narrower = _Narrower(survey, self.candidates[-1], feared, self._misjudged, is_enough)
        if space.domain.frame is not None:
            return {"region": self.mesh["region"] | {"reach": self.mesh["region"]["reach"] * (1 + 2 * moves.max())}}
        lower, upper = space.domain.box
        box = np.array([lower, upper]) + moves * np.outer([-1, 1], upper - lower)
        return {"bounds": named_box(space, space.domain.states(box))} | self._mesher.on_box(survey, box)

    def _try(self, changes: Mesh, start: Solution | None, about: str, aim: float, room: float) -> None:
        before, mesh = self.survey, self.mesh | changes
        persistence = self._others.persistence if self._others else 100.0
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
                self.spent += solve_work(self._mesher, solution)
                solution = self.tries.solve(options | {"tol": tol}, start, "the same, less tightly")
        self.has_failed = solution is None or not solution.converged
        self._was_unsettled = self.has_failed and solution is not None and not solution.record.failures
        if solution is None or self.has_failed:
            self.spent += SETTING_UP + (0 if solution is None else solve_work(self._mesher, solution))
            self.setbacks, self._caution = self.setbacks + 1, self._caution / 2
            self.tries.say(f"  {solution.record.message}" if solution else "")
            return
        self._caution = min(1.5 * self._caution, 1.0)
        visited = before.visited if before and self.error < ROUGH / 10 else None
        self.mesh, self.survey = mesh, Survey(self._mesher, solution, self.tries.team, self.covers_box, visited)
        if before is not None and before.problem is not self.survey.problem:
            # One period's errors add up in much the same way on any region, and under any rule.
            alike = [each for each in self.candidates if each.solution.problem is before.problem and each.is_measured]
            self._known = np.maximum(alike[-1].parts["grid"], self.candidates[-1].parts["grid"]) if alike else None
            self._anchor, self._others, self._history = None, None, []
        self._judge(self.survey, aim)

    def _judge(self, survey: Survey, aim: float) -> None:
        reference, direct = self._mesher.reference(survey.solution), survey.true_errors(aim)
        self.spent += survey.work
        if direct is not None:
            residual, where, self._amplification = survey.summary(*direct), survey.where(*direct), np.ones(2)
            if self._anchor and not (old := self._anchor[1]).is_measured:  # its residual was all that was known
                old.parts["grid"], self._history = np.maximum(old.parts["grid"], residual / _PROGRESS), []
        elif reference is not None:
            misfits = survey.distances(reference.problem, reference.policy) * reference.factor
            misfits = np.fmax(
                np.nan_to_num(misfits, nan=1.0),
                np.reshape(self._mesher.unseen(survey, reference, survey.sample), (-1, 1)),
            )
            residual, where, self._amplification = survey.summary(misfits), survey.where(misfits), np.ones(2)
        else:
            residual, where = survey.residual, survey.where(survey.misfits, survey.probes)
        new = Candidate(survey.solution, {}, {"grid": where}, 1.0, survey.covers_box, survey.trouble)
        new.is_measured = new.is_sharp = reference is not None or direct is not None
        self._set_grid(new, residual)
        self._history.append((survey.solution.points, float(residual.max()) + 1e-300))
        if len(self._history) > 1:
            gained = self._history[-1][1] < _PROGRESS * min(error for _, error in self._history[:-1])
            self.setbacks = 0 if gained else self.setbacks + 1
        if self._anchor and not np.array_equal(self._anchor[0].kinds, survey.kinds):  # judged at other states
            self._anchor = self._known = None
        if not new.is_sharp and self._anchor and residual.max() < _PROGRESS * self._anchor[0].residual.max():
            self._compare(*self._anchor, survey, new)
        if self._known is not None and self._anchor is None:
            new.parts["grid"], new.is_measured = np.maximum(new.parts["grid"], self._known), True
        if new.is_measured or self._anchor is None:
            self._anchor = survey, new
        self.candidates.append(new)
        self._measure_others(aim)
        # A residual that is too small to matter, however it is amplified, may be rounding, which no grid would lower.
        if self._others and not new.is_measured:
            lasting = survey.summary(survey.misfits[:, self._mesher.lasting], survey.probes)
            target = max(aim, self.tries.options.accuracy or self._mesher.accuracy)
            new.is_measured = new.is_sharp = bool(lasting.max() * self._others.persistence < _NEGLIGIBLE * target)
        if new.trouble and new.error < aim:  # no finer grid would mend that
            self.setbacks = _LAST_SETBACK
        parts = ", ".join(f"{name} {pair.max():.1e}" for name, pair in new.parts.items())
        self.tries.say(
            f"  {survey.solution.points:,} points: {new.trouble or f'error about {new.error:.1e} ({parts})'}"
        )

    def _compare(self, rough: Survey, old: Candidate, fine: Survey, new: Candidate) -> None:
        distances, coarse = fine.distances(rough.problem, rough.policy), rough.residual
        fall = np.maximum(coarse - fine.residual, (1 - _PROGRESS) * coarse) + 1e-300
        self._amplification = np.maximum(fine.summary(distances) / fall, 1.0)
        self._set_grid(old, coarse)
        self._set_grid(new, np.maximum(fine.residual, _SIMILAR * coarse))
        old.is_measured = old.is_sharp = new.is_measured = True
        old.where["grid"], new.is_sharp = fine.where(distances), fine.residual.max() > _SIMILAR * coarse.max() / 2
        new.is_sharp &= fine.policy[0].grid.kind == "local"  # a polynomial's residual changes shape with every term

    def _set_grid(self, candidate: Candidate, residual: FloatArray) -> None:
        candidate.parts["grid"] = np.maximum(self._amplification * residual, self._mesher.noise(candidate.solution))
        candidate.amplification = float(self._amplification[candidate.parts["grid"].argmax()])

    def _measure_others(self, aim: float, always: bool = False) -> None:
        """Those of the last solution, unless they are known to be small. They hold for the coarser grids too."""
        assert self.survey is not None
        last, known = self.candidates[-1], self._others
        grid, size = last.parts["grid"].max(), sum(pair.max() for pair in known.parts.values()) if known else math.inf
        size *= max(self._misjudged.max(), 1)
        if self._mesher.is_indirect and ROUGH <= grid < HOPELESS:  # a control may be rough where V is not
            lasting = self.survey.summary(self.survey.misfits[:, self._mesher.lasting], self.survey.probes)
            always |= bool(lasting.max() < ROUGH / 10)
        if not last.is_whole and (always or grid < ROUGH) and size > max(_NEGLIGIBLE * aim, grid / 10):
            self._others = known = corrections(self.survey)
            self.spent += known.work
        if known is None:
            return
        parts = dict(known.parts)
        if self._narrower is not None and "region" in parts:
            parts["region"] = self._calibrated(parts["region"], self.survey, self._narrower, known.persistence)
        is_local = self.survey.policy[0].grid.kind == "local"  # polynomials differ widely beyond their box
        for each in self.candidates[-2:]:
            if each.solution.problem is self.survey.problem and (is_local or each is last or not each.is_whole):
                each.parts, each.where, each.is_whole = each.parts | parts, each.where | known.where, True

    def _calibrated(self, part: FloatArray, wide: Survey, narrower: _Narrower, persistence: float) -> FloatArray:
        """Paths outside say where harm is done, but not well how much. What the last widening moved has shown that."""
        narrow, old, feared, factor, is_enough = narrower
        moved, both = wide.summary(wide.distances(narrow.problem, narrow.policy)), (old, self.candidates[-1])
        by_mesh = sum(pair for each in both for name, pair in each.parts.items() if name != "region")
        most = np.maximum(moved / feared, 0 if is_enough else 1)
        unsure = sum(each.parts["grid"] * persistence / each.amplification for each in both if not each.is_measured)
        least = (unexplained := moved - 2 * by_mesh - unsure) / feared
        self._misjudged = np.clip(factor, least, most).clip(max=_MOST_MISJUDGED)
        self._is_misled |= bool(least.max() > _MISLED)
        judged = np.minimum(part * self._misjudged, 1.0)
        if self._is_misled:  # as by a price that is nearly a bubble: only another widening can tell
            return np.maximum(judged, np.minimum(unexplained / 2, _MOST_MISJUDGED * part))
        return np.minimum(judged, moved / 2) if is_enough else judged
