"""A full grid of states that holds a distribution, and one period's motion of the mass on it.

Mass that arrives between points is shared among the corners of its cell, so that its mean stays (Young 2010).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.results.moves import Moves, dense_rule
from sparsegrid.solvers.runtime.problem import Policy, Problem
from sparsegrid.solvers.specification.quadrature import Rule
from sparsegrid.solvers.specification.shocks import Shocks

_POINTS_PER_NODE, _FEWEST_NODES = 8, 5  # for each normal shock, so that the rule grows finer with the lattice
_MOST_NODES = 64  # times the number of normal shocks


class Lattice:
    """Its points run through the Markov states, and within each through the axes, the last one fastest."""

    def __init__(self, axes: Sequence[FloatArray], markov_states: int) -> None:
        self.axes, self.shape = list(axes), (markov_states, *map(len, axes))
        self.ends = np.transpose([axis[[0, -1]] for axis in axes])  # (2, d)

    def __len__(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def markov(self) -> IntArray:
        return np.arange(self.shape[0]).repeat(len(self) // self.shape[0])

    @cached_property
    def states(self) -> FloatArray:
        one = np.column_stack([part.ravel() for part in np.meshgrid(*self.axes, indexing="ij")])
        return np.tile(one, (self.shape[0], 1))

    def corners(self, states: FloatArray, markov: IntArray) -> tuple[IntArray, FloatArray]:
        """The points around each state, and their shares, both (2^d, q). A state beyond a face goes to that face."""
        points, shares = np.asarray(markov, dtype=np.int32)[None], np.ones((1, len(states)))
        for axis, values in zip(self.axes, states.T, strict=True):
            place = np.interp(values, axis, np.arange(len(axis), dtype=np.float64))
            below = np.minimum(place.astype(np.int32), len(axis) - 2)
            points, up = points * len(axis) + below, place - below
            points, shares = np.vstack([points, points + 1]), np.vstack([shares * (1 - up), shares * up])
        return points, shares

    def beyond(self, states: FloatArray, mass: FloatArray) -> FloatArray:
        """(2, d): the mass below and above each axis, times how far, as a share of the axis's length."""
        low, high = self.ends
        return mass @ np.maximum([low - states, states - high], 0) / (high - low)

    def interpolated(self, values: FloatArray, states: FloatArray, markov: IntArray | int) -> FloatArray:
        """(q, m), from the values (points, m)."""
        points, shares = self.corners(states, np.broadcast_to(markov, len(states)))
        return np.einsum("cq,cqm->qm", shares, values[points])

    def holding(self, states: FloatArray, markov: IntArray, mass: FloatArray) -> FloatArray:
        """The mass at each point, for this mass at any states."""
        points, shares = self.corners(states, markov)
        return np.bincount(points.ravel(), (shares * mass).ravel(), len(self)).astype(np.float64)


class Law:
    """One period's motion. Those who stop drop out, and so do those whose next state is not a number."""

    def __init__(self, problem: Problem, policy: Policy, lattice: Lattice, period: int = 0) -> None:
        self.lattice, states, markov = lattice, lattice.states, lattice.markov
        self.outputs = problem.evaluate(policy, states, markov)
        rule = rule_for(problem.space.shocks, max(lattice.shape[1:]))
        moves = Moves.of(problem, policy, states, markov, self.outputs, period, rule)
        known = np.isfinite(moves.states).all(axis=1) & np.isfinite(moves.chances)
        self.undefined = np.unique(moves.rows[~known])
        if len(self.undefined):
            moves = Moves(
                moves.rows[known], moves.states[known], moves.markov[known], moves.chances[known], moves.chain
            )
        count = lattice.shape[0]  # in a transition, the model has tomorrow's Markov states after today's
        self._chain = None if moves.chain is None else moves.chain[:count, -count:]
        points, shares = lattice.corners(moves.states, moves.markov % count)
        entries = (shares * moves.chances).ravel(), (points.ravel(), np.tile(moves.rows.astype(np.int32), len(points)))
        self.moves, self._lottery = moves, sparse.csr_array(entries, shape=(len(lattice),) * 2)

    def forward(self, mass: FloatArray) -> FloatArray:
        moved, chain = self._lottery @ mass, self._chain
        return moved if chain is None or len(chain) == 1 else (chain.T @ moved.reshape(len(chain), -1)).ravel()

    def matrix(self) -> sparse.sparray:
        """`forward`, as a matrix."""
        if (chain := self._chain) is None:
            return self._lottery
        return sparse.kron(chain.T, sparse.eye_array(len(self.lattice) // len(chain)), "csr") @ self._lottery


def rule_for(shocks: Shocks, points: int) -> Rule:
    """The quadrature for a lattice with so many points on its longest axis."""
    normals = shocks.normals
    return dense_rule(shocks, min(max(points // _POINTS_PER_NODE, _FEWEST_NODES) ** normals, _MOST_NODES * normals))


def axis_counts(problem: Problem, counts: IntArray) -> IntArray:
    """These, but a state that stays on whole numbers has just those."""
    counts, box = counts.copy(), problem.space.box
    counts[box.whole] = box.counts
    return counts


def even_lattice(problem: Problem, counts: IntArray) -> Lattice:
    """Over the box, in logs for a state that was declared so."""
    space = problem.space
    parts = zip(space.box.logs, space.lower, space.upper, axis_counts(problem, counts).tolist(), strict=True)
    return Lattice([(np.geomspace if log else np.linspace)(*rest) for log, *rest in parts], len(space.chain))
