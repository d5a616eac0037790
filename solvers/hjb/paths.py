"""Follow the states through time under a policy.

A period is split into steps that are short against the fastest motion in the model. The period's Brownian increment and
its two Markov states are given, and what happens in between is drawn conditional on them. Each step averages the drift
at its two ends (Heun's method). A face reflects a path by as much as the path would have crossed it during the step
(Lepingle 1995), or ends it if V is given there. A path passes through an asset-pricing face, where V just continues.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import expm

from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.hjb.equation import Equation
from sparsegrid.solvers.runtime.problem import Paths, Policy

_SHORT = 0.2  # a step's length times the pace; a mean-reverting state's standard deviation is then right to 0.6%
_MOST_STEPS = 1000  # in one period
_PROBES, _NUDGE = 200, 0.01  # states at which the pace is measured, and over what share of the box
_NOISE = 10  # noise that depends on the state, or that spans the box, needs steps this much shorter than a drift does


class Motion:
    def __init__(self, problem: Equation, policy: Policy) -> None:
        self._problem, self._policy, space = problem, policy, problem.space
        dims, self._motions = np.array(problem.structure.loadings, dtype=np.int64).reshape(-1, 2).T
        self._spread = np.eye(len(space.states))[dims]  # from the loadings to their states
        faces = np.array(problem.structure.faces).T
        self._box = np.where(faces == "asset_pricing", [[-np.inf], [np.inf]], [space.lower, space.upper])
        self._absorbing = faces == "dirichlet"
        rates = np.array(problem.structure.rates)
        self._generator = rates - np.diag(rates.sum(axis=1))

    def paths(self, start: FloatArray, markov: IntArray, shocks: FloatArray, random: np.random.Generator) -> Paths:
        """`markov` is (paths, periods), and `shocks` has each period's Brownian increments, as standard normals."""
        (count, periods), period = markov.shape, self._problem.structure.time_step
        steps = max(math.ceil(period * self.pace() / _SHORT), 1)
        if steps > _MOST_STEPS:
            raise ValueError(
                f"the states move so fast that a period of {period:g} would take {steps:,} steps, and the limit is "
                f"{_MOST_STEPS:,}; have time_step() return {period * _MOST_STEPS / steps / 2:.1g} or less"
            )
        jumps = [expm(self._generator * period * k / steps).clip(0) for k in range(steps + 1)]
        states, deciding = np.empty((count, periods, start.shape[-1])), markov.copy()
        states[:, 0], ended = start, np.zeros(count, dtype=bool)
        for t in range(periods - 1):
            here, chain = states[:, t], deciding[:, t]
            normals = random.standard_normal((steps, *shocks[:, t].shape))
            normals += shocks[:, t] / math.sqrt(steps) - normals.mean(axis=0)
            for k in range(steps):
                after = _bridge(jumps[1], jumps[steps - k - 1], chain, markov[:, t + 1], random)
                here, ended = self.step(here, chain, after, ended, period / steps, normals[k], random)
                chain = np.where(ended, chain, after)
            states[:, t + 1], deciding[:, t + 1] = here, chain
        outputs = self._problem.evaluate(self._policy, states.reshape(count * periods, -1), deciding.ravel())
        return Paths(states, markov, outputs.reshape(count, periods, -1))

    def wander(self, count: int, time: float, most_steps: int, seed: int) -> tuple[FloatArray, IntArray]:
        """Where agents are who start anywhere in the box: each at a moment within `time`, or before its path ends."""
        random, space = np.random.default_rng(seed), self._problem.space
        states, markov = space.box.draw(random, count), random.integers(len(space.chain), size=count)
        length = min(time / 10, 1 / max(self._pace_at(states[:_PROBES], markov[:_PROBES]), 1e-300))
        steps = min(math.ceil(time / length), most_steps)
        jumps, left = expm(self._generator * length).clip(0), random.integers(1, steps + 1, size=count)
        while len(rows := np.flatnonzero(left > 0)):
            after, going = _draw(jumps[markov[rows]], random), np.zeros(len(rows), dtype=bool)
            normals = random.standard_normal((len(rows), len(space.shocks.variables)))
            moved, ended = self.step(states[rows], markov[rows], after, going, length, normals, random)
            ended |= space.is_outside(moved).any(axis=1)
            states[rows[~ended]], markov[rows[~ended]] = moved[~ended], after[~ended]
            left[rows] = np.where(ended, 0, left[rows] - 1)
        return states, markov

    def step(
        self,
        states: FloatArray,
        markov: IntArray,
        next_markov: IntArray,
        ended: BoolArray,
        length: float,
        normals: FloatArray,
        random: np.random.Generator,
    ) -> tuple[FloatArray, BoolArray]:
        """The next states, and which paths have ended. Those stay where they are."""
        drift, volatility, ends = self._at(states, markov)
        noise = math.sqrt(length) * (volatility * normals[:, self._motions]) @ self._spread
        later, _, beyond = self._at(np.clip(states + length * drift + noise, *self._box), next_markov)
        move = length * np.where(beyond[:, None] | ~np.isfinite(later), drift, (drift + later) / 2) + noise
        # The lowest and the highest point of a Brownian bridge over the step.
        reach = np.sqrt(move**2 + 2 * length * (volatility**2 @ self._spread) * random.exponential(size=move.shape))
        below = np.maximum(self._box[0] - states - (move - reach) / 2, 0)
        above = np.maximum(states + (move + reach) / 2 - self._box[1], 0)
        moved = np.clip(states + move + below - above, *self._box)
        if self._problem.may_end:
            for side, crossing in enumerate((below, above)):
                moved = np.where(self._absorbing[side] & (crossing > 0), self._box[side], moved)
            ended = ended | ends
            moved = np.where(ended[:, None], states, moved)
        return moved, ended

    def pace(self) -> float:
        """One over the time in which the motion changes much: over most of the box, and where the states go."""
        time = 50 * self._problem.structure.time_step
        places = (self.wander(_PROBES, span, 50, 0) for span in (1e-9 * time, time))
        return max(self._pace_at(*where) for where in places)

    def _pace_at(self, states: FloatArray, markov: IntArray) -> float:
        """Leaves out the fastest tenth of the states, since a drift may jump, or be infinitely steep at a limit."""
        box, (count, size) = self._problem.space.box, states.shape
        places, (lower, upper) = box.coordinates(states), box.box
        nudges = _NUDGE * (upper - lower) * np.where(2 * places < lower + upper, 1, -1)
        nudged = box.states((places[:, None] + nudges[:, None] * np.eye(size)).reshape(-1, size))
        gaps = np.einsum("qjj->qj", nudged.reshape(count, size, size) - states[:, None])[:, :, None]
        drift, volatility, ends = self._at(states, markov)
        drifts, volatilities, beyond = self._at(nudged, markov.repeat(size))
        with np.errstate(all="ignore"):
            slopes = (drifts.reshape(count, size, size) - drift[:, None]) / gaps
            changes = (volatilities.reshape(count, size, volatility.shape[1]) - volatility[:, None]) / gaps
            noise = np.einsum("qja,aj->q", changes**2, self._spread)
            noise += ((volatility**2 @ self._spread) / (self._box[1] - self._box[0]) ** 2).max(axis=1)
        kept = ~ends & ~beyond.reshape(count, size).any(axis=1) & np.isfinite(slopes.sum(axis=(1, 2)) + noise)
        paces = np.maximum(np.abs(np.linalg.eigvals(slopes[kept])).max(axis=1), _NOISE * noise[kept])
        return float(max(np.quantile(paces, 0.9) if kept.any() else 0, -self._generator.min()))

    def _at(self, states: FloatArray, markov: IntArray) -> tuple[FloatArray, FloatArray, BoolArray]:
        """The drift, the volatility for each loading, and whether a path ends here."""
        problem, ends = self._problem, np.zeros(len(states), dtype=bool)
        outputs = np.empty((len(states), 1))
        if len(problem.variables["control"]) or "stopping_value" in problem.tapes:
            outputs = problem.evaluate(self._policy, states, markov)
        if problem.may_end:
            ends = problem.ends(states, markov, outputs[:, 0])
        dynamics = problem.dynamics(states, markov, outputs[:, 1:])
        return dynamics["drift"], dynamics["volatility"], ends


def _bridge(step: FloatArray, rest: FloatArray, now: IntArray, end: IntArray, random: np.random.Generator) -> IntArray:
    """The Markov states after one `step`, given those at the `end`, which the matrix `rest` leads on to."""
    if len(step) == 1:
        return end
    weights = step[now] * rest[:, end].T
    return np.where(weights.any(axis=1), _draw(weights, random), end)  # an impulse may force a jump that cannot be


def _draw(weights: FloatArray, random: np.random.Generator) -> IntArray:
    sums = weights.cumsum(axis=1)
    return (sums[:, :-1] <= random.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)
