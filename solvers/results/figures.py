"""One function for each kind of figure. Each takes a solution and its own options, and returns the figure."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import abridged, unknown_name
from sparsegrid.solvers.results import charts
from sparsegrid.solvers.results.comparison import linear_response
from sparsegrid.solvers.results.errors import Errors
from sparsegrid.solvers.results.moments import Chosen
from sparsegrid.solvers.results.population.distribution import Distribution
from sparsegrid.solvers.results.population.stationary import stationary_distribution
from sparsegrid.solvers.results.simulation import BURN_IN, Simulation, draw_paths
from sparsegrid.solvers.results.table import Table
from sparsegrid.solvers.results.variables import Solved, known_name, values_of
from sparsegrid.solvers.runtime.problem import Problem

_COVERED = 1 + 1e-9  # the distance of the grid's faces
_SAMPLES = 300  # along an axis
_PATHS = 100
_MARGIN = 0.1  # of the range that the economy visits, on each side
_STILL = 0.01  # of the box: a state that moves less is drawn over all of it
_FEW_STATES = 2  # with more, a distribution is simulated


class Drawable(Solved, Protocol):
    """What the figures ask of a solution."""

    @property
    def state_names(self) -> list[str]: ...
    @property
    def policy(self) -> Sequence[Any]: ...
    def __call__(self, states: Any, markov_state: int, *, period: int) -> FloatArray: ...
    def _evaluate(self, states: FloatArray, markov: int, period: int) -> FloatArray: ...
    def errors(self, *, seed: int, period: int) -> Errors: ...
    def simulate(self, periods: int, seed: int, *, paths: int, start: Any = ..., burn_in: int = ...) -> Simulation: ...

    def impulse_response(
        self,
        shock: str,
        size: float,
        periods: int | None,
        *,
        seed: int,
        bands: Any,
        percent: Any,
        start: Any,
        markov_state: Any,
    ) -> Table: ...


Shown = Mapping[str, Drawable]  # solutions under their labels; the first is the one that was asked to draw


def draw(solution: Drawable, kind: str, options: Mapping[str, Any]) -> Any:
    """All kinds take `title` and `names`. Those whose function takes `shown` also take `compare` and `label`."""
    if kind not in _FIGURES:
        raise ValueError(unknown_name("kind of plot", kind, _FIGURES))
    first, *own = inspect.signature(_FIGURES[kind]).parameters
    known = [*own, "title", "names", *(("compare", "label") if first == "shown" else ())]
    for name in set(options) - set(known):
        raise ValueError(f"the plot {kind!r} has an {unknown_name('option', name, known)}")
    label, others = options.get("label", solution.problem.model_name), options.get("compare", {})
    if not isinstance(others, Mapping) or label in others or not all(hasattr(s, "pieces") for s in others.values()):
        raise ValueError("compare must hold each further solution under a label of its own, as {'planner': solution}")
    shown = {label: solution, **others}
    figure, about = _FIGURES[kind](
        shown if first == "shown" else solution, **{k: v for k, v in options.items() if k in own}
    )
    _rename(figure, options.get("names", {}))
    notes = [f" ({each.record.outcome})" for each in shown.values() if each.record.outcome.startswith("NOT")]
    title = options.get("title", about[0].upper() + about[1:] if others else f"{solution.problem.model_name}: {about}")
    if title := title + "".join(notes[:1]):
        figure.suptitle(title, parse_math="title" in options)
    return figure


def _rename(figure: Any, names: Mapping[str, str]) -> None:
    """Put the user's words in place of the axes' labels that end in these variables."""
    labels = [axis.label for panel in figure.axes for axis in (panel.xaxis, panel.yaxis)]
    by_variable = [label.get_text().split(",")[0].rpartition(" ")[2] for label in labels]
    for name in set(names) - set(by_variable):
        raise ValueError(f"names has {name!r}, which is on no axis of this figure")
    for label, name in zip(labels, by_variable, strict=True):
        label.set_text(names.get(name, label.get_text()))


def _policy(
    shown: Shown,
    x: str | None = None,
    y: str | None = None,
    variables: Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    markov_state: int | Sequence[int] | None = None,
    period: int = 0,
    markov_labels: Sequence[str] | Mapping[int, str] | None = None,
    region: str = "visited",
) -> tuple[Any, str]:
    """A line for each Markov state or, if there is one only or `y` is given, for three values of `y`."""
    solution = next(iter(shown.values()))
    space, names, count = solution.problem.space, solution.problem.space.states.names, len(solution.problem.space.chain)
    if any(
        (each.problem.space.states.names, len(each.problem.space.chain)) != (names, count) for each in shown.values()
    ):
        raise ValueError("policies can be drawn together only if the solutions have the same states and Markov states")
    labels = _markov_labels(markov_labels, count)
    indices = np.atleast_1d([] if markov_state is None else markov_state).tolist()
    if not indices and y is None and count > 1:
        spread = np.linspace(0, count - 1, 5 if len(shown) == 1 else 2).round().astype(int)
        indices = list(markov_labels) if isinstance(markov_labels, Mapping) else np.unique(spread).tolist()
    base, *_ = (_held(solution, at, index, period) for index in indices or [0])
    across, other = _two_states(solution, x, y, at or {})
    low, *levels, high = _visited(shown, period, known_name("region", region, ("visited", "box")))
    lines = [(labels[index] if len(indices) > 1 else "", base, index) for index in indices or [0]]
    if len(indices) > 1 and y is not None:
        raise ValueError("lines can stand for Markov states or for values of y, but not both; give one markov_state")
    if len(indices) <= 1 and other is not None and (len(shown) == 1 or y is not None):
        span, seen = _span(solution.problem, base, other, lines[0][2], period), np.array(levels)[:, other]
        values = np.clip(seen, *span) if np.isfinite(seen).all() else np.interp([0.1, 0.5, 0.9], [0, 1], span)
        values = np.unique(values.round(1 - int(np.floor(np.log10(np.ptp(values) or 1))))) + 0.0
        states = np.where(np.arange(len(names)) == other, values[:, None], base)
        lines = [(f"{names[other]} = {state[other]:g}", state, lines[0][2]) for state in states]
    curves = []
    for style, (whose, each) in enumerate(shown.items()):
        for colour, (label, state, index) in enumerate(lines):
            span = _span(each.problem, state, across, index, period)
            ends = np.clip([low[across], high[across]], *span)
            first, last = ends if ends[0] < ends[1] else span
            axis = (np.geomspace if space.box.logs[across] else np.linspace)(first, last, _SAMPLES)
            look = {
                "color": f"C{colour if len(lines) > 1 else style}",
                "linestyle": charts.STYLES[style % len(charts.STYLES)],
            }
            look["label"] = ", ".join(filter(None, (whose * (len(shown) > 1), label)))
            curves.append((axis, _variables(each, _varied(state, {across: axis}), index, period), look))
    figure, panels = charts.panels(
        charts.chosen(charts.shared([curve for _, curve, _ in curves]), variables), names[across]
    )
    for name, panel in panels.items():
        panel.set_xscale("log" if space.box.logs[across] and axis[-1] > 10 * axis[0] else "linear")
        handles = {look["label"]: panel.plot(axis, curve[name], **look)[0] for axis, curve, look in curves}
    charts.legend(figure, handles, len(shown))
    when = _when(solution.problem, None, period)
    return figure, "policy" + (f", {labels[lines[0][2]]}" if count > 1 and len(indices) <= 1 else "") + when


def _markov_labels(given: Sequence[str] | Mapping[int, str] | None, count: int) -> dict[int, str]:
    listed = [given] if isinstance(given, str) else () if given is None else given
    labels: dict[int, Any] = dict(given if isinstance(given, Mapping) else enumerate(listed))
    if not set(labels) <= set(range(count)) or (labels and not isinstance(given, Mapping) and len(labels) != count):
        raise ValueError(
            f"markov_labels needs a label for each of the {count} Markov states, or a dict from some of their numbers"
        )
    return {index: f"Markov state {index}" for index in range(count)} | labels


def _visited(shown: Shown, period: int, region: str) -> FloatArray:
    """(5, d): for each state the ends of where simulations go, and three quantiles between. NaN if it hardly moves."""
    first = next(iter(shown.values())).problem.space
    if region == "box":
        return np.full((5, len(first.states)), np.nan)
    samples = []
    for each in shown.values():
        problem = each.problem
        has_long_run = not problem.horizon and "stopping_value" not in problem.tapes
        try:
            states = draw_paths(problem, each._from_period(0), problem.horizon or BURN_IN + 100, _PATHS, 0).states
        except ValueError:  # it cannot be simulated
            return _visited(shown, period, "box")
        samples.append(states[:, BURN_IN * has_long_run :].reshape(-1, len(first.states)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of paths that are all NaN
        found = np.nanquantile(np.vstack(samples), [0.001, 0.05, 0.5, 0.95, 0.999], axis=0)
    width = found[-1] - found[0]
    found[[0, -1]] += np.outer([-_MARGIN, _MARGIN], width)
    return np.where(width > _STILL * (first.upper - first.lower), found, np.nan)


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
    name, *more = charts.chosen(_variables(solution, base[None], markov_state, period), variables)
    if variables and more:
        raise ValueError(f"the plot 'grid' shows one variable; choose between {name} and {abridged(more)}")
    points = solution.policy[period * len(space.chain) + markov_state].grid.points
    figure, panels = charts.panels([name if up is None else names[up]], names[across], (6.0, 4.4))
    (panel,) = panels.values()
    axes = {
        k: np.linspace(space.domain.lower[k], space.domain.upper[k], _SAMPLES) for k in (across, up) if k is not None
    }
    mesh = dict(zip(axes, (part.ravel() for part in np.meshgrid(*axes.values())), strict=True))
    states = _varied(base, mesh)
    covered = solution.problem.distance(states, markov_state, period) <= _COVERED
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
    figure, panels = charts.panels(
        ["share of states with a larger error", "log10 of the largest error"], "log10 of the error"
    )
    shares, scatter = panels.values()
    for column in np.argsort(-np.nanmax(logs, axis=0))[: charts.PANELS]:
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
    figure, panels = charts.panels(["residual" if solution.problem.kind == "hjb" else "change", "points"], "iteration")
    change, size = panels.values()
    iterations = np.arange(1, len(points) + 1)
    change.axhline(solution.record.options["tol"], color="grey", linestyle="--", label="tol")
    change.semilogy(iterations, np.where(changes > 0, changes, np.nan))
    change.legend(frameon=False)
    size.step(iterations, points, where="post")
    size.set_ylim(bottom=0)
    return figure, "convergence"


def _paths(
    shown: Shown, variables: Sequence[str] | None = None, periods: int | None = None, seed: int = 0, start: Any = None
) -> tuple[Any, str]:
    """Three of one solution, or one of each of several, on the same draws."""
    lines = []
    for label, solution in shown.items():
        length = solution.problem.horizon or 200 if periods is None else periods
        found = solution.simulate(length, seed, paths=3 if len(shown) == 1 else 1, start=start)
        for path in range(len(found.states)):
            table = Table({"period": np.arange(length), **{name: found[name][path] for name in found.names}})
            lines.append(charts.Line(label if len(shown) > 1 else "", table, _in_order(solution, found.names)))
    return charts.over_time(lines, variables, "period"), "paths on the same draws" if len(
        shown
    ) > 1 else "three simulated paths"


def _impulse(
    shown: Shown,
    shock: str | None = None,
    size: float = 1.0,
    variables: Sequence[str] | None = None,
    periods: int | None = None,
    seed: int = 0,
    linear: bool | None = None,
    bands: float | None = None,
    percent: Chosen = None,
    start: Any = None,
    markov_state: int | None = None,
) -> tuple[Any, str]:
    """With `linear`, which is the default for one Dynare file, the linearized model's responses are dashed."""
    problem, lines = next(iter(shown.values())).problem, []
    shock = shock or next(iter(problem.space.shocks.variables.names), "markov_state")
    for label, solution in shown.items():
        table = solution.impulse_response(
            shock, size, periods, seed=seed, bands=bands, percent=percent, start=start, markov_state=markov_state
        )
        names = _in_order(solution, list(table.columns)[1 :: 1 if bands is None else 3])
        lines.append(charts.Line(label if len(shown) > 1 else "global", table, names))
    if ("dynare_variables" in problem.settings and len(shown) == 1) if linear is None else linear:
        lines.append(charts.Line("linear", linear_response(problem, shock, size, len(table), percent), lines[0].names))
    figure = charts.over_time(lines, variables, "period")
    logs = percent is None and problem.settings.get("moments", {}).get("log")
    for panel in figure.axes:
        name = panel.get_ylabel()
        in_percent = percent is True or name in ([percent] if isinstance(percent, str) else percent or ())
        panel.axhline(0, color="grey", linewidth=0.8)
        panel.set_ylabel(f"change in {name}" + (", %" if in_percent else ", loglinear" if logs else ""))
    cause = (
        f"a jump to Markov state {size:g}" if shock == "markov_state" else f"{size:g} standard deviation(s) of {shock}"
    )
    return figure, f"mean response to {cause}"


def _events(
    shown: Shown,
    condition: Any = None,
    variables: Sequence[str] | None = None,
    before: int = 4,
    after: int = 4,
    onset: bool = False,
    bands: float | None = 0.68,
    seed: int = 0,
) -> tuple[Any, str]:
    """All solutions meet the same draws, and are shown around the first one's events."""
    if not (callable(condition) or isinstance(condition, str)):
        raise ValueError("the plot 'events' needs a condition, such as condition=lambda v: v['mu'] > 0")
    found = {label: _long_simulation(solution, seed) for label, solution in shown.items()}
    first = next(iter(found.values()))
    met = values_of(condition, first.variables, first.markov_states.shape)
    events = {label: each.events(met, before, after, onset=onset) for label, each in found.items()}
    lines = [
        each.line(label, bands)._replace(names=_in_order(shown[label], list(each.windows)))
        for label, each in events.items()
    ]
    figure = charts.over_time(lines, variables, "periods since the event")
    return figure, f"around an event that comes in {next(iter(events.values())).frequency:.2%} of periods"


def _distribution(shown: Shown, variables: Sequence[str] | None = None, start: Any = None) -> tuple[Any, str]:
    return _long_run(shown, variables, start, "density"), "long-run distribution"


def _lorenz(shown: Shown, variables: Sequence[str] | None = None, start: Any = None) -> tuple[Any, str]:
    return _long_run(shown, variables, start, "lorenz"), "Lorenz curve"


def _long_run(shown: Shown, variables: Sequence[str] | None, start: Any, kind: str) -> Any:
    """With many states, of a simulation."""
    found = {}
    for label, solution in shown.items():
        if len(solution.state_names) <= _FEW_STATES:
            found[label] = stationary_distribution(solution, start=start)
        else:
            drawn = _long_simulation(solution, 0, start)
            mass, axes = np.full(drawn.markov_states.shape, 1 / drawn.markov_states.size), solution.state_names
            found[label] = Distribution(dict.fromkeys(axes[: charts.PANELS], np.zeros(0)), mass, drawn.variables)
    label, first = next(iter(found.items()))
    return first.plot(variables, kind, {key: each for key, each in found.items() if key != label}, label)


def _long_simulation(solution: Drawable, seed: int, start: Any = None) -> Simulation:
    if horizon := solution.problem.horizon:
        return solution.simulate(horizon, seed, paths=_PATHS * BURN_IN // horizon + 1, start=start)
    return solution.simulate(2 * BURN_IN, seed, paths=_PATHS, start=start, burn_in=BURN_IN)


def _in_order(solution: Drawable, names: Sequence[str]) -> list[str]:
    """A Dynare file's own variables come first."""
    return list(dict.fromkeys([*solution.problem.settings.get("dynare_variables", []), *names]))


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


def _span(problem: Problem, state: FloatArray, k: int, markov_state: int, period: int) -> tuple[float, float]:
    """How far state k can move, with the others held, before it leaves what the grid covers."""
    ends = whole = problem.space.domain.lower[k], problem.space.domain.upper[k]
    if problem.distance(state[None], markov_state, period) >= 1:
        return whole
    for _ in range(2):  # the second look is between the first one's nearest misses
        axis = np.sort(np.append(np.linspace(*ends, _SAMPLES), state[k]))
        inside = np.flatnonzero(problem.distance(_varied(state, {k: axis}), markov_state, period) <= _COVERED)
        ends = axis[max(inside[0] - 1, 0)], axis[min(inside[-1] + 1, len(axis) - 1)]
    return axis[inside[0]], axis[inside[-1]]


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
    "events": _events,
    "distribution": _distribution,
    "lorenz": _lorenz,
}
