"""The long-run distribution of the states, on points that it chooses itself.

Rough lattices first find the range that the mass keeps to. Then the points are doubled, and moved to where the mass is,
until that no longer changes the states' means and standard deviations.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.arrays import as_levels
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import warn
from sparsegrid.solvers.results.population.distribution import Distribution
from sparsegrid.solvers.results.population.search import (
    FEWEST,
    MOST_POINTS,
    NARROWEST,
    ROUGH,
    InContinuousTime,
    InDiscreteTime,
    Settled,
)
from sparsegrid.solvers.results.ticker import Ticker
from sparsegrid.solvers.results.variables import Solved

_ACCURACY = 1e-3  # of a state's standard deviation: how far half the points may move that, or its mean
_TOLERATED = 0.05  # with an error above this, a distribution warns though no accuracy was asked for
_USUAL_SHARE = 0.15  # of the limits on a lattice's size, which is all that is spent unless an accuracy is asked for


def stationary_distribution(
    solution: Solved,
    points: int | Sequence[int] | Distribution | None = None,
    *,
    accuracy: float | None = None,
    start: Any = None,
    cohort_sizes: ArrayLike | None = None,
) -> Distribution:
    """The long-run distribution of the states, without simulation. It suits models of up to three states.

    With a horizon it is that of overlapping cohorts, one of each age. If agents may stop, entrants take their places.

    Parameters
    ----------
    solution : Solution
        Of any kind of model. One in continuous time must never stop or end.
    points : int, list of int or Distribution, optional
        How many values of each state hold the distribution. By default, as many as `accuracy` needs. In continuous
        time, points that you give are evenly spaced, in logs for a state with `scale="log"`. Given an earlier
        distribution, it keeps those points, which is quicker and makes the result smooth in the parameters.
    accuracy : float, optional
        The target for the result's `error`, with a warning if it is missed. By default it aims at 1e-3, spends less
        work on that, and warns above 0.05.
    start : array_like, dict, data frame or Distribution, optional
        Where agents begin: one state as in `simulate`, several that are equally likely, or a distribution. It matters
        for newborns and entrants, and where there are several long runs. By default it is where simulations begin,
        and in continuous time an even spread.
    cohort_sizes : array_like, (horizon,), optional
        The relative number of people of each age. By default all are equal.

    Returns
    -------
    Distribution
        With means, quantiles, shares and Gini coefficients.
    """
    if not hasattr(solution, "pieces"):
        raise ValueError(f"a distribution needs a solution, not a {type(solution).__name__}; call model.solve() first")
    if accuracy is not None and (points is not None or not 0 < accuracy < 1):
        raise ValueError(f"accuracy is {accuracy!r}; give a number between 0 and 1, and then no points")
    warn(solution.record.caveat)
    problem, size = solution.problem, len(solution.problem.space.states)
    search = (InContinuousTime if problem.kind == "hjb" else InDiscreteTime)(solution, start, cohort_sizes)
    if isinstance(points, Distribution):
        return search.described(search.again(points))
    if points is not None:
        counts = as_levels(points, size, "points", MOST_POINTS)
        if counts.min() < 2 or search.load(counts) > 1:
            raise ValueError(f"{search.size(counts)}; give 2 or more a state, and {MOST_POINTS:,} at most in all")
        return search.described(search.given(counts))
    budget, counts = _USUAL_SHARE if accuracy is None else 1, np.full(size, ROUGH)
    while counts[0] > FEWEST and search.load(2 * counts - 1) > _USUAL_SHARE / 4:
        counts = counts // 2 + 1
    if search.load(2 * counts - 1) > 1:
        raise ValueError(
            f"{size} states are too many for a distribution on a full grid: {search.size(2 * counts - 1)}. "
            "Simulate instead, as in solution.simulate(1000, paths=1000, burn_in=500)"
        )
    tick, found, error = Ticker(), search.rough(counts), math.inf
    while error == math.inf or (error > (accuracy or _ACCURACY) and search.load(2 * counts - 1) <= budget):
        counts, rough = 2 * counts - 1, found
        tick(f"distribution: trying {search.points(counts):,} points")
        found = search.finer(rough, counts)
        errors = _differences(found, rough, problem.space.upper - problem.space.lower)
        error = float(errors.max())
    if error > (accuracy or _TOLERATED):
        warn(
            f"the distribution needs more than {counts[0]:,} points a state: half as many move the mean or the spread "
            f"of {problem.space.states.names[errors.argmax()]} by {error:.2g} of its standard deviation; "
            + ("simulate instead" if accuracy else "ask for an accuracy, which allows more points, or simulate")
        )
    return replace(search.described(found), error=error)


def _differences(fine: Settled, rough: Settled, widths: FloatArray) -> FloatArray:
    moments = fine.moments()
    return np.abs(moments - rough.moments()).max(axis=0) / np.maximum(moments[1], NARROWEST * widths)
