"""What a Bellman solve costs, in seconds of a nominal core. It is counted, so it is the same on every machine."""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.results.solution import Solution

_VALUE = 6e-8  # one of tomorrow's values, for each state and each four levels of its grid
_STEP = 1e-6  # one step of the search, without tomorrow's values
_SWEEP = 0.02  # what a sweep costs however few its points
_STEPS, _THOROUGH = 3, 12  # of a search from a good start, and how many times more a thorough one takes
_HOWARD_STEPS = 8
_REPEATS = 1.5  # of the thorough search, with what choosing the points adds


def search_work(problem: BellmanProblem, points: float, thorough: bool) -> FloatArray:
    """For each choice, of solving one state's problem against grids of so many points."""
    counts = np.array([columns.stop - columns.start for columns in problem.control_columns])
    expectation, steps = _expectation(problem, points), np.where(counts > 0, _STEPS + counts / 3, 0)
    scans = np.array([not any(equalities) for equalities in problem.settings["equalities"]])
    steps = steps * (np.where(scans, _THOROUGH, 3) if thorough else 1) * (2 if problem.has_kinks else 1)
    return steps * (2 * expectation + _STEP * (1 + counts**2 / 12)) + expectation


def solve_work(solution: Solution) -> float:
    problem, count = solution.problem, len(solution.problem.space.chain)
    assert isinstance(problem, BellmanProblem)
    points = solution.pieces[0].grid.points  # a choice is solved once for those that differ only in what it ignores
    shares = [len(np.unique(points * each.used_states, axis=0)) / len(points) for each in problem.operator().choices]
    thorough = solution.points * search_work(problem, solution.points / len(solution.pieces), thorough=True)
    if problem.horizon:
        return float(_REPEATS * thorough @ shares + 3 * _SWEEP * solution.iterations)
    sweeps = (
        size
        * (search_work(problem, size / count, thorough=False) + _HOWARD_STEPS * _expectation(problem, size / count))
        for size, _, _ in solution.record.history
    )
    return float(sum(sweeps, _REPEATS * thorough) @ shares + _SWEEP * solution.iterations)


def _expectation(problem: BellmanProblem, points: float) -> FloatArray:
    chain, states = problem.space.chain, max(int(np.count_nonzero(~problem.switches)), 1)
    nodes = np.array([choice.nodes for choice in problem.operator().choices])
    levels = (1 + np.log2(points) / 4) * max(1, min(states, 6) / 2)
    return _VALUE * states * levels * nodes * np.count_nonzero(chain.matrix) / len(chain)
