"""The true error of each solution in a sequence of ever larger meshes.

The *residual* of a solution is its error in one period. The true error is larger, by an *amplification* that depends on
the model's persistence and on the shape of the residual. It is measured: if a finer grid lowers the residual from r to
r', and moves the solution by d, the amplification is d / (r - r'). The quadrature and the region add their parts: see
corrections.py.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.automatic.corrections import Corrections, corrections
from sparsegrid.solvers.automatic.mesher import Mesher
from sparsegrid.solvers.automatic.survey import VISITED, Survey
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.verdict import Verdict

ROUGH = 3e-2  # with a larger error, neither a solution's simulation nor its slopes are to be believed
HOPELESS = 0.3  # nor is it a better start than the model's guess

_PROGRESS = 0.7  # a residual must fall to this share, or the distance between two solutions may be chance
_SIMILAR = 0.15  # if it falls below this share, the amplification may have changed along with the residual's shape
_UNMEASURED = 3.0  # the amplification that a line is ranked by until it has its own
_NEGLIGIBLE = 1 / 30  # of the aim
_MISLED = 3.0  # a widening that moves the solution this many times as far as foretold discredits the forecast
_MOST_MISJUDGED = 1e3  # times the forecast of a region's error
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


class Narrower(NamedTuple):
    """A line before its last widening."""

    survey: Survey
    candidate: Candidate
    feared: FloatArray  # the region's part, by the paths outside
    misjudged: FloatArray
    is_enough: bool  # whether the widening took in nearly all the states that did harm


class Estimates:
    def __init__(self, mesher: Mesher, target: float) -> None:
        self._mesher, self._target, self.work = mesher, target, 0.0
        self.survey: Survey | None = None  # of the last solution
        self.candidates: list[Candidate] = []
        self.others: Corrections | None = None  # the parts of the quadrature and the region
        self.history: list[tuple[int, float]] = []  # points, and the residual
        self.narrower: Narrower | None = None
        self._anchor: tuple[Survey, Candidate] | None = None  # a coarser grid, with the same region and rule
        self._amplification = np.full(2, _UNMEASURED)
        self._is_misled, self._measured_on = False, 0  # the second in points
        self._misjudged = np.ones(2)  # how many times the region's part is what paths outside say
        self._known: FloatArray | None = None  # the grid's part before the region or the rule last changed

    def add(self, survey: Survey, aim: float) -> bool | None:
        """Judge the line's next solution. Gives whether its residual fell; None if there is no grid to compare with."""
        before, self.survey = self.survey, survey
        if before is not None and before.problem is not survey.problem:
            # One period's errors add up in much the same way on any region, and under any rule.
            alike = [each for each in self.candidates if each.solution.problem is before.problem and each.is_measured]
            self._known = np.maximum(alike[-1].parts["grid"], self.candidates[-1].parts["grid"]) if alike else None
            self._anchor, self.others, self.history = None, None, []
        reference, direct = self._mesher.reference(survey.solution), survey.true_errors(aim)
        self.work += survey.work
        if direct is not None:
            residual, where, self._amplification = survey.summary(*direct), survey.where(*direct), np.ones(2)
            if self._anchor and not (old := self._anchor[1]).is_measured:  # its residual was all that was known
                old.parts["grid"], self.history = np.maximum(old.parts["grid"], residual / _PROGRESS), []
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
        self.history.append((survey.solution.points, float(residual.max()) + 1e-300))
        earlier = [error for _, error in self.history[:-1]]
        if self._anchor and not np.array_equal(self._anchor[0].kinds, survey.kinds):  # judged at other states
            self._anchor = self._known = None
        if not new.is_sharp and self._anchor and residual.max() < _PROGRESS * self._anchor[0].residual.max():
            self._compare(*self._anchor, survey, new)
        if self._known is not None and self._anchor is None:
            new.parts["grid"], new.is_measured = np.maximum(new.parts["grid"], self._known), True
        if new.is_measured or self._anchor is None:
            self._anchor = survey, new
        self.candidates.append(new)
        self.measure_others(aim)
        # A residual that is too small to matter, however it is amplified, may be rounding, which no grid would lower.
        if self.others and not new.is_measured:
            lasting = survey.summary(survey.misfits[:, self._mesher.lasting], survey.probes)
            target = max(aim, self._target)
            new.is_measured = new.is_sharp = bool(lasting.max() * self.others.persistence < _NEGLIGIBLE * target)
        return self.history[-1][1] < _PROGRESS * min(earlier) if earlier else None

    def note_widening(self, is_enough: bool) -> None:
        """The next solution will be on a wider region."""
        assert self.survey is not None and self.others is not None
        feared = self.others.parts["region"] + 1e-300
        self.narrower = Narrower(self.survey, self.candidates[-1], feared, self._misjudged, is_enough)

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

    def measure_others(self, aim: float, always: bool = False) -> None:
        """Those of the last solution, unless they are known to be small. They hold for the coarser grids too."""
        assert self.survey is not None
        last, known = self.candidates[-1], self.others
        grid, size = last.parts["grid"].max(), sum(pair.max() for pair in known.parts.values()) if known else math.inf
        size *= max(self._misjudged.max(), 1)
        if self._mesher.is_indirect and ROUGH <= grid < HOPELESS:  # a control may be rough where V is not
            lasting = self.survey.summary(self.survey.misfits[:, self._mesher.lasting], self.survey.probes)
            always |= bool(lasting.max() < ROUGH / 10)
        # On much the same grid they are much the same, so a new estimate is only of use if the last is too large.
        earlier = self.candidates[-2].parts if known and len(self.candidates) > 1 else {}
        rest = sum(pair for name, pair in earlier.items() if name != "grid")
        will_do = (
            known and self.survey.solution.points < 2 * self._measured_on and (last.errors + rest).max() <= self._target
        )
        if not (last.is_whole or will_do) and (always or grid < ROUGH) and size > max(_NEGLIGIBLE * aim, grid / 10):
            self.others = known = corrections(self.survey)
            self._measured_on = self.survey.solution.points
            self.work += known.work
        if known is None:
            return
        parts = dict(known.parts)
        if self.narrower is not None and "region" in parts:
            parts["region"] = self._calibrated(parts["region"], self.survey, self.narrower, known.persistence)
        is_local = self.survey.policy[0].grid.kind == "local"  # polynomials differ widely beyond their box
        for each in self.candidates[-2:]:
            if each.solution.problem is self.survey.problem and (is_local or each is last or not each.is_whole):
                each.parts, each.where, each.is_whole = each.parts | parts, each.where | known.where, True

    def _calibrated(self, part: FloatArray, wide: Survey, narrower: Narrower, persistence: float) -> FloatArray:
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
