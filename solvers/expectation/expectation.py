"""Prepare the expectation kernel from two tapes, and hand it tomorrow's policy.

What the quadrature nodes share is found from the tapes: a state whose transition uses no shock is the same at every
node. The interpolant is summed over those dimensions once, and the model's own arithmetic on them is done once.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsegrid.compiled import require
from sparsegrid.fused.trie import Trie, build_trie
from sparsegrid.gpu.device import Device
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.specification.quadrature import Rule
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.compiler import Request, compile_routines
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.threads import thread_count

if TYPE_CHECKING:
    from sparsegrid.solvers.expectation._kernel import ExpectationKernel

_BATCH_FLOATS = 1 << 20


class Expectation:
    """E[expected(s', policy(s'))], where s' = transition(s, x, e). One thread at a time may use an instance.

    `transition` was traced with the arguments s, x, e, and `expected` with s, x, whose x is the policy's outputs.
    The `further` routines are compiled along with its own, into `routines`. A `rule` replaces the shocks' own.
    """

    def __init__(
        self,
        space: StateSpace,
        transition: Tape,
        expected: Tape,
        further: Mapping[str, Request] | None = None,
        rule: Rule | None = None,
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
        self._matrix, self._rule = space.chain.matrix, rule or space.shocks.rule
        self.kernel: ExpectationKernel = compiled.ExpectationKernel(
            space, self._rule, self.routines, moving, *sizes, thread_count()
        )
        self.nodes = len(self._rule[1])
        self._tables: Tables | None = None
        self._tries: dict[Any, Trie] = {}

    def set_tables(self, tables: Tables) -> None:
        if tables.outputs != self.kernel.outputs or len(tables.grids) != len(self._matrix):
            raise ValueError("the policy does not fit its model")
        if tables is not self._tables:
            known = self._tries
            self._tries = {grid: known.get(grid) or build_trie(grid, self._varying) for grid in set(tables.grids)}
            self.kernel.set_tries([self._tries[grid] for grid in tables.grids], tables.surpluses, known != self._tries)
            self._tables = tables

    def __call__(self, states: FloatArray, markov: IntArray, x: FloatArray) -> FloatArray:
        """The expectations (q, count) at states (q, d) in Markov states (q,), with today's unknowns x (q, n)."""
        out = np.empty((len(states), self.kernel.expectations))
        markov = np.ascontiguousarray(markov, dtype=np.int32)
        self.kernel.expect_all(np.ascontiguousarray(states), markov, np.ascontiguousarray(x), out)
        return out

    def in_batches(
        self,
        states: FloatArray,
        markov: IntArray,
        x: FloatArray,
        device: Device,
        policy: Sequence[Callable[..., FloatArray]] = (),
    ) -> Iterator[tuple[slice, FloatArray]]:
        """The same, a batch of rows at a time, by interpolating at all their nodes in one call.

        On a GPU, the next batch is being interpolated while the caller works on this one. A `policy` has a function
        for each Markov state, which is called in place of its interpolant.
        """
        kernel, markov = self.kernel, np.ascontiguousarray(markov, dtype=np.int32)
        assert self._tables is not None
        policy, nodes = [*policy] or [*self._tables.interpolants], self.nodes
        size = max(_BATCH_FLOATS // (nodes * len(policy) * (kernel.states + kernel.outputs)), 1)
        size = size if device == "cpu" else min(size, max(len(states) // 4, 1))

        def begin(rows: slice, helper: ThreadPoolExecutor) -> list[Any]:
            parts = []
            for following, piece in enumerate(policy):
                own = np.flatnonzero(self._matrix[markov[rows], following])  # the others add nothing, not even NaN
                next_states = np.empty((len(own), nodes, kernel.states))
                kernel.fill_nodes(states[rows][own], markov[rows][own], x[rows][own], following, next_states)
                values = partial(_interpolate, piece, next_states, device)
                parts.append((following, own, next_states, values if device == "cpu" else helper.submit(values).result))
            return parts

        batches = [slice(start, min(start + size, len(states))) for start in range(0, len(states), size)]
        with ThreadPoolExecutor(1) as helper:
            ahead = begin(batches[0], helper) if batches else []
            for index, rows in enumerate(batches):
                parts, ahead = ahead, begin(batches[index + 1], helper) if index + 1 < len(batches) else []
                total = np.zeros((rows.stop - rows.start, kernel.expectations))
                for following, own, next_states, values in parts:
                    part = np.empty((len(own), kernel.expectations))
                    kernel.integrate(next_states, values(), following, part)
                    with np.errstate(invalid="ignore"):  # the caller looks for NaN
                        total[own] += self._matrix[markov[rows][own], following, None] * part
                yield rows, total

    def simulate(self, start: FloatArray, markov: IntArray, shocks: FloatArray) -> tuple[FloatArray, FloatArray]:
        """States and outputs (paths, periods, ...), for Markov states (paths, periods) and the shocks after them."""
        states = np.empty((*markov.shape, self.kernel.states))
        outputs = np.empty((*markov.shape, self.kernel.outputs))
        states[:, 0] = start
        shocks = np.ascontiguousarray(shocks if shocks.shape[-1] else np.zeros((*markov.shape, 1)))
        self.kernel.simulate(np.ascontiguousarray(markov, dtype=np.int32), shocks, states, outputs)
        return states, outputs


def _interpolate(piece: Callable[..., FloatArray], states: FloatArray, device: Device) -> FloatArray:
    """NaN at the states that are not finite."""
    if np.isfinite(states).all():
        return piece(states, device=device)
    finite = np.isfinite(states).all(axis=-1, keepdims=True)
    return np.where(finite, piece(np.where(finite, states, 0.0), device=device), np.nan)
