"""Find a number that V cannot reach, such as 0 under CRRA utility, so that V can be interpolated as a log.

It is judged from a sample. A solve whose values reach it fails, so a mistake cannot go unseen.
"""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.bellman.units import first_guess

_SAMPLE = 256
_RICHES = np.array(
    [1e60, 1e120]
)  # the states are multiplied and divided by these, to see whether the reward has a limit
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
    floor = _limit(problem, today, rewards, 1 / _RICHES)
    if floor is None or (floor and (problem.horizon or (problem.space.lower <= 0).any())):
        return None
    if not np.isfinite(lowest := _for_ever(problem, today, floor)):
        return None
    gaps = [rewards - floor, *(values - lowest for values in final)]
    return [lowest, 1.0] if all((each >= 0).all() for each in gaps) and any(map(np.all, gaps)) else None


def _ceiling(problem: BellmanProblem, today: dict[str, FloatArray], rewards: FloatArray) -> float | None:
    """What the reward's limit in infinite riches is worth for ever; or else 0, if no reward is positive even there."""
    limit = _limit(problem, today, rewards, _RICHES)
    if limit is None and (_rewards(problem, today | {"state": today["state"] * _RICHES[0]}) > 0).any():
        return None
    if rewards.max() > (limit := limit or 0.0):
        return None
    ceiling = _for_ever(problem, today, limit + problem.taste_scale * float(np.log(problem.choice_count)))
    return ceiling if np.isfinite(ceiling) else None


def _limit(
    problem: BellmanProblem, today: dict[str, FloatArray], rewards: FloatArray, factors: FloatArray
) -> float | None:
    """Of the highest reward as the states grow, or of the lowest as they vanish. None if there is none."""
    near, far = (_rewards(problem, today | {"state": today["state"] * factor}) for factor in factors)
    if not len(near) or not len(far):
        return None
    usual, first, limit = ((np.max if factors[0] > 1 else np.min)(each) for each in (rewards, near, far))
    negligible = _TINY * abs(limit - usual)
    return None if abs(limit - first) > negligible else float(limit) if abs(limit) > negligible else 0.0


def _for_ever(problem: BellmanProblem, today: dict[str, FloatArray], reward: float) -> float:
    """The most that it is worth in any period."""
    beta = float(problem.tapes["discount_factor"].evaluate(**today)["value"].max())
    if problem.horizon is None:
        return reward and (reward / (1 - beta) if beta < 1 else np.inf)
    return max(reward, reward * float(np.sum(beta ** np.arange(problem.horizon))))


def _rewards(problem: BellmanProblem, today: dict[str, FloatArray]) -> FloatArray:
    """The finite ones, of every choice under its guess."""
    rewards = []
    for index, units in enumerate(problem.units):
        guess = first_guess(problem.tapes[f"controls{index}"], today, units.controls)
        rewards.append(problem.tapes[f"payoff{index}"].evaluate(**today, unknown=guess)["reward"])
    return np.concatenate(rewards)[np.isfinite(np.concatenate(rewards))]
