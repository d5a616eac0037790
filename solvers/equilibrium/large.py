"""The true error of a smooth model in many states.

A finer grid to compare with would cost several times the solve. So residuals at fresh states are added up over the
periods ahead. Each sum is drawn twice, and the difference between the draws shows how much of it is chance.
"""

from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.automatic.work import point_work
from sparsegrid.solvers.iteration.central import summed_residuals
from sparsegrid.solvers.iteration.system import Sample

_FEWEST, _MOST = 24, 96  # states of each kind at which the error is estimated
_CLEARLY = 2.5  # times the aim: the fewest states will do to show so large an error
_MOST_CHANCE = 0.75  # of a mean square: no more is put down to chance


def true_errors(survey: Any, aim: float) -> tuple[FloatArray, IntArray] | None:
    """At some rows of the survey's sample, which are given too. None unless the model is large and smooth."""
    system = survey.system
    if len(survey.policy) > 1 or not system.is_large or survey.mesher.has_kinks(survey) or not survey.leaps:
        return None
    rows, draws = np.zeros(0, np.int64), np.zeros((2, 0, survey.values.shape[1]))
    for part in (slice(_FEWEST), slice(_FEWEST, _MOST)):
        more = np.concatenate([np.flatnonzero(survey.kinds == kind)[part] for kind in np.unique(survey.kinds)])
        rows, draws = np.append(rows, more), np.hstack([draws, _draws(survey, more)])
        signal, noise = np.abs([draws[0] + draws[1], draws[0] - draws[1]]) / 2
        chance = np.fmin((noise**2).sum(axis=0) / ((signal**2).sum(axis=0) + 1e-300), _MOST_CHANCE)
        errors = np.fmin(signal * np.sqrt(1 - chance), 1.0)
        if survey.summary(errors, rows).max() > _CLEARLY * aim:
            break
    return errors, rows


def _draws(survey: Any, rows: IntArray) -> FloatArray:
    """Of the signed error in what users read, as a share of its size."""
    system, problem, sample = survey.system, survey.problem, survey.sample.at(rows)
    domain = problem.space.domain
    centre = sum(domain.box) / 2

    def residual(places: FloatArray) -> FloatArray:
        def work(some: slice) -> FloatArray:
            at = Sample(domain.states(centre + places[some]), np.zeros(len(places[some]), np.int64))
            return system.stepped(at, start := system.stored(at)) - start

        survey.work += len(places) * point_work(survey.mesher, survey.solution) / 2
        return survey.team.sweep(len(places), system.width, work)

    def read(stored: FloatArray) -> FloatArray:
        x = problem.from_stored(stored)
        return np.hstack([x, problem.derived(*sample, x)])

    moves = summed_residuals(survey.leaps, residual, domain.coordinates(sample.states) - centre, int(rows[0]))
    values = read(stored := system.stored(sample))
    return (np.array([read(stored + each) for each in moves]) - values) / survey.yardstick.scales(values)
