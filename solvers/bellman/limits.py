"""Find a number that V cannot reach, such as 0 under CRRA utility, so that V can be interpolated as a log.

It is judged from a sample. A solve whose values reach it fails, so a mistake cannot go unseen.
"""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.bellman.units import first_guess

_SAMPLE = 256
_RICHES = (1e60, 1e120)  # the states are multiplied by these, to see whether the reward has a limit
_TINY = 1e-6  # of the rewards' distance from their limit


def value_limit(problem: BellmanProblem) -> list[float] | None:
    """That number, and the side of it on which V lies: -1 or 1."""
    states, markov = problem.sample(_SAMPLE)
    today = problem.today(states, markov, np.arange(_SAMPLE) * (problem.horizon or 0) // _SAMPLE)
    if not len(rewards := _rewards(problem, today)):
        return None
    names = {"stopping_value", *(["terminal_value"] if problem.horizon else [])} & set(problem.tapes)
    final = [problem.tapes[name].evaluate(**today)["value"] for name in names]
    ceiling = _ceiling(problem, today, rewards)
    moves = rewards.any() or any(values.all() for values in final)  # else V may be 0
    if moves and ceiling is not None and not any((values > max(ceiling, 0)).any() for values in final):
        return [ceiling, -1.0]
    in_poverty = _rewards(problem, today | {"state": states / _RICHES[0]})
    vanishes = len(in_poverty) and np.abs(in_poverty).min() <= _TINY * rewards.min()
    positive = all((values >= 0).all() for values in (rewards, *final)) and any(map(np.all, (rewards, *final)))
    return [0.0, 1.0] if vanishes and positive else None


def _ceiling(problem: BellmanProblem, today: dict[str, FloatArray], rewards: FloatArray) -> float | None:
    """What the reward's limit in infinite riches is worth for ever; or else 0, if no reward is positive."""
    rich, richer = (_rewards(problem, today | {"state": today["state"] * factor}) for factor in _RICHES)
    limit = 0.0
    if len(rich) and len(richer):
        negligible = _TINY * (richer.max() - rewards.max())
        limit = float(richer.max()) if abs(richer.max() - rich.max()) < negligible < abs(richer.max()) else 0.0
    if rewards.max() > limit:
        return None
    limit += problem.taste_scale * float(np.log(problem.choice_count))
    beta = float(problem.tapes["discount_factor"].evaluate(**today)["value"].max())
    if not limit:
        return 0.0
    if problem.horizon is None:
        return limit / (1 - beta) if beta < 1 else None
    return max(limit, limit * float(np.sum(beta ** np.arange(problem.horizon))))


def _rewards(problem: BellmanProblem, today: dict[str, FloatArray]) -> FloatArray:
    """The finite ones, of every choice under its guess."""
    rewards = []
    for index, units in enumerate(problem.units):
        guess = first_guess(problem.tapes[f"controls{index}"], today, units.controls)
        rewards.append(problem.tapes[f"payoff{index}"].evaluate(**today, unknown=guess)["reward"])
    return np.concatenate(rewards)[np.isfinite(np.concatenate(rewards))]
