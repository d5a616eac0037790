"""Find a number that V cannot reach, such as 0 under CRRA utility, so that V can be interpolated as a log."""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.bellman.units import first_guess

_SAMPLE = 256
_RICHES = (1e60, 1e120)  # the states are multiplied by these, to see whether the reward has a limit


def value_ceiling(problem: BellmanProblem) -> float | None:
    """What the reward's limit in infinite riches is worth for ever; or else 0, if all rewards seem to be negative.

    This is judged from a sample. A solve whose values reach the ceiling fails, so a mistake cannot go unseen.
    """
    states, markov = problem.sample(_SAMPLE)
    periods = np.arange(_SAMPLE) * (problem.horizon or 0) // _SAMPLE
    today = problem.today(states, markov, periods)
    rewards = _rewards(problem, today)
    rich, richer = (_rewards(problem, today | {"state": states * factor}) for factor in _RICHES)
    if not len(rewards):
        return None
    limit = 0.0
    if len(rich) and len(richer) and abs(richer.max() - rich.max()) < 1e-6 * (richer.max() - rewards.max()):
        limit = float(richer.max()) if abs(richer.max()) > 1e-6 * (richer.max() - rewards.max()) else 0.0
    beta = float(problem.tapes["discount_factor"].evaluate(**today)["value"].max())
    limit += problem.taste_scale * np.log(problem.choice_count)
    if rewards.max() > limit or (limit and problem.horizon is None and not beta < 1):
        return None
    ceiling = limit / (1 - beta) if limit and problem.horizon is None else 0.0
    if problem.horizon is not None:
        ceiling = max(limit, limit * float(np.sum(beta ** np.arange(problem.horizon))))
    final = [problem.tapes["stopping_value"].evaluate(**today)["value"]] if "stopping_value" in problem.tapes else []
    if problem.horizon is not None:
        final.append(problem.tapes["terminal_value"].evaluate(**today)["value"])
    if any(np.nanmax(values, initial=-np.inf) > max(ceiling, 0) for values in final):
        return None
    strictly_below = rewards.max() < limit or any((values < ceiling).all() for values in final)
    return float(ceiling) if strictly_below else None


def _rewards(problem: BellmanProblem, today: dict[str, FloatArray]) -> FloatArray:
    """The finite ones, of every choice under its guess."""
    rewards = []
    for index, units in enumerate(problem.units):
        guess = first_guess(problem.tapes[f"controls{index}"], today, units.controls)
        rewards.append(problem.tapes[f"payoff{index}"].evaluate(**today, unknown=guess)["reward"])
    return np.concatenate(rewards)[np.isfinite(np.concatenate(rewards))]
