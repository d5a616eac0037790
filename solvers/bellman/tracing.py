"""Trace a Bellman model into tapes: three for each choice, with its number after their names, and some for all.

A model without choices has one.
"""

import math
import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from sparsegrid.solvers.bellman.limits import value_limit
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.modelling.model import Model, blame, call, call_for_dict
from sparsegrid.solvers.modelling.tracer import Tracer, declared_space
from sparsegrid.solvers.specification.declarations import State
from sparsegrid.solvers.specification.space import IDLE
from sparsegrid.solvers.specification.specification import Settings, Specification
from sparsegrid.solvers.specification.variables import Variable, Variables
from sparsegrid.solvers.tracing.tape import Tape

_LONGEST_HORIZON = 20_000  # each period has grids of its own, which take milliseconds to solve and are all kept


def specify(model: Model) -> Specification:
    space, is_idle = declared_space(model, {IDLE: State(0, 1, integer=True)}), not call_for_dict(model, "states")
    choices, horizon = _choices(model), call(model, "horizon")
    tracer, variables, equalities = _Tracer(model, space), {}, []
    if horizon is not None:
        with blame(model, "horizon"):
            if isinstance(horizon, bool) or not isinstance(horizon, numbers.Integral) or int(horizon) < 1:
                raise ModelError(f"it returns {horizon!r}; return a whole number of periods, at least 1, or None")
            if int(horizon) > _LONGEST_HORIZON:
                advice = "take longer periods, or return None for an infinite horizon"
                raise ModelError(f"it returns {horizon:,} periods, and the limit is {_LONGEST_HORIZON:,}; {advice}")
            tracer.add_period()
    tapes = {name: tracer.number(name, "s") for name in ("discount_factor", "guess", "terminal_value")}
    if call(model, "stopping_value", *tracer.begin("s")[1]) is not None:
        tapes["stopping_value"] = tracer.number("stopping_value", "s")
    scales: list[str | None] = []
    for index, choice in enumerate(choices or [None]):
        tracer.plain, tracer.scales = {"choice": choice} if choice else {}, {}
        tapes[f"controls{index}"], controls = tracer.unknowns("controls", "control", required=False)
        tapes[f"restarts{index}"] = tracer.restarts(controls)
        tapes[f"payoff{index}"], variables[f"constraint{index}"], equal = tracer.payoff()
        tapes[f"transition{index}"] = (
            tracer.begin("sxe")[0].finish({"value": [0]})
            if is_idle
            else tracer.matching("transition", "sxe", space.states, "state")
        )
        tapes |= tracer.chances(str(index))
        variables[f"control{index}"] = controls
        equalities.append(equal)
        scales += [tracer.scales.get(name) for name in controls.names]
    with blame(model, "controls"):
        variables["output"] = _outputs(choices, [variables[f"control{index}"] for index in range(len(equalities))])
    named = zip(variables["output"].names[1 + len(choices) :], scales, strict=True)
    tracer.plain, tracer.scales = {}, {name: scale for name, scale in named if scale}
    tracer.add_argument("x", "output", "unknown", variables["output"])
    tapes["derived"], variables["derived"] = tracer.named("derived", "sx")
    variables["error"] = Variables((Variable("bellman"),))
    specification = tracer.specification(
        variables,
        tapes,
        choices=choices,
        equalities=equalities,
        error_sample=call(model, "error_sample"),
        horizon=None if horizon is None else int(horizon),
        taste_scale=_taste_scale(model, choices),
    )
    limit = value_limit(BellmanProblem(specification))
    found: Settings = {"value_limit": limit, "idle": True} if is_idle else {"value_limit": limit}
    return replace(specification, settings=specification.settings | found)


def _taste_scale(model: Model, choices: Sequence[str]) -> float:
    scale = call(model, "taste_scale")
    with blame(model, "taste_scale"):
        if isinstance(scale, bool) or not isinstance(scale, numbers.Real) or not 0 <= float(scale) < math.inf:
            raise ModelError(f"it returns {scale!r}; return one number, at least 0")
        if scale and len(choices) < 2:
            raise ModelError("taste shocks fall on discrete choices; name at least two in choices()")
        return float(scale)


def _choices(model: Model) -> list[str]:
    choices = call(model, "choices")
    with blame(model, "choices"):
        if isinstance(choices, str) or not all(isinstance(name, str) and name.isidentifier() for name in choices):
            raise ModelError(f"it returns {choices!r}; return a list of names, such as ['keep', 'adjust']")
        if len(set(choices)) < len(choices):
            raise ModelError(f"it returns {choices!r}; give each choice its own name")
        return list(choices)


def _outputs(choices: Sequence[str], controls: Sequence[Variables]) -> Variables:
    """A control that several choices have gets the choice's name after its own."""
    members = [Variable("value"), *(Variable(f"value_{choice}") for choice in choices)]
    uses = Counter(member.name for own in controls for member in own)
    for choice, own in zip(choices or [""], controls, strict=True):
        members += [
            member._replace(name=f"{member.name}_{choice}") if uses[member.name] > 1 else member for member in own
        ]
    return Variables(tuple(members))


class _Tracer(Tracer):
    def restarts(self, controls: Variables) -> Tape:
        """The output "value" holds one guess after another."""
        recorder, namespaces = self.begin("s")
        given = call(self.model, "restarts", *namespaces) if len(controls) else ()
        with blame(self.model, "restarts"):
            if isinstance(given, Mapping) or not all(isinstance(guess, Mapping) for guess in given):
                raise ModelError("return a list of dicts, each with an entry for every control")
            return recorder.finish({"value": [part for guess in given for part in controls.flatten(guess, "control")]})

    def payoff(self) -> tuple[Tape, Variables, list[bool]]:
        """The outputs "reward" and "slack". Each slack must be 0 if its flag is set, and else at least 0."""
        recorder, namespaces = self.begin("sx")
        given = call(self.model, "reward", *namespaces)
        with blame(self.model, "reward"):
            outputs = {"reward": Variables((Variable("reward"),)).flatten({"reward": given}, "result")}
            recorder.finish(outputs)
        declared = call_for_dict(self.model, "constraints", *namespaces)
        with blame(self.model, "constraints"):
            names = Variables.fitting(declared)
            tests = [recorder.operation_of(test) for test in names.flatten(declared, "constraint")]
            for name, (op, _, _) in zip(names.names, tests, strict=True):
                if op not in ("equal", "less", "less_equal"):
                    raise ModelError(f"constraint {name!r} must compare the model's variables, by ==, >= or <=")
            tape = recorder.finish(outputs | {"slack": [right - left for _, left, right in tests]})
        return tape, names, [op == "equal" for op, _, _ in tests]
