"""The tapes of a model with one state and one choice, in the form that endogenous grid points need (Carroll 2006).

Today reaches tomorrow through one number, the post-decision state p. A Bellman model's first-order condition is
r_x + discount p_x E[V' g_p] = 0, where g leads from p to tomorrow's state. By the envelope theorem
V' = r_s - r_x p_s / p_x, which also holds at a bound that keeps p fixed, as a borrowing limit does.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.tracing.derivatives import differentiate
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder

# The inputs of every tape, as in the enum of _endogenous.pyx. "stored" is what is interpolated: the choice, before it
# is put within its bounds, and in a Bellman model the discounted value of tomorrow.
INPUTS = ("state", "markov", "stored", "after", "shock", "next_markov", "expected")


def euler_tapes(problem: Problem, tapes: Mapping[str, Tape]) -> dict[str, Tape] | None:
    """None if the model has no such form. Each tape's output is "value".

    "ahead" gives tomorrow's state from p, and "terms" what is averaged over tomorrow, at that state. "system" gives the
    equation's residual and p, their slopes by the state and the choice, the choice's bounds, and the rest of what is
    stored. "step" gives tomorrow's state from today's, "outputs" the solution's, and "limits" p at the two bounds.
    """
    bellman, space = problem.kind == "bellman", problem.space
    if len(space.states) > 1 or problem.horizon or len(problem.variables["output"]) != 1 + bellman:
        return None
    if space.chain.endogenous:
        return None
    if bellman:
        if problem.settings["equalities"] != [[]] or problem.settings["choices"] or "stopping_value" in tapes:
            return None
        if tapes["discount_factor"].depends("value", "state").any():
            return None
    elif "next_state" in tapes["expected"].inputs:
        return None
    transition = tapes["transition0" if bellman else "transition"]
    own_columns = np.arange(transition.inputs["markov"]) < space.chain.table.shape[1]
    own_columns[-1] = True
    if (cut := _cut(transition, own_columns)) is None:
        return None
    after, ahead = cut
    count = 2 if bellman else len(problem.variables["expected"])
    width = transition.inputs["markov"]
    sizes = dict(zip(INPUTS, (1, width, 1 + bellman, 1, len(space.shocks.variables), width, count), strict=True))

    def traced(formula: Any, **more: int) -> Tape:
        recorder = Recorder(sizes | more)
        given = {name: recorder.input(name) for name in recorder.sizes}
        return recorder.finish(
            {"value": formula(_Scope(recorder, given | {"period": [0], "unknown": given["stored"][:1]}))}
        )

    def bounds(at: _Scope) -> list[Any]:
        return [at.of(tapes["controls0" if bellman else "unknowns"], side)[0] for side in ("lower", "upper")]

    def chosen(at: _Scope) -> _Scope:
        lower, upper = bounds(at)
        return at.but(unknown=[np.minimum(np.maximum(at.given["unknown"][0], lower), upper)])

    def outputs(at: _Scope) -> list[Any]:
        at = chosen(at)
        value = [at.of(tapes["payoff0"], "reward")[0] + at.given["stored"][1]] if bellman else []
        return [*value, *at.given["unknown"]]

    def terms(today: _Scope) -> list[Any]:
        at = chosen(today.but(markov=today.given["next_markov"]))
        if not bellman:
            return at.of(tapes["expected"])
        r_s, r_x = (at.slope(tapes["payoff0"], by, "reward") for by in ("state", "unknown"))
        marginal = r_s - r_x * at.slope(after, "state") / at.slope(after, "unknown")
        return [marginal * today.slope(ahead, "after"), outputs(at)[0]]

    def equation(at: _Scope) -> list[Any]:
        if not bellman:
            return at.of(tapes["equations"])
        gain = at.of(tapes["discount_factor"])[0] * at.given["expected"][0] * at.slope(after, "unknown")
        return [1 + gain / at.slope(tapes["payoff0"], "unknown", "reward")]

    def system(at: _Scope) -> list[Any]:
        both = traced(equation), traced(lambda at: at.of(after))
        rows = [[at.of(tape)[0], at.slope(tape, "state"), at.slope(tape, "stored")] for tape in both]
        rest = at.of(tapes["discount_factor"])[0] * at.given["expected"][1] if bellman else 0
        return [*rows[0], *rows[1], *bounds(at), rest]

    return {
        "ahead": traced(lambda at: at.of(ahead)),
        "terms": traced(terms),
        "system": traced(system),
        "step": traced(lambda at: chosen(at).of(transition)),
        "outputs": traced(outputs),
        "limits": traced(
            lambda at: [at.but(unknown=[bound]).of(after)[0] for bound in (*bounds(at), *at.given["unknown"])]
        ),
    }


class _Scope:
    """Traced inputs, on which tapes are replayed."""

    def __init__(self, recorder: Recorder, given: dict[str, Any]) -> None:
        self._recorder, self.given = recorder, given

    def but(self, **changes: Any) -> _Scope:
        return _Scope(self._recorder, self.given | changes)

    def of(self, tape: Tape, output: str = "value") -> list[Any]:
        return list(self._recorder.replay(tape.select(output), **self.given)[output])

    def slope(self, tape: Tape, by: str, output: str = "value") -> Any:
        """Of one number, by another."""
        return sum(self.of(differentiate(tape, [(output, by)])[0], "slopes0"))


def _cut(transition: Tape, own_columns: Any) -> tuple[Tape, Tape] | None:
    """p from today, and tomorrow's state from p. The second may read dated parameters, but not today's Markov state."""
    today = transition.reached({"state": True, "unknown": True, "markov": own_columns})
    tomorrow, (last,) = transition.reached({"shock": True, "next_markov": True}), transition.outputs["value"]
    crossing = {
        i
        for (op, a, b), later in zip(transition.steps, tomorrow, strict=True)
        if later and op != "input"
        for i in (a, b)
    }
    crossing = {i for i in crossing | {last} if today[i] and not tomorrow[i]}
    if len(crossing) != 1:
        return None
    after, steps = replace(transition, outputs={"value": [*crossing]}).select("value"), list(transition.steps)
    steps[min(crossing)] = "input", len(transition.inputs), 0
    ahead = replace(transition, inputs=transition.inputs | {"after": 1}, steps=steps).select("value")
    return (after, ahead) if after.depends("value", "unknown").all() else None
