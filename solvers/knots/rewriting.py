"""Put a model's tapes in a plainer or quicker form, which means the same."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegrid.solvers.tracing.builder import ONE, ZERO
from sparsegrid.solvers.tracing.derivatives import slopes_of
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder
from sparsegrid.solvers.tracing.values import Traced, select


class Writer(Recorder):
    _known_origin = ""

    def origin(self) -> str:
        return ""

    def combine(self, op: str, a: int, b: int) -> int:
        """A power's derivative is taken from the power, since that is most of the work."""
        if op == "power" and (exponent := self.steps[b])[::2] == ("subtract", ONE):
            base, lower = Traced(self, a), Traced(self, b)
            at_zero = select(lower < 0, np.inf, select(lower == 0, 1, 0))
            return select(base == 0, at_zero, Traced(self, self.combine(op, a, exponent[1])) / base).step
        return super().combine(op, a, b)

    def of(self, tape: Tape, given: Mapping[str, Any], output: str = "value") -> list[Any]:
        return list(self.replay(tape, **given)[output])

    @classmethod
    def like(cls, tape: Tape) -> tuple[Writer, dict[str, Any]]:
        """One with the same inputs, and those."""
        writer = cls(tape.inputs)
        return writer, {name: list(writer.input(name)) for name in tape.inputs}


def without_calendar(tapes: dict[str, Tape]) -> tuple[dict[str, Tape], dict[str, Tape]]:
    """Tapes whose input "period" is a row of `Form.dates`, and those that give the rest of that row."""
    heads, bodies, starts = dict[str, Tape](), dict(tapes), {}
    for name, tape in tapes.items():
        if "period" in tape.inputs and tape.uses("period").any():
            starts[name] = 1 + sum(len(head.outputs["hoisted"]) for head in heads.values())
            head, bodies[name] = tape.split({other: True for other in tape.inputs if other != "period"})
            heads[name] = with_inputs(head, {"period": 1})
    width = 1 + sum(len(head.outputs["hoisted"]) for head in heads.values())
    for name, tape in tapes.items():
        if "period" in tape.inputs:
            bodies[name] = with_inputs(bodies[name], tape.inputs | {"period": width}, "period", starts.get(name, 0))
    return bodies, heads


def with_inputs(tape: Tape, inputs: dict[str, int], holder: str = "", start: int = 0) -> Tape:
    """What was hoisted is found in the input `holder`, from `start` on."""
    names, places = list(tape.inputs), {name: (k, 0) for k, name in enumerate(inputs)}
    places["hoisted"] = (places.get(holder, (0, 0))[0], start)
    steps = [
        (op, places[names[a]][0], places[names[a]][1] + b) if op == "input" else (op, a, b) for op, a, b in tape.steps
    ]
    return replace(tape, inputs=inputs, steps=steps)


def without_equality(tapes: Mapping[str, Tape], suffix: str, row: int) -> dict[str, Tape] | None:
    """Solve a choice's constraint, such as a budget, for a control that it is linear in. None if there is none.

    The formula takes that control's place, and its bounds become constraints. The payoff's output "ties" is 0 where
    such controls agree with their formulas.
    """
    payoff, bounds, transition = (tapes[f"{name}{suffix}"] for name in ("payoff", "controls", "transition"))
    writer, given = Writer.like(payoff)
    slopes = slopes_of(writer.of(payoff, given, "slack")[row], "unknown", writer)
    linear = [
        k for k, own in enumerate(slopes) if own.step != ZERO and slopes_of(own, "unknown", writer)[k].step == ZERO
    ]
    if not linear:
        return None
    k, x = min(linear, key=lambda k: transition.uses("unknown")[k]), given["unknown"]
    rest = writer.of(payoff, given | {"unknown": [*x[:k], 0, *x[k + 1 :]]}, "slack")[row]
    controls = writer.finish({"value": [*x[:k], -rest / slopes[k], *x[k + 1 :]]})

    def solved(tape: Tape) -> tuple[Writer, dict[str, Any], dict[str, Any]]:
        writer, given = Writer.like(tape)
        return writer, given, given | {"unknown": writer.of(controls, given)}

    writer, given, at = solved(payoff)
    paid, declared, own = writer.replay(payoff, **at), writer.replay(bounds, **at), at["unknown"][k]
    slacks, ties = (
        [*paid["slack"], own - declared["lower"][k], declared["upper"][k] - own],
        [*paid.get("ties", [0] * len(x))],
    )
    slacks[row], ties[k] = np.inf, given["unknown"][k] - own
    found = {"payoff": writer.finish({"reward": paid["reward"], "slack": slacks, "ties": ties})}
    writer, _, at = solved(transition)
    found |= {"transition": writer.finish(writer.replay(transition, **at)), "controls": unbounded(bounds, k)}
    return {**tapes, **{f"{name}{suffix}": tape for name, tape in found.items()}}


def unbounded(bounds: Tape, k: int) -> Tape:
    """Without the bounds of one control."""
    writer, given = Writer.like(bounds)
    parts = {name: list(values) for name, values in writer.replay(bounds, **given).items()}
    parts["lower"][k], parts["upper"][k] = -np.inf, np.inf
    return writer.finish(parts)
