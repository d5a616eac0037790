"""One step from given states, and the constraints that bind there."""

from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.results.moves import branches
from sparsegrid.solvers.results.queries import GivenStates, as_indices
from sparsegrid.solvers.results.series import Draws, read_series
from sparsegrid.solvers.results.variables import Solved
from sparsegrid.solvers.runtime.problem import Policy, Problem

_TIGHT = 1e-7  # of the size of a constraint's terms: with less slack it binds


def step(solution: Solved, given: GivenStates, shocks: Any, following: Any, seed: int) -> FloatArray:
    problem, count = solution.problem, len(given.states)
    names, markov = problem.space.shocks.variables.names, np.empty((count, 2), dtype=np.int64)
    markov[:] = np.reshape(0 if given.markov is None else given.markov, (-1, 1))
    if following is not None:
        markov[:, 1] = as_indices(following, "next_markov_state", len(problem.space.chain), given.shape)
    placed = {}
    for name, values in ({} if shocks is None else read_series(shocks, "shock", names)).items():
        if values.shape not in ((), given.shape):
            raise ValueError(f"the shock {name} has shape {values.shape}; give one number, or one for each state")
        placed[names.index(name)] = values.reshape(-1, 1)
    drawn = problem.draw_shocks(np.random.default_rng(seed), (count, 2))
    Draws(placed, None, True, 2, count).put_into(problem, markov, drawn)
    moved, periods = np.empty_like(given.states), np.broadcast_to(given.period, count)
    for period in np.unique(periods).tolist():
        rows = periods == period
        moved[rows] = problem.simulate(
            solution._from_period(period), given.states[rows], markov[rows], drawn[rows]
        ).states[:, 1]
    return moved.reshape(*given.shape, -1)


def binding(solution: Solved, given: GivenStates) -> dict[str, BoolArray]:
    problem, names = solution.problem, list[str]()
    if problem.kind == "hjb":
        raise ValueError(
            "in continuous time a state constraint binds on the box's face, so compare the state with that"
        )

    def tight(states: FloatArray, markov: Any, period: int) -> FloatArray:
        policy, markov = solution._from_period(period), np.full(len(states), markov)
        outputs = problem.resolve(policy, states, markov, solution.record.options)
        for row in np.flatnonzero(np.isnan(outputs).any(axis=1))[:1]:
            raise ValueError(f"the model cannot be solved at {problem.space.describe(states[row], markov[row])}")
        found = _tight(problem, policy, states, markov, outputs, period)
        names[:] = found
        return np.array(list(found.values()), dtype=np.float64).reshape(len(found), len(states)).T

    found = given.answered(tight) > 0
    return {name: found[..., column] for column, name in enumerate(names)}


def _tight(
    problem: Problem, policy: Policy, states: FloatArray, markov: IntArray, outputs: FloatArray, period: int
) -> dict[str, BoolArray]:
    """With discrete choices, those of the likeliest."""
    today, found = problem.today(states, markov, period), dict[str, BoolArray]()
    options = branches(problem, policy, states, markov, outputs, period)
    likeliest = np.argmax([option.chance for option in options], axis=0)
    width = (problem.space.upper - problem.space.lower).min()
    for index, (suffix, chance, x) in enumerate(options):
        tape = problem.tapes[f"controls{suffix}" if suffix else "unknowns"]
        names = problem.variables[f"control{suffix}" if suffix else "unknown"].names
        bounds, tests = tape.evaluate(**today), dict[str, BoolArray]()
        for side in ("lower", "upper"):
            declared = tape.depends(side, "state", "markov", "period") | np.isfinite(bounds[side]).any(axis=0)
            near = np.isclose(x, bounds[side], rtol=_TIGHT, atol=0)
            tests |= {f"{names[i]}_at_{side}": near[:, i] for i in np.flatnonzero(declared)}
        if suffix:
            slacks = problem.tapes[f"payoff{suffix}"].evaluate(**today, unknown=x)["slack"]
            size, equal = np.abs(np.hstack([x, states])).max(axis=1), problem.settings["equalities"][index]
            for i, name in enumerate(problem.variables[f"constraint{suffix}"].names):
                tests |= {} if equal[i] else {name: slacks[:, i] <= _TIGHT * np.maximum(size, width)}
        for name, test in tests.items():
            found[name] = found.get(name, False) | (test & (likeliest == index) & (chance > 0))
    return found
