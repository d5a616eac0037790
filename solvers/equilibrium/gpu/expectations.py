"""The expectations of post_decision.py on the GPU, where shocks are only added to tomorrow's positions.

The same moves then follow every post-decision state. The device makes the nodes, solves the equations at each, and
takes the mean, so only those states and the means cross. The CPU solves the nodes that are not easy.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.gpu.arrays import Array, Sparse, indices
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.equilibrium.gpu.newton import GpuNewton
from sparsegrid.solvers.equilibrium.post_decision import PostDecision, Tomorrow
from sparsegrid.solvers.equilibrium.units import Units
from sparsegrid.solvers.expectation.gpu.kernel import GpuExpectation
from sparsegrid.solvers.specification.quadrature import Rule
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.gpu.program import Program
from sparsegrid.solvers.tracing.traced import Recorder

Solve = Callable[[Array, Array, int], Array]  # the unknowns at states, given their positions and their Markov state


class GpuPostDecision:
    """The device must be current."""

    def __init__(self, specification: Specification, after: PostDecision) -> None:
        self._space, self._after, tape = specification.space, after, specification.tapes["expected"]
        recorder = Recorder(dict.fromkeys(("position", "move"), len(self._space.states)))
        positions = recorder.input("position") + recorder.input("move")
        moved = recorder.finish({"position": positions, "state": self._space.domain.from_positions(positions)})
        self._moved, self._terms = Program(moved, moved.constants), Program(tape, tape.constants)
        self._unknowns = specification.tapes["transition"].inputs["unknown"]
        self._prefix = after.tomorrows_unknowns.removesuffix("unknown")

    def expectations(
        self,
        inner: GpuExpectation,
        newton: GpuNewton,
        policy: Sequence[Interpolant],
        after: FloatArray,
        markov: IntArray,
        tomorrow: Tomorrow,
        rule: Rule | None,
        tol: float,
        units: Units,
    ) -> FloatArray:
        """`tomorrow` solves on the CPU. `inner` reads the `policy` after a decision."""

        def solve(states: Array, positions: Array, following: int) -> Array:
            there, count = policy[following]._gpu_kernel.resident, len(states)
            stored, index = Array.empty(count, 1, there.outputs), np.broadcast_to(following, count)
            there.evaluate(there.room(inner.frame.coordinates(positions)), stored)
            x = stored[:, :, : self._unknowns].take(out=Array.by_rows(count, 1, self._unknowns))
            inputs = inner.in_markov_state(following) | {"state": states, "unknown": x}
            if len(hard := np.flatnonzero(np.isnan(newton.solve(inner, inputs, index, 1.0, tol, units)))):
                own = states.take(chosen := indices(hard), Array.by_rows(len(hard), *states.shape[1:])).fetch()[:, 0]
                Array.of(tomorrow(own, index[hard])).put(chosen, x)
            return x

        floats = newton.floats + 4 * after.shape[1] + 2 * policy[0].surpluses.shape[1]
        room = inner.rows_that_fit(after, markov, np.zeros((len(after), self._unknowns)), floats, slopes=True)
        total = np.empty((len(after), self._terms.sizes[0]))
        for today in np.unique(markov).tolist():
            rows, links = np.flatnonzero(markov == today), self._links(today, rule)
            size = max(room // max(own["move"].shape[1] for own in links.values()), 1)
            for some in np.array_split(rows, -(-len(rows) // size)):
                total[some] = self._mean(after[some], links, solve)
        return total

    def _links(self, today: int, rule: Rule | None) -> dict[int, dict[str, Array]]:
        """For each Markov state that may follow: the inputs that are the same after any state, for each node."""
        domain = self._space.domain
        nodes = self._after.nodes(domain.centre[None], np.array([today]), rule)
        arrays = nodes.inputs(np.zeros((len(nodes.rows), self._unknowns)))
        arrays["move"] = domain.positions(nodes.states) - domain.positions(domain.centre)
        arrays["chances"] = nodes.chances[:, None]
        return {
            following: {name: Array.of(array[None, nodes.markov == following]) for name, array in arrays.items()}
            for following in np.unique(nodes.markov).tolist()
        }

    def _mean(self, after: FloatArray, links: dict[int, dict[str, Array]], solve: Solve) -> Any:
        count, starts = len(after), Array.of(self._space.domain.positions(after))
        total = Array.zeros(count, self._terms.sizes[0], 1)
        for following, given in links.items():
            nodes = given["move"].shape[1]
            positions, states = self._moved(given | {"position": starts}, count, nodes)
            x = solve(states.flattened(), positions.flattened(), following).unflattened(count)
            terms = self._terms(given | {f"{self._prefix}state": states, f"{self._prefix}unknown": x}, count, nodes)[0]
            Sparse.sum(nodes).add(total, given["chances"].transposed(0, 2, 1), terms.transposed(0, 2, 1))
        return total.fetch()[:, :, 0]
