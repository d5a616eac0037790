"""Tapes that are made of a Bellman model's own: what happens once the choices' values have been interpolated.

The interpolants *store* a value for each choice, and then all the controls. The maximum over the choices and over
stopping is taken after interpolation, so that its kink is exact.
"""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder

if TYPE_CHECKING:
    from sparsegrid.solvers.bellman.problem import BellmanProblem


def tomorrows_value(problem: BellmanProblem) -> Tape:
    """V at tomorrow's state, from the choices' values there. Its input "markov" still has today's period."""
    recorder, s, values = _begin(problem, problem.choice_count)
    if problem.horizon is None:
        return recorder.finish({"value": [_best(problem, recorder, s, values)]})
    s["markov"][-1] = s["markov"][-1] + 1
    terminal = recorder.replay(problem.tapes["terminal_value"], **s)["value"][0]
    best = np.where(s["markov"][-1] >= float(problem.horizon), terminal, _best(problem, recorder, s, values))
    return recorder.finish({"value": [best]})


def outputs(problem: BellmanProblem) -> Tape:
    """A solution's outputs, from what is stored. Controls are kept within their bounds."""
    recorder, s, stored = _begin(problem, problem.stored_count)
    values = stored[: problem.choice_count]
    controls = [control for index in range(len(values)) for control in _controls(problem, recorder, s, stored, index)]
    shown = values if problem.settings["choices"] else []
    return recorder.finish({"value": [_best(problem, recorder, s, values), *shown, *controls]})


def following(problem: BellmanProblem) -> Tape:
    """The transition under the best choice, from what is stored. One who stops stays."""
    space = problem.space
    more = {"shock": len(space.shocks.variables), "next_markov": len(space.chain.variables)}
    recorder, s, stored = _begin(problem, problem.stored_count, more)
    e = {name: recorder.input(name) for name in more}
    best, state = stored[0], None
    for index in range(problem.choice_count):
        controls = _controls(problem, recorder, s, stored, index)
        moved = recorder.replay(problem.tapes[f"transition{index}"], **s, **e, unknown=controls)["value"]
        state = np.where(stored[index] >= best, moved, state) if index else moved
        best = np.maximum(best, stored[index]) if index else best
    if "stopping_value" in problem.tapes:
        state = np.where(recorder.replay(problem.tapes["stopping_value"], **s)["value"][0] >= best, s["state"], state)
    return recorder.finish({"value": np.ravel(np.asarray(state, dtype=object))})


def lagrangian(payoff: Tape) -> Tape:
    """The reward plus the input "multiplier" times the slacks."""
    recorder = Recorder(payoff.inputs | {"multiplier": len(payoff.outputs["slack"])})
    parts = recorder.replay(payoff, **{name: recorder.input(name) for name in payoff.inputs})
    terms = (weight * slack for weight, slack in zip(recorder.input("multiplier"), parts["slack"], strict=True))
    return recorder.finish({"value": [sum(terms, parts["reward"][0])]})


def _begin(
    problem: BellmanProblem, width: int, more: dict[str, int] | None = None
) -> tuple[Recorder, dict[str, Any], Any]:
    sizes = {"state": len(problem.space.states), "markov": len(problem.space.chain.variables)}
    recorder = Recorder(sizes | {"unknown": width} | (more or {}))
    return recorder, {name: recorder.input(name) for name in sizes}, recorder.input("unknown")


def _best(problem: BellmanProblem, recorder: Recorder, s: dict[str, Any], values: Any) -> Any:
    stopping = (
        recorder.replay(problem.tapes["stopping_value"], **s)["value"] if "stopping_value" in problem.tapes else []
    )
    return reduce(np.maximum, [*values, *stopping])


def _controls(problem: BellmanProblem, recorder: Recorder, s: dict[str, Any], stored: Any, index: int) -> list[Any]:
    bounds = recorder.replay(problem.tapes[f"controls{index}"], **s)
    triples = zip(stored[problem.control_columns[index]], bounds["lower"], bounds["upper"], strict=True)
    return [np.minimum(np.maximum(control, lower), upper) for control, lower, upper in triples]
