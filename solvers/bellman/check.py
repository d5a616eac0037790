"""Name what is wrong with a Bellman model's discount factor, guesses or feasible set, before the first sweep."""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.bellman.operator import Operator
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.iteration.iterate import Points
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.specification.chances import check_guessed_chances


def checked_guess(problem: BellmanProblem, operator: Operator, points: Points, period: int) -> FloatArray:
    """The first values and controls. The operator is left with a constant as tomorrow's value."""
    states, markov, tapes, specification = points.states, points.markov, problem.tapes, problem.specification
    today = problem.today(states, markov, period)
    discount, value = (tapes[name].evaluate(**today)["value"] for name in ("discount_factor", "guess"))
    # A factor that varies with the state may exceed 1 here and there.
    too_large = problem.horizon is None and discount.min() >= 1
    for row in np.flatnonzero(~(discount >= 0) | np.isinf(discount) | too_large)[:1]:
        advice = "it must be at least 0, and below 1 unless there is a horizon()"
        raise specification.fault("discount_factor", f"it is {discount[row, 0]:g}", today, row, advice)
    specification.require_finite("guess", "guess", "value", ["the value"], today)
    values = np.repeat(value, problem.choice_count, axis=1)
    operator.set_tomorrow(Tables.fit(points.grids, np.zeros_like(values), Team()), period)

    stored = np.hstack([values, *(choice.guess(states, markov) for choice in operator.choices)])
    doubtful = np.ones(len(points), dtype=bool)  # whether no choice is known to be feasible
    for index, (choice, columns) in enumerate(zip(operator.choices, problem.control_columns, strict=True)):
        inputs = today | {"unknown": stored[:, columns]}
        rewards = choice.reward(states, markov, stored[:, columns], slack=0)
        payoff, bounds = (tapes[f"{name}{index}"].evaluate(**inputs) for name in ("payoff", "controls"))
        in_order = (bounds["lower"] <= bounds["upper"]).all(axis=1)
        for row in np.flatnonzero(in_order & np.isnan(rewards if not choice.controls else payoff["reward"][:, 0]))[:1]:
            origin = tapes[f"payoff{index}"].origin_of_nan(
                "reward", 0, **{key: rows[row] for key, rows in inputs.items()}
            )
            advice = "change the guess in controls(), or this formula"
            raise specification.fault("reward", "it is nan with the guess", today, row, advice, origin)
        inputs = {key: rows[np.isfinite(rewards)] for key, rows in inputs.items()}
        inputs |= {
            "shock": np.tile(problem.space.shocks.mean, (len(inputs["state"]), 1)),
            "next_markov": inputs["markov"],
        }
        specification.require_finite("transition", f"transition{index}", "value", problem.space.states.names, inputs)
        check_guessed_chances(specification, inputs, str(index))
        doubtful &= ~np.isfinite(rewards) | any(problem.settings["equalities"][index])
    for column in problem.choice_count + np.flatnonzero(problem.scales.signs[problem.choice_count :]):
        for row in np.flatnonzero(stored[:, column] <= 0)[:1]:
            what = f"{problem.stored_names[int(column)]} is on a log scale, and its guess is {stored[row, column]:g}"
            raise specification.fault("controls", what, today, row, "give a positive guess and lower bound")
    _check_feasible(problem, operator, points, stored, np.flatnonzero(doubtful), today)
    return stored


def _check_feasible(
    problem: BellmanProblem,
    operator: Operator,
    points: Points,
    stored: FloatArray,
    rows: IntArray,
    today: dict[str, FloatArray],
) -> None:
    """A rough search clears most points. The first few that it does not clear get the full one."""
    pairs = [(c, columns) for c, columns in zip(operator.choices, problem.control_columns, strict=True) if c.controls]
    for choice, columns in pairs:
        best = np.column_stack([np.full(len(points), np.nan), stored[:, columns]])
        choice.improve(points.states, points.markov, best, rows, stored[rows, columns], accuracy=1e6)
        rows = rows[~np.isfinite(best[rows, 0])]
    for row in rows[:3]:
        point = points.states[[row]], points.markov[[row]]
        values = [c.maximize(*point, stored[[row], columns], "newton", 1e-6, True)[0, 0] for c, columns in pairs]
        if np.isneginf(values).all():
            advice = (
                "no control within its bounds meets the constraints and has a finite value; change them, or the box"
            )
            raise problem.specification.fault("controls", "the feasible set is empty", today, row, advice)
