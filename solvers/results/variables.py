"""A model's variables by name, as simulations, distributions and present values all show them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.messages import spelled_as, unknown_name
from sparsegrid.solvers.results.queries import GivenStates
from sparsegrid.solvers.results.record import Record
from sparsegrid.solvers.runtime.problem import Problem

Formula = str | Callable[[Mapping[str, Any]], Any]  # a variable's name, or a function of all the variables


class Solved(Protocol):
    """What the modules that a `Solution` is built from ask of it."""

    problem: Problem
    record: Record
    pieces: tuple[Interpolant, ...]
    model: Any

    @property
    def _datings(self) -> dict[tuple[str, ...], Any]: ...
    def _start(self, start: Any, markov_state: Any, paths: int) -> tuple[Any, Any, Any]: ...
    def _at(self, states: Any, markov_state: Any, period: Any, what: str = ...) -> GivenStates: ...
    def _from_period(self, period: int) -> tuple[Interpolant, ...]: ...


class Named(dict[str, Any]):
    """Variables for a user's function: `v["c"]`, or `v.c`."""

    def __missing__(self, name: str) -> Any:
        return self[known_name("variable", name, self)]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name if name in self else name.removesuffix("_")]


def known_name(what: str, name: str, known: Iterable[str]) -> str:
    known = list(known)
    if (name := spelled_as(name, known)) not in known:
        raise ValueError(unknown_name(what, name, known))
    return name


def known_names(what: str, names: str | Iterable[str], known: Iterable[str]) -> list[str]:
    return [known_name(what, name, known) for name in ([names] if isinstance(names, str) else names)]


def named_variables(
    problem: Problem, states: FloatArray, markov: IntArray, outputs: FloatArray, period: IntArray | int = 0
) -> dict[str, FloatArray]:
    """The states, outputs, derived and Markov variables, for arrays with any leading axes."""
    chain, variables = problem.space.chain, dict[str, FloatArray]()
    for group, names, array in (
        ("state", problem.space.states.names, states),
        ("output", problem.variables["output"].names, outputs),
        ("derived", problem.variables["derived"].names, problem.derived(states, markov, outputs, period)),
        ("markov", chain.variables.names if len(chain) > 1 else (), chain.table[markov]),
    ):
        for column, name in enumerate(names):
            taken = name in variables or name in ("path", "period")
            variables[f"{name}_{group}" if taken else name] = array[..., column]
    return variables


def values_of(formula: Formula, variables: Mapping[str, Any], shape: tuple[int, ...]) -> FloatArray:
    """What a name or a function comes to, in the variables' shape."""
    if not (isinstance(formula, str) or callable(formula)):
        raise ValueError(f"{formula!r} is no variable; give a name, or a function such as lambda v: v['c'] ** 2")
    with np.errstate(all="ignore"):
        found = Named(variables)[formula] if isinstance(formula, str) else formula(Named(variables))
    if found is None or np.shape(found) not in ((), shape):
        what = "nothing" if found is None else f"the shape {np.shape(found)}"
        raise ValueError(f"the function gives {what}; it must give one number for each state, in the shape {shape}")
    return np.broadcast_to(np.asarray(found, dtype=np.float64), shape)
