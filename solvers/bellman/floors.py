"""A shock that can take tomorrow's state to a floor, and nodes that crowd around the value at which it does.

Each fixed node turns the floor into a kink of the expectation, and just above a floor V may be too steep for any of
them. So an evenly spaced node t stands for the shock g(t), where g is flat at the floor and the identity far from it.
The weights follow by the change of variables. The floor's place is found by undoing the tape's steps, one by one.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.specification.quadrature import Rule
from sparsegrid.solvers.specification.shocks import Shocks
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder

_FLOORS = ("maximum", "less", "less_equal")  # a ceiling leaves the objective concave
_SELDOM = 1e-3
_FEWEST_NODES, _LEAST_REACH = 33, 5.9  # with fewer, or over fewer standard deviations, the weights would not add up
_WIDTH, _FAR = 1.25, 20.0  # standard deviations: over which nodes are moved, and at which a floor moves none
_TINY = 1e-100

# What the operand that the shock moves must be, for this result and this other operand; if it is first, and second.
_UNDO: dict[str, tuple[Callable[[Any, Any], Any], ...]] = {
    "add": (lambda y, c: y - c,) * 2,
    "subtract": (lambda y, c: y + c, lambda y, c: c - y),
    "multiply": (lambda y, c: y / _off_zero(c),) * 2,
    "divide": (lambda y, c: y * c, lambda y, c: c / _off_zero(y)),
    "negative": (lambda y, _: -y,),
    "exp": (lambda y, _: np.log(np.maximum(y, _TINY)),),
}


def floor_shocks(transition: Tape, inputs: Mapping[str, FloatArray]) -> BoolArray:
    """Those that decide, along with the controls, whether a floor is met; and last, whether the Markov chain does.

    The floor must be met at some of these inputs.
    """
    steered, values, floors = transition.reached({"unknown": True}), transition.step_values(**inputs), []
    for k, (op, a, b) in enumerate(transition.steps):
        if op in _FLOORS and steered[k] and _SELDOM < np.mean(values[a] < values[b]) < 1 - _SELDOM:
            floors.append(k)
    sources: list[dict[str, Any]] = [{"shock": shock} for shock in np.eye(transition.inputs["shock"], dtype=bool)]
    return np.array([np.array(transition.reached(each))[floors].any() for each in [*sources, {"next_markov": True}]])


def crowded(transition: Tape, integrand: Tape, shocks: Shocks, rule: Rule) -> tuple[Tape, Tape]:
    """Both as functions of the nodes t, for the first shock that allows it. The mean of the integrand is the same."""
    for shock in np.flatnonzero(shocks.std).tolist():
        mean, std = shocks.mean[shock], shocks.std[shock]
        places = (np.unique(rule[0][:, shock]) - mean) / std
        is_even = len(places) >= _FEWEST_NODES and places[-1] > _LEAST_REACH and np.ptp(np.diff(places)) < 1e-9
        if is_even and (path := _path_to_floor(transition, shock)):
            break
    else:
        return transition, integrand

    def moved(recorder: Recorder) -> tuple[dict[str, Any], Any]:
        """The inputs with the shock g(t), and the factor of its weight."""
        given: dict[str, Any] = {name: recorder.input(name) for name in recorder.sizes}
        others = [other for _, _, other in path]
        needed, *values = recorder.replay(replace(transition, outputs={"value": others}).select("value"), **given)[
            "value"
        ]
        for (op, side, _), value in zip(path[1:], values, strict=True):
            needed = _UNDO[op][side](needed, value)
        node = (given["shock"][shock] - mean) / std
        u = (node - np.clip((needed - mean) / std, -_FAR, _FAR)) / _WIDTH
        bump = np.exp(-(u**2) / 2)
        place = node - _WIDTH * u * bump
        given["shock"] = [mean + std * place if k == shock else each for k, each in enumerate(given["shock"])]
        return given, (1 - (1 - u**2) * bump) * np.exp((node**2 - place**2) / 2)

    recorder = Recorder(transition.inputs)
    following = recorder.finish(recorder.replay(transition, **moved(recorder)[0]))
    recorder = Recorder(transition.inputs | integrand.inputs)
    given, factor = moved(recorder)
    return following, recorder.finish({"value": factor * recorder.replay(integrand, **given)["value"]})


def _path_to_floor(transition: Tape, shock: int) -> list[tuple[str, int, int]]:
    """From a floor down to a shock that moves one state: each operation, the side that leads on, and the other one."""
    source = {"shock": np.arange(transition.inputs["shock"]) == shock}
    moved = transition.reached(source)
    floors = [k for k, (op, _, _) in enumerate(transition.steps) if op in _FLOORS and moved[k]]
    for step in floors if transition.moved_by("value", source).sum() == 1 else ():
        path: list[tuple[str, int, int]] = []
        while (op := transition.steps[step][0]) in _UNDO or not path:
            _, a, b = transition.steps[step]
            if moved[a] and moved[b] and len(_UNDO.get(op, "ab")) == 2:
                break
            side = int(not moved[a])
            path.append((op, side, (b, a)[side]))
            step = (a, b)[side]
        if op == "input":
            return path
    return []


def _off_zero(value: Any) -> Any:
    return np.where(value == 0, _TINY, value)
