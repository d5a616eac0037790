"""Grids with every combination of each state's points, for two states and discrete choices.

One choice takes over from another along a curve. A coarse sparse grid spreads that kink over the box, and sweeps on it
may never settle. Straight pieces on a full grid keep the operator monotone, and so are a safe start for cubic ones.
"""

import numpy as np

from sparsegrid import Grid
from sparsegrid.limits import MAX_TOTAL_LEVEL
from sparsegrid.solvers.arrays import IntArray
from sparsegrid.solvers.runtime.problem import Policy
from sparsegrid.solvers.specification.domain import Domain
from sparsegrid.solvers.specification.integers import levels_along, on_integers

_LESSER = 0.3  # of what the finest points hold along another state
_ROOM = 1.2  # times the points that were allowed


def full_grid(domain: Domain, levels: IntArray, degree: int) -> Grid:
    grid = Grid(*domain.grid_box, level=1, degree=degree)
    for _ in range((levels - 1).sum()):
        every, directions = np.ones(len(grid), dtype=bool), levels_along(grid) < levels
        grid = on_integers(grid.refined(every, MAX_TOTAL_LEVEL, directions), domain)
    return grid


def doubled(policy: Policy, domain: Domain, choices: int, most: int) -> Grid:
    """With twice the points along the states whose finest ones hold much of the choices' values, if there is room."""
    finer = grid = policy[0].grid
    sizes = sum(np.abs(piece.surpluses[:, :choices]).sum(axis=1) for piece in policy) * grid.support_volumes()
    levels = levels_along(grid).max(axis=0)
    held = np.where(domain.whole, 0, sizes @ (levels_along(grid) == levels))
    for k in np.argsort(-held, kind="stable")[: np.count_nonzero(held > _LESSER * held.max())]:
        levels[k] += 1
        finer = more if len(more := full_grid(domain, levels, grid.degree)) <= _ROOM * most else finer
    return finer
