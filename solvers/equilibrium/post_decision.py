"""Interpolate the expectations in place of the policy, and solve for the unknowns at each query.

Shocks smooth an expectation where the policy has a kink. If they are only added to tomorrow's positions, the
expectations depend on today through the mean of those alone: the *post-decision* state. So each grid point holds the
expectations at that post-decision state, after the unknowns at that state, which serve only as a start for Newton.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.specification.chances import CHANCES
from sparsegrid.solvers.specification.markov import MarkovChain
from sparsegrid.solvers.specification.quadrature import Rule
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder

Tomorrow = Callable[[FloatArray, IntArray], FloatArray]  # the unknowns at states (q, d) and Markov states (q,)

_BATCH_FLOATS = 1 << 20


class Nodes(NamedTuple):
    rows: IntArray  # of the post-decision state that each follows
    states: FloatArray
    markov: IntArray
    chances: FloatArray
    inputs: Callable[[FloatArray], dict[str, FloatArray]]  # of the tape "expected", given the unknowns there


class PostDecision:
    """`obstacle` says why a model cannot be treated so; it is empty if it can."""

    def __init__(self, specification: Specification, guess: Callable[[FloatArray, IntArray], FloatArray]) -> None:
        self._space, self._tapes = specification.space, specification.tapes
        space, expected = self._space, self._tapes["expected"]
        self._full = "next_state" in expected.inputs
        self.tomorrows_unknowns = "next_unknown" if self._full else "unknown"  # as that tape calls them
        states = space.domain.centre + (space.domain.draw(np.random.default_rng(0), 8) - space.domain.centre) / 2
        markov = np.arange(8) % len(space.chain)
        self._probes = states, markov, guess(states, markov) * np.random.default_rng(1).uniform(0.999, 1.001, (8, 1))
        self._shifts: tuple[Rule | None, FloatArray] = None, np.zeros(0)
        self.obstacle = ""
        if self._full and expected.depends("value", "state", "unknown").any():
            self.obstacle = "expected() uses today's state or unknowns"
        elif self._tapes["transition"].depends("value", "next_markov").any():
            self.obstacle = "transition() uses tomorrow's Markov state"
        elif CHANCES in self._tapes:
            self.obstacle = "the Markov chain's probabilities depend on the economy"
        elif not self._is_additive():
            self.obstacle = "the effect of the shocks on tomorrow's state depends on today"

    def inner(self) -> tuple[StateSpace, Tape, Tape]:
        """The space, transition and integrand whose "expectation" only reads the interpolant after the decision."""
        space, transition = self._space, self._tapes["transition"]
        recorder = Recorder(transition.inputs)
        given = {name: recorder.input(name) for name in transition.inputs}
        mean = recorder.finish(recorder.replay(transition, **given | {"shock": space.shocks.mean.tolist()}))
        n, count = transition.inputs["unknown"], len(self._tapes["expected"].outputs["value"])
        recorder = Recorder({"next_state": len(space.states), "stored": n + count})
        values = space.chain.variables.split(space.chain.table)
        del values["markov_state"]
        staying = replace(space, chain=MarkovChain(np.eye(len(space.chain)), **values))
        return staying, mean, recorder.finish({"value": recorder.input("stored")[n:]})

    def after(self, states: FloatArray, markov: IntArray, x: FloatArray, shock: FloatArray | None = None) -> FloatArray:
        """The post-decision states."""
        values, shock = self._space.chain.table[markov], self._space.shocks.mean if shock is None else shock
        today = {"state": states, "markov": values, "next_markov": values, "unknown": x}
        return self._tapes["transition"].evaluate(**today, shock=shock)["value"]

    def nodes(self, after: FloatArray, markov: IntArray, rule: Rule | None = None) -> Nodes:
        """What may follow these post-decision states."""
        space = self._space
        shocks, weights = rule = rule or space.shocks.rule
        if self._shifts[0] is not rule:
            self._shifts = rule, self._moves(shocks, 0)
        following, rows = (part.repeat(len(shocks)) for part in np.nonzero(space.chain.matrix[markov].T))
        node = np.arange(len(rows)) % len(shocks)
        states = space.domain.from_positions(space.domain.positions(after)[rows] + self._shifts[1][node])

        def inputs(x: FloatArray) -> dict[str, FloatArray]:
            given = {"state": states, "markov": space.chain.table[following], "unknown": x}
            if not self._full:
                return given
            given |= {f"next_{name}": array for name, array in given.items()}
            return given | {"markov": space.chain.table[markov[rows]], "shock": shocks[node]}

        return Nodes(rows, states, following, space.chain.matrix[markov[rows], following] * weights[node], inputs)

    def expectations(
        self, after: FloatArray, markov: IntArray, tomorrow: Tomorrow, rule: Rule | None = None
    ) -> FloatArray:
        """At post-decision states, by quadrature."""
        space, tape = self._space, self._tapes["expected"]
        total, each = np.zeros((len(after), len(tape.outputs["value"]))), len((rule or space.shocks.rule)[1])
        size = max(_BATCH_FLOATS // (each * len(space.chain) * (after.shape[1] + total.shape[1])), 1)
        for batch in (slice(first, first + size) for first in range(0, len(after), size)):
            rows, states, following, chances, inputs = self.nodes(after[batch], markov[batch], rule)
            terms = tape.evaluate(**inputs(tomorrow(states, following)))["value"]
            with np.errstate(invalid="ignore"):  # the caller looks for NaN
                total[batch] = np.transpose([np.bincount(rows, chances * column) for column in terms.T])
        return total

    def _moves(self, shocks: FloatArray, probe: int) -> FloatArray:
        """Of tomorrow's positions, from one of the probes."""
        today, positions = [part[probe] for part in self._probes], self._space.domain.positions
        return positions(self.after(*today, shocks)) - positions(self.after(*today))  # type: ignore[call-arg]

    def _is_additive(self) -> bool:
        shocks = self._space.shocks.draw(np.random.default_rng(0), (6,))
        moves = np.array([self._moves(shocks, probe) for probe in range(8)])
        finite = moves[np.isfinite(moves).all(axis=(1, 2))]
        if len(finite) < 4 or not np.isfinite(moves[0]).all():
            return False
        return bool((np.ptp(finite, axis=0) <= 1e-8 * np.abs(finite).max(axis=(0, 1))).all())
