"""Where agents are: the states that they reach from all over the box, and the share of those near each grid point."""

from typing import NamedTuple

import numpy as np

from sparsegrid import Grid
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.runtime.problem import Policy
from sparsegrid.solvers.specification.domain import Domain


class Sample(NamedTuple):
    states: FloatArray
    markov: IntArray
    periods: IntArray


def box_and_visits(problem: BellmanProblem, policy: Policy, box: Domain, size: int, seed: int) -> Sample:
    """Half are drawn from the box, with each switch at one of its ends. The other half are where agents who start so
    are some periods later, inside the box or not.
    """
    chain, random, half = problem.space.chain, np.random.default_rng(seed), size // 2
    length, drawn = problem.horizon or 1 + round(problem.foresight), box.draw(random, 2 * half)
    drawn = np.where(problem.switches, drawn.round(), drawn)
    markov = chain.draw(random, half, length, random.integers(len(chain), size=half))
    paths = problem.simulate(policy, drawn[half:], markov, problem.draw_shocks(random, markov.shape))
    each, times = np.arange(half), np.arange(half) % length
    return Sample(
        np.vstack([drawn[:half], paths.states[each, times]]),
        np.concatenate([random.integers(len(chain), size=half), markov[each, times]]),
        np.tile(times if problem.horizon else 0 * times, 2),
    )


def shares_near(grid: Grid, coordinates: FloatArray) -> FloatArray:
    """For each point, the share of these places that it is the nearest point to, among those of its own levels."""
    places = np.nan_to_num((coordinates - grid.lower) / (grid.upper - grid.lower)).clip(0, 1 - 1e-12)
    points = ((grid.points - grid.lower) / (grid.upper - grid.lower)).clip(0, 1 - 1e-12)
    offsets, dims, own_levels, _ = grid.sparse_coordinates()
    levels = np.ones(points.shape, dtype=np.int64)
    levels[np.repeat(np.arange(len(grid)), np.diff(offsets)), dims] = own_levels
    subspaces, members = np.unique(levels, axis=0, return_inverse=True)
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
