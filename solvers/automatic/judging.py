"""The true error of any solution, such as one on a grid that the user named, and a better one to compare it with."""

import time
from dataclasses import replace

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.automatic.line import Line
from sparsegrid.solvers.automatic.mesher import Mesher, Reference
from sparsegrid.solvers.automatic.search import mesh_of
from sparsegrid.solvers.automatic.tries import Tries
from sparsegrid.solvers.iteration.system import Sample
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.error_bars import Judgement
from sparsegrid.solvers.results.solution import Solution

_GAIN = 0.1  # the other solution is to have this share of the error
_MOST_STEPS = 6
_MOST_WORK = 30.0  # times that of the solve, or of one second


def judged(kind: type[Mesher], solution: Solution) -> Judgement:
    """On the calling process alone."""
    if not solution.converged:
        raise ValueError(
            f"this solution has no error to estimate, since it did not converge: {solution.record.message}"
        )
    tries = Tries(kind, solution.problem.specification, {"verbose": False}, Team(), time.perf_counter())
    mesher, known = tries.mesher, solution.record.verdict
    line = Line(tries, "", mesh_of(solution), mesher.covers_box(solution.problem) and not (known and known.left_out))
    survey, own = line.adopt(solution, mesher.accuracy)
    if (reference := mesher.reference(solution)) is None:
        budget = _MOST_WORK * max(survey.work, 1.0)
        for _ in range(_MOST_STEPS):
            if line.is_open and not (own.is_measured and line.error < 3 * _GAIN * own.error) and line.spent < budget:
                line.step(_GAIN * own.error, budget - line.spent, grid_first=not own.is_measured)
        assert line.survey is not None
        is_better = line.survey is not survey
        factor = 1 / (1 - min(line.error / own.error, 0.5)) if is_better else 1.0 if own.is_measured else float("nan")
        reference = Reference(line.survey.problem, line.survey.policy, factor)
    problem, policy, factor = reference
    verdict = replace(own.verdict(known.target if known else mesher.accuracy), left_out=known.left_out if known else "")

    def errors(states: FloatArray, markov: IntArray, period: int) -> FloatArray:
        sample = Sample(states, np.broadcast_to(markov + period * len(problem.space.chain), len(states)))
        ours, theirs = (
            mesher.reported(solution.problem, solution.pieces, sample),
            mesher.reported(problem, policy, sample),
        )
        return factor * survey.yardstick.errors(ours, theirs)

    return Judgement(verdict, Solution(problem, policy, replace(solution.record, verdict=None)), factor, errors)
