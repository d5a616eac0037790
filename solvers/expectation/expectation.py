"""Prepare the expectation kernel from two tapes, and hand it tomorrow's policy.

What the quadrature nodes share is found from the tapes: a state whose transition uses no shock is the same at every
node. The interpolant is summed over those dimensions once, and the model's own arithmetic on them is done once.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.compiled import require
from sparsegrid.fused.trie import build_trie
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.modelling.space import StateSpace
from sparsegrid.solvers.tracing.compiler import Request, compile_routines
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.threads import thread_count

if TYPE_CHECKING:
    from sparsegrid.solvers.expectation._kernel import ExpectationKernel


class Expectation:
    """E[expected(s', policy(s'))], where s' = transition(s, x, e). One thread at a time may use an instance.

    `transition` was traced with the arguments s, x, e, and `expected` with s, x, whose x is the policy's outputs.
    The `further` routines are compiled along with its own, and are found in `routines`.
    """

    def __init__(
        self, space: StateSpace, transition: Tape, expected: Tape, further: Mapping[str, Request] | None = None
    ) -> None:
        compiled = require("sparsegrid.solvers.expectation._kernel")
        self._varying = transition.depends("value", "shock")
        transition_prelude, transition_body = transition.split({"shock": True})
        expected_prelude, expected_body = expected.split({"state": self._varying, "unknown": True})
        self.routines = compile_routines(
            {
                "transition_prelude": Request(transition_prelude),
                "transition": Request(transition_body),
                "transition_slopes": Request(transition, (("value", "unknown"),)),
                "expected_prelude": Request(expected_prelude),
                "expected": Request(expected_body),
                "expected_slopes": Request(expected, (("value", "state"), ("value", "unknown"))),
                **(further or {}),
            }
        )
        moving = transition.depends("value", "unknown")
        sizes = (transition.inputs["unknown"], expected.inputs["unknown"])
        self.kernel: ExpectationKernel = compiled.ExpectationKernel(
            space, self.routines, moving, *sizes, thread_count()
        )
        self._grids: list[Any] = []
        self._surpluses: list[FloatArray] = []

    def set_policy(self, policy: Sequence[Interpolant]) -> None:
        """Take one interpolant for each Markov state."""
        grids = [piece.grid for piece in policy]
        if list(map(id, grids)) != list(map(id, self._grids)):
            tries = {key: build_trie(grid, self._varying) for key, grid in {id(g): g for g in grids}.items()}
            self._surpluses = [_aligned_zeros(len(grid) + 1, self.kernel.width) for grid in grids]
            self.kernel.set_tries([tries[id(grid)] for grid in grids], self._surpluses)
            self._grids = grids
        for padded, piece in zip(self._surpluses, policy, strict=True):
            padded[:-1, : self.kernel.outputs] = piece.surpluses.reshape(len(piece.grid), -1)

    def __call__(self, states: FloatArray, markov: IntArray, x: FloatArray) -> FloatArray:
        """The expectations (q, count) at states (q, d) in Markov states (q,), with today's unknowns x (q, n)."""
        out = np.empty((len(states), self.kernel.expectations))
        markov = np.ascontiguousarray(markov, dtype=np.int32)
        self.kernel.expect_all(np.ascontiguousarray(states), markov, np.ascontiguousarray(x), out)
        return out

    def simulate(self, start: FloatArray, markov: IntArray, shocks: FloatArray) -> tuple[FloatArray, FloatArray]:
        """States and outputs (paths, periods, ...), for Markov states (paths, periods) and the shocks after them."""
        states = np.empty((*markov.shape, self.kernel.states))
        outputs = np.empty((*markov.shape, self.kernel.outputs))
        states[:, 0] = start
        shocks = np.ascontiguousarray(shocks if shocks.shape[-1] else np.zeros((*markov.shape, 1)))
        self.kernel.simulate(np.ascontiguousarray(markov, dtype=np.int32), shocks, states, outputs)
        return states, outputs


def _aligned_zeros(rows: int, columns: int) -> FloatArray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    block = np.zeros(rows * columns + 8)
    start = -block.ctypes.data % 64 // 8
    return block[start : start + rows * columns].reshape(rows, columns)
