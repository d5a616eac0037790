"""One choice's problem at many states: the compiled search on all threads, then Ipopt for each point that is left.

A value is -inf where the choice is infeasible, and NaN where no solver could tell.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from sparsegrid.compiled import require
from sparsegrid.gpu.device import Device
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.bellman.composition import lagrangian
from sparsegrid.solvers.bellman.decision import Decision
from sparsegrid.solvers.bellman.feasibility import ROUNDING
from sparsegrid.solvers.bellman.floors import crowded
from sparsegrid.solvers.bellman.ipopt import Maximization
from sparsegrid.solvers.bellman.units import first_guess, lesser_spread
from sparsegrid.solvers.expectation.expectation import Expectation
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.ipopt import ipopt_is_usable
from sparsegrid.solvers.specification.chances import CHANCES, weighted
from sparsegrid.solvers.specification.quadrature import Rule
from sparsegrid.solvers.specification.shocks import Shocks
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.tracing.compiler import Request
from sparsegrid.solvers.tracing.derivatives import differentiate, jacobian
from sparsegrid.solvers.tracing.tape import Tape

if TYPE_CHECKING:
    from sparsegrid.solvers.bellman._maximize import Maximizer

Nodes = Literal["all", "heavy", "sketch"]  # a sketch has the heavy nodes, and two that stand for the light ones

_HEAVY_WEIGHT, _HEAVY_SHARE = 0.9, 1 / 8  # nodes are heavy if so few of them carry so much of the weight
# A scan's places between a control's bounds, and its steps from the maximum found. Discrete choices make many peaks.
_SCAN = np.linspace(0, 1, 9), 0.5 ** np.array([4, 6, 8])
_CLOSE_SCAN = np.linspace(0, 1, 25), 0.5 ** np.arange(3.5, 9, 0.5)
_MOST_PEAKS, _MOST_SCANS = 2, 4
_MOST_BALANCED = 4  # controls: with more, a scan along each says little
_SCAN_FLOATS = 1 << 20
_SAME_PEAK = 0.01  # of a control's size
_LEAST_STAKES = 0.1
_SLACK = 1e-6  # of its usual size: a constraint with less binds
_SETTLING = 0.3  # of a guided search's first step: if it misjudges that by more, or the second is longer, it fails
_INFEASIBLE = 2  # Ipopt's status


class Choice:
    def __init__(
        self, problem: Decision, index: int, space: StateSpace, value: Tape, before: Tape | None = None
    ) -> None:
        """Given the part of the transition `before` the shocks, `space` and `value` are the post-decision state's."""
        self._problem, self._discount, self._period = problem, problem.tapes["discount_factor"], 0
        self._bounds, self._restarts, self._payoff, transition = (
            problem.tapes[f"{name}{index}"] for name in ("controls", "restarts", "payoff", "transition")
        )
        transition = before or transition
        self.controls, self._equal = transition.inputs["unknown"], np.array(problem.settings["equalities"][index], bool)
        # Rewards without controls are worked out at every state, so what they use does not count.
        tapes = (transition, self._discount, *((self._bounds, self._restarts, self._payoff) if self.controls else ()))
        self.chances = problem.tapes.get(f"{CHANCES}{index}")
        self.used_states = np.any([tape.uses("state") for tape in (*tapes, self.chances) if tape], axis=0)
        self.value = value = weighted(problem.specification, value, str(index))
        self.identity = (
            index if self.controls or self.chances else (transition.structure, transition.constants.tobytes())
        )
        further = {
            "bounds": Request(self._bounds.select("lower", "upper")),
            "discount": Request(self._discount),
            "payoff": Request(self._payoff),
            "payoff_slopes": Request(self._payoff, (("reward", "unknown"), ("slack", "unknown"))),
            "curvature": Request(lagrangian(self._payoff), (("value", "unknown", "unknown"),)),
        }
        further = further if self.controls else {}
        matters = value.depends("value", "next_state", "stored").any()  # a terminal value may be a constant
        nodes, weights = _merged(space.shocks.rule, transition.uses("shock") & matters)
        self._thin_rule = _merged(_thinned(space.shocks), transition.uses("shock") & matters)
        self.transition, self.integrand = transition, value = crowded(transition, value, space.shocks, (nodes, weights))
        self._full = self._heavy = self._sketch = Expectation(space, transition, value, further, (nodes, weights))
        self.nodes, self.rule = len(weights), (nodes, weights)
        order = np.argsort(-weights, kind="stable")
        heavy = order[: 1 + np.searchsorted(np.cumsum(weights[order]), _HEAVY_WEIGHT)]
        self.has_light_nodes = len(heavy) <= _HEAVY_SHARE * len(order) and (weights > 0).all()
        if self.has_light_nodes:
            self._heavy = Expectation(space, transition, value, further, (nodes[heavy], weights[heavy]))
            others = order[len(heavy) :][np.array([1, 2]) * (len(order) - len(heavy)) // 3]
            shares = np.append(weights[heavy], np.full(2, (1 - weights[heavy].sum()) / 2))
            self._sketch = Expectation(space, transition, value, further, (nodes[np.append(heavy, others)], shares))
        self._balancing = _balancing(self._payoff, problem.tapes[f"transition{index}"], self._equal)
        self._stakes: float | None = None
        self._guide: Choice | None = None
        self._loosely = False
        scanned = self.controls - (self._balancing is not None)
        self._across: FloatArray
        self._around: FloatArray
        self._across, self._around = _CLOSE_SCAN if problem.has_kinks and scanned == 1 else _SCAN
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
        for expectation in {self._full, self._heavy, self._sketch}:
            expectation.set_tables(tables)
            expectation.kernel.period = period

    @contextmanager
    def guided(self, guide: Choice | None, loosely: bool) -> Iterator[None]:
        """Inside, the `guide` looks for other maxima. It is the same choice, with a cheap stand-in for its future.

        If `loosely`, it also leads the climb, which ends within about a tenth of the way from its start to the top.
        """
        self._guide, self._loosely = guide, loosely
        try:
            yield
        finally:
            self._guide = None

    def thin(self, thin: bool) -> None:
        """Whether expectations are to take a shortcut, where there is one."""
        if len(self._thin_rule[1]) < self.nodes:
            self._full.set_rule(self._thin_rule if thin else self.rule)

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

    def slopes(self, states: FloatArray, markov: IntArray, x: FloatArray) -> FloatArray:
        """Of the objective, by the controls. NaN for one that is at a bound, and for all where a constraint binds."""
        today, x = self.today(states, markov), np.ascontiguousarray(x)
        future = self._maximizer.measure(np.ascontiguousarray(states), markov.astype(np.int32), x)[1]
        bounds, slacks = self._bounds.evaluate(**today), self._payoff.evaluate(**today, unknown=x)["slack"]
        free = (
            (bounds["lower"] < x)
            & (x < bounds["upper"])
            & (slacks > _SLACK * self._slack_units).all(axis=1, keepdims=True)
        )
        return np.where(free, future + jacobian(self._payoff, "reward", "unknown", **today, unknown=x)[:, 0], np.nan)

    def today(self, states: FloatArray, markov: IntArray) -> dict[str, FloatArray]:
        return self._problem.today(states, markov, self._period)

    def reward(self, states: FloatArray, markov: IntArray, x: FloatArray, slack: float = 1e-3) -> FloatArray:
        return self.reward_at(self.today(states, markov), x, slack)

    def reward_at(self, today: dict[str, FloatArray], x: FloatArray, slack: float = 1e-3) -> FloatArray:
        """-inf where the bounds cross, or an inequality fails by more than `slack` times its usual size."""
        payoff, bounds = self._payoff.evaluate(**today, unknown=x), self._bounds.evaluate(**today)
        slacks = np.where(self._equal, 0 if self.controls else -np.abs(payoff["slack"]), payoff["slack"])
        broken = (slacks < -self._slack_units * (slack if self.controls else ROUNDING)).any(axis=1)
        broken |= (bounds["lower"] > bounds["upper"]).any(axis=1)
        return np.where(broken, -np.inf, payoff["reward"][:, 0])

    def continuation(
        self,
        states: FloatArray,
        markov: IntArray,
        x: FloatArray,
        device: Device = "cpu",
        nodes: Nodes = "all",
        fixed: BoolArray | None = None,
    ) -> FloatArray:
        expectation = self.expectation(nodes)
        x = x if self.controls else np.zeros((len(states), 1))
        if device != "cpu" or (expectation.nodes == 1 and fixed is None and not expectation.space.domain.whole.all()):
            expected = expectation(states, markov, x, device)
        else:  # with so few outputs, the kernel that vectorizes across queries beats the fused one
            expected = expectation.in_batches(states, markov, x, fixed=fixed)
        return self.discounted(states, markov, expected[:, 0])

    def expectation(self, nodes: Nodes) -> Expectation:
        return {"all": self._full, "heavy": self._heavy, "sketch": self._sketch}[nodes]

    def discounted(self, states: FloatArray, markov: IntArray, expected: FloatArray) -> FloatArray:
        if (discounts := self._problem.discounts) is not None:
            return discounts[self._period, markov] * expected
        return self._discount.evaluate(**self.today(states, markov))["value"][:, 0] * expected

    def maximize(
        self, states: FloatArray, markov: IntArray, start: FloatArray, solver: str, accuracy: float, thorough: bool
    ) -> FloatArray:
        """A row for each state: the value, and then the controls. The `solver` "alone" never turns to Ipopt."""
        best = np.column_stack([np.full(len(states), np.nan), start])
        if solver == "ipopt":
            self._by_ipopt(states, markov, best, np.arange(len(states)), accuracy)
        else:
            self.improve(states, markov, best, np.arange(len(states)), start, accuracy, thorough)
        rows = np.arange(len(states)) if thorough else np.flatnonzero(~np.isfinite(best[:, 0]))
        if len(rows):
            restarts = self._restarts.evaluate(**self.today(states[rows], markov[rows]))["value"]
            others = np.hstack([self.guess(states[rows], markov[rows]), restarts])
            for guess in np.hsplit(others, others.shape[1] // self.controls):
                new = (guess != start[rows]).any(axis=1)
                self.improve(states, markov, best, rows[new], guess[new], accuracy)
            if not self._equal.any() or self._balancing is not None:
                self._climb_other_peaks(states, markov, best, rows, accuracy)
        if solver == "newton" and ipopt_is_usable():
            self._by_ipopt(states, markov, best, np.flatnonzero(np.isnan(best[:, 0])), accuracy)
        return best

    def improve(
        self,
        states: FloatArray,
        markov: IntArray,
        best: FloatArray,
        rows: IntArray,
        start: FloatArray,
        accuracy: float,
        thorough: bool = True,
    ) -> None:
        """Search from `start` at these rows, and keep in `best` what is clearly better."""
        if not len(rows):
            return
        x = np.array(start, order="C")
        if self._guide is not None:
            rows, x = self._led(self._guide, states, markov, best, rows, x, accuracy)
        if self.has_light_nodes:
            if (known := np.isfinite(best[rows, 0])).any():  # most further starts lead back to the same maximum
                ends = x.copy()
                self._rough.solve_all(states[rows], markov[rows], ends, accuracy, self._least_stakes(), 0 * x)
                new = ~known | (np.abs(ends - best[rows, 1:]) > _SAME_PEAK * self.units).any(axis=1)
                rows, x = rows[new], np.where(known[:, None], ends, x)[new]
            search = self._search_heavy if thorough else self._search_once
            values, margins = search(states[rows], markov[rows], x, accuracy)
        else:
            values, margins, _ = self._maximizer.solve_all(
                states[rows], markov[rows], x, accuracy, self._least_stakes(), np.zeros_like(x)
            ).T
        _keep_better(best, rows, x, values, margins)

    def _led(
        self,
        guide: Choice,
        states: FloatArray,
        markov: IntArray,
        best: FloatArray,
        rows: IntArray,
        x: FloatArray,
        accuracy: float,
    ) -> tuple[IntArray, FloatArray]:
        """Do what the guide can of `improve`. Gives the rows that are left, and where to search from."""
        ours, theirs, stakes = self._maximizer, guide._maximizer, guide._least_stakes()
        if len(known := np.flatnonzero(np.isfinite(best[rows, 0]))):  # only a peak that is really higher is climbed
            ends, own = x[known], rows[known]
            heights, margins, _ = theirs.solve_all(states[own], markov[own], ends, accuracy, stakes, 0 * ends).T
            new = np.isfinite(heights) & (np.abs(ends - best[own, 1:]) > _SAME_PEAK / 10 * self.units).any(axis=1)
            new[new] = ours.measure(states[own[new]], markov[own[new]], ends[new])[0] > (best[own, 0] + margins)[new]
            x[known] = ends
            rows, x = np.delete(rows, known[~new]), np.delete(x, known[~new], axis=0)
        left, (steps, gains, foretold) = np.ones(len(rows), dtype=bool), np.zeros((3, len(rows)))
        going = np.flatnonzero(left & self._loosely)
        at = self.within_bounds(states[rows[going]], markov[rows[going]], x[going])
        # The guide is given the true value and slopes at one place, and then again where that leads.
        for _ in range(2 if len(going) else 0):
            point, ends = (states[rows[going]], markov[rows[going]]), at.copy()
            (worth, slopes), (rough, rough_slopes) = (each.measure(*point, at) for each in (ours, theirs))
            with np.errstate(invalid="ignore"):
                tilt = slopes - rough_slopes
                values, margins, _ = theirs.solve_all(*point, ends, accuracy, stakes, tilt).T
                values = values + (worth - rough - (tilt * at).sum(axis=1))
                step, gain = np.abs((ends - at) / self.units).max(axis=1), np.abs(values - worth)
                is_true = np.abs(worth - foretold[going]) < _SETTLING * gains[going]
                is_slower = (step < _SETTLING * steps[going]) & (gain < _SETTLING**2 * gains[going])
                done = (sound := np.isfinite(values)) & ((gain <= margins) | (is_true & is_slower))
            _keep_better(best, rows[going[done]], ends[done], values[done], margins[done])
            left[going[done]], steps[going], gains[going], foretold[going] = False, step, gain, values
            going, at = going[sound & ~done], ends[sound & ~done]
        return rows[left], x[left]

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
            if not len(rows):
                break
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

    def _search_once(
        self, states: FloatArray, markov: IntArray, x: FloatArray, accuracy: float
    ) -> tuple[FloatArray, FloatArray]:
        """With one tangent plane, which also gives the value. Its error is a small part of the gain."""
        (worth, slopes), (heavy, heavy_slopes) = (m.measure(states, markov, x) for m in (self._maximizer, self._rough))
        light = np.nan_to_num(slopes - heavy_slopes, posinf=0, neginf=0)
        values, margins = np.empty((2, len(x)))
        finite = np.isfinite(worth) & np.isfinite(heavy)
        if len(rows := np.flatnonzero(finite)):
            own, rest = x[rows], worth[rows] - heavy[rows] - (light[rows] * x[rows]).sum(axis=1)
            found = self._rough.solve_all(states[rows], markov[rows], own, accuracy, self._least_stakes(), light[rows])
            x[rows], values[rows], margins[rows] = own, found[:, 0] + rest, found[:, 1]
        if len(rows := np.flatnonzero(~finite)):  # there is no tangent plane to start from
            own = x[rows]
            values[rows], margins[rows] = self._search_heavy(states[rows], markov[rows], own, accuracy)
            x[rows] = own
        return values, margins

    def _climb_other_peaks(
        self, states: FloatArray, markov: IntArray, best: FloatArray, rows: IntArray, accuracy: float
    ) -> None:
        """A higher peak may have one still higher next to it, so the scan is repeated from there."""
        for _ in range(_MOST_SCANS):
            before = best[rows, 0]
            for own, peaks in list((self._guide or self)._other_peaks(states[rows], markov[rows], best[rows, 1:])):
                self.improve(states, markov, best, rows[own], peaks, accuracy)
            rows = rows[best[rows, 0] > before]

    def _other_peaks(
        self, states: FloatArray, markov: IntArray, x: FloatArray
    ) -> Iterator[tuple[IntArray, FloatArray]]:
        """Scan along each control, across its bounds and close to x. Yields the rows and places of the highest peaks
        that are not x itself.
        """
        places = len(self._across) + 2 * len(self._around)
        size = max(_SCAN_FLOATS // (places * self.controls * (self.controls + states.shape[1])), 1)
        for start in range(0, len(x), size):
            rows = np.arange(start, min(start + size, len(x)))
            trials = self._scan_trials(states[rows], markov[rows], x[rows])
            flat, differs = trials.reshape(-1, self.controls), (trials != x[rows, None, None]).any(axis=3)
            owners = np.repeat(rows, len(flat) // len(rows))
            values, moved = np.full(len(flat), -np.inf), np.ones(trials.shape[:3], dtype=bool)
            moved[:, :, 1:] = (trials[:, :, 1:] != trials[:, :, :-1]).any(axis=3)
            own = np.flatnonzero(moved)  # a place that repeats its neighbour gets that one's value
            if self._balancing is not None:
                flat[own] = self._balanced(states[owners[own]], markov[owners[own]], flat[own])
                own = own[np.isfinite(flat[own, self._balancing])]
            values[own] = self.reward(states[owners[own]], markov[owners[own]], flat[own], slack=0)
            own = own[np.isfinite(values[own])]
            values[own] += self.continuation(states[owners[own]], markov[owners[own]], flat[own], nodes="heavy")
            values = values[np.maximum.accumulate(np.where(moved.ravel(), np.arange(len(flat)), 0))]
            lines = np.where(np.isnan(values), -np.inf, values).reshape(moved.shape)
            padded = np.pad(lines, [(0, 0), (0, 0), (1, 1)], constant_values=-np.inf)
            peaks = (lines > padded[:, :, :-2]) & (lines >= padded[:, :, 2:]) & differs
            heights = np.where(peaks, lines, -np.inf).reshape(len(rows), -1)
            for ranked in np.argsort(-heights, axis=1, kind="stable").T[:_MOST_PEAKS]:
                found = np.flatnonzero(heights[np.arange(len(rows)), ranked] > -np.inf)
                yield rows[found], trials.reshape(len(rows), -1, self.controls)[found, ranked[found]]

    def _scan_trials(self, states: FloatArray, markov: IntArray, x: FloatArray) -> FloatArray:
        """(q, controls, places, controls): x, with one control moved to each place in ascending order."""
        bounds, reach = self._bounds.evaluate(**self.today(states, markov)), 2 * (self.units + np.abs(x))
        lower = np.where(np.isfinite(bounds["lower"]), bounds["lower"], x - reach)[..., None]
        upper = np.where(np.isfinite(bounds["upper"]), bounds["upper"], x + reach)[..., None]
        steps = np.concatenate([-self._around, [0], self._around]) * np.minimum(upper - lower, reach[..., None])
        places = np.sort(np.concatenate([lower + self._across * (upper - lower), x[..., None] + steps], axis=2), axis=2)
        along = np.eye(self.controls, dtype=bool)[:, None]
        trials = np.where(along, np.clip(places, lower, upper)[..., None], x[:, None, None])
        return np.ascontiguousarray(trials[:, np.arange(self.controls) != self._balancing])

    def _balanced(self, states: FloatArray, markov: IntArray, x: FloatArray) -> FloatArray:
        """With the balancing control set so that the equality holds; NaN where its bounds do not allow that."""
        today, k = self.today(states, markov), self._balancing
        nudged = x + self.units * (np.arange(self.controls) == k)
        slack, more = (
            self._payoff.evaluate(**today, unknown=at)["slack"][:, self._equal.argmax()] for at in (x, nudged)
        )
        with np.errstate(all="ignore"):
            x = x + (nudged - x) * (slack / (slack - more))[:, None]
        return np.where((self.within_bounds(states, markov, x) == x).all(axis=1, keepdims=True), x, np.nan)

    def _by_ipopt(
        self, states: FloatArray, markov: IntArray, best: FloatArray, rows: IntArray, accuracy: float
    ) -> None:
        """Ipopt stalls at the kinks of an interpolant, so the compiled search finishes what it found."""
        if not len(rows):
            return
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


def _balancing(payoff: Tape, transition: Tape, equal: BoolArray) -> int | None:
    """A control that can keep the one equality while a scan moves another: it is linear there, and seldom a state."""
    if equal.sum() != 1 or not 1 < payoff.inputs["unknown"] <= _MOST_BALANCED:
        return None
    tape, [(rows, columns)] = differentiate(payoff, [("slack", "unknown")])
    own = columns[equal[rows] & ~tape.depends("slopes0", "unknown")]
    return int(own[transition.uses("unknown")[own].argmin()]) if len(own) else None


def _keep_better(best: FloatArray, rows: IntArray, x: FloatArray, values: FloatArray, margins: FloatArray) -> None:
    better = (values > best[rows, 0] + margins) | (np.isnan(best[rows, 0]) & ~np.isnan(values))
    best[rows[better]] = np.column_stack([values, x])[better]


def _thinned(shocks: Shocks) -> Rule:
    """The rule, but if a discrete shock has many rare outcomes, these get the normal shocks' means alone."""
    usual = shocks.probabilities.argmax()
    if shocks.probabilities[usual] < _HEAVY_WEIGHT or len(shocks.probabilities) * _HEAVY_SHARE < 1:
        return shocks.rule
    nodes, weights = replace(
        shocks, outcomes=shocks.outcomes[[usual]], probabilities=shocks.probabilities[[usual]]
    ).rule
    rare = (np.arange(len(shocks.probabilities)) != usual) & (shocks.probabilities > 0)
    return np.vstack([nodes, shocks.outcomes[rare]]), np.append(weights, shocks.probabilities[rare])


def _merged(rule: Rule, used: BoolArray) -> Rule:
    """One node for all those that differ only in shocks which this choice does not use."""
    nodes, weights = rule
    if used.all():
        return rule
    _, first, kinds = np.unique(nodes * used, axis=0, return_index=True, return_inverse=True)
    return nodes[first], np.bincount(kinds.ravel(), weights).astype(np.float64)
