"""The errors of what users publish: that of drawing finitely many shocks, and that of the solution itself."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.results.simulation import Simulation
from sparsegrid.solvers.results.table import Table
from sparsegrid.solvers.results.verdict import Verdict
from sparsegrid.solvers.runtime.problem import Policy, Problem

Statistic = Callable[[Simulation], Mapping[str, Any]]

_GROUPS = 20  # of paths, or of periods if there is one path


class Judgement(NamedTuple):
    """The error of anything that is made from a solution is `factor` times its distance from that of another one."""

    verdict: Verdict
    problem: Problem  # these two are the other solution
    policy: Policy
    factor: float
    errors: Callable[[FloatArray, IntArray, int], FloatArray]  # of the outputs and derived variables, by period
    doubt: str  # why these errors may be too small; empty if they can be believed


def statistics(function: Statistic, ours: Simulation, compared: Callable[[], tuple[Simulation, float]]) -> Table:
    """`compared` gives another solution's paths under the same draws, and its factor.

    The sampling error is the jackknife's, which leaves out a group of paths at a time. One path is cut into batches
    instead, each of which gives a value of its own.
    """
    if not callable(function):
        raise ValueError(f"function is {function!r}; give a function that takes a simulation and returns a dict")
    values = _numbers(function, ours)
    names, (paths, periods) = list(values), ours.markov_states.shape
    if paths > 1:
        groups = np.arange(paths) * min(paths, _GROUPS) // paths
        parts, inflation = [_part(ours, (groups != each,)) for each in np.unique(groups)], groups.max()
    else:
        batches = np.array_split(np.arange(periods), min(periods, _GROUPS))
        parts, inflation = [_part(ours, (slice(None), each)) for each in batches], 1 / (len(batches) - 1 or np.nan)
    again = np.array([[found[name] for name in names] for found in (_numbers(function, each, names) for each in parts)])
    theirs, factor = compared()
    other = _numbers(function, replace(theirs, _again=None), names)
    return Table(
        {
            "statistic": names,
            "value": [values[name] for name in names],
            "sampling_error": np.sqrt(inflation * again.var(axis=0)),
            "solution_error": [factor * abs(other[name] - values[name]) for name in names],
        }
    )


def _part(simulation: Simulation, index: tuple[Any, ...]) -> Simulation:
    arrays = {name: getattr(simulation, name)[index] for name in ("states", "markov_states", "outputs")}
    for group in ("variables", "shocks"):
        arrays[group] = {name: series[index] for name, series in getattr(simulation, group).items()}
    return replace(simulation, **arrays, _again=None)


def _numbers(function: Statistic, simulation: Simulation, names: list[str] | None = None) -> dict[str, float]:
    found = function(simulation)
    if not isinstance(found, Mapping) or not found:
        raise ValueError(f"the function returns {type(found).__name__}; return a dict with a number for each statistic")
    for name, value in found.items():
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf":
            raise ValueError(f"the statistic {name!r} must be one number; take a mean, or give each its own name")
    if names is not None and set(map(str, found)) != set(names):
        raise ValueError("the function must return the same statistics for every simulation")
    return {str(name): float(np.ravel(value)[0]) for name, value in found.items()}
