"""One step of time iteration at any states, with no slow fallback."""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.expectation.tables import Tables


def updated(
    problem: EquilibriumProblem, tables: Tables, states: FloatArray, markov: IntArray, old: FloatArray, error: float
) -> FloatArray:
    """What to store today if `tables` hold tomorrow's, starting from what is stored now. NaN where that fails.

    The point solver's units must have been set.
    """
    solver = problem.point_solver(tables)
    today = problem.solved(solver, states, markov, problem.from_stored(old), error)
    if not problem.solves_queries:
        return problem.as_stored(today)

    def tomorrow(nodes: FloatArray, index: int) -> FloatArray:
        return problem.solved(solver, nodes, index, problem.interpolated(tables.interpolants, nodes, index), error)

    return np.hstack([today, problem.post_decision.expectations(states, markov, tomorrow)])
