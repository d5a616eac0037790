"""One function for each kind of figure. Each takes a solution and its own options, and returns the figure."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import abridged, unknown_name
from sparsegrid.solvers.results.errors import Errors
from sparsegrid.solvers.results.record import Record
from sparsegrid.solvers.results.simulation import Simulation
from sparsegrid.solvers.results.table import Table
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.domain import Domain

_PANELS = 6  # unless the variables are named
_SAMPLES = 300  # along an axis


class Drawable(Protocol):
    """What the figures ask of a solution."""

    problem: Problem
    record: Record

    @property
    def policy(self) -> Sequence[Any]: ...
    def __call__(self, states: Any, markov_state: int, *, period: int) -> FloatArray: ...
    def _evaluate(self, states: FloatArray, markov: int, period: int) -> FloatArray: ...
    def errors(self, *, seed: int, period: int) -> Errors: ...
    def simulate(self, periods: int, seed: int, *, paths: int) -> Simulation: ...
    def impulse_response(self, shock: str, size: float, periods: int | None, *, seed: int) -> Table: ...


def draw(solution: Drawable, kind: str, options: Mapping[str, Any]) -> Any:
    if kind not in _FIGURES:
        raise ValueError(unknown_name("kind of plot", kind, _FIGURES))
    known = list(inspect.signature(_FIGURES[kind]).parameters)[1:]
    for name in set(options) - set(known):
        raise ValueError(f"the plot {kind!r} has an {unknown_name('option', name, known)}")
    figure, title = _FIGURES[kind](solution, **options)
    note = f" ({solution.record.outcome})" if solution.record.outcome.startswith("NOT") else ""
    figure.suptitle(f"{solution.problem.model_name}: {title}{note}", parse_math=False)
    return figure


def _policy(
    solution: Drawable,
    x: str | None = None,
    y: str | None = None,
    variables: Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    markov_state: int | None = None,
    period: int = 0,
) -> tuple[Any, str]:
    """A line for each Markov state or, if there is one only or `y` is given, for three values of `y`."""
    space, names = solution.problem.space, solution.problem.space.states.names
    base = _held(solution, at, markov_state or 0, period)
    across, other = _two_states(solution, x, y, at or {})
    lines = [("", base, markov_state or 0)]
    if markov_state is None and y is None and len(space.chain) > 1:
        chosen = np.unique(np.linspace(0, len(space.chain) - 1, 5).round().astype(int)).tolist()
        lines = [(f"Markov state {index}", base, index) for index in chosen]
    elif other is not None:
        levels = np.interp([0.1, 0.5, 0.9], [0, 1], _span(space.domain, base, other))
        states = np.where(np.arange(len(names)) == other, levels[:, None], base)
        lines = [(f"{names[other]} = {round(state[other], 12):.3g}", state, markov_state or 0) for state in states]
    spaced = np.geomspace if space.box.logs[across] else np.linspace
    axes = [spaced(*_span(space.domain, state, across), _SAMPLES) for _, state, _ in lines]
    curves = [
        _variables(solution, _varied(state, {across: axis}), index, period)
        for (_, state, index), axis in zip(lines, axes, strict=True)
    ]
    figure, panels = _panels(_chosen(curves[0], variables), names[across])
    for name, panel in panels.items():
        panel.set_xscale("log" if space.box.logs[across] else "linear")
        for (label, _, _), axis, curve in zip(lines, axes, curves, strict=True):
            panel.plot(axis, curve[name], label=label)
    if len(lines) > 1:
        figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    drawn = {index for _, _, index in lines}
    return figure, "policy" + _when(solution.problem, drawn.pop() if len(drawn) == 1 else None, period)


def _grid(
    solution: Drawable,
    x: str | None = None,
    y: str | None = None,
    variables: Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    markov_state: int = 0,
    period: int = 0,
) -> tuple[Any, str]:
    """All points, projected on two states, over one variable in colour. With one state, they sit on its curve."""
    space, names = solution.problem.space, solution.problem.space.states.names
    base = _held(solution, at, markov_state or 0, period)
    across, up = _two_states(solution, x, y, at or {})
    name, *more = _chosen(_variables(solution, base[None], markov_state, period), variables)
    if variables and more:
        raise ValueError(f"the plot 'grid' shows one variable; choose between {name} and {abridged(more)}")
    points = solution.policy[period * len(space.chain) + markov_state].grid.points
    figure, panels = _panels([name if up is None else names[up]], names[across], (6.0, 4.4))
    (panel,) = panels.values()
    axes = {
        k: np.linspace(space.domain.lower[k], space.domain.upper[k], _SAMPLES) for k in (across, up) if k is not None
    }
    mesh = dict(zip(axes, (part.ravel() for part in np.meshgrid(*axes.values())), strict=True))
    states = _varied(base, mesh)
    covered = np.full(len(states), True) if space.domain.frame is None else space.domain.distance(states) <= 1
    values = np.full(len(states), np.nan)
    values[covered] = _variables(solution, states[covered], markov_state, period)[name]
    if up is None:
        panel.plot(axes[across], values)
        heights = _variables(solution, _varied(base, {across: points[:, across]}), markov_state, period)[name]
    else:
        corners = (*axes[across][[0, -1]], *axes[up][[0, -1]])
        filled = panel.imshow(
            values.reshape(_SAMPLES, -1), "YlOrBr", aspect="auto", alpha=0.75, origin="lower", extent=corners
        )
        figure.colorbar(filled, label=name)
        heights = points[:, up]
    panel.scatter(
        points[:, across], heights, s=np.clip(4000 / len(points), 0.7, 12), c="black", lw=0, clip_on=False, zorder=3
    )
    panel.grid(False)
    return figure, f"the grid's {len(points):,} points" + _when(solution.problem, markov_state, period)


def _errors(solution: Drawable, x: str | None = None, period: int = 0, seed: int = 0) -> tuple[Any, str]:
    errors, (across, _) = solution.errors(seed=seed, period=period), _two_states(solution, x, None, {})
    logs = np.log10(np.maximum(errors.values, 1e-16))
    figure, panels = _panels(
        ["share of states with a larger error", "log10 of the largest error"], "log10 of the error"
    )
    shares, scatter = panels.values()
    for column in np.argsort(-np.nanmax(logs, axis=0))[:_PANELS]:
        shares.semilogy(
            np.sort(logs[:, column])[::-1], np.arange(1, len(logs) + 1) / len(logs), label=errors.names[column]
        )
    shares.set_xlim(left=np.nanmax(logs) - 5)
    shares.legend(frameon=False)
    scatter.scatter(errors.states[:, across], logs.max(axis=1), s=2, alpha=0.4, lw=0)
    scatter.set_xlabel(solution.problem.space.states.names[across])
    where = "along a simulation" if errors.sample == "simulation" else "over the box"
    return figure, f"errors {where}{_when(solution.problem, None, period)}"


def _convergence(solution: Drawable) -> tuple[Any, str]:
    points, changes, _ = np.transpose(solution.record.history)
    figure, panels = _panels(["residual" if solution.problem.kind == "hjb" else "change", "points"], "iteration")
    change, size = panels.values()
    iterations = np.arange(1, len(points) + 1)
    change.axhline(solution.record.options["tol"], color="grey", linestyle="--", label="tol")
    change.semilogy(iterations, np.where(changes > 0, changes, np.nan))
    change.legend(frameon=False)
    size.step(iterations, points, where="post")
    size.set_ylim(bottom=0)
    return figure, "convergence"


def _paths(
    solution: Drawable, variables: Sequence[str] | None = None, periods: int | None = None, seed: int = 0
) -> tuple[Any, str]:
    simulation = solution.simulate(solution.problem.horizon or 200 if periods is None else periods, seed, paths=3)
    figure, panels = _panels(_chosen(simulation.variables, variables), "period")
    for name, panel in panels.items():
        panel.plot(simulation[name].T, linewidth=1)
    return figure, "three simulated paths"


def _impulse(
    solution: Drawable,
    shock: str | None = None,
    size: float = 1.0,
    variables: Sequence[str] | None = None,
    periods: int | None = None,
    seed: int = 0,
    linear: bool | None = None,
) -> tuple[Any, str]:
    """With `linear`, which is the default for a Dynare file, the linearized model's responses are dashed."""
    own = solution.problem.settings.get("dynare_variables", [])
    linearized = solution.problem.linearization() if (bool(own) if linear is None else linear) else None
    shock = shock or next(iter(solution.problem.space.shocks.variables.names), "markov_state")
    response = solution.impulse_response(shock, size, periods, seed=seed)
    figure, panels = _panels(_chosen(dict.fromkeys([*own, *list(response.columns)[1:]]), variables), "period")
    beside = linearized and linearized.impulse_response(shock, size, len(response))
    for name, panel in panels.items():
        panel.axhline(0, color="grey", linewidth=0.8)
        panel.plot(response[name], label="global")
        if beside:
            panel.plot(beside[name], "--", label="linear")
        panel.set_ylabel(f"change in {name}")
    if beside:
        figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    cause = (
        f"a jump to Markov state {size:g}" if shock == "markov_state" else f"{size:g} standard deviation(s) of {shock}"
    )
    return figure, f"mean response to {cause}"


def _panels(names: Sequence[str], across: str, size: tuple[float, float] = (3.9, 2.9)) -> tuple[Any, dict[str, Any]]:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plots need matplotlib; run `pip install matplotlib`") from None
    columns = 2 if len(names) == 4 else min(len(names), 3)
    rows = math.ceil(len(names) / columns)
    figure = pyplot.figure(figsize=(max(size[0] * columns, 5.5), size[1] * rows + 0.6), layout="constrained")
    panels = {
        name: figure.add_subplot(rows, columns, 1 + place, xlabel=across, ylabel=name)
        for place, name in enumerate(names)
    }
    for panel in panels.values():
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _chosen(known: Iterable[str], variables: Sequence[str] | None) -> list[str]:
    known, wanted = list(known), [variables] if isinstance(variables, str) else list(variables or ())
    for name in set(wanted) - set(known):
        raise ValueError(unknown_name("variable", name, known))
    return wanted or known[:_PANELS]


def _two_states(solution: Drawable, x: str | None, y: str | None, held: Mapping[str, float]) -> tuple[int, int | None]:
    names = solution.problem.space.states.names
    for name in {x, y} - {None, *names}:
        raise ValueError(unknown_name("state", str(name), names))
    x = x or next((name for name in names if name != y and name not in held), names[0])
    for name in {x, y} & set(held):
        raise ValueError(
            f"{name!r} is on an axis, so it cannot be held at {held[str(name)]}; choose another for the axis"
        )
    if x == y:
        raise ValueError(f"x and y are both {x!r}; choose two different states")
    y = y or next((name for name in names if name != x and name not in held), None)
    return names.index(x), None if y is None else names.index(y)


def _span(domain: Domain, state: FloatArray, k: int) -> tuple[float, float]:
    """How far state k can move, with the others held, before it leaves what the grid covers."""
    if domain.frame is None or domain.distance(state) >= 1:
        return domain.lower[k], domain.upper[k]
    with np.errstate(divide="ignore"):
        moves = np.sort((np.array(domain.box) - domain.coordinates(state)) / domain.frame.matrix[:, k], axis=0)
    ends = domain.positions(state) + np.outer([moves[0].max(), moves[1].min()], np.arange(len(state)) == k)
    return tuple(domain.from_positions(ends)[:, k])


def _varied(state: FloatArray, columns: Mapping[int, FloatArray]) -> FloatArray:
    states = np.tile(state, (len(next(iter(columns.values()))), 1))
    states[:, list(columns)] = np.column_stack(list(columns.values()))
    return states


def _held(solution: Drawable, at: Mapping[str, float] | None, markov_state: int, period: int) -> FloatArray:
    """The states that are not drawn. They are the user's, and are checked as any query is."""
    state = solution.problem.state_with(at or {})
    solution(state, markov_state, period=period)
    return state


def _variables(solution: Drawable, states: FloatArray, markov_state: int, period: int) -> dict[str, FloatArray]:
    """Wherever the grid reaches, which may be beyond the declared box."""
    problem, found = solution.problem, solution._evaluate(states, markov_state, period)
    outputs = dict(zip(problem.variables["output"].names, found.T, strict=True))
    derived = problem.derived(states, markov_state, found, period)
    return outputs | dict(zip(problem.variables["derived"].names, derived.T, strict=True)) | outputs


def _when(problem: Problem, markov_state: int | None, period: int) -> str:
    """For a title, which must say what was drawn if there was a choice."""
    said = markov_state is not None and len(problem.space.chain) > 1
    return (f", Markov state {markov_state}" if said else "") + (f", period {period}" if problem.horizon else "")


_FIGURES: dict[str, Callable[..., tuple[Any, str]]] = {
    "policy": _policy,
    "grid": _grid,
    "errors": _errors,
    "convergence": _convergence,
    "paths": _paths,
    "impulse": _impulse,
}
