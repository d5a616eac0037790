"""One choice's problem at many states: the compiled search on all threads, then Ipopt for each point that is left.

A value is -inf where the choice is infeasible, and NaN where no solver could tell.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from sparsegrid.compiled import require
from sparsegrid.gpu.device import Device
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.bellman.composition import lagrangian
from sparsegrid.solvers.bellman.feasibility import ROUNDING
from sparsegrid.solvers.bellman.ipopt import Maximization
from sparsegrid.solvers.bellman.units import first_guess, lesser_spread
from sparsegrid.solvers.expectation.expectation import Expectation
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.ipopt import ipopt_is_usable
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.compiler import Request
from sparsegrid.solvers.tracing.tape import Tape

if TYPE_CHECKING:
    from sparsegrid.solvers.bellman._maximize import Maximizer
    from sparsegrid.solvers.bellman.problem import BellmanProblem

_HEAVY_WEIGHT, _HEAVY_SHARE = 0.9, 1 / 8  # nodes are heavy if so few of them carry so much of the weight
_ACROSS = np.linspace(0, 1, 9)  # a scan's places between a control's bounds
_AROUND = np.array([-1 / 16, -1 / 64, -1 / 256, 1 / 256, 1 / 64, 1 / 16])  # and its steps from the maximum found
_LEAST_STAKES = 0.1
_INFEASIBLE = 2  # Ipopt's status


class Choice:
    def __init__(self, problem: BellmanProblem, index: int, space: StateSpace, value: Tape) -> None:
        self._problem, self._discount, self._period = problem, problem.tapes["discount_factor"], 0
        self._bounds, self._restarts, self._payoff, transition = (
            problem.tapes[f"{name}{index}"] for name in ("controls", "restarts", "payoff", "transition")
        )
        self.controls, self._equal = transition.inputs["unknown"], np.array(problem.settings["equalities"][index], bool)
        # Rewards without controls are worked out at every state, so what they use does not count.
        tapes = (transition, self._discount, *((self._bounds, self._restarts, self._payoff) if self.controls else ()))
        self.used_states = np.any([tape.uses("state") for tape in tapes], axis=0)
        self.identity = index if self.controls else (transition.structure, transition.constants.tobytes())
        further = {
            "bounds": Request(self._bounds.select("lower", "upper")),
            "discount": Request(self._discount),
            "payoff": Request(self._payoff),
            "payoff_slopes": Request(self._payoff, (("reward", "unknown"), ("slack", "unknown"))),
            "curvature": Request(lagrangian(self._payoff), (("value", "unknown", "unknown"),)),
        }
        further = further if self.controls else {}
        self._full = self._heavy = Expectation(space, transition, value, further)
        nodes, weights = space.shocks.rule
        order = np.argsort(-weights, kind="stable")
        heavy = order[: 1 + np.searchsorted(np.cumsum(weights[order]), _HEAVY_WEIGHT)]
        self.has_light_nodes = len(heavy) <= _HEAVY_SHARE * len(order) and (weights > 0).all()
        if self.has_light_nodes:
            self._heavy = Expectation(space, transition, value, further, (nodes[heavy], weights[heavy]))
        self._stakes: float | None = None
        self._sample, (self.units, self._slack_units) = problem.sample(32), problem.units[index]
        if self.controls:
            compiled = require("sparsegrid.solvers.bellman._maximize")
            self._maximizer: Maximizer = compiled.Maximizer(
                self._full.kernel, self._full.routines, self._equal, self.units
            )
            self._rough: Maximizer = compiled.Maximizer(
                self._heavy.kernel, self._heavy.routines, self._equal, self.units
            )

    def set_tomorrow(self, tables: Tables, period: int) -> None:
        self._period, self._stakes = period, None
        for expectation in (self._full, self._heavy):
            expectation.set_tables(tables)
            expectation.kernel.period = period

    def guess(self, states: FloatArray, markov: IntArray) -> FloatArray:
        """The declared guesses, within their bounds. A control without one starts inside its bounds."""
        return first_guess(self._bounds, self.today(states, markov), self.units)

    def within_bounds(self, states: FloatArray, markov: IntArray, x: FloatArray) -> FloatArray:
        bounds = self._bounds.evaluate(**self.today(states, markov))
        return np.minimum(np.maximum(x, bounds["lower"]), bounds["upper"])

    def objective(self, states: FloatArray, markov: IntArray, x: FloatArray) -> FloatArray:
        """What these controls are worth, whether or not they meet the constraints."""
        rewards = self._payoff.evaluate(**self.today(states, markov), unknown=x)["reward"][:, 0]
        with np.errstate(invalid="ignore"):
            return rewards + self.continuation(states, markov, x)

    def today(self, states: FloatArray, markov: IntArray) -> dict[str, FloatArray]:
        return self._problem.today(states, markov, self._period)

    def reward(self, states: FloatArray, markov: IntArray, x: FloatArray, slack: float = 1e-3) -> FloatArray:
        """-inf where the bounds cross, or an inequality fails by more than `slack` times its usual size."""
        today = self.today(states, markov)
        payoff, bounds = self._payoff.evaluate(**today, unknown=x), self._bounds.evaluate(**today)
        slacks = np.where(self._equal, 0 if self.controls else -np.abs(payoff["slack"]), payoff["slack"])
        broken = (slacks < -self._slack_units * (slack if self.controls else ROUNDING)).any(axis=1)
        broken |= (bounds["lower"] > bounds["upper"]).any(axis=1)
        return np.where(broken, -np.inf, payoff["reward"][:, 0])

    def continuation(
        self, states: FloatArray, markov: IntArray, x: FloatArray, device: Device = "cpu", heavy: bool = False
    ) -> FloatArray:
        expectation, x = self._heavy if heavy else self._full, x if self.controls else np.zeros((len(states), 1))
        if device == "cpu" and expectation.nodes == 1:
            expected = expectation(states, markov, x)
        else:  # with so few outputs, the kernel that vectorizes across queries beats the fused one
            parts = [part for _, part in expectation.in_batches(states, markov, x, device)]
            expected = np.concatenate([np.zeros((0, 1)), *parts])
        return (self._discount.evaluate(**self.today(states, markov))["value"] * expected)[:, 0]

    def maximize(
        self, states: FloatArray, markov: IntArray, start: FloatArray, solver: str, accuracy: float, thorough: bool
    ) -> FloatArray:
        """A row for each state: the value, and then the controls."""
        best = np.column_stack([np.full(len(states), np.nan), start])
        if solver == "ipopt":
            self._by_ipopt(states, markov, best, np.arange(len(states)), accuracy)
        else:
            self.improve(states, markov, best, np.arange(len(states)), start, accuracy)
        rows = np.arange(len(states)) if thorough else np.flatnonzero(~np.isfinite(best[:, 0]))
        if len(rows):
            restarts = self._restarts.evaluate(**self.today(states[rows], markov[rows]))["value"]
            others = np.hstack([self.guess(states[rows], markov[rows]), restarts])
            for guess in np.hsplit(others, others.shape[1] // self.controls):
                new = (guess != start[rows]).any(axis=1)
                self.improve(states, markov, best, rows[new], guess[new], accuracy)
            if not self._equal.any():  # a scan could not keep to an equality
                self.improve(
                    states, markov, best, rows, self._scan(states[rows], markov[rows], best[rows, 1:]), accuracy
                )
        if solver != "ipopt" and ipopt_is_usable():
            self._by_ipopt(states, markov, best, np.flatnonzero(np.isnan(best[:, 0])), accuracy)
        return best

    def improve(
        self, states: FloatArray, markov: IntArray, best: FloatArray, rows: IntArray, start: FloatArray, accuracy: float
    ) -> None:
        """Search from `start` at these rows, and keep in `best` what is clearly better."""
        x = np.array(start, order="C")
        if self.has_light_nodes:
            values, margins = self._search_heavy(states[rows], markov[rows], x, accuracy)
        else:
            values, margins, _ = self._maximizer.solve_all(
                states[rows], markov[rows], x, accuracy, self._least_stakes(), np.zeros_like(x)
            ).T
        better = (values > best[rows, 0] + margins) | (np.isnan(best[rows, 0]) & ~np.isnan(values))
        best[rows[better]] = np.column_stack([values, x])[better]

    def _least_stakes(self) -> float:
        """A small part of how tomorrow's value varies with today's state."""
        if self._stakes is None:
            self._stakes = _LEAST_STAKES * lesser_spread(self.continuation(*self._sample, self.guess(*self._sample)))
        return self._stakes

    def _search_heavy(
        self, states: FloatArray, markov: IntArray, x: FloatArray, accuracy: float
    ) -> tuple[FloatArray, FloatArray]:
        """The light nodes are costly, and smooth in sum. So search with their tangent plane, until it stays put."""
        (worth, slopes), values = self._maximizer.measure(states, markov, x), np.full(len(x), np.nan)
        rows, margins = np.arange(len(x)), np.zeros(len(x))
        for _ in range(8):
            point, trial = (states[rows], markov[rows]), x[rows]
            light = np.nan_to_num(slopes - self._rough.measure(*point, trial)[1], posinf=0, neginf=0)
            status, margins[rows], _ = self._rough.solve_all(*point, trial, accuracy, self._least_stakes(), light).T
            moved = (trial != x[rows]).any(axis=1)
            worth[moved], slopes[moved] = self._maximizer.measure(
                states[rows[moved]], markov[rows[moved]], trial[moved]
            )
            worth = np.where(np.isfinite(status), worth, status)
            better = (worth > values[rows] + margins[rows]) | np.isnan(values[rows])
            x[rows[better]], values[rows[better]] = trial[better], worth[better]
            going = better & moved & np.isfinite(worth)
            rows, worth, slopes = rows[going], worth[going], slopes[going]
        return values, margins

    def _scan(self, states: FloatArray, markov: IntArray, x: FloatArray) -> FloatArray:
        """The best other place along any one control: across its bounds, and close to x."""
        found, highest = x.copy(), np.full(len(x), -np.inf)
        for trial in self._scan_trials(states, markov, x):
            with np.errstate(invalid="ignore"):
                values = self.reward(states, markov, trial, slack=0) + self.continuation(states, markov, trial)
            better = (values > highest) & (trial != x).any(axis=1)
            found[better], highest[better] = trial[better], values[better]
        return found

    def _scan_trials(self, states: FloatArray, markov: IntArray, x: FloatArray) -> Iterator[FloatArray]:
        bounds, reach = self._bounds.evaluate(**self.today(states, markov)), 2 * (self.units + np.abs(x))
        lower = np.where(np.isfinite(bounds["lower"]), bounds["lower"], x - reach)
        upper = np.where(np.isfinite(bounds["upper"]), bounds["upper"], x + reach)
        for column in range(self.controls):
            low, high = lower[:, column], upper[:, column]
            for place in (*(low + np.outer(_ACROSS, high - low)), *(x[:, column] + np.outer(_AROUND, high - low))):
                trial = x.copy()
                trial[:, column] = np.clip(place, low, high)
                yield trial

    def _by_ipopt(
        self, states: FloatArray, markov: IntArray, best: FloatArray, rows: IntArray, accuracy: float
    ) -> None:
        """Ipopt stalls at the kinks of an interpolant, so the compiled search finishes what it found."""
        bounds = self._bounds.evaluate(**self.today(states[rows], markov[rows]))
        for row, lower, upper in zip(rows.tolist(), bounds["lower"], bounds["upper"], strict=False):
            if (lower > upper).any():
                best[row, 0] = -np.inf
                continue
            problem = Maximization(self._maximizer, states[row], int(markov[row]), self._equal, self.units)
            x, value, status = problem.solve(best[row, 1:], lower, upper)
            if status == _INFEASIBLE or not np.isnan(value):
                best[row] = [-np.inf if np.isnan(value) else value, *x]
            self.improve(states, markov, best, np.array([row]), x[None], accuracy)
