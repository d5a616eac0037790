"""Name what is wrong with a model's guess or bounds, before the first sweep."""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.messages import ModelError


def check_guess(problem: EquilibriumProblem, states: FloatArray, markov: IntArray, guess: FloatArray) -> None:
    """The bounds must be in order and the guess finite at every point. The equations must be finite at some point:
    the others can still be solved from their neighbours.
    """
    space, tapes, names = problem.space, problem.tapes, problem.variables["unknown"].names
    today = {"state": states, "markov": space.chain.table[markov], "unknown": guess}

    def fail(method: str, what: str, row: int, advice: str, origin: str | None = None) -> ModelError:
        return problem.fault(method, what, today, row, advice, origin)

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

    today |= {"shock": np.tile(space.shocks.mean, (len(states), 1)), "next_markov": today["markov"]}
    next_states = tapes["transition"].evaluate(**today)["value"]
    tomorrow = today | {"state": next_states, "unknown": problem.guess(next_states, markov)}
    today["expected"] = tapes["expected"].evaluate(**tomorrow)["value"]
    for method, inputs, results, variables in (
        ("transition", today, next_states, space.states),
        ("expected", tomorrow, today["expected"], problem.variables["expected"]),
        ("equations", today, tapes["equations"].evaluate(**today)["value"], problem.variables["unknown"]),
    ):
        on_bound = ((guess == bounds["lower"]) | (guess == bounds["upper"])).any(axis=1)  # Newton steps back from it
        if not (np.isfinite(results).all(axis=1) | (on_bound & np.isinf(results).any(axis=1))).any():
            column = int(np.flatnonzero(~np.isfinite(results[0]))[0])
            origin = tapes[method].origin_of_nan("value", column, **{key: rows[0] for key, rows in inputs.items()})
            what = f"{variables.names[column]!r} is {results[0, column]} with the guess"
            raise fail(method, what, 0, "change the guess in unknowns(), or this formula", origin)
