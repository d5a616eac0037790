"""The true error of any solution, such as one on a grid that the user named, and a better one to compare it with."""

import math
import time
from dataclasses import replace

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.automatic.estimates import ROUGH, Candidate
from sparsegrid.solvers.automatic.line import Line
from sparsegrid.solvers.automatic.mesher import Mesher, Reference
from sparsegrid.solvers.automatic.search import Search, mesh_of
from sparsegrid.solvers.automatic.survey import Survey
from sparsegrid.solvers.automatic.tries import Tries
from sparsegrid.solvers.iteration.system import Sample
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.error_bars import Judgement
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.verdict import Verdict
from sparsegrid.solvers.specification.specification import Specification

_GAIN = 0.1  # the other solution is to have this share of the error
_LEAST_GAIN = 0.7  # with a larger share, the distance between the two says little about either's error
_MOST_STEPS = 6
_MOST_WORK, _LEAST_BUDGET = 12.0, 6.0  # times the work of solving on this mesh; and seconds of a nominal core
_NEGLIGIBLE = 1e-3  # of the default target: so small an error may be rounding, and is not worth a search
_NONE_BETTER = (
    "no solution much better than this one was found to compare it with, so these errors may be too small; "
    "solution.judge() estimates its mean error"
)


def judged(kind: type[Mesher], solution: Solution) -> Judgement:
    """On the calling process alone."""
    if not solution.converged:
        raise ValueError(
            f"this solution has no error to estimate, since it did not converge: {solution.record.message}"
        )
    problem, pieces, known = solution.problem, solution.pieces, solution.record.verdict
    tries = _alone(kind, problem.specification)
    mesher = tries.mesher
    line = Line(tries, "", mesh_of(solution), mesher.covers_box(problem) and not solution.record.left_out)
    survey, own = line.adopt(solution, mesher.accuracy)
    reference = mesher.reference(solution) or _enlarged(line, own)
    if reference and math.isnan(reference.factor):  # it could not be made, so nothing is known
        reference, own = None, replace(own, parts={"grid": np.ones(2)}, is_measured=False)
    matters = own.error > _NEGLIGIBLE * mesher.accuracy
    yardstick, last = survey.yardstick, line.survey or survey
    verdict, was_searched = own.verdict(math.inf), known is not None and known.is_true_error
    if reference is None and matters and not was_searched and (reference := _searched(kind, survey, own.error)):
        better = survey.reported(reference.problem, reference.policy, survey.sample)
        survey.yardstick = yardstick = mesher.yardstick(reference.problem, reference.policy, survey.sample, better)
        distances = np.fmin(reference.factor * survey.errors(survey.values, better), 1.0)
        verdict = Verdict(float(survey.summary(distances).max()), survey.where(distances), trouble=survey.trouble)
    factor = 1 / (1 - _LEAST_GAIN) if last is not survey or not matters else math.nan
    other = reference or Reference(last.problem, last.policy, factor)
    least = mesher.noise(solution) if reference else verdict.error

    def errors(states: FloatArray, markov: IntArray, period: int) -> FloatArray:
        sample = Sample(states, np.broadcast_to(markov + period * len(problem.space.chain), len(states)))
        ours, theirs = mesher.reported(problem, pieces, sample), mesher.reported(other.problem, other.policy, sample)
        return np.fmax(other.factor * yardstick.errors(ours, theirs), least)

    target = known.target if known and was_searched else mesher.accuracy
    verdict = replace(verdict, target=target, left_out=solution.record.left_out)
    doubt = _NONE_BETTER if matters and not reference else ""
    return Judgement(verdict, other.problem, other.policy, other.factor, errors, doubt)


def _alone(kind: type[Mesher], specification: Specification, **options: float) -> Tries:
    return Tries(kind, specification, {"verbose": False, **options}, Team(), time.perf_counter())


def _enlarged(line: Line, own: Candidate) -> Reference | None:
    """The same way of approximating, on a larger mesh. That measures the `own` error too."""
    assert line.survey is not None
    budget = max(_MOST_WORK * line.survey.work, _LEAST_BUDGET)
    for _ in range(_MOST_STEPS):
        if (
            line.is_open
            and not (own.is_measured and line.error < min(3 * _GAIN * own.error, ROUGH))
            and line.spent < budget
        ):
            line.step(_GAIN * own.error, budget - line.spent, grid_first=not own.is_measured)
    return _if_better(line.survey.solution, line.error, own.error) if own.is_measured else None


def _searched(kind: type[Mesher], survey: Survey, error: float) -> Reference | None:
    """What a solve finds that may choose its own way, since a grid that was named need not suit the model."""
    posed = survey.problem.specification
    settings = posed.settings.copy()
    settings.pop("interpolate", None)
    plain = replace(posed, space=replace(posed.space, domain=posed.space.box), settings=settings)
    try:
        found = Search(_alone(kind, plain, accuracy=min(_GAIN * error, ROUGH / 3)), 1 / 3).run()
    except ModelError:
        return None
    verdict = found.record.verdict
    return None if verdict is None or verdict.trouble else _if_better(found, verdict.error, error)


def _if_better(other: Solution, its_error: float, error: float) -> Reference | None:
    """Both are likely to err to the same side, so their distance is the difference of their errors."""
    if not its_error < min(_LEAST_GAIN * error, ROUGH):
        return None
    return Reference(other.problem, other.pieces, 1 / (1 - its_error / error))
