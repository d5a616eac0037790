"""Interpolate the expectations in place of the policy, and solve for the unknowns at each query.

Shocks smooth an expectation where the policy has a kink. If they are only added to tomorrow's positions, the
expectations depend on today through the mean of those alone: the *post-decision* state. So each grid point holds the
expectations at that post-decision state, after the unknowns at that state, which serve only as a start for Newton.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.specification.markov import MarkovChain
from sparsegrid.solvers.specification.quadrature import Rule
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder

Tomorrow = Callable[[FloatArray, int], FloatArray]  # the unknowns at states (q, d) in one Markov state

_BATCH_FLOATS = 1 << 20


class PostDecision:
    """`obstacle` says why a model cannot be treated so; it is empty if it can."""

    def __init__(self, specification: Specification, guess: Callable[[FloatArray, IntArray], FloatArray]) -> None:
        self._space, self._tapes = specification.space, specification.tapes
        space, expected = self._space, self._tapes["expected"]
        self._full = "next_state" in expected.inputs
        states = space.domain.centre + (space.domain.draw(np.random.default_rng(0), 8) - space.domain.centre) / 2
        markov = np.arange(8) % len(space.chain)
        self._probes = states, markov, guess(states, markov) * np.random.default_rng(1).uniform(0.999, 1.001, (8, 1))
        self._shifts: tuple[Rule | None, FloatArray] = None, np.zeros(0)
        self.obstacle = ""
        if self._full and expected.depends("value", "state", "unknown").any():
            self.obstacle = "expected() uses today's state or unknowns"
        elif self._tapes["transition"].depends("value", "next_markov").any():
            self.obstacle = "transition() uses tomorrow's Markov state"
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

    def expectations(
        self, after: FloatArray, markov: IntArray, tomorrow: Tomorrow, rule: Rule | None = None
    ) -> FloatArray:
        """At post-decision states, by quadrature."""
        space, tape = self._space, self._tapes["expected"]
        nodes, weights = rule = rule or space.shocks.rule
        if self._shifts[0] is not rule:
            self._shifts = rule, self._moves(nodes, 0)
        total, positions = np.zeros((len(after), len(tape.outputs["value"]))), space.domain.positions(after)
        size = max(_BATCH_FLOATS // (len(nodes) * (after.shape[1] + total.shape[1])), 1)
        for following, values in enumerate(space.chain.table):
            chances = space.chain.matrix[markov, following]
            reaching = np.flatnonzero(chances)
            for rows in (reaching[start : start + size] for start in range(0, len(reaching), size)):
                states = space.domain.from_positions(positions[rows, None] + self._shifts[1]).reshape(
                    -1, after.shape[1]
                )
                inputs = {"state": states, "markov": values, "unknown": tomorrow(states, following)}
                if self._full:
                    inputs |= {f"next_{name}": array for name, array in inputs.items()}
                    today = space.chain.table[markov[rows]].repeat(len(nodes), axis=0)
                    inputs |= {"markov": today, "shock": np.tile(nodes, (len(rows), 1))}
                terms = tape.evaluate(**inputs)["value"].reshape(len(rows), len(nodes), -1)
                with np.errstate(invalid="ignore"):  # the caller looks for NaN
                    total[rows] += chances[rows, None] * np.einsum("qnk,n->qk", terms, weights)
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
