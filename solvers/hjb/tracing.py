"""Trace an HJB model into tapes, and find its structure.

The tapes' inputs are "state", "markov", "control" (which is `x`) and "derivative" (the members of `dV` that are used).
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from itertools import product
from typing import Any

import numpy as np

from sparsegrid.differences import Reflecting
from sparsegrid.solvers.hjb.declarations import CONDITIONS, PoissonChain, Structure
from sparsegrid.solvers.messages import ModelError, unknown_name
from sparsegrid.solvers.modelling.model import Model, blame, call, call_for_dict
from sparsegrid.solvers.modelling.tracer import Tracer, declared_space
from sparsegrid.solvers.specification.declarations import Normal
from sparsegrid.solvers.specification.quadrature import Monomial
from sparsegrid.solvers.specification.shocks import Shocks
from sparsegrid.solvers.specification.space import StateSpace
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.specification.variables import Variable, Variables
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import broadcast

_MOST_STEERED = 4  # upwinding tries up to three slopes in each such state, in every combination


def trace(model: Model) -> Specification:
    space = declared_space(model)
    chain = _poisson_chain(model, space)
    tracer = _Tracer(model, space)
    tapes = {name: tracer.number(name, "s") for name in ("discount_rate", "guess")}
    tapes["controls"], controls, derivatives = tracer.controls()
    tracer.add_argument("x", "control", "control", controls)
    tapes["dynamics"], loadings, motions = tracer.dynamics()
    controlled = tapes["dynamics"].depends("drift", "control")
    steered = [dim for dim in range(len(space.states)) if controlled[dim] and [dim] in derivatives]
    tapes["boundaries"], faces = tracer.boundaries(steered)
    if tracer.may_stop():
        tapes["stopping_value"] = tracer.number("stopping_value", "s")
    with blame(model, "controls"):
        outputs = Variables((Variable("value"),)) + controls
        if len(steered) > _MOST_STEERED:
            raise ModelError(f"the controls steer {len(steered)} states, and the limit is {_MOST_STEERED}")
    tracer.add_argument("x", "output", "unknown", outputs)
    tapes["derived"], derived = tracer.named("derived", "sx")
    increasing, central = (tracer.listed(method) for method in ("increasing_states", "central_states"))
    with blame(model, "central_states"):
        for dim in set(central) & set(steered):
            raise ModelError(f"the controls steer {space.states.names[dim]!r}, so it needs upwind differences")
    time_step = call(model, "time_step")
    if not (isinstance(time_step, numbers.Real) and 0 < float(time_step) < np.inf):
        raise ModelError(f"{type(model).__name__}.time_step() is {time_step!r}; it must be a positive number")
    shocks = Shocks.declared(dict.fromkeys(motions, Normal()), Monomial())
    structure = Structure(
        *(derivatives, loadings, steered, faces, chain.rates.tolist(), increasing, central),
        full=tracer.full_levels(),
        time_step=float(time_step),
    )
    variables = {"control": controls, "output": outputs, "derived": derived, "error": Variables((Variable("hjb"),))}
    tracer.space = replace(space, chain=chain.over(structure.time_step), shocks=shocks)
    return tracer.specification(variables, tapes, error_sample="box", structure=asdict(structure))


def _poisson_chain(model: Model, space: StateSpace) -> PoissonChain:
    with blame(model, "shocks"):
        if len(space.shocks.variables):
            raise ModelError("a model in continuous time has no shocks; give volatility() instead")
    with blame(model, "markov"):
        if call(model, "markov") is None:
            return PoissonChain([[0.0]])
        if not isinstance(space.chain, PoissonChain):
            raise ModelError("in continuous time the Markov state jumps at rates; return PoissonChain(rates, ...)")
        return space.chain


class _Tracer(Tracer):
    def controls(self) -> tuple[Tape, Variables, list[list[int]]]:
        names = self.space.states.names
        pairs = list(product(range(len(names)), repeat=2))
        curvatures = (Variable(f"{names[i]}_{names[j]}") for i, j in pairs)
        with blame(self.model, "states"):
            members = Variables((Variable("value"), *self.space.states, *curvatures))
        self.add_argument("d", "derivative", "derivative", members)
        tape, controls = self.named("controls", "sd")
        offered = [[], *([dim] for dim in range(len(names))), *map(sorted, pairs)]
        group = list(tape.inputs).index("derivative")
        used = {index: offered[b] for index, (op, a, b) in enumerate(tape.steps) if (op, a) == ("input", group)}
        derivatives = [list(dims) for dims in sorted({tuple(dims) for dims in used.values()})]
        steps = list(tape.steps)
        for index, dims in used.items():
            steps[index] = ("input", group, derivatives.index(dims))
        return replace(tape, inputs=tape.inputs | {"derivative": len(derivatives)}, steps=steps), controls, derivatives

    def dynamics(self) -> tuple[Tape, list[list[int]], list[str]]:
        """Last come the names of the Brownian motions. A state's own has the state's name."""
        recorder, namespaces = self.begin("sx")
        payoff = call(self.model, "payoff", *namespaces)
        drift, volatility = (call_for_dict(self.model, method, *namespaces) for method in ("drift", "volatility"))
        outputs: dict[str, list[Any]] = {"volatility": []}
        with blame(self.model, "payoff"):
            outputs["payoff"] = Variables((Variable("payoff"),)).flatten({"payoff": payoff}, "result")
            recorder.finish(outputs)
        with blame(self.model, "drift"):
            outputs["drift"] = self.space.states.flatten(drift, "state")
            recorder.finish(outputs)
        with blame(self.model, "volatility"):
            motions: dict[Any, int] = {}
            loadings = []
            for name, given in volatility.items():
                dims = self._dimensions(name)
                for motion, values in given.items() if isinstance(given, Mapping) else [(None, given)]:
                    for dim, value in zip(dims, broadcast(values, len(dims)), strict=True):
                        loadings.append([dim, motions.setdefault(motion or self.space.states.names[dim], len(motions))])
                        outputs["volatility"].append(value)
            return recorder.finish(outputs), loadings, list(motions)

    def boundaries(self, steered: list[int]) -> tuple[Tape, list[list[str]]]:
        """The tape's output "value" holds each state's two values."""
        recorder, namespaces = self.begin("s")
        declared = call_for_dict(self.model, "boundaries", *namespaces)
        names = self.space.states.names
        faces = [["constraint" if dim in steered else "neumann"] * 2 for dim in range(len(names))]
        values: list[Any] = [0] * (2 * len(names))
        with blame(self.model, "boundaries"):
            for name, given in declared.items():
                dims, pair = self._dimensions(name), given if isinstance(given, tuple | list) else (given, given)
                for side, condition in enumerate(pair):
                    kind = next((word for word, kind in CONDITIONS.items() if isinstance(condition, kind)), None)
                    if len(pair) != 2 or (kind is None and condition is not None):
                        choices = ", ".join(kind.__name__ + "()" for kind in (Reflecting, *CONDITIONS.values()))
                        raise ModelError(f"{name!r} needs one condition or a pair (lower, upper), out of {choices}")
                    if kind == "constraint" and not set(dims) <= set(steered):
                        raise ModelError(f"{name!r} has a StateConstraint, but no control of dV.{name} moves it")
                    if kind is not None:
                        for dim, value in zip(dims, broadcast(condition.value, len(dims)), strict=True):
                            faces[dim][side], values[2 * dim + side] = kind, value
            return recorder.finish({"value": values}), faces

    def may_stop(self) -> bool:
        return call(self.model, "stopping_value", *self.begin("s")[1]) is not None

    def listed(self, method: str) -> list[int]:
        names = call(self.model, method)
        with blame(self.model, method):
            return sorted(
                {dim for name in ([names] if isinstance(names, str) else names) for dim in self._dimensions(name)}
            )

    def full_levels(self) -> list[list[int]]:
        levels = {2**level + 1: level + 1 for level in range(1, 21)}
        declared = call_for_dict(self.model, "full_states")
        with blame(self.model, "full_states"):
            for name, points in declared.items():
                if points not in levels:
                    raise ModelError(
                        f"{name!r} has {points} points; it must have 3, 5, 9, 17, 33, 65 or another 2^l + 1"
                    )
            return [[dim, levels[points]] for name, points in declared.items() for dim in self._dimensions(name)]

    def _dimensions(self, name: str) -> Sequence[int]:
        """Those of a state, of a vector of states, or of one of its elements."""
        states = self.space.states
        known = dict(zip(states.names, range(len(states)), strict=True)) | states.split(np.arange(len(states)))
        if name not in known:
            raise ModelError(unknown_name("state", name, known))
        return np.atleast_1d(known[name]).tolist()
