"""A solution called inside another model's method, such as `terminal_value`, becomes part of that model's tape."""

from collections.abc import Mapping
from functools import cache, reduce
from itertools import pairwise
from operator import mul
from typing import Any

import numpy as np

from sparsegrid import Grid, Interpolant
from sparsegrid.base import BASIS_NUMBERS
from sparsegrid.solvers.runtime.problem import Policy, Problem
from sparsegrid.solvers.specification.variables import Namespace
from sparsegrid.solvers.tracing.values import Traced, as_traced, holds_traced

_MOST_TERMS = 50_000  # points, over all Markov states, times outputs
_LOOKED_AT = 100  # entries of a list, which may be of millions of plain states
_NUDGE = 1e-100j  # a polynomial's imaginary part there is its slope times this


def is_traced(states: Any, markov_state: Any) -> bool:
    parts = list(states.values()) if isinstance(states, Mapping) else states
    parts = parts[:_LOOKED_AT] if isinstance(parts, list) else parts
    return isinstance(states, Namespace) or holds_traced(parts) or holds_traced(markov_state)


def traced_outputs(problem: Problem, policy: Policy, states: Any, markov_state: Any, period: int) -> Any:
    """The outputs (m,) at one state: `s` itself, a dict, or a list in the order of the states."""
    space, count = problem.space, len(problem.space.chain)
    if isinstance(states, Namespace):
        markov_state = states.markov_state if markov_state is None and count > 1 else markov_state
        states = {member.name: states[member.name] for member in space.states}
    flat = space.states.flatten(states, "state") if isinstance(states, Mapping) else np.ravel(as_traced(states))
    if len(flat) != len(space.states) or (markov_state is None and count > 1):
        markov = ", and then the Markov state" * (count > 1)
        raise ValueError(
            f"call the solution with s itself, or with one state ({', '.join(space.states.names)}){markov}"
        )
    whole, problem, space = problem, problem.inner, problem.inner.space
    if (tape := problem.outputs_tape()) is None and problem.kind != "hjb":
        raise ValueError("this solution solves its equations at each state, so another model cannot call it")
    if (terms := sum(piece.surpluses.size for piece in policy[:count])) > _MOST_TERMS:
        raise ValueError(f"the solution has {terms:,} terms, and one that a model calls may have {_MOST_TERMS:,}")
    recorder: Any = next(each.recorder for each in (*flat, markov_state) if isinstance(each, Traced))
    markov = np.take(space.chain.table, index := 0 if markov_state is None else markov_state, axis=0)
    if whole is not problem and (combination := problem.specification.combination):
        flat = recorder.replay(combination.coordinates, state=flat, markov=markov, period=[period])["value"]
    positions, frame = space.domain.positions(as_traced(flat)), space.domain.frame
    coordinates = positions if frame is None else frame.matrix @ (positions - frame.centre)
    units, known = (
        (coordinates - space.domain.grid_box[0]) / np.subtract(*space.domain.grid_box[::-1]),
        dict[Any, Any](),
    )
    stored = [_sum(each, units, known) for each in policy[:count]]
    chosen = np.take(np.stack(stored), index, axis=0)
    if tape is None:
        return chosen
    today = {"state": flat, "period": [period], "markov": markov, "stored": chosen}
    return recorder.replay(tape, **{name: [0] * size for name, size in tape.inputs.items()} | today)["outputs"][
        : len(whole.variables["output"])
    ]


def _sum(piece: Interpolant, units: Any, known: dict[Any, Any]) -> Any:
    """Each point's surpluses times its function, which is a product over the dimensions in which it is not central."""
    basis, degree, offsets, dims, levels, cells, recurrence = piece.grid.paths()
    name, weights = BASIS_NUMBERS[basis] if cells is not None else "", []
    for start, end in pairwise(offsets):
        own = {int(dims[i]): (int(levels[i]), int(cells[i]) if name else 0) for i in range(start, end)}
        own = dict.fromkeys(range(len(units) * (name == "interior")), (1, 0)) | own
        for dim, (level, cell) in own.items():
            if (dim, level, cell) not in known:
                u = units[dim]
                known[dim, level, cell] = (
                    _local(name, degree, level, cell, u) if name else _global(piece.grid, recurrence, level - 1, u)
                )
        weights.append(reduce(mul, (known[dim, *place] for dim, place in own.items()), 1))
    return as_traced([sum(map(mul, weights, column.tolist())) for column in piece.surpluses.T])


def _local(basis: str, degree: int, level: int, cell: int, u: Any) -> Any:
    ends, halves, slopes = _shape(basis, degree, level, cell)
    inside = np.clip(u, 0, 1)
    t = (inside - ends[0]) * (2 / (ends[1] - ends[0]))  # from 0 to 2 across the cell
    left, right = (reduce(lambda total, term: total * t + term, half) for half in halves)
    value = np.where(t < 1, left, right) if degree == 1 else left
    return np.where((t >= 0) & (t <= 2), value, 0) + _tangents(u, *slopes)


@cache
def _shape(basis: str, degree: int, level: int, cell: int) -> tuple[Any, Any, Any]:
    """Read off the grid itself: the function's cell, its polynomial on each half, and its slopes at 0 and 1."""
    entry = ([0, 1], [0], [level], [cell]) if level > 1 else ([0, 0], [], [], [])
    function = Interpolant(Grid.from_sparse_coordinates([0], [1], *entry, basis, degree), np.ones((1, 1)))
    width = 0.5 ** (level - 1 - (basis == "boundary" and level > 2))
    places = [np.linspace(half, half + 1, degree + 1) for half in (0, 1)]
    halves = [np.polyfit(t, function((cell + t[:, None] / 2) * width)[:, 0], degree).round(14).tolist() for t in places]
    return (cell * width, (cell + 1) * width), halves, function.gradient([[0.0], [1.0]]).ravel().tolist()


def _global(grid: Any, recurrence: Any, degree: int, u: Any) -> Any:
    def polynomial(u: Any) -> Any:
        if grid.kind == "leja":
            return reduce(mul, ((u - zero) * scale for zero, scale in recurrence.reshape(-1, 2)[:degree].tolist()))
        x = 2 * u - 1
        return reduce(lambda pair, _: (pair[1], 2 * x * pair[1] - pair[0]), range(degree), (1, x))[0]

    if getattr(grid, "weight", "") == "normal":
        return polynomial(u)
    return polynomial(np.clip(u, 0, 1)) + _tangents(u, *(polynomial(end + _NUDGE).imag / _NUDGE.imag for end in (0, 1)))


def _tangents(u: Any, below: float, above: float) -> Any:
    return below * np.minimum(u, 0) + above * np.maximum(u - 1, 0)
