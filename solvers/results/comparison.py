"""A global solution's moments and impulse responses, beside those of the linearized model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, Metadata
from sparsegrid.solvers.messages import warn
from sparsegrid.solvers.results.box import paths_trouble
from sparsegrid.solvers.results.impulse import Start, impulse_response
from sparsegrid.solvers.results.moments import RESPONSE_PERIODS, Chosen, filtered_std, hp_cycle
from sparsegrid.solvers.results.simulation import Simulation, draw_randomness
from sparsegrid.solvers.results.table import Table
from sparsegrid.solvers.runtime.problem import Policy, Problem

_KEPT = 200  # periods of each path, and the fewest that are dropped before
_MOST_DROPPED = 3000
_FORGOTTEN = 0.02  # the share of the states' variance that the start may still account for
_SHOWN = 5  # responses for each shock, in print


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What the linear solution misses.

    Attributes
    ----------
    moments : Table
        For each variable: its `steady_state`, which is the linear mean, and its global `mean`; its `linear_std`, and
        its global `std`. They are NaN for a variable with a unit root. A .mod file's `loglinear` and `hp_filter`
        are applied.
    responses, linear_responses : dict
        For each shock, a Table of the responses to one standard deviation. A discrete shock that cannot rise so far
        has none.
    """

    moments: Table
    responses: dict[str, Table]
    linear_responses: dict[str, Table]
    _treatment: str = ""

    def as_dict(self) -> Metadata:
        """The same by variable, for JSON."""
        names, columns = self.moments["variable"].tolist(), list(self.moments.columns.items())[1:]
        return {
            "moments": {title: dict(zip(names, column.tolist(), strict=True)) for title, column in columns},
            "responses": {
                shock: {
                    name: {"linear": self.linear_responses[shock][name].tolist(), "global": table[name].tolist()}
                    for name in names
                }
                for shock, table in self.responses.items()
            },
        }

    def __repr__(self) -> str:
        parts = [f"moments, linear and global, {self._treatment}".rstrip(", "), self.moments.shown()]
        if rows := list(self._largest_gaps()):
            titles = ("shock", "variable", "linear_impact", "impact", "linear_peak", "peak")
            table = Table(dict(zip(titles, zip(*rows, strict=True), strict=True)))
            parts += ["\nresponses to one standard deviation, where linear and global differ most", table.shown()]
        return "\n".join(parts)

    def _largest_gaps(self) -> Iterator[tuple[Any, ...]]:
        spreads = dict(zip(self.moments["variable"].tolist(), self.moments["std"].tolist(), strict=True))
        for shock, table in self.responses.items():
            pairs = {
                name: (self.linear_responses[shock][name], table[name]) for name, std in spreads.items() if std > 0
            }
            gaps = {name: np.abs(linear - own).max() / spreads[name] for name, (linear, own) in pairs.items()}
            for name in sorted(gaps, key=gaps.__getitem__, reverse=True)[:_SHOWN]:
                peaks = (path[np.abs(path).argmax()] for path in pairs[name])
                yield shock, name, *_rounded(*(path[0] for path in pairs[name]), *peaks)


def compare(problem: Problem, policy: Policy, periods: int, paths: int, seed: int) -> Comparison:
    """The linear model runs on the same draws, and what chance does to its known moments is taken out of ours."""
    linear = problem.linearization()
    dropped = int(np.clip(math.log(_FORGOTTEN) / math.log(max(linear.persistence, 0.5)) / 2, _KEPT, _MOST_DROPPED))
    markov, shocks = draw_randomness(problem, dropped + _KEPT, paths, seed, None)
    found = Simulation.of(
        problem, problem.simulate(policy, problem.typical_state(), markov, shocks), np.s_[:, dropped:]
    )
    warn(paths_trouble(problem, found))
    beside, linear_std, rows = linear._on_draws(shocks, dropped), linear.std, []
    names = problem.settings.get("dynare_variables") or list(linear.steady_state)
    usual, space = problem.settings.get("moments", {}), problem.space.shocks
    moving = [name for name, spread in zip(space.variables.names, space.spread, strict=True) if spread]
    if hp := usual.get("hp"):
        tables = [linear.impulse_response(shock, 1.0, RESPONSE_PERIODS) for shock in moving]
        responses = np.reshape(
            [[table[name] for name in names] for table in tables], (-1, len(names), RESPONSE_PERIODS)
        )
        cycle_std = dict(zip(names, filtered_std(responses.transpose(0, 2, 1), hp), strict=True))
    for name in names:
        steady, ours, theirs, unit = linear.steady_state[name], found[name], beside.get(name), 1.0
        if usual.get("log") and steady > 0 and (ours > 0).all():
            steady, ours, unit = math.log(steady), np.log(ours), steady
            theirs = None if theirs is None else theirs / unit
        spread = linear_std[name] / unit
        moments = _moments(ours, theirs, spread) if spread < math.inf else (math.nan, math.nan)
        if hp:
            spread, cycles = cycle_std[name] / unit, [None if x is None else hp_cycle(x, hp) for x in (ours, theirs)]
            moments = moments[0], _moments(*cycles, spread)[1]  # type: ignore[call-arg, arg-type]
        rows.append(_rounded(steady, moments[0], spread if spread < math.inf else math.nan, moments[1]))
    columns = dict(zip(("steady_state", "mean", "linear_std", "std"), np.transpose(rows), strict=True))
    start = Start(found.states[:, -1], found.markov_states[:, -1])
    moving = [name for name in moving if space.largest_impulses(name)[1] >= 1]
    return Comparison(
        Table({"variable": names, **columns}),
        {
            shock: impulse_response(problem, policy, shock, 1.0, periods, paths, seed + 1, start, None)
            for shock in moving
        },
        {shock: linear_response(problem, shock, 1.0, periods) for shock in moving},
        ", ".join(filter(None, ("in logs" * bool(usual.get("log")), f"with hp_filter={hp:g}" if hp else ""))),
    )


def linear_response(problem: Problem, shock: str, size: float, periods: int, percent: Chosen = None) -> Table:
    """In the units of the global one."""
    linear = problem.linearization()
    columns, steady = linear.impulse_response(shock, size, periods).columns, linear.steady_state
    logs = percent is None and problem.settings.get("moments", {}).get("log")
    for name in (
        steady
        if logs or percent is True
        else steady.keys() & {*([percent] if isinstance(percent, str) else percent or ())}
    ):
        columns[name] = columns[name] * (1 if logs else 100) / (steady[name] if steady[name] > 0 else 1)
    return Table(columns)


def _moments(ours: FloatArray, linear: FloatArray | None, linear_std: float) -> tuple[float, float]:
    """`linear` has a mean of 0 and this standard deviation, but for chance."""
    if not np.ptp(ours):
        return ours.min(), 0.0
    if linear is None or not linear.std() > 1e-6 * ours.std():
        return ours.mean(), ours.std()
    slope = ((ours - ours.mean()) * linear).mean() / linear.var()
    variance = ours.var() + slope**2 * (linear_std**2 - linear.var())
    return ours.mean() - slope * linear.mean(), math.sqrt(max(variance, 0))


def _rounded(*row: float) -> list[float]:
    """With 0 for what is only a rounding error beside the rest."""
    least = 1e-13 * np.nanmax(np.abs(row))
    return [0.0 if abs(value) < least else value for value in row]
