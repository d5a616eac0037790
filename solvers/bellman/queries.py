"""A solution that maximizes at each query, against tomorrow's interpolated value.

A control has a kink wherever a constraint begins to bind, and a jump wherever another maximum takes over. V is smoother
by one derivative, and its expectation by more. So a grid that is fine enough for V gives better controls this way than
by interpolating them, and they meet their constraints exactly.
"""

from collections.abc import Callable

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.markov import LOTS
from sparsegrid.solvers.tracing.tape import Tape

_NEXT_GENERATIONS = 0.5  # times the last one: what all the points that a grid lacks are taken to add
_ALWAYS_KEPT = 2  # the level of a grid's centre and faces


def rougher(piece: Interpolant, continuous: BoolArray) -> Interpolant:
    """Off by about as much as `piece` is from the function that it stands for: its finest points count for less."""
    grid = piece.grid
    if grid.kind != "local":
        is_last = grid.levels == grid.levels.max()
    else:
        offsets, dims, levels, _ = grid.sparse_coordinates()
        rows, is_last = np.repeat(np.arange(len(grid)), np.diff(offsets)), np.zeros(len(grid) + 1, dtype=bool)
        is_last[rows[continuous[dims] & (levels > _ALWAYS_KEPT)]] = True
        is_last[grid.parent_rows()[continuous[dims]]] = False
    return Interpolant.adopt(grid, piece.surpluses * (1 - _NEXT_GENERATIONS * is_last[: len(grid), None]))


def followed(
    problem: Problem,
    step: Tape,
    stored: Callable[[int, FloatArray, IntArray], FloatArray],
    start: FloatArray,
    markov: IntArray,
    shocks: FloatArray,
    first_period: int,
) -> tuple[FloatArray, IntArray, FloatArray]:
    """As `simulator.simulate`, one period at a time, with what `stored(t, states, markov)` gives."""
    markov, (paths, periods), table = markov.copy(), markov.shape, problem.space.chain.table
    states, outputs = (
        np.empty((paths, periods, start.shape[-1])),
        np.empty((paths, periods, len(step.outputs["outputs"]))),
    )
    now = {"state": np.broadcast_to(start, states[:, 0].shape), "memory": np.zeros((paths, 1))}
    for t in range(periods):
        states[:, t], following = now["state"], markov[:, min(t + 1, periods - 1)]
        inputs = problem.today(states[:, t], markov[:, t], first_period + t)
        inputs |= {"stored": stored(t, states[:, t], markov[:, t]), "shock": shocks[:, t], "memory": now["memory"]}
        if (lots := following < 0).any():
            thresholds = step.evaluate(**inputs, next_markov=inputs["markov"])["chances"].cumsum(axis=1)[lots, :-1]
            following[lots] = (thresholds <= 1 + following[lots, None] / LOTS).sum(axis=1)
        now = step.evaluate(**inputs, next_markov=table[following])
        outputs[:, t] = now["outputs"]
    return states, markov, outputs
