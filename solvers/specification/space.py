"""Where a model lives: its states, its Markov chain and its shocks, checked and kept as plain data."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsegrid.limits import MAX_DIMENSIONS
from sparsegrid.solvers.arrays import Arrays, BoolArray, FloatArray, Metadata
from sparsegrid.solvers.messages import ModelError, unknown_name
from sparsegrid.solvers.specification.declarations import State, is_log
from sparsegrid.solvers.specification.domain import Domain
from sparsegrid.solvers.specification.markov import MarkovChain
from sparsegrid.solvers.specification.shocks import Shocks
from sparsegrid.solvers.specification.variables import Variable, Variables

IDLE = "idle"  # the state of a model in which only a Markov chain moves


@dataclass(frozen=True, eq=False)
class StateSpace:
    states: Variables
    limits: FloatArray  # (2, d): the bounds of this solve, infinite where the solver is to find one
    guess: FloatArray  # (d,): where the search for the steady state starts; NaN if none was given
    linear: BoolArray  # (d,): whether the user ruled out logs
    box: Domain  # within the declared bounds and those that were found, on the declared scales
    domain: Domain  # what the grid covers: the box, unless the solver chose better
    chain: MarkovChain  # of one state, if the model has none
    shocks: Shocks
    declared: FloatArray | None = None  # the limits that the user gave, which no search moves; older files lack them

    @classmethod
    def of(cls, declared: Mapping[str, Any]) -> StateSpace:
        """From what `states()` returns; with no Markov chain and no shocks."""
        given = {name: _as_state(name, state) for name, state in declared.items()}
        if not given:
            raise ModelError(
                "there is no state, and a model needs at least one. If a Markov chain is all that moves, "
                "declare {'idle': (0, 1)}, and give 'idle' the next value 0.5"
            )
        states = Variables(
            tuple(Variable.fitting(n, s.lower, s.upper, s.guess, size=s.size, first=s.first) for n, s in given.items())
        )

        if len(states) > MAX_DIMENSIONS:
            raise ModelError(f"there are {len(states):,} states, and the limit is {MAX_DIMENSIONS:,}")

        def column(part: Any, absent: float = np.nan) -> FloatArray:
            values = {name: absent if (value := part(name, state)) is None else value for name, state in given.items()}
            return np.array(states.flatten(values, "state"), dtype=np.float64)

        limits = np.array([column(lambda _, s: s.lower, -np.inf), column(lambda _, s: s.upper, np.inf)])
        stated = np.array([column(lambda _, s: s.lower is not None), column(lambda _, s: s.upper is not None)]) > 0
        guess, logs = column(lambda _, s: s.guess), column(lambda name, s: is_log(name, s.scale)) > 0
        guessed = column(lambda _, s: s.guess is not None) > 0
        for k, name in enumerate(states.names):
            _check_bounds(name, limits[:, k], stated[:, k], logs[k])
            lowest = 0 if logs[k] and not stated[0, k] else limits[0, k]
            if guessed[k] and not (lowest <= guess[k] <= limits[1, k] and np.isfinite(guess[k])):
                raise ModelError(f"state {name!r} has the guess {guess[k]:g}, which is outside what it can be")
            if logs[k] and guess[k] == 0:
                raise ModelError(f"state {name!r} has scale='log' and the guess 0; give a positive guess")
        box = Domain(*_first_box(limits, guess), np.where(logs, 0.0, np.nan))
        linear = column(lambda _, s: s.scale == "linear") > 0
        space = cls(states, limits, guess, linear, box, box, MarkovChain([[1.0]]), Shocks.declared({}, None), limits)
        whole = np.flatnonzero(column(_is_integer))
        for k in whole[(limits[:, whole] != limits[:, whole].round()).any(axis=0)][:1]:
            ends = " and ".join(f"{end:g}" for end in limits[:, k])
            raise ModelError(f"state {states.names[k]!r} has integer=True, and the bounds {ends}; give whole numbers")
        return space.with_integers([states.names[k] for k in whole])

    def __post_init__(self) -> None:
        for variables in (self.states, self.shocks.variables):  # each shares a namespace with the Markov variables
            variables + self.chain.variables

    def with_integers(self, names: Collection[str]) -> StateSpace:
        """With these states, too, on whole numbers."""
        for name in set(names) - set(self.states.names):
            raise ValueError(f"integer_states has the {unknown_name('state', name, self.states.names)}")
        whole = self.box.whole | np.isin(self.states.names, list(names))
        for k in np.flatnonzero(whole & (self.unbounded | self.box.logs))[:1]:
            raise ModelError(
                f"state {self.states.names[k]!r} is to be a whole number, so give it two bounds, and no scale='log'"
            )
        if (whole == self.box.whole).all():
            return self
        box = replace(self.box, integers=tuple(np.flatnonzero(whole).tolist()))
        return replace(self, linear=self.linear | whole, box=box).with_bounds({})

    def with_bounds(self, bounds: Mapping[str, Any]) -> StateSpace:
        """With the bounds of some states replaced. They are named as in a solution's `state_names`."""
        if not isinstance(bounds, Mapping):
            raise ValueError(f"bounds is {bounds!r}; give a dict from a state's name to (lower, upper)")
        limits, box = self.limits.copy(), np.array([self.lower, self.upper])
        for name, pair in bounds.items():
            if name not in self.states.names:
                raise ValueError(f"bounds has the {unknown_name('state', name, self.states.names)}")
            k, state = self.states.names.index(name), _as_state(name, pair)
            if state != State(state.lower, state.upper) or np.array(state.lower).ndim or np.array(state.upper).ndim:
                raise ValueError(f"bounds has {pair!r} for {name!r}; give two numbers, (lower, upper)")
            limits[:, k] = box[:, k] = np.array([state.lower, state.upper], dtype=np.float64)
            _check_bounds(name, limits[:, k], np.ones(2, dtype=bool), self.box.logs[k])
        whole = self.box.whole
        limits[:, whole] = box[:, whole] = np.floor(box[0, whole]), np.ceil(box[1, whole])
        domain = replace(self.box, lower=box[0], upper=box[1])
        return replace(self, limits=limits, box=domain, domain=domain)

    def declaring(self, bounds: Mapping[str, Any] | None, fitted: bool) -> StateSpace:
        """With the `bounds` that a user gave to a solve as the declared ones. Those to be `fitted` declare nothing."""
        limits = (self if bounds is None else self.with_bounds(bounds)).limits
        return replace(self, declared=np.array([[-np.inf], [np.inf]]) + 0 * self.lower if fitted else limits)

    @property
    def declared_box(self) -> Domain:
        """As the user gave it, however far a search has moved the box. A bound that was left out is the box's."""
        limits = self.limits if self.declared is None else self.declared
        lower, upper = np.where(np.isinf(limits), [self.lower, self.upper], limits)
        return replace(self.box, lower=lower, upper=upper)

    @property
    def unbounded(self) -> BoolArray:
        """The states for which the solver must find a bound."""
        return np.isinf(self.limits[0]) | np.isinf(self.limits[1])

    @property
    def lower(self) -> FloatArray:
        return self.box.lower

    @property
    def upper(self) -> FloatArray:
        return self.box.upper

    @property
    def centre(self) -> FloatArray:
        return self.box.centre

    def is_outside(self, states: FloatArray) -> BoolArray:
        """For each element, whether it is beyond what the grid covers, or NaN."""
        return self.domain.is_outside(states)

    def shares_outside(self, states: FloatArray) -> dict[str, float]:
        shares = self.is_outside(states).reshape(-1, len(self.states)).mean(axis=0)
        return dict(zip(self.states.names, shares.tolist(), strict=True))

    def describe(self, state: FloatArray, markov_state: int = 0) -> str:
        return self.states.describe(state) + (f", Markov state {markov_state}" if len(self.chain) > 1 else "")

    def pack(self) -> tuple[Metadata, Arrays]:
        shocks, arrays = self.shocks.pack()
        metadata: Metadata = {"states": self.states.pack(), "markov": self.chain.variables.pack(), "shocks": shocks}
        metadata |= {"endogenous_chain": True} if self.chain.endogenous else {}
        own = {"limits": self.limits, "guess": self.guess, "linear": self.linear, **self.box.pack("")}
        own |= {"matrix": self.chain.matrix, "markov": self.chain.table}
        own |= {} if self.declared is None else {"declared": self.declared}
        return metadata, arrays | {f"space.{name}": array for name, array in own.items()} | self.domain.pack("domain.")

    @classmethod
    def unpack(cls, metadata: Metadata, arrays: Arrays) -> StateSpace:
        states = Variables.unpack(metadata["states"])
        values = Variables.unpack(metadata["markov"]).split(arrays["space.markov"])
        del values["markov_state"]
        return cls(
            states,
            arrays["space.limits"].astype(np.float64).reshape(2, len(states)),
            arrays["space.guess"].astype(np.float64).reshape(len(states)),
            arrays["space.linear"].astype(bool).reshape(len(states)),
            Domain.unpack(arrays, "space.", len(states)),
            Domain.unpack(arrays, "domain.", len(states)),
            MarkovChain(None if metadata.get("endogenous_chain") else arrays["space.matrix"], **values),
            Shocks.unpack(metadata["shocks"], arrays),
            arrays["space.declared"].astype(np.float64).reshape(2, len(states)) if "space.declared" in arrays else None,
        )


def _as_state(name: str, state: Any) -> State:
    if isinstance(state, State):
        return state
    if isinstance(state, tuple | list | np.ndarray) and len(state) == 2:
        return State(*state)
    raise ModelError(f"state {name!r} is {state!r}; give its bounds as (lower, upper), or State() to have them found")


def _is_integer(name: str, state: State) -> bool:
    if not isinstance(state.integer, bool | np.bool_):
        raise ModelError(f"state {name!r} has integer={state.integer!r}; write True or False")
    return bool(state.integer)


def _check_bounds(name: str, bounds: FloatArray, stated: BoolArray, in_logs: bool) -> None:
    low, high = bounds
    if not (low < high and np.isfinite(bounds[stated]).all()):
        advice = "put the smaller first" if low > high else "they must be finite, and differ"
        advice += "; leave one out to have the solver find it" if np.isinf(bounds[stated]).any() else ""
        raise ModelError(f"state {name!r} has lower bound {low:g} and upper bound {high:g}; {advice}")
    if in_logs and (bounds[stated] <= 0).any():
        raise ModelError(
            f"state {name!r} has scale='log', so it must be positive, but it has the bound {bounds[stated].min():g}; "
            "write a small positive bound, or leave the scale out"
        )


def _first_box(limits: FloatArray, guess: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The declared bounds. One that is missing stands half the guess away from it, until a region has been found."""
    lower, upper = limits
    with np.errstate(invalid="ignore"):
        beside = np.where(np.isfinite(lower), lower + np.where(lower, np.abs(lower), 1), 1.0)
        beside = np.where(np.isfinite(upper), upper - np.where(upper, np.abs(upper) / 2, 1), beside)
    middle = np.where(np.isnan(guess), beside, guess)
    width = np.where(middle, np.abs(middle) / 2, 0.5)
    return np.where(np.isfinite(lower), lower, middle - width), np.where(np.isfinite(upper), upper, middle + width)
