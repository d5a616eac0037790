"""Where a model lives: its box, its Markov chain and its shocks, checked and kept as pure data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import Arrays, BoolArray, FloatArray, Metadata
from sparsegrid.solvers.messages import ModelError, unknown_name
from sparsegrid.solvers.modelling.model import Model, blame, call, call_for_dict
from sparsegrid.solvers.modelling.parameters import check_parameters
from sparsegrid.solvers.specification.declarations import State
from sparsegrid.solvers.specification.markov import MarkovChain
from sparsegrid.solvers.specification.shocks import Shocks
from sparsegrid.solvers.specification.variables import Variable, Variables


@dataclass(frozen=True, eq=False)
class StateSpace:
    states: Variables
    lower: FloatArray
    upper: FloatArray
    chain: MarkovChain  # of one state, if the model has none
    shocks: Shocks

    @classmethod
    def declared(cls, model: Model, bounds: Mapping[str, Any] | None = None) -> StateSpace:
        """`bounds` replaces those of some states, which it names as a solution's `state_names` do."""
        check_parameters(model)  # again, since a model's own __post_init__ may have skipped it
        declared = call_for_dict(model, "states")
        with blame(model, "states"):
            states, lower, upper = _box({name: _as_state(name, state) for name, state in declared.items()})
        if bounds is not None:
            if not isinstance(bounds, Mapping):
                raise ValueError(f"bounds is {bounds!r}; give a dict from a state's name to (lower, upper)")
            for name in set(bounds) - set(states.names):
                raise ValueError(f"bounds has the {unknown_name('state', name, states.names)}")
            pairs = dict(zip(states.names, zip(lower, upper, strict=True), strict=True)) | dict(bounds)
            _, lower, upper = _box({name: _as_state(name, pair) for name, pair in pairs.items()})
        chain = call(model, "markov")
        with blame(model, "markov"):
            if chain is not None and not isinstance(chain, MarkovChain):
                raise ModelError(f"it returns a {type(chain).__name__}; return MarkovChain(matrix, name=values)")
        declared, quadrature = call_for_dict(model, "shocks"), call(model, "quadrature")
        with blame(model, "shocks"):
            shocks = Shocks.declared(declared, quadrature)
        return cls(states, lower, upper, chain or MarkovChain([[1.0]]), shocks)

    def __post_init__(self) -> None:
        for variables in (self.states, self.shocks.variables):  # each shares a namespace with the Markov variables
            variables + self.chain.variables

    @property
    def centre(self) -> FloatArray:
        return (self.lower + self.upper) / 2

    def is_outside(self, states: FloatArray) -> BoolArray:
        """For each coordinate, whether it is beyond its bounds by more than rounding, or NaN."""
        return ~(np.abs(states - self.centre) <= (self.upper - self.lower) * (0.5 + 1e-9))

    def shares_outside(self, states: FloatArray) -> dict[str, float]:
        shares = self.is_outside(states).reshape(-1, len(self.states)).mean(axis=0)
        return dict(zip(self.states.names, shares.tolist(), strict=True))

    def describe(self, state: FloatArray, markov_state: int = 0) -> str:
        return self.states.describe(state) + (f", Markov state {markov_state}" if len(self.chain) > 1 else "")

    def pack(self) -> tuple[Metadata, Arrays]:
        shocks, arrays = self.shocks.pack()
        metadata = {"states": self.states.pack(), "markov": self.chain.variables.pack(), "shocks": shocks}
        own = {"lower": self.lower, "upper": self.upper, "matrix": self.chain.matrix, "markov": self.chain.table}
        return metadata, arrays | {f"space.{name}": array for name, array in own.items()}

    @classmethod
    def unpack(cls, metadata: Metadata, arrays: Arrays) -> StateSpace:
        states = Variables.unpack(metadata["states"])
        lower, upper = (arrays[f"space.{name}"].astype(np.float64).reshape(len(states)) for name in ("lower", "upper"))
        values = Variables.unpack(metadata["markov"]).split(arrays["space.markov"])
        del values["markov_state"]
        chain = MarkovChain(arrays["space.matrix"], **values)
        return cls(states, lower, upper, chain, Shocks.unpack(metadata["shocks"], arrays))


def _as_state(name: str, state: Any) -> State:
    if isinstance(state, State):
        return state
    if isinstance(state, tuple | list | np.ndarray) and len(state) == 2:
        return State(*state)
    raise ModelError(f"state {name!r} is {state!r}; give its bounds as (lower, upper)")


def _box(declared: dict[str, State]) -> tuple[Variables, FloatArray, FloatArray]:
    if not declared:
        raise ModelError("there is no state; a model needs at least one")
    states = Variables(
        tuple(Variable.fitting(name, s.lower, s.upper, size=s.size, first=s.first) for name, s in declared.items())
    )
    lower = np.array(states.flatten({name: s.lower for name, s in declared.items()}, "state"), dtype=np.float64)
    upper = np.array(states.flatten({name: s.upper for name, s in declared.items()}, "state"), dtype=np.float64)
    for name, low, high in zip(states.names, lower, upper, strict=True):
        if not -np.inf < low < high < np.inf:
            advice = "put the smaller first" if low > high else "they must be finite, and differ"
            raise ModelError(f"state {name!r} has lower bound {low:g} and upper bound {high:g}; {advice}")
    return states, lower, upper
