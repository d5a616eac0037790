"""What a Bellman solve costs, in seconds of a nominal core. It is counted, so it is the same on every machine."""

import numpy as np

from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.results.solution import Solution

_VALUE = 6e-8  # one of tomorrow's values, for each state and each four levels of its grid
_STEP = 1e-6  # one step of the search, without tomorrow's values
_SWEEP = 0.02  # what a sweep costs however few its points
_STEPS, _THOROUGH = 3, 12  # of a search from a good start, and how many times more a thorough one takes
_HOWARD_STEPS = 8


def search_work(problem: BellmanProblem, points: float, thorough: bool) -> float:
    """Of solving one state's problem, against grids of so many points."""
    counts = np.array([columns.stop - columns.start for columns in problem.control_columns])
    expectation, steps = _expectation(problem, points), np.where(counts > 0, _STEPS + counts, 0)
    search = np.sum(steps * (2 * expectation + _STEP * (1 + counts**2 / 2)))
    return float(search * (_THOROUGH if thorough else 1) + len(counts) * expectation)


def solve_work(solution: Solution) -> float:
    problem, count = solution.problem, len(solution.problem.space.chain)
    assert isinstance(problem, BellmanProblem)
    if problem.horizon:
        each = search_work(problem, solution.points / len(solution.pieces), thorough=True)
        return solution.points * each + 3 * _SWEEP * solution.iterations
    work = solution.points * search_work(problem, solution.points / count, thorough=True)
    for points, _, _ in solution.record.history:
        howard = _HOWARD_STEPS * problem.choice_count * _expectation(problem, points / count)
        work += _SWEEP + points * (search_work(problem, points / count, thorough=False) + howard)
    return work


def _expectation(problem: BellmanProblem, points: float) -> float:
    space = problem.space
    states = max(int(np.count_nonzero(~problem.switches)), 1)
    following = np.count_nonzero(space.chain.matrix) / len(space.chain)
    levels = (1 + np.log2(points) / 4) * max(1, min(states, 6) / 2)
    return float(_VALUE * states * levels * len(space.shocks.rule[1]) * following)
