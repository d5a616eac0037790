"""Name what is wrong with a model's guess or bounds, before the first sweep."""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.iteration.iterate import Points
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.specification.chances import chances_at, check_guessed_chances


def check_guess(problem: EquilibriumProblem, states: FloatArray, markov: IntArray) -> None:
    """The bounds must be in order, and the guess finite, at every point."""
    tapes, names, guess = problem.tapes, problem.variables["unknown"].names, problem.guess(states, markov)
    today = problem.today(states, markov)

    def fail(method: str, what: str, row: int, advice: str, origin: str | None = None) -> ModelError:
        return problem.specification.fault(method, what, today, row, advice, origin)

    bounds = tapes["unknowns"].evaluate(**today)
    for row, column in np.argwhere(~(bounds["lower"] <= bounds["upper"]))[:1]:
        found = f"lower bound {bounds['lower'][row, column]:g} and upper bound {bounds['upper'][row, column]:g}"
        raise fail("unknowns", f"{names[column]!r} has {found}", row, "the lower must not exceed the upper")
    for row, column in np.argwhere(~np.isfinite(guess))[:1]:
        if not tapes["unknowns"].depends("guess", "state", "markov")[column] and np.isnan(guess[row, column]):
            raise ModelError(f"{names[column]!r} has no guess, and no steady state was found; give Unknown(guess=...)")
        origin = tapes["unknowns"].origin_of_nan("guess", column, **{key: rows[row] for key, rows in today.items()})
        raise fail(
            "unknowns", f"the guess for {names[column]!r} is {guess[row, column]}", row, "it must be finite", origin
        )
    negative = np.isfinite(bounds["lower"]) & (bounds["lower"] < 0)
    logs = np.array([problem.settings.get("scales", {}).get(name) == "log" for name in names])
    for row, column in np.argwhere(logs & (negative | (guess <= 0)))[:1]:
        what, value = ("lower bound", bounds["lower"]) if negative[row, column] else ("guess", guess)
        found = f"{names[column]!r} has scale='log', so it must be positive, but its {what} is {value[row, column]:g}"
        raise fail("unknowns", found, row, f"write a positive {what}, or leave the scale out")
    check_guessed_chances(problem.specification, today | {"unknown": guess})


def check_equations(problem: EquilibriumProblem, points: Points, values: FloatArray) -> None:
    """With the guess, the equations must be finite at some point: the others can be solved from their neighbours."""
    space, tapes, rows = problem.space, problem.tapes, np.unique(np.linspace(0, len(points) - 1, 200).astype(int))
    states, markov = points.states[rows], points.markov[rows]
    guess, bounds = problem.guess(states, markov), problem.declared(states, markov)
    on_bound = ((guess == bounds["lower"]) | (guess == bounds["upper"])).any(axis=1)  # Newton steps back from it

    def is_usable(results: FloatArray) -> bool:
        return bool((np.isfinite(results).all(axis=1) | (on_bound & np.isinf(results).any(axis=1))).any())

    today = problem.today(states, markov) | {"unknown": guess}
    if np.isfinite(values).all():
        solver = problem.point_solver(Tables.of(points.fit(values)))
        today["expected"] = solver.expectation(states, markov, guess)
        if is_usable(tapes["equations"].evaluate(**today)["value"]):
            return
    # To name the line at fault, follow one path by hand: the mean shock, and the likeliest Markov state.
    following = chances_at(problem.specification, today).argmax(axis=1)
    today |= {"shock": np.tile(space.shocks.mean, (len(states), 1)), "next_markov": space.chain.table[following]}
    next_states = tapes["transition"].evaluate(**today)["value"]
    tomorrow = problem.today(next_states, following) | {"unknown": problem.guess(next_states, following)}
    if "next_state" in tapes["expected"].inputs:
        tomorrow = today | {f"next_{name}": array for name, array in tomorrow.items()}
    terms = tapes["expected"].evaluate(**tomorrow)["value"]
    today["expected"] = today["expected"] if is_usable(today.get("expected", terms * np.nan)) else terms
    for method, inputs, results, variables in (
        ("transition", today, next_states, space.states),
        ("expected", tomorrow, terms, problem.variables["expected"]),
        ("equations", today, tapes["equations"].evaluate(**today)["value"], problem.variables["unknown"]),
    ):
        if not is_usable(results):
            column = int(np.flatnonzero(~np.isfinite(results[0]))[0])
            origin = tapes[method].origin_of_nan("value", column, **{key: rows[0] for key, rows in inputs.items()})
            what = f"{variables.names[column]!r} is {results[0, column]} with the guess"
            advice = "change the guess in unknowns(), or this formula"
            raise problem.specification.fault(method, what, today, 0, advice, origin)
    if not np.isfinite(values).all():
        raise ModelError(f"{problem.model_name}.expected() is not finite with the guess at some points of the grid")
