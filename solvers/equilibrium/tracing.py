"""Trace an equilibrium model into its specification."""

import contextlib
import inspect

from sparsegrid.solvers.equilibrium.implicit import with_implicit_states
from sparsegrid.solvers.messages import ModelError, unknown_name
from sparsegrid.solvers.modelling.model import Model, blame, call
from sparsegrid.solvers.modelling.tracer import Tracer, declared_space
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.specification.variables import Variables


def specify(model: Model) -> Specification:
    tracer = Tracer(model, declared_space(model))
    tapes, variables = {}, {}
    tapes["unknowns"], variables["unknown"] = tracer.unknowns()
    conditions, implicit = tracer.named("implicit_transition", "SXsxe")
    tapes["transition"] = tracer.matching("transition", "sxe", _explicit(tracer, implicit), "state")
    tapes["expected"], variables["expected"] = tracer.named("expected", _letters_of_expected(model))
    tapes |= tracer.chances()
    tracer.add_argument("E", "expectation", "expected", variables["expected"])
    tapes["equations"] = tracer.matching("equations", "sxE", variables["unknown"], "unknown")
    tapes["errors"], errors = tracer.named("errors", "sxE")
    tapes["derived"], variables["derived"] = tracer.named("derived", "sx")
    if len(implicit):
        with blame(model, "implicit_transition"):
            tapes, variables = with_implicit_states(tracer.space, tapes, variables, conditions, implicit)
    variables |= {"output": variables["unknown"], "error": errors or variables["unknown"]}
    sample = call(model, "error_sample")
    with blame(model, "error_sample"):
        if not (isinstance(sample, str) and sample in ("simulation", "box")):
            raise ModelError(f"it returns {sample!r}; return 'simulation' or 'box'")
    return tracer.specification(variables, tapes, error_sample=sample)


def _explicit(tracer: Tracer, implicit: Variables) -> Variables:
    """The states that `transition` gives."""
    states = {member.name: member for member in tracer.space.states}
    with blame(tracer.model, "implicit_transition"):
        for name, size, _ in implicit:
            if name not in states:
                raise ModelError(unknown_name("state", name, states))
            if (needed := states.pop(name).size) != size:
                raise ModelError(
                    f"the entry for {name!r} must have {needed or 1} element(s), one for each of the state's"
                )
    return Variables(tuple(states.values()))


def _letters_of_expected(model: Model) -> str:
    with blame(model, "expected"):
        signature = inspect.signature(model.expected)  # type: ignore[attr-defined]
        for letters in ("sx", "SXsxe"):
            with contextlib.suppress(TypeError):
                signature.bind(*letters)
                return letters
        raise ModelError(
            f"it takes {len(signature.parameters)} arguments after self; write expected(self, s, x) for tomorrow's "
            "state and unknowns, or expected(self, s, x, s0, x0, e) to have today's and the shocks as well"
        )
