"""The true error of polynomials in many states.

A finer grid to compare with would cost several times the solve. So residuals at fresh states are added up over the
periods ahead. Each sum is drawn twice, and the difference between the draws shows how much of it is chance.
"""

from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.automatic.work import point_work
from sparsegrid.solvers.iteration.central import summed_residuals
from sparsegrid.solvers.iteration.system import Sample
from sparsegrid.solvers.runtime.problem import Paths

_FEWEST, _MOST = 24, 96  # states of each kind at which the error is estimated
_CLEARLY = 2.5  # times the aim: the fewest states will do to show so large an error
_SMALL = 1e-2  # errors are carried at this share of their size, so that they cross no kink on the way
_SEED = 2025
_MOST_CHANCE = 0.75  # of a mean square: no more is put down to chance


def true_errors(survey: Any, aim: float) -> tuple[FloatArray, IntArray] | None:
    """At some rows of the survey's sample, which are given too. None unless the model is large."""
    problem, grid = survey.problem, survey.policy[0].grid
    if len(survey.policy) > 1 or not survey.leaps or survey.trouble:
        return None
    if not survey.is_smooth_and_large and np.diff(grid.sparse_degrees().offsets).max() < 2:
        return None  # a grid without products is only a start at a kink, and costs less than this would
    exact = _by_central_slopes if survey.is_smooth_and_large else _along_paths
    rows, draws = np.zeros(0, np.int64), np.zeros((2, 0, survey.values.shape[1]))
    for part in (slice(_FEWEST), slice(_FEWEST, _MOST)):
        more = np.concatenate([np.flatnonzero(survey.kinds == kind)[part] for kind in np.unique(survey.kinds)])
        sample, values = survey.sample.at(more), survey.values[more]
        better = np.array([np.hstack([x, problem.derived(*sample, x)]) for x in exact(survey, more)])
        rows, draws = np.append(rows, more), np.hstack([draws, (better - values) / survey.yardstick.scales(values)])
        survey.work += len(more) * 4 * len(survey.leaps) * point_work(survey.mesher, survey.solution)
        signal, noise = np.fmin(np.abs([draws[0] + draws[1], draws[0] - draws[1]]) / 2, 1.0)
        chance = np.fmin((noise**2).sum(axis=0) / ((signal**2).sum(axis=0) + 1e-300), _MOST_CHANCE)
        errors = np.where(signal < 1, signal * np.sqrt(1 - chance), 1.0)
        if survey.summary(errors, rows).max() > _CLEARLY * aim:
            break
    return errors, rows


def _by_central_slopes(survey: Any, rows: IntArray) -> FloatArray:
    """Two draws of the exact unknowns, (2, rows, n), for a smooth model."""
    system, problem, sample = survey.system, survey.problem, survey.sample.at(rows)
    domain = problem.space.domain
    centre = sum(domain.box) / 2

    def residual(places: FloatArray) -> FloatArray:
        def work(some: slice) -> FloatArray:
            at = Sample(domain.states(centre + places[some]), np.zeros(len(places[some]), np.int64))
            return system.stepped(at, start := system.stored(at)) - start

        return survey.team.sweep(len(places), system.width, work)

    moves = summed_residuals(survey.leaps, residual, domain.coordinates(sample.states) - centre, int(rows[0]))
    return np.array([problem.from_stored(system.stored(sample) + each) for each in moves])


def _along_paths(survey: Any, rows: IntArray) -> FloatArray:
    """The same where slopes change at a kink. Errors are carried back along simulated paths and their mirrors."""
    problem, policy, count = survey.problem, survey.policy, len(survey.problem.logs)
    dates, shocks = np.append(0, 2 ** np.arange(len(survey.leaps) + 1)), problem.space.shocks
    spans = dict(zip(dates.tolist(), _SMALL * np.gradient(dates), strict=True))  # the periods that each stands for

    def work(some: slice) -> FloatArray:
        drawn = np.array([shocks.draw(np.random.default_rng([_SEED, row]), (2, dates[-1] + 1)) for row in rows[some]])
        mirrored = 2 * shocks.mean - drawn if len(shocks.outcomes) == 1 else drawn[:, :, ::-1]
        moves = np.stack([drawn, mirrored], axis=2).reshape(4 * len(drawn), dates[-1] + 1, -1)
        start, markov = survey.sample.states[rows[some]].repeat(4, axis=0), np.zeros(moves.shape[:2], np.int32)
        paths, solver = problem.simulate(policy, start, markov, moves), problem.point_solver(policy)
        errors = np.zeros((len(start), count))
        for t in range(dates[-1], -1, -1):
            today = np.ascontiguousarray(paths.states[:, t]), markov[:, t], np.ascontiguousarray(paths.outputs[:, t])
            known = solver.expectation(*today)
            shift = _passed_on(problem, paths, moves, t, errors) if t < dates[-1] else 0 * known
            if t in spans:
                shift += spans[t] * (problem.expectations(policy, *today) - known)
            own = 0 if problem.solves_queries else solver.newton_steps(*today, known)
            errors = solver.newton_steps(*today, known + shift) - own + spans.get(t, 0) * own
        return (today[2] + errors / _SMALL).reshape(-1, 2, 2, count).mean(axis=2).reshape(-1, 2 * count)

    return survey.team.sweep(len(rows), 2 * count, work).reshape(-1, 2, count).transpose(1, 0, 2)


def _passed_on(problem: Any, paths: Paths, shocks: FloatArray, t: int, errors: FloatArray) -> FloatArray:
    """What these errors in the unknowns of period t + 1 add to the terms that are expected in period t."""
    tape = problem.tapes["expected"]
    now, then = (problem.today(paths.states[:, u], 0) | {"unknown": paths.outputs[:, u]} for u in (t, t + 1))

    def terms(tomorrow: dict[str, FloatArray]) -> FloatArray:
        both = now | {"shock": shocks[:, t]} | {f"next_{name}": each for name, each in tomorrow.items()}
        return tape.evaluate(**(both if "next_state" in tape.inputs else tomorrow))["value"]

    return terms(then | {"unknown": then["unknown"] + errors}) - terms(then)
