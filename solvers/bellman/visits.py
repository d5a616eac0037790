"""Where agents are: the states that they reach from all over the box, and the share of those near each grid point."""

import numpy as np

from sparsegrid import Grid
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.iteration.system import Sample
from sparsegrid.solvers.runtime.problem import Policy
from sparsegrid.solvers.specification.domain import Domain
from sparsegrid.solvers.specification.integers import levels_along

_FROM_A_PATH = 8  # states


def visits(problem: BellmanProblem, policy: Policy, box: Domain, size: int, seed: int) -> Sample:
    """Where agents who start all over the box are some periods later."""
    chain, random = problem.space.chain, np.random.default_rng(seed)
    length = problem.horizon or 1 + round(problem.foresight)
    count = size // min(length, _FROM_A_PATH)
    markov, start = chain.draw(random, count, length, random.integers(len(chain), size=count)), box.draw(random, count)
    paths = problem.simulate(policy, start, markov, problem.draw_shocks(random, markov.shape), roughly=True)
    each, times = np.arange(size) % count, random.permutation(size) % length
    return Sample(
        paths.states[each, times], paths.markov_states[each, times] + times * len(chain) * bool(problem.horizon)
    )


def shares_near(grid: Grid, coordinates: FloatArray) -> FloatArray:
    """For each point, the share of these places that it is the nearest point to, among those of its own levels."""
    places = np.nan_to_num((coordinates - grid.lower) / (grid.upper - grid.lower)).clip(0, 1 - 1e-12)
    points = ((grid.points - grid.lower) / (grid.upper - grid.lower)).clip(0, 1 - 1e-12)
    subspaces, members = np.unique(levels_along(grid), axis=0, return_inverse=True)
    bits = np.where(subspaces > 2, subspaces - 2, subspaces - 1) if grid.basis == "boundary" else subspaces - 1
    shares = np.zeros(len(grid))
    for index, own in enumerate(bits):
        used, rows = np.flatnonzero(own), np.flatnonzero(members.ravel() == index)
        strides = 2.0 ** (np.cumsum(own[used]) - own[used])
        cells, wanted = (
            (np.floor(x[:, used] * 2.0 ** own[used]) * strides).sum(axis=1) for x in (places, points[rows])
        )
        cells.sort()
        shares[rows] = np.searchsorted(cells, wanted, "right") - np.searchsorted(cells, wanted, "left")
    return shares / max(len(places), 1)
