"""Trace a model's methods into the tapes of a specification."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.modelling.model import Model, blame, call, call_for_dict
from sparsegrid.solvers.modelling.parameters import check_parameters, parameter_values
from sparsegrid.solvers.specification.chances import CHANCES
from sparsegrid.solvers.specification.declarations import Unknown, is_log
from sparsegrid.solvers.specification.markov import MarkovChain
from sparsegrid.solvers.specification.shocks import Shocks
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.specification.specification import Settings, Specification
from sparsegrid.solvers.specification.variables import Namespace, Variable, Variables
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder
from sparsegrid.solvers.tracing.values import select


def declared_space(model: Model, otherwise: Mapping[str, Any] | None = None) -> StateSpace:
    """A model that has a Markov chain and no states gets those in `otherwise`."""
    check_parameters(model)  # again, since a model's own __post_init__ may have skipped it
    declared = call_for_dict(model, "states")
    chain = call(model, "markov")
    with blame(model, "states"):
        space = StateSpace.of(declared if declared or chain is None else otherwise or {})
    with blame(model, "markov"):
        if chain is not None and not isinstance(chain, MarkovChain):
            raise ModelError(f"it returns a {type(chain).__name__}; return MarkovChain(matrix, name=values)")
    if (chain is None or not chain.endogenous) and _gives_probabilities(model):
        with blame(model, CHANCES):
            raise ModelError(
                "it is of no use unless markov() returns a chain without a matrix, such as "
                "MarkovChain(employed=[0, 1]), in a model in discrete time"
            )
    declared, quadrature = call_for_dict(model, "shocks"), call(model, "quadrature")
    with blame(model, "shocks"):
        shocks = Shocks.declared(declared, quadrature)
    return replace(space, chain=chain or space.chain, shocks=shocks)


def _gives_probabilities(model: Model) -> bool:
    """A method of that name which takes other arguments is the user's own."""
    own = getattr(type(model), CHANCES, Model.markov_probabilities)
    return own is not Model.markov_probabilities and callable(own) and len(inspect.signature(own).parameters) == 3


class Tracer:
    def __init__(self, model: Model, space: StateSpace) -> None:
        self.model = model
        self.space = space
        self.scales: dict[str, str] = {}  # "log" or "linear", for each unknown that declares one
        self.plain: dict[str, Any] = {}  # further members of `s`, which are not traced
        # Each argument of the user's methods: what its members are called, and the tape inputs that it shows.
        self.arguments: dict[str, tuple[str, dict[str, Variables]]] = {
            "s": ("state", {"state": space.states, "markov": space.chain.variables}),
            "e": ("shock", {"shock": space.shocks.variables, "next_markov": space.chain.variables}),
            "S": ("state", {"next_state": space.states, "next_markov": space.chain.variables}),
        }

    def specification(
        self, variables: dict[str, Variables], tapes: dict[str, Tape], **settings: Unpack[Settings]
    ) -> Specification:
        model, kept = self.model, settings | {"scales": self.scales} if self.scales else settings
        name = type(model).__name__
        return Specification(model.kind, name, parameter_values(model), self.space, variables, tapes, kept)

    def add_period(self) -> None:
        """Make `s.period` an input."""
        period = Variables((Variable("period"),))
        self.space.states + self.space.chain.variables + period  # they share a namespace
        self.arguments["s"][1]["period"] = period

    def add_argument(self, letter: str, what: str, tape_input: str, variables: Variables) -> None:
        self.arguments[letter] = (what, {tape_input: variables})

    def unknowns(
        self, method: str = "unknowns", what: str = "unknown", required: bool = True
    ) -> tuple[Tape, Variables]:
        """Trace a method of `s` that returns `Unknown`s, and make them the argument `x`; tomorrow's are `X`.

        The tape's outputs are "guess" (NaN where none was given), "lower" and "upper".
        """
        recorder, namespaces = self.begin("s")
        declared = call_for_dict(self.model, method, *namespaces)
        with blame(self.model, method):
            if required and not declared:
                raise ModelError(f"there is no {what}; a model needs at least one")
            for name, u in declared.items():
                if not isinstance(u, Unknown):
                    raise ModelError(f"{what} {name!r} is {u!r}; write Unknown(guess, lower=..., upper=...)")
            variables = Variables(
                tuple(
                    Variable.fitting(n, u.guess, u.lower, u.upper, size=u.size, first=u.first)
                    for n, u in declared.items()
                )
            )
            outputs = {}
            for part, absent in (("guess", np.nan), ("lower", -np.inf), ("upper", np.inf)):
                given = {name: getattr(u, part) for name, u in declared.items()}
                outputs[part] = variables.flatten({n: absent if v is None else v for n, v in given.items()}, what)
            for member, u in zip(variables, declared.values(), strict=True):
                is_log(member.name, u.scale)
                self.scales |= dict.fromkeys(member.names, u.scale) if u.scale else {}
            self.add_argument("x", what, "unknown", variables)
            self.add_argument("X", what, "next_unknown", variables)
            return recorder.finish(outputs), variables

    def matching(self, method: str, letters: str, variables: Variables, what: str) -> Tape:
        """Trace a method that returns one entry for each of `variables`. The tape's output is "value"."""
        recorder, namespaces = self.begin(letters)
        result = call_for_dict(self.model, method, *namespaces)
        with blame(self.model, method):
            return recorder.finish({"value": variables.flatten(result, what)})

    def named(self, method: str, letters: str) -> tuple[Tape, Variables]:
        """Trace a method that chooses its own names. The tape's output is "value"."""
        recorder, namespaces = self.begin(letters)
        result = call_for_dict(self.model, method, *namespaces)
        with blame(self.model, method):
            variables = Variables.fitting(result)
            return recorder.finish({"value": variables.flatten(result, "entry")}), variables

    def number(self, method: str, letters: str) -> Tape:
        """Trace a method that returns a single number. The tape's output is "value"."""
        recorder, namespaces = self.begin(letters)
        result = call(self.model, method, *namespaces)
        with blame(self.model, method):
            return recorder.finish({"value": Variables((Variable(method),)).flatten({method: result}, "result")})

    def chances(self, suffix: str = "") -> dict[str, Tape]:
        """The tape of the probabilities of tomorrow's Markov states, under its name, if they depend on the economy."""
        if not self.space.chain.endogenous:
            return {}
        (recorder, namespaces), count = self.begin("sx"), len(self.space.chain)
        result = call(self.model, CHANCES, *namespaces)
        with blame(self.model, CHANCES):
            if (table := np.array(result, dtype=object)).shape not in ((count,), (count, count)):
                found = f"has shape {table.shape}" if table.ndim else "is no list"
                raise ModelError(
                    f"its result {found}; return {count} probabilities, one for each of tomorrow's Markov states, "
                    "or a matrix with such a row for each of today's"
                )
            row = Variables((Variable("probabilities", count),))
            rows = [row.flatten({"probabilities": each}, "result") for each in np.atleast_2d(table)]
            here = [table.ndim == 1 or recorder.input("markov")[0] == index for index in range(len(rows))]
            chances = [sum(map(select, here, column, [0] * len(rows))) for column in zip(*rows, strict=True)]
            return {CHANCES + suffix: recorder.finish({"value": chances})}

    def begin(self, letters: str) -> tuple[Recorder, list[Namespace]]:
        arguments = [self.arguments[letter] for letter in letters]
        recorder = Recorder({name: len(variables) for _, inputs in arguments for name, variables in inputs.items()})
        plain = {"state": self.plain}
        return recorder, [
            Namespace(what, _members(recorder, inputs) | plain.get(what, {})) for what, inputs in arguments
        ]


def _members(recorder: Recorder, inputs: Mapping[str, Variables]) -> dict[str, Any]:
    return {key: value for name, group in inputs.items() for key, value in group.split(recorder.input(name)).items()}
