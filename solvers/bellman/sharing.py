"""Many states at once, and the work that their expectations can share. It is found from the tapes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsegrid.gpu.device import Device
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.bellman.choice import Choice, Nodes
from sparsegrid.solvers.bellman.cuts import states_moved
from sparsegrid.solvers.expectation.tables import sections_of
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.tape import Tape

_WORTH_POOLING = 1.25  # times fewer interpolations
_FEWEST_FOR_SECTIONS = 10_000  # interpolations; fewer do not repay laying out the sections


class Queries:
    """States and their Markov states. It remembers which of them a choice cannot tell apart."""

    def __init__(self, states: FloatArray, markov: IntArray) -> None:
        self.states, self.markov = np.ascontiguousarray(states), np.ascontiguousarray(markov, dtype=np.int32)
        self._distinct: dict[tuple[bytes, bool, bytes], tuple[IntArray, IntArray]] = {}

    def distinct(
        self, used: BoolArray, markov: bool = True, leading: BoolArray | None = None
    ) -> tuple[IntArray, IntArray]:
        """One row of each kind, and the kind of every row. A kind has the same `used` states, and the same Markov
        state if that counts. Kinds that agree in the `leading` states follow each other.
        """
        leading = used & (False if leading is None else leading)
        if used.all() and markov and not leading.any():
            return np.arange(len(self.markov)), np.arange(len(self.markov))
        key = used.tobytes(), markov, leading.tobytes()
        if key not in self._distinct:
            keys = np.column_stack([self.markov * markov, self.states[:, leading], self.states[:, used & ~leading]])
            order = np.lexsort(keys.T[::-1])
            is_new = np.diff(keys[order], axis=0, prepend=np.nan) != 0
            is_new, kinds = is_new.any(axis=1), np.empty_like(order)
            kinds[order] = np.cumsum(is_new) - 1
            self._distinct[key] = order[is_new], kinds
        return self._distinct[key]


class Continuations:
    """A choice's discounted expected value of tomorrow, at all the queries.

    If tomorrow's state does not depend on today's Markov state, queries that differ only in that share their nodes. And
    if the queries have few distinct exogenous states, tomorrow's values are interpolated by sections. Both are decided
    for the queries as a whole, so no result depends on how the ranks divide them.
    """

    def __init__(self, space: StateSpace, transitions: Sequence[Tape]) -> None:
        self._matrix, exogenous = space.chain.matrix, _exogenous_states(transitions)
        self._exogenous = exogenous if exogenous.any() and not exogenous.all() and not space.domain.frame else None
        self._exogenous = None if space.domain.whole.all() else self._exogenous
        self._moves: dict[tuple[Choice, int], int] = {}  # the exogenous states' futures, under a rule of so many nodes
        self.grids: Sequence[Any] = ()  # tomorrow's

    def of(
        self, choice: Choice, queries: Queries, controls: FloatArray, nodes: Nodes, device: Device, team: Team
    ) -> FloatArray:
        expectation, used = choice.expectation(nodes), choice.used_states
        pooled = device == "cpu" and self._pools(choice, queries)
        fixed = self._fixed(choice, queries, nodes, pooled) if device == "cpu" else None
        distinct, kinds = queries.distinct(used, not pooled, fixed)

        def each(rows: slice) -> FloatArray:
            own = distinct[rows]
            return choice.continuation(queries.states[own], queries.markov[own], controls[own], device, nodes, fixed)[
                :, None
            ]

        def each_following(rows: slice) -> FloatArray:
            own = distinct[rows]
            today = queries.states[own], queries.markov[own], np.zeros((len(own), 1))
            return np.hstack([expectation.given(index, *today, fixed=fixed) for index in range(len(self._matrix))])

        width, work = (len(self._matrix), each_following) if pooled else (1, each)
        found = team.sweep(len(distinct), width, work, kind=(choice, width, nodes, fixed is None))[kinds]
        if not pooled:
            return found[:, 0]
        chances = self._matrix[queries.markov]
        with np.errstate(invalid="ignore"):  # a Markov state that cannot follow adds nothing, not even NaN
            expected = np.where(chances > 0, chances * found, 0).sum(axis=1)
        return choice.discounted(queries.states, queries.markov, expected)

    def _pools(self, choice: Choice, queries: Queries) -> bool:
        if choice.controls or choice.chances or len(self._matrix) == 1 or choice.transition.uses("markov").any():
            return False
        apart = np.count_nonzero(self._matrix, axis=1)[queries.markov[queries.distinct(choice.used_states)[0]]].sum()
        return bool(apart > _WORTH_POOLING * len(self._matrix) * len(queries.distinct(choice.used_states, False)[0]))

    def _fixed(self, choice: Choice, queries: Queries, nodes: Nodes, pooled: bool) -> BoolArray | None:
        """The exogenous states, if sections along the others save work."""
        if self._exogenous is None or any(grid.kind != "local" for grid in self.grids):
            return None
        places = choice.expectation(nodes).rule[0]
        count = len(queries.distinct(choice.used_states, not pooled)[0]) * len(places)
        if count < _FEWEST_FOR_SECTIONS:
            return None
        if (key := (choice, len(places))) not in self._moves:
            self._moves[key] = len(np.unique(places * _shocks_behind(choice.transition, self._exogenous), axis=0))
        groups = len(queries.distinct(choice.used_states & self._exogenous, not pooled)[0]) * self._moves[key]
        largest = sections_of(max(self.grids, key=len), self._exogenous)
        return self._exogenous if largest.save_work(count, groups) else None


def _exogenous_states(transitions: Sequence[Tape]) -> BoolArray:
    """Those that no control moves, now or later. A grid has few distinct values of them, and so has its tomorrow."""
    moved = np.zeros(transitions[0].inputs["state"], dtype=bool)
    while True:
        wider = moved | np.any([t.moved_by("value", {"unknown": True, "state": moved}) for t in transitions], axis=0)
        if (wider == moved).all():
            return ~moved
        moved = wider


def _shocks_behind(transition: Tape, states: BoolArray) -> BoolArray:
    """Which shocks move any of these states."""
    return np.logical_or.reduce(states_moved(transition)[:, states], axis=1)
