"""The expectation of _kernel.pyx for batches of queries. Only they and their results cross. The device must be current.

It runs the same routines as the CPU. The interpolant is summed at the centre of the rule, and corrected for each node
that lies on one of the grid's axes through it. A few queries show which nodes do. Any query at which that turns out
to be wrong gets NaN, and is left to the CPU.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sparsegrid.gpu.arrays import Array, Sparse, indices
from sparsegrid.gpu.device import gpu
from sparsegrid.gpu.evaluation import terms_at_a_query
from sparsegrid.gpu.resident import Axes, Factors, Resident
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.expectation.gpu.frame import ResidentFrame
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.specification.quadrature import Rule
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.compiler import Routine
from sparsegrid.solvers.tracing.gpu.program import STEP_WORK, Program
from sparsegrid.solvers.tracing.tape import Tape

Inputs = dict[str, Array]  # by the names of slots.py; and the "chances" of tomorrow's Markov states

_PROBES, _KEPT_RULES = 6, 3
_ROUTINES = [f"{name}{part}" for name in ("transition", "integrand") for part in ("", "_prelude", "_slopes")]


class _Nodes(NamedTuple):
    """Those that lie on `axes` come first. The centre is last, and has no weight unless it is a node."""

    rule: Rule
    shocks: Array
    weights: FloatArray
    axes: Axes
    on_axes: Sparse  # the sum over those
    mean: Sparse
    resident_weights: Array


class GpuExpectation:
    def __init__(self, space: StateSpace, routines: Mapping[str, Routine], transition: Tape) -> None:
        """`transition` is the whole of that tape, in positions."""
        self._programs = {name: Program(*routines[name].plain) for name in _ROUTINES}
        self._chain, self._transition, self.frame = space.chain, transition, ResidentFrame(space.domain)
        self._markov_values, self.expectations = Array.of(space.chain.table), self._programs["integrand"].sizes[0]
        self._unknowns, self._moving = (
            transition.inputs["unknown"],
            np.flatnonzero(transition.depends("value", "unknown")),
        )
        self._moved_axes, self._to_positions = self.frame.axes_moved_by(self._moving)
        self._chain_rule = self._patterns(routines)
        self._tables: Tables | None = None
        self._policy: list[Resident] = []
        self._known: list[_Nodes] = []

    def _patterns(self, routines: Mapping[str, Routine]) -> list[Sparse]:
        """The integrand's slopes by the moving positions, what is stored, and the unknowns; and the positions' own."""
        (rows, columns), by_stored, by_unknown = routines["integrand_slopes"].patterns
        moving, [(positions, unknowns)] = self._moving, routines["transition_slopes"].patterns
        kept = np.flatnonzero(np.isin(columns, moving))
        return [
            Sparse.of(rows[kept] * len(moving) + np.searchsorted(moving, columns[kept]), sources=kept),
            Sparse.of(*by_stored),
            Sparse.of(by_unknown[0] * self._unknowns + by_unknown[1]),
            Sparse.of(unknowns, np.searchsorted(moving, positions)),
        ]

    def update(self, tables: Tables, rule: Rule, centre: FloatArray, period: float) -> None:
        self._rule, self._centre, self._period, self.nodes = rule, centre, period, len(rule[1])
        if tables is not self._tables:
            self._tables, self._policy = None, []
            pairs = zip(tables.grids, tables.surpluses, strict=True)
            self._policy, self._tables = [Resident(grid, table, tables.outputs) for grid, table in pairs], tables

    def __call__(self, states: FloatArray, markov: IntArray, x: FloatArray) -> FloatArray:
        expected = np.empty((len(states), self.expectations))
        for rows, inputs in self.batches(states, markov, x):
            self.expect(inputs, markov[rows], slopes=False)[0].fetch(expected[rows])
        return expected

    def batches(
        self, states: FloatArray, markov: IntArray, x: FloatArray, floats: int = 0, slopes: bool = False
    ) -> Iterator[tuple[slice, Inputs]]:
        """Put as many queries as fit on the device, in turn. The caller needs so many `floats` for each."""
        count, chain = -(-len(states) // self.rows_that_fit(states, markov, x, floats, slopes)), self._chain
        size, period = -(-len(states) // count), Array.of([self._period])
        for rows in (slice(start, min(start + size, len(states))) for start in range(0, len(states), size)):
            own = {"state": states[rows], "unknown": x[rows, : self._unknowns]}
            own |= {"markov": chain.table[markov[rows]], "chances": chain.matrix[markov[rows]]}
            yield rows, {name: Array.of(array) for name, array in own.items()} | {"period": period}

    def in_markov_state(self, index: int) -> Inputs:
        """The other inputs of states and unknowns that are on the device already."""
        own = {"markov": self._chain.table[index], "chances": self._chain.matrix[index], "period": [self._period]}
        return {name: Array.of(array) for name, array in own.items()}

    def rows_that_fit(self, states: FloatArray, markov: IntArray, x: FloatArray, floats: int, slopes: bool) -> int:
        """It comes before `expect`, since it sorts the nodes, for queries like these."""
        rule = self._rule
        known = (own for own in self._known if own.rule is rule or all(map(np.array_equal, own.rule, rule)))
        self._nodes = next(known, None) or self._sorted(states, markov, x[:, : self._unknowns])
        return gpu().rows_that_fit(self._floats(slopes) + floats)

    def expect(self, inputs: Inputs, markov: IntArray, slopes: bool) -> tuple[Array, Array | None]:
        """The expectations; and perhaps their slopes (rows, unknowns, expectations), at the centre of the rule."""
        count, nodes = len(markov), self._nodes
        expected = Array.zeros(count, 1, self.expectations)
        by_unknown = Array.zeros(count, self._unknowns, self.expectations) if slopes else None
        for there, given, chances in self._tomorrows(inputs, markov):
            given, centre, factors = self._at_nodes(there, given | {"shock": nodes.shocks}, count, nodes.axes)
            given["hoisted_integrand"] = self._programs["integrand_prelude"](centre, count)[0]
            weighed = {name: array[:, : len(nodes.weights)] for name, array in given.items()}
            terms = self._programs["integrand"](weighed, count, len(nodes.weights))[0]
            nodes.mean.add(expected.transposed(0, 2, 1), nodes.resident_weights, terms.transposed(0, 2, 1), chances)
            if "astray" in given:  # a NaN among the integrand's inputs could be lost in a branch
                nodes.on_axes.add(expected.transposed(0, 2, 1), given["astray"].transposed(0, 2, 1), None, chances)
            if by_unknown is not None:
                self._add_slopes(there, centre, factors, chances, by_unknown)
        return expected, by_unknown

    def slopes(self, inputs: Inputs, markov: IntArray, exact: bool) -> Array:
        """Those of `expect`, or the `exact` ones."""
        count, nodes = len(markov), self._nodes
        by_unknown = Array.zeros(count, self._unknowns, self.expectations)
        for there, given, chances in self._tomorrows(inputs, markov):
            for node in range(len(nodes.weights)) if exact else [nodes.shocks.shape[1] - 1]:
                _, at, factors = self._at_nodes(there, given | {"shock": nodes.shocks[:, node : node + 1]}, count)
                weights = chances.times(Array.of([nodes.weights[node]])) if exact else chances
                self._add_slopes(there, at, factors, weights, by_unknown)
        return by_unknown

    def _tomorrows(self, inputs: Inputs, markov: IntArray) -> Iterator[tuple[Resident, Inputs, Array]]:
        """For each Markov state that may follow: its interpolant, the inputs, and each row's chance of it."""
        present = np.bincount(markov, minlength=len(self._chain)) > 0
        for following in np.flatnonzero(self._chain.matrix[present].any(axis=0)).tolist():
            given = inputs | {"next_markov": self._markov_values[following : following + 1]}
            given["hoisted_transition"] = self._programs["transition_prelude"](given, len(markov))[0]
            yield self._policy[following], given, inputs["chances"][:, :, following : following + 1]

    def _at_nodes(
        self, there: Resident, inputs: Inputs, count: int, axes: Axes | None = None
    ) -> tuple[Inputs, Inputs, Factors]:
        """The inputs with the position and what is stored there; the same at the last node; and the factors there."""
        nodes, near = inputs["shock"].shape[1], axes.length if axes else 0
        positions, stored = (
            self._programs["transition"](inputs, count, nodes)[0],
            Array.empty(count, nodes, there.outputs),
        )
        factors = there.room(self.frame.coordinates(positions[:, near:].flattened()))
        there.evaluate(factors, stored[:, near:].flattened())
        factors, inputs = factors.at(slice(-count, None)), inputs | {"position": positions, "stored": stored}
        last = {name: array[:, -1:] for name, array in inputs.items()}
        if axes and near:
            shifts, inputs["astray"] = self.frame.shifts(positions[:, :near], last["position"], axes)
            there.move(factors, last["stored"], axes, shifts, stored[:, :near])
        return inputs, last, factors

    def _add_slopes(self, there: Resident, inputs: Inputs, factors: Factors, weights: Array, out: Array) -> None:
        """The chain rule at one node: dh/dx + (dh/ds' + dh/dpolicy dpolicy/ds') ds'/dx, over the non-zeros only."""
        by_position, by_stored, by_unknown, moves = self._chain_rule
        count, policy = len(out), there.slopes(factors, self._moved_axes)
        if self._to_positions is not None:
            policy = policy.transposed(0, 2, 1).times(self._to_positions).transposed(0, 2, 1)
        values = self._programs["integrand_slopes"](inputs, count)
        through = Array.zeros(count, len(self._moving), self.expectations)
        by_position.add(through.joined(), values[0])
        by_stored.add(through, values[1], policy)
        by_unknown.add(out.joined(), values[2], scales=weights)
        own = self._programs["transition_slopes"](inputs, count)[0]
        moves.add(out.transposed(0, 2, 1), own, through.transposed(0, 2, 1), weights)

    def _floats(self, slopes: bool) -> int:
        """About the scratch of one query."""
        there, nodes, near = (
            max(self._policy, key=lambda own: own.floats),
            self._nodes.shocks.shape[1],
            self._nodes.axes,
        )
        d, m, moving = there.dimensions, there.outputs, len(self._moving)
        floats = nodes * (d + m + self.expectations + 2 * there.depth + 2) + (nodes - near.length) * (d + there.floats)
        floats += sum(sum(program.sizes) for program in self._programs.values()) + 2 * len(self._chain)
        return floats + slopes * ((d + moving) * m + (moving + self._unknowns) * self.expectations + there.floats)

    def _sorted(self, states: FloatArray, markov: IntArray, x: FloatArray) -> _Nodes:
        (shocks, weights), table = self._rule, self._chain.table
        central = (shocks == self._centre).all(axis=1)
        shocks, axes = np.vstack([shocks[~central], self._centre]), np.zeros(0, np.int64)
        if len(shocks) > 1:
            probes = np.linspace(0, len(states) - 1, _PROBES).astype(int)
            today = {"state": states[probes], "unknown": x[probes], "markov": table[markov[probes]]}
            today["next_markov"] = table[np.linspace(0, len(table) - 1, _PROBES).astype(int)]
            today = {name: array.repeat(len(shocks), axis=0) for name, array in today.items()}
            moved = self._transition.evaluate(**today, shock=np.tile(shocks, (_PROBES, 1)), period=[self._period])
            positions = moved["value"].reshape(_PROBES, len(shocks), -1)
            axes = self.frame.axes_of(positions[:, :-1], positions[:, -1:])
        order = np.argsort(axes < 0, kind="stable")
        weights = np.append(weights[~central][order], [weights[central].sum()] * bool(central.any()))
        listed, near = Array.of(np.vstack([shocks[order], self._centre])[None]), Axes.of(axes[axes >= 0])
        sums = Sparse.sum(near.length), Sparse.sum(len(weights))
        nodes = _Nodes(self._rule, listed, weights, near, *sums, Array.of(weights))
        self._known = [*self._known[1 - _KEPT_RULES :], nodes]
        return nodes


def work_of_a_query(routines: Mapping[str, Routine], tables: Tables, nodes: int) -> float:
    """On the CPU, for each node, in multiply-adds. The nodes share a few sums of the interpolant."""
    steps = sum(len(routines[name].plain[0].steps) for name in ("transition", "integrand"))
    return STEP_WORK * steps + terms_at_a_query(tables.grids[0]) * tables.outputs * min(4 / nodes, 1)


def taken(inputs: Inputs, rows: IntArray) -> Inputs:
    """Those of some rows of a batch."""
    chosen = indices(rows)
    return {
        name: array if len(array) == 1 else array.take(chosen, Array.empty(len(rows), *array.shape[1:]))
        for name, array in inputs.items()
    }
