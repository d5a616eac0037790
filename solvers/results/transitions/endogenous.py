"""The policy of each date by endogenous grid points, for a model with one state and one smooth choice.

It is many times as fast as solving each point, and puts the kink at a borrowing limit in its exact place at each date.
Wherever it does not apply it gives None, and the transition goes step by step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsegrid.compiled import require
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.results.population.lattice import Lattice, rule_for
from sparsegrid.solvers.results.transitions.dating import Dated
from sparsegrid.solvers.results.transitions.euler import euler_tapes
from sparsegrid.solvers.runtime.problem import Policy, Problem
from sparsegrid.solvers.specification.quadrature import Rule
from sparsegrid.solvers.specification.shocks import Shocks
from sparsegrid.solvers.tracing.compiler import Request, compile_routines
from sparsegrid.solvers.tracing.tape import Tape

_CROWDING = (3.0, 7.0)  # the log of the last gap between knots over the first: without a limit, and with one
_FEWEST_KNOTS, _MOST_KNOTS = 49, 800
_TRIAL_DATES = 12  # at the final parameters, to choose the number of knots
_ACCURACY = 2e-6  # twice the knots may move p by this share of its distance from the least, on average
_AGREEMENT = 0.03  # in the same measure: a larger distance from the final solution shows that the method does not apply
_NEAR = 0.02  # of p's range: a limit this near to the final solution's least p may bind
_SAME = 1e-9  # of p's range
_SHORT = 0.1  # of the box: the top of it, where policies are nearly straight, may be left to the last knot's tangent
_WIDENINGS = 8
_SAMPLES = 129  # states


@dataclass(frozen=True, eq=False)
class Method:
    """What depends on the final solution alone."""

    problem: Problem
    policy: Policy
    tapes: dict[str, Tape]
    kernel: Callable[[], Any]  # each has its own scratch
    states: FloatArray  # (samples,), over the box
    choices: FloatArray  # (Markov states, samples): the final solution's there
    after: FloatArray  # and its p
    side: int | None  # the bound that is a limit on p: 0 for the lower, 1 for the upper
    knots: int = _FEWEST_KNOTS

    @classmethod
    def of(cls, problem: Problem, policy: Policy, dated: Dated) -> Method | None:
        if (tapes := euler_tapes(problem, dated.tapes)) is None:
            return None
        states, count = _crowded(problem.space.lower[0], problem.space.upper[0], _SAMPLES), len(problem.space.chain)
        rows, markov = np.tile(states, count)[:, None], np.arange(count).repeat(_SAMPLES)
        choices = problem.evaluate(policy, rows, markov)[:, -1:]
        *limits, after = _run(tapes["limits"], state=rows, markov=dated.tables[-1, markov], stored=choices).T
        if not np.ptp(after) > 0:
            return None
        binds = [
            np.ptp(p) <= _SAME * np.ptp(after) and after.min() - p[0] < _NEAR * np.ptp(after)
            for p in np.nan_to_num(limits, nan=-1e300, neginf=-1e300, posinf=1e300)
        ]
        side = next((side for side in (0, 1) if binds[side] and limits[side][0] < after.mean()), None)
        routines = compile_routines({name: Request(tapes[name]) for name in ("ahead", "terms", "system", "step")})
        sizes = tapes["terms"].inputs["stored"], tapes["terms"].inputs["expected"], side is not None
        kernel = require("sparsegrid.solvers.results.transitions._endogenous").Kernel
        by_markov = choices.reshape(count, -1), after.reshape(count, -1)
        method = cls(problem, policy, tapes, lambda: kernel(routines, *sizes), states, *by_markov, side)
        # The final parameters for a while must give the final solution again, on enough knots.
        last = [-1] * (_TRIAL_DATES + 1)
        settled = Dated(problem, dated.tapes, dated.tables[last], dated.matrices[last], [dated.shocks[-1]] * len(last))

        def trial(knots: int) -> FloatArray:
            found = replace(method, knots=knots).policies(settled)
            stored = np.full_like(choices, np.nan) if found is None else found.outputs(0, 0, rows, markov)[:, -1:]
            return _run(tapes["limits"], state=rows, markov=dated.tables[-1, markov], stored=stored)[:, 2]

        knots, rough, size = _FEWEST_KNOTS, trial(_FEWEST_KNOTS), after - after.min() + _NEAR * np.ptp(after)
        while np.mean(np.abs((fine := trial(2 * knots - 1)) - rough) / size) > _ACCURACY and 2 * knots < _MOST_KNOTS:
            knots, rough = 2 * knots - 1, fine
        return replace(method, knots=knots) if np.max(np.abs(fine - after) / size) < _AGREEMENT else None

    def policies(self, dated: Dated) -> Endogenous | None:
        """On the final solution's range of p, or on a wider one if that does not lead back to the whole box."""
        least, most, (low, high) = np.full(len(dated), self.after.min()), self.after.max(), self.states[[0, -1]]
        if self.side is not None:
            rows = dated.tables[:-1].reshape(-1, dated.tables.shape[2])
            at_ends = [_run(self.tapes["limits"], state=[end], markov=rows)[:, self.side] for end in (low, high)]
            limits = np.hstack([each.reshape(len(dated), -1) for each in at_ends])
            if not (np.ptp(limits, axis=1) <= _SAME * np.ptp(self.after)).all():
                return None
            least = limits[:, 0]
        for _ in range(_WIDENINGS):
            knots = round(self.knots * max((most - least.min()) / np.ptp(self.after), 1))
            if (found := self._on(dated, _crowded(least[:, None], most, knots, self.side is not None))) is None:
                break
            short_below = self.side is None and found.curves[:, :, 0, 0].max() > low + _NEAR * (high - low)
            short_above = found.curves[:, :, -1, 0].min() < high - _SHORT * (high - low)
            if not (short_below or short_above):
                return found
            quarter = (most - least.min()) / 4
            least = least - short_below * np.where(least > 0, np.minimum(least / 4, quarter), quarter)
            most += short_above * quarter
        return None

    def _on(self, dated: Dated, after: FloatArray) -> Endogenous | None:
        problem, tables, count, knots = self.problem, dated.tables, len(self.after), after.shape[1]
        if (nodes := _nodes(dated, lambda shocks: shocks.rule)) is None:
            return None
        markov, node, knot = np.indices((count, nodes.shape[1], knots)).reshape(3, -1)
        at = {"markov": tables[-2, 0], "next_markov": tables[-1, markov], "shock": nodes[-1, node, :-1]}
        states = _run(self.tapes["ahead"], **at, after=after[-1, knot, None])
        last = problem.evaluate(self.policy, states, markov)[:, ::-1].copy()
        if last.shape[1] > 1:  # the value less the reward
            last[:, 1] -= _run(self.tapes["outputs"], state=states, markov=at["next_markov"], stored=last * [1, 0])[
                :, 0
            ]
        start = np.array([
            np.column_stack([np.interp(after[-1], np.maximum.accumulate(p), part) for part in (self.states, x)])
            for p, x in zip(self.after, self.choices, strict=True)
        ])  # fmt: skip
        kernel, curves = self.kernel(), np.empty((len(dated), count, knots, 1 + 4 * last.shape[1]))
        last = last.reshape(count, -1, knots, last.shape[1])
        found = kernel.backward(tables, dated.matrices, nodes, after, last, start, curves)
        return Endogenous(self.tapes, kernel, dated, curves) if found else None


@dataclass(frozen=True, eq=False)
class Endogenous:
    """It has the methods of `Stepwise`."""

    tapes: dict[str, Tape]
    kernel: Any
    dated: Dated
    curves: FloatArray

    def outputs(self, date: int, age: int, states: FloatArray, markov: IntArray) -> FloatArray:
        return _run(self.tapes["outputs"], **self._today(date, states, markov))

    def step(
        self, date: int, age: int, states: FloatArray, markov: IntArray, shocks: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        today, following = self._today(date, states, markov[:, 0]), self.dated.tables[date + 1, markov[:, 1]]
        return _run(self.tapes["outputs"], **today), _run(
            self.tapes["step"], **today, shock=shocks, next_markov=following
        )

    def moved(self, lattice: Lattice, mass: FloatArray) -> tuple[FloatArray, FloatArray]:
        dated, (axis,) = self.dated, lattice.axes
        nodes = _nodes(dated, lambda shocks: rule_for(shocks, len(axis)))
        masses, waits = np.zeros((len(dated), *lattice.shape)), not self.tapes["step"].uses("next_markov").any()
        masses[0] = mass.reshape(lattice.shape)
        pressed = self.kernel.forward(dated.tables, dated.matrices, nodes, self.curves, waits, axis, masses)
        return masses.reshape(len(dated), 1, -1), np.array(pressed)[:, None] / np.ptp(axis)

    def _today(self, date: int, states: FloatArray, markov: IntArray) -> dict[str, FloatArray]:
        stored = self.kernel.evaluate(self.curves[date], states[:, 0].copy(), markov.astype(np.int64))
        return {"state": states, "markov": self.dated.tables[date, markov], "stored": stored}


def _run(tape: Tape, **inputs: Any) -> FloatArray:
    """Inputs that the tape does not use may be left out."""
    return tape.evaluate(**{name: np.zeros(size) for name, size in tape.inputs.items()} | inputs)["value"]


def _crowded(low: Any, high: Any, count: int, limited: bool = True) -> FloatArray:
    crowding = _CROWDING[limited]
    return low + (high - low) * np.expm1(np.linspace(0, crowding, count)) / np.expm1(crowding)


def _nodes(dated: Dated, rule_of: Callable[[Shocks], Rule]) -> FloatArray | None:
    """(dates, nodes, shocks and then the weight). None if the dates differ in their number."""
    rules = {shocks: np.column_stack(rule_of(shocks)) for shocks in set(dated.shocks)}
    if len({rule.shape for rule in rules.values()}) > 1:
        return None
    return np.array([rules[shocks] for shocks in dated.shocks[:-1]])
