"""Tapes that are made of a Bellman model's own: what happens once the choices' values have been interpolated.

The interpolants *store* a value for each choice, and then all the controls. The maximum over the choices and over
stopping is taken after interpolation, so that its kink is exact.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np

from sparsegrid.solvers.bellman.decision import Decision
from sparsegrid.solvers.bellman.feasibility import is_allowed
from sparsegrid.solvers.specification.chances import CHANCES, traced_chances
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.templates import by_structure
from sparsegrid.solvers.tracing.traced import Recorder


def tomorrows_value(problem: Decision) -> Tape:
    """V at tomorrow's state, from the choices' values there.

    Ruling a choice out makes V jump, and a search over controls would end on the very edge. So there it is left to the
    stored values, which are low where a choice is infeasible. Taste shocks would give those some weight.
    """
    recorder, s = _begin_tomorrow(problem)
    strict = problem.taste_scale > 0 or problem.stored_count == problem.choice_count
    ruled = problem.sometimes_ruled_out & strict
    return recorder.finish({"value": [_Options(problem, recorder, s, recorder.input("stored"), ruled).value]})


def terminal_value(problem: Decision) -> Tape:
    """The same after the last period, where nothing is interpolated."""
    recorder, s = _begin_tomorrow(problem)
    return recorder.finish(recorder.replay(problem.tapes["terminal_value"], **s))


def markov_chances(problem: Decision) -> Tape:
    """The "chances" of tomorrow's Markov states, before any taste shock is seen, from what is stored."""
    recorder, s = _begin(problem, {"stored": problem.stored_count})
    options = _Options(problem, recorder, s, recorder.input("stored"))
    parts = [
        [_pick(share > 0, share * chance, 0.0) for chance in options.chances(recorder, s, index)]
        for index, share in enumerate(options.probabilities())
    ]
    return recorder.finish({"chances": map(sum, zip(*parts, strict=True))})


def outputs(problem: Decision) -> Tape:
    """A solution's "outputs", from what is stored; the "probabilities" of the choices; and "stops", 1 or 0."""
    recorder, s = _begin(problem, {"stored": problem.stored_count})
    options = _Options(problem, recorder, s, recorder.input("stored"))
    parts = {"outputs": options.outputs(), "probabilities": options.probabilities(), "stops": [options.stops]}
    return recorder.finish(parts)


def step(problem: Decision) -> Tape:
    """One simulated period. One who stops stays for good, which is what the memory holds.

    With taste shocks, one more shock, uniform on [0, 1), picks the choice. Two more outputs are the choice's number,
    and whether the agent has stopped.
    """
    space, drawn = problem.space, problem.taste_scale > 0
    count = len(space.shocks.variables)
    more = {"shock": count + drawn, "next_markov": len(space.chain.variables), "memory": 1}
    recorder, s = _begin(problem, {"stored": problem.stored_count, **more})
    options, shocks = _Options(problem, recorder, s, recorder.input("stored")), recorder.input("shock")
    chosen, below, state, chances = 0.0, 0.0, s["state"], list[Any]()
    for index, probability in enumerate(options.probabilities()):
        e = {"shock": shocks[:count], "next_markov": recorder.input("next_markov")}
        moved = recorder.replay(problem.tapes[f"transition{index}"], **s, **e, unknown=options.controls[index])["value"]
        taken = np.logical_and(probability > 0, shocks[count] >= below) if drawn else probability > 0
        chosen, state = (_pick(taken, float(index), chosen), np.where(taken, moved, state)) if index else (0, moved)
        below = below + probability
        if f"{CHANCES}{index}" in problem.tapes:
            own = options.chances(recorder, s, index)
            chances = [_pick(taken, *pair) for pair in zip(own, chances, strict=True)] if index else own
    stopped = np.logical_or(options.stops, recorder.input("memory")[0] > 0) if options.stopping else False
    state = np.where(stopped, s["state"], state) if options.stopping else state
    shown = [*options.outputs(), chosen, _pick(stopped, 1.0, 0.0)]
    found: dict[str, Any] = {"outputs": shown, "state": np.ravel(np.asarray(state, dtype=object)), "memory": [stopped]}
    return recorder.finish(found | ({"chances": chances} if chances else {}))


@by_structure
def lagrangian(payoff: Tape) -> Tape:
    """The reward plus the input "multiplier" times the slacks."""
    recorder = Recorder(payoff.inputs | {"multiplier": len(payoff.outputs["slack"])})
    parts = recorder.replay(payoff, **{name: recorder.input(name) for name in payoff.inputs})
    terms = (weight * slack for weight, slack in zip(recorder.input("multiplier"), parts["slack"], strict=True))
    return recorder.finish({"value": [sum(terms, parts["reward"][0])]})


class _Options:
    """What an agent can do at the traced state `s`. `stored` may end after the values."""

    def __init__(
        self, problem: Decision, recorder: Recorder, s: dict[str, Any], stored: Any, ruled: Any = None
    ) -> None:
        self._problem, tapes, count = problem, problem.tapes, problem.choice_count
        held = problem.scales.plain(stored)
        self.stopping = [*recorder.replay(tapes["stopping_value"], **s)["value"]] if "stopping_value" in tapes else []
        self.controls = [self._within_bounds(recorder, s, held, i) for i in range(count) if ruled is None]
        self._held = list(held[:count])
        asked = np.flatnonzero(np.full(count, count > 1 or bool(self.stopping)) if ruled is None else ruled).tolist()
        tests = {
            i: is_allowed(
                problem.specification, problem.units, recorder, s, i, self.controls[i] if ruled is None else None
            )
            for i in asked
        }
        if len(tests) == count:  # where nothing is allowed, as may be outside the box, the stored values decide
            stuck = np.logical_not(reduce(np.logical_or, [*tests.values(), *(v > -np.inf for v in self.stopping)]))
            tests = {i: np.logical_or(test, stuck) for i, test in tests.items()}
        self._values = [_pick(tests[i], v, -np.inf) if i in tests else v for i, v in enumerate(self._held)]
        self._best = going_on = reduce(np.maximum, self._values)
        if problem.taste_scale > 0:  # the largest is taken out first, so that nothing overflows
            top = _pick(self._best > -np.inf, self._best, 0.0)
            self._odds = [np.exp((value - top) / problem.taste_scale) for value in self._values]
            going_on = top + problem.taste_scale * np.log(sum(self._odds))
        self.value = reduce(np.maximum, self.stopping, going_on)
        self.stops = self.stopping[0] >= going_on if self.stopping else False

    def probabilities(self) -> list[Any]:
        """Among the choices, for one who does not stop. Without taste shocks, a tie goes to the later one."""
        if self._problem.taste_scale > 0:
            return [odds / np.maximum(sum(self._odds), 1.0) for odds in self._odds]
        taken, left = list[Any](), 1.0
        for value in reversed(self._values[1:]):
            taken.insert(0, _pick(value >= self._best, left, 0.0))
            left = left - taken[0]
        return [left, *taken]

    def chances(self, recorder: Recorder, s: dict[str, Any], index: int) -> list[Any]:
        """Of tomorrow's Markov states, after this choice."""
        return traced_chances(self._problem.specification, recorder, s | {"unknown": self.controls[index]}, str(index))

    def outputs(self) -> list[Any]:
        """The value of a choice that is ruled out is shown as a finite number below the best."""
        shown = []
        for value, held in zip(self._values, self._held, strict=True) if self._problem.settings["choices"] else ():
            top = reduce(np.maximum, self.stopping, self._best)
            gap = _pick(held > -np.inf, np.abs(held - top), 0.0)
            shown.append(_pick(value == -np.inf, top - _pick(gap > 0, gap, np.abs(top) + 1), value))
        return [self.value, *shown, *(control for own in self.controls for control in own)]

    def _within_bounds(self, recorder: Recorder, s: dict[str, Any], held: Any, index: int) -> list[Any]:
        bounds = recorder.replay(self._problem.tapes[f"controls{index}"], **s)
        triples = zip(held[self._problem.control_columns[index]], bounds["lower"], bounds["upper"], strict=True)
        return [np.minimum(np.maximum(control, lower), upper) for control, lower, upper in triples]


def _pick(condition: Any, first: Any, second: Any) -> Any:
    """One number, whether or not anything is traced."""
    picked = np.where(condition, first, second)
    return picked[()] if isinstance(picked, np.ndarray) else picked


def _begin(problem: Decision, more: dict[str, int]) -> tuple[Recorder, dict[str, Any]]:
    sizes = {"state": len(problem.space.states), "markov": len(problem.space.chain.variables), "period": 1}
    recorder = Recorder(sizes | more)
    return recorder, {name: recorder.input(name) for name in sizes}


def _begin_tomorrow(problem: Decision) -> tuple[Recorder, dict[str, Any]]:
    sizes = {"next_state": len(problem.space.states), "next_markov": len(problem.space.chain.variables), "period": 1}
    recorder = Recorder(sizes | {"stored": problem.choice_count})
    state, markov, period = (recorder.input(name) for name in sizes)
    return recorder, {"state": state, "markov": markov, "period": period + 1}
