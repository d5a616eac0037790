"""A start from a solution whose grid had other states, since one of the two solves combines some."""

from dataclasses import replace

import numpy as np

from sparsegrid.solvers.combining.problem import in_users_states
from sparsegrid.solvers.iteration.bases import default_level, regular_grid
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.starts import translated
from sparsegrid.solvers.results.views import for_solver
from sparsegrid.solvers.runtime.problem import Problem


def restated(earlier: Solution, problem: Problem) -> Solution:
    """In the states of this problem's grid. Under a horizon only an earlier solution's variables are looked at."""
    theirs, ours = earlier.problem, in_users_states(problem)
    is_plain = theirs.inner is theirs and ours is problem
    shapes = {(each.space.states, each.variables["output"]) for each in (theirs.inner, problem)}
    if is_plain or problem.horizon or len(shapes) == 1:
        return for_solver(earlier)
    settings, domain, pieces = problem.settings.copy(), problem.space.domain, []
    settings.pop("interpolate", None)
    settings.pop("scales", None)
    plain = type(problem)(replace(problem.specification, settings=settings))
    basis = "boundary" if domain.integers else "modified"
    grid = regular_grid(domain, default_level(len(domain.lower), basis) if len(domain.lower) < 20 else 2, basis, 2)
    for markov in range(len(problem.space.chain)):
        states = ours.example_states(points := domain.at_points(grid.points), markov)
        if (theirs.space.states, theirs.variables["output"]) == (ours.space.states, ours.variables["output"]):
            own = theirs.inner.stored(earlier.pieces, theirs.inner_states(states, markov), markov)
            values = theirs.inner.from_stored(own)[:, : len(ours.variables["output"])]
        else:  # of a .mod file, at another calibration
            guess = ours.tapes["unknowns"].evaluate(**ours.today(states, markov))["guess"]
            values = translated(theirs, earlier.pieces, ours, states, guess)
        values = ours.inner_outputs(points, markov, values)
        usual = np.ma.median(np.ma.masked_invalid(values), axis=0).filled(0.0)
        pieces.append(grid.fit(np.where(np.isfinite(values), values, usual)))
    return Solution(plain, pieces, earlier.record, earlier.rank)
