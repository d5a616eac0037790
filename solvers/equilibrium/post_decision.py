"""Interpolate the expectations in place of the policy, and solve for the unknowns at each query.

Shocks smooth an expectation where the policy has a kink. The *post-decision* state is tomorrow's state if the shocks
are at their means and the Markov state stays. Often the expectations depend on today through that alone. Each grid
point then holds the expectations at that post-decision state, after the unknowns at that state, which serve as a start
for Newton.

What follows a post-decision state is what follows any *origin* of it: a state and unknowns, side by side, that lead
there. If the shocks are only added to tomorrow's positions, one origin serves all, with a shift. Otherwise each is
searched for. A grid also has points that no unknowns within their bounds lead to. There the expectations are continued
smoothly: twice those at the nearest place that can be reached, less those at the point's mirror image in it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.specification.chances import chances_at
from sparsegrid.solvers.specification.quadrature import Rule
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.derivatives import jacobian
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder

Tomorrow = Callable[[FloatArray, IntArray], FloatArray]  # the unknowns at states (q, d) and Markov states (q,)

_BATCH_FLOATS = 1 << 20
_PROBES, _DRAWS = 16, 6  # states and shocks, at which a model is tried
_NUDGE = 0.01  # takes the probes off the guess, at which a term may happen to vanish
_SAME, _REACHED = 1e-8, 1e-12  # a difference between two origins' results, and a step towards an origin
_MOST_STEPS, _KEPT = 60, 8
_BEYOND = "{}, beyond what the mean of tomorrow's state shows"


class Nodes(NamedTuple):
    rows: IntArray  # of the post-decision state that each follows
    states: FloatArray
    markov: IntArray
    chances: FloatArray
    inputs: Callable[[FloatArray], dict[str, FloatArray]]  # of the tape "expected", given the unknowns there


class PostDecision:
    """`obstacle` says why a model cannot be treated so; it is empty if it can."""

    def __init__(self, specification: Specification, guess: Callable[[FloatArray, IntArray], FloatArray]) -> None:
        self._specification, self._space, self._tapes = specification, specification.space, specification.tapes
        space, expected = self._space, self._tapes["expected"]
        self._full = "next_state" in expected.inputs
        self.tomorrows_unknowns = "next_unknown" if self._full else "unknown"  # as that tape calls them
        random, centre = np.random.default_rng(0), space.domain.centre
        states = centre + (space.domain.draw(random, _PROBES) - centre) / 2
        markov = np.arange(_PROBES) % len(space.chain)
        x = guess(states, markov)
        nudges = _NUDGE * np.where(x, np.abs(x), 1.0) * random.uniform(size=x.shape)
        below, above = (self._within_bounds(np.hstack([states, x + side * nudges]), markov) for side in (-1, 1))
        probes = np.where(below == np.hstack([states, x]), above, below)
        every, centres = np.arange(len(space.chain)), np.tile(centre, (len(space.chain), 1))
        self._starts = np.hstack([centres, guess(centres, every)])  # an origin for each Markov state
        self._sizes = np.fmax(np.abs(probes).mean(axis=0), 1e-300)
        self._widths = space.domain.positions(space.domain.upper) - space.domain.positions(space.domain.lower)
        self._found: dict[bytes, FloatArray] = {}
        switches = self._tapes["transition"].depends("value", "next_markov").any()
        self.is_additive = not (switches or self._differences(probes, markov, guess, self._starts[markov]))
        origins = None if self.is_additive else self._origins(self._reached(probes, markov), markov)
        self.obstacle = "" if origins is None else self._differences(probes, markov, guess, origins)

    def inner(self) -> tuple[StateSpace, Tape, Tape]:
        """The space, transition and integrand whose "expectation" only reads the interpolant after the decision."""
        space, transition = self._space, self._tapes["transition"]
        recorder = Recorder(transition.inputs)
        given = {name: recorder.input(name) for name in transition.inputs}
        mean = recorder.finish(recorder.replay(transition, **given | {"shock": space.shocks.mean.tolist()}))
        n, count = transition.inputs["unknown"], len(self._tapes["expected"].outputs["value"])
        recorder = Recorder({"next_state": len(space.states), "stored": n + count})
        staying = replace(space, chain=space.chain.with_values(np.eye(len(space.chain))))
        return staying, mean, recorder.finish({"value": recorder.input("stored")[n:]})

    def after(self, states: FloatArray, markov: IntArray, x: FloatArray) -> FloatArray:
        """The post-decision states."""
        return self._reached(np.hstack([states, x]), markov)

    def nodes(
        self, after: FloatArray, markov: IntArray, rule: Rule | None = None, origins: FloatArray | None = None
    ) -> Nodes:
        """What may follow these post-decision states."""
        space, positions, transition = self._space, self._space.domain.positions, self._tapes["transition"]
        shocks, weights = rule or space.shocks.rule
        if origins is None and not self.is_additive:
            return self._continued(after, markov, rule)
        if origins is None:  # what follows the few starts is worked out once
            calm, source = self._calm(self._starts, np.arange(len(space.chain))), markov
        else:
            calm, source = self._calm(origins, markov), np.arange(len(after))
        chances = chances_at(self._specification, calm)[source]
        following, rows = np.nonzero(chances.T)
        pairs, pair = np.unique(source[rows] * len(space.chain) + following, return_inverse=True)
        begins, ends = (part.repeat(len(shocks)) for part in np.divmod(pairs, len(space.chain)))
        today = {name: calm[name][begins] for name in ("state", "markov", "unknown")}
        today |= {"shock": np.tile(shocks, (len(pairs), 1)), "next_markov": space.chain.table[ends]}
        with np.errstate(all="ignore"):
            moves = positions(transition.evaluate(**today)["value"])
            moves -= positions(transition.evaluate(**calm)["value"])[begins]
        node = np.tile(np.arange(len(shocks)), len(rows))
        rows, following, each = rows.repeat(len(shocks)), following.repeat(len(shocks)), pair.repeat(len(shocks))
        each = each * len(shocks) + node
        states = space.domain.from_positions(positions(after)[rows] + moves[each])

        def inputs(x: FloatArray) -> dict[str, FloatArray]:
            given = {"state": states, "markov": space.chain.table[following], "unknown": x}
            if not self._full:
                return given
            return {name: array[each] for name, array in today.items()} | {f"next_{k}": v for k, v in given.items()}

        return Nodes(rows, states, following, chances[rows, following] * weights[node], inputs)

    def expectations(
        self,
        after: FloatArray,
        markov: IntArray,
        tomorrow: Tomorrow,
        rule: Rule | None = None,
        origins: FloatArray | None = None,
    ) -> FloatArray:
        """At post-decision states, by quadrature."""
        space, tape = self._space, self._tapes["expected"]
        total, each = np.zeros((len(after), len(tape.outputs["value"]))), len((rule or space.shocks.rule)[1])
        size = max(_BATCH_FLOATS // (each * len(space.chain) * (after.shape[1] + total.shape[1])), 1)
        for batch in (slice(first, first + size) for first in range(0, len(after), size)):
            own = None if origins is None else origins[batch]
            rows, states, following, chances, inputs = self.nodes(after[batch], markov[batch], rule, own)
            terms = tape.evaluate(**inputs(tomorrow(states, following)))["value"]
            with np.errstate(invalid="ignore"):  # the caller looks for NaN
                total[batch] = np.transpose([np.bincount(rows, chances * column) for column in terms.T])
        return total

    def _continued(self, after: FloatArray, markov: IntArray, rule: Rule | None) -> Nodes:
        domain, origins = self._space.domain, self._origins(after, markov)
        gaps = self._gaps(after, origins, markov)
        short = np.flatnonzero(np.abs(gaps).max(axis=1) > _SAME)
        images = domain.from_positions(domain.positions(after[short]) - 2 * gaps[short] * self._widths)
        origins = np.vstack([origins, self._origins(images, markov[short])])
        owners = np.append(np.arange(len(after)), short)
        shares = np.append(1 + np.bincount(short, minlength=len(after)), np.full(len(short), -1))
        found = self.nodes(self._reached(origins, markov[owners]), markov[owners], rule, origins)
        return found._replace(rows=owners[found.rows], chances=shares[found.rows] * found.chances)

    def _reached(self, origins: FloatArray, markov: IntArray) -> FloatArray:
        return self._tapes["transition"].evaluate(**self._calm(origins, markov))["value"]

    def _gaps(self, after: FloatArray, origins: FloatArray, markov: IntArray) -> FloatArray:
        """In widths of the domain."""
        positions = self._space.domain.positions
        return (positions(after) - positions(self._reached(origins, markov))) / self._widths

    def _within_bounds(self, origins: FloatArray, markov: IntArray) -> FloatArray:
        bounds = self._tapes["unknowns"].evaluate(**(today := self._calm(origins, markov)))
        return np.hstack([today["state"], np.clip(today["unknown"], bounds["lower"], bounds["upper"])])

    def _calm(self, origins: FloatArray, markov: IntArray) -> dict[str, FloatArray]:
        """The inputs of the transition that give the post-decision state."""
        (states, x), values = np.hsplit(origins, [len(self._space.states)]), self._space.chain.table[markov]
        return {
            "state": states,
            "markov": values,
            "unknown": x,
            "next_markov": values,
            "shock": self._space.shocks.mean,
        }

    def _origins(self, after: FloatArray, markov: IntArray) -> FloatArray:
        """By the shortest of Newton's steps, halved until they help. Every sweep asks for the same, so it is kept."""
        if (found := self._found.get(key := after.tobytes() + markov.tobytes())) is not None:
            return found
        domain, tape, origins = self._space.domain, self._tapes["transition"], self._starts[markov]
        rows, shares = np.arange(len(after)), np.ones(len(after))
        with np.errstate(all="ignore"):
            left = self._gaps(after, origins, markov)
            for _ in range(_MOST_STEPS if len(rows) else 0):
                calm = self._calm(origins[rows], markov[rows])
                slopes = np.dstack([jacobian(tape, "value", by, **calm) for by in ("state", "unknown")]) * self._sizes
                per_unit = domain.per_position(tape.evaluate(**calm)["value"]) * self._widths
                slopes = np.nan_to_num(slopes / per_unit[:, :, None], posinf=0, neginf=0)
                steps = shares[rows, None] * (np.linalg.pinv(slopes, rcond=1e-10) @ left[rows, :, None])[..., 0]
                trials = self._within_bounds(origins[rows] + steps * self._sizes, markov[rows])
                misses = self._gaps(after[rows], trials, markov[rows])
                moving = np.abs((trials - origins[rows]) / self._sizes).max(axis=1) > _REACHED
                better = np.linalg.norm(misses, axis=1) < np.linalg.norm(left[rows], axis=1)
                origins[rows[better]], left[rows[better]] = trials[better], misses[better]
                shares[rows] = np.where(better, np.minimum(2 * shares[rows], 1), shares[rows] / 2)
                if not len(rows := rows[moving]):
                    break
        self._found = dict(list(self._found.items())[-_KEPT:]) | {key: origins}
        return origins

    def _differences(self, probes: FloatArray, markov: IntArray, guess: Tomorrow, others: FloatArray) -> str:
        """What follows the probes that does not follow these other origins in their place; empty if nothing."""
        space, d = self._space, len(self._space.states)
        after = self._reached(probes, markov)
        rule = space.shocks.draw(np.random.default_rng(0), (_DRAWS,)), np.ones(_DRAWS)
        with np.errstate(all="ignore"):
            true, claimed = (self.nodes(after, markov, rule, origins) for origins in (probes, others))
            if not _agree(true.chances, claimed.chances):
                return _BEYOND.format("markov_probabilities() depends on today")
            if not _agree(true.states, claimed.states):
                return _BEYOND.format("the effect of the shocks on tomorrow's state depends on today")
            if self._full:
                x = guess(true.states, true.markov) * (1 + _NUDGE) + _NUDGE * self._sizes[d:]
                if not _agree(
                    *(self._tapes["expected"].evaluate(**each.inputs(x))["value"] for each in (true, claimed))
                ):
                    return _BEYOND.format("expected() uses today's state or unknowns") + "; move them to equations()"
        return ""


def _agree(true: FloatArray, claimed: FloatArray) -> bool:
    """Wherever the true values are finite, which must be in a good part of each column."""
    known = np.isfinite(true)
    if true.shape != claimed.shape or (known.mean(axis=0) < 1 / 4).any():
        return False
    return bool((np.abs(claimed - true) <= _SAME * np.where(known, np.abs(true), 0).max(axis=0))[known].all())
