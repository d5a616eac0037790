"""How far one set of values and controls is from a better one, free of units.

A mistake in a value is taken over the yardstick. A mistake in the controls is the square root of what it costs, over
the yardstick: under CRRA utility that is about the relative error in consumption, whether the control is consumption
or saving. Mistakes count for less in a choice that is far from being taken.
"""

from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.bellman.operator import Operator
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.bellman.sharing import Queries
from sparsegrid.solvers.bellman.units import Yardstick
from sparsegrid.solvers.parallel.team import Team

_STAKE = 10.0  # periods; a mistake in the controls does not add up, however patient the agent
_CLOSE = 4.0  # a choice counts half when it is this many yardsticks, or taste scales, behind the best


class Mistakes(NamedTuple):
    """For each state and choice. They are at most 1, and have been multiplied by the weights."""

    values: FloatArray
    controls: FloatArray
    weights: FloatArray


def mistakes(
    problem: BellmanProblem,
    operator: Operator,
    queries: Queries,
    rough: FloatArray,
    right: FloatArray,
    yardstick: Yardstick,
    team: Team,
) -> Mistakes:
    """`rough` and `right` hold each choice's value, and then the controls. The operator has tomorrow's values set."""
    count, today = problem.choice_count, operator.choices[0].today(queries.states, queries.markov)
    best = right[:, :count].max(axis=1, keepdims=True)
    if "stopping_value" in problem.tapes:
        best = np.maximum(best, problem.tapes["stopping_value"].evaluate(**today)["value"])
    unit = yardstick.at(best)
    with np.errstate(all="ignore"):
        behind = np.maximum(best - np.fmax(rough[:, :count], right[:, :count]), 0)
        weights = 1 / (1 + (behind / (_CLOSE * (unit + problem.taste_scale))) ** 2)
        if count > 1 or "stopping_value" in problem.tapes:
            weights = weights * problem.allowed(today)
        values, controls = np.abs(rough - right)[:, :count] / unit, np.zeros_like(weights)
        if problem.has_controls and not problem.solves_queries:
            rough = operator.within_bounds(queries, rough)
            start, middle, end = (operator.objectives(queries, x, team) for x in (rough, (rough + right) / 2, right))
            # At a bound or a constraint the cost is linear in the mistake. The second difference leaves that part out.
            curved = np.maximum(2 * np.abs(start + end - 2 * middle) - 1e-14 * np.abs(end), 0)
            stake = unit * max(yardstick.periods / _STAKE, 1)
            controls = np.where(np.isfinite(end), np.maximum(np.sqrt(curved / stake), np.abs(start - end) / stake), 0)
    weights = np.nan_to_num(weights, nan=1)
    return Mistakes(np.fmin(values, 1) * weights, np.fmin(controls, 1) * weights, weights)
