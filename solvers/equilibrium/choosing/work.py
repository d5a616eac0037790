"""Count work in seconds of a nominal core, from the sizes of the tapes and the grids alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.tracing.tape import Tape

FAILURE = 250  # a point that cannot be solved costs as much as this many that can
OVERHEAD = 0.04  # of setting up and judging one try
_SWEEP = 6e-4  # of one sweep, besides its points
_CHEAP = ("input", "constant", "integer", "add", "subtract", "multiply", "negative", "divide", "maximum", "minimum")


class Work:
    def __init__(self, problem: EquilibriumProblem, grids: Sequence[Any]) -> None:
        space, tapes, grid = problem.space, problem.tapes, max(grids, key=len)
        n, d, width = len(problem.logs), len(space.states), problem.stored_count
        if grid.kind == "local":  # one term for each subspace
            self.lookup = 6e-8 + len(grid.flat().entries) * (1e-8 + 6e-10 * width)
        else:
            self.lookup = 6e-8 + len(grid) * (3e-9 + 2e-10 * width)
        self.lookup += 0 if space.domain.frame is None else 4e-10 * d * d
        shocked, full = tapes["transition"].depends("value", "shock"), "next_state" in tapes["expected"].inputs
        varying = {"next_" * full + "state": shocked, "next_" * full + "unknown": True, "shock": True}
        self._terms = _seconds(tapes["transition"], {"shock": True}) + _seconds(tapes["expected"], varying)
        self._terms += 1e-8 * problem.logs.sum()
        self._newton = 5e-7 + 1e-10 * n**3 + 4 * (_seconds(tapes["equations"]) + self._terms) + 3 * self.lookup
        self._following = np.count_nonzero(space.chain.matrix) / len(space.chain)
        self._solves, self._shocks = problem.solves_queries, space.shocks
        self._follows = space.domain.frame is not None and len(space.shocks.normal_weights) <= 2 * space.shocks.normals
        self._newton *= 1 if self._solves else self._following

    @property
    def query(self) -> float:
        return self.lookup + self._terms + (3 * self._newton if self._solves else 0)

    def expectation(self, nodes: int | None = None) -> float:
        """By the solve's own rule, unless another has these many nodes."""
        own, nodes = nodes is None, nodes or len(self._shocks.rule[1])
        if self._solves:
            return self._following * nodes * (self.query + 3e-7)
        lookups = 4 if own and self._follows else 1 + nodes / 2
        return self._following * (lookups * self.lookup + nodes * self._terms)

    @property
    def point(self) -> float:
        """In one sweep."""
        return self._newton + self.expectation() * (0.8 if self._solves else 2.5)

    def solve(self, points: float, sweeps: int) -> float:
        return sweeps * (_SWEEP * (1 + 2 * self._solves * self._following) + points * self.point)


def _seconds(tape: Tape, varying: Mapping[str, Any] | None = None) -> float:
    """Of all steps, or of those that differ from one quadrature node to the next."""
    counted = tape.reached(varying or dict.fromkeys(tape.inputs, True))
    return sum(7e-10 if op in _CHEAP else 2.5e-8 for (op, _, _), so in zip(tape.steps, counted, strict=True) if so)
