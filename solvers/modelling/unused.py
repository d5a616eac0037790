"""What a user gave that the solver has no use for. Each function gives a message for each such thing."""

import difflib
from collections.abc import Iterator, Mapping
from types import CodeType
from typing import Any

from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.modelling.model import Model, first_line, own_methods
from sparsegrid.solvers.results.solution import Solution

# Methods that change what a model means, and the kinds of model that read them.
_OF_OTHER_KINDS = {
    **dict.fromkeys(("horizon", "terminal_value", "constraints", "choices", "taste_scale"), "a BellmanModel"),
    **dict.fromkeys(("boundaries", "volatility"), "an HJBModel"),
    "stopping_value": "a BellmanModel or an HJBModel",
    "implicit_transition": "an EquilibriumModel",
}


def unused_methods(model: Model) -> Iterator[str]:
    """Those named nearly like one that the model leaves out, or like one of another kind of model."""
    base = next(kind for kind in type(model).__mro__ if "kind" in vars(kind))
    left_out = [name for name in dir(base) if getattr(type(model), name) is getattr(base, name) and name[0] != "_"]
    members = (member for kind in type(model).__mro__ if kind not in base.__mro__ for member in vars(kind).values())
    functions = (getattr(member, "fget", None) or getattr(member, "func", member) for member in members)
    mentioned = {name for function in functions for name in _names_in(getattr(function, "__code__", None))}
    for name in own_methods(model):
        never = f"{type(model).__name__}.{name}(), {first_line(model, name)}, is never called by the solver"
        for nearest in difflib.get_close_matches(name, left_out, n=1, cutoff=0.85):
            yield f"{never}; did you mean {nearest}()?"
        if name in _OF_OTHER_KINDS and name not in mentioned:
            yield f"{never}, since only {_OF_OTHER_KINDS[name]} has it; remove it, or give it another name"


def unused_options(model: Model, given: Mapping[str, Any], options: Options, automatic: bool) -> Iterator[str]:
    """A solution's own `options` name everything, so they are exempt."""
    if set(Options().recorded()) <= set(given):
        return
    reasons = {
        "degree": options.basis in ("smolyak", "leja") and "the level sets the degree of these polynomials",
        "max_level": not (options.adaptive or automatic)
        and "level" in given
        and "nothing is refined without refine or max_points",
        "checkpoint_every": options.checkpoint is None and "nothing is saved without a checkpoint",
        "point_solver": model.kind == "hjb" and "an HJB model gives its controls by a formula",
    }
    for name, reason in reasons.items():
        if reason and given.get(name, getattr(Options, name)) != getattr(Options, name):
            yield f"{name}={given[name]!r} is not used: {reason}"


def hidden_results(solution: Solution) -> Iterator[str]:
    """Those of an outer loop whose names a solution has for something else."""
    for name in solution.results:
        if name in vars(solution) or hasattr(Solution, name):
            yield f"solution.{name} is not the {name!r} that outer_loop() returns; read solution.results[{name!r}]"


def _names_in(code: Any) -> set[str]:
    return set(code.co_names).union(*map(_names_in, code.co_consts)) if isinstance(code, CodeType) else set()
