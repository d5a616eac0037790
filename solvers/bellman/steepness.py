"""Which states and outputs to put on a log scale, where V is steep."""

from collections.abc import Callable

import numpy as np

from sparsegrid import Grid
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.bellman.sharing import Queries
from sparsegrid.solvers.bellman.units import first_guess
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.parallel.team import Team

Profile = Callable[[FloatArray, int], FloatArray]  # something like V, at states in one Markov state

_WIDE = 2.5  # a positive state whose bounds differ by this factor may be better in logs
_STEEP = 4.0  # V is steep if its slope at a state's lower end is this many times its slope in the upper half
_PLACES = np.array([0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1])
_NEAR_ZERO = np.array([1e-9, 1e-6, 1e-3])  # shares of a guess
_ROUGHLY = 1e-6  # the error of a maximum
_OFFSETS = np.array([1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3])  # of an origin below the lower bound, in widths of the box


def plain_logs(problem: BellmanProblem) -> dict[str, float]:
    """The states that are positive and span a wide range, or were declared in logs; each with the origin 0."""
    space = problem.space
    wide = (space.lower > 0) & (space.upper > _WIDE * space.lower) & ~space.linear
    return {space.states.names[k]: 0.0 for k in np.flatnonzero(wide | space.box.logs)}


def shifted_logs(problem: BellmanProblem, profile: Profile) -> dict[str, float]:
    """The states at whose lower end the profile is steep; each with the origin that makes it straightest."""
    space, origins = problem.space, {}
    centre = np.where(
        np.isin(space.states.names, list(plain_logs(problem))), np.sqrt(np.abs(space.lower * space.upper)), space.centre
    )
    for k in np.flatnonzero(~space.linear & ~space.box.logs):
        width, states = space.upper[k] - space.lower[k], np.tile(centre, (len(_PLACES), 1))
        states[:, k] = space.lower[k] + width * _PLACES
        with np.errstate(all="ignore"):
            rises = np.abs(np.diff([profile(states, markov) for markov in range(len(space.chain))]))
            ratios = np.nan_to_num(rises[:, :2].sum(axis=1) / _PLACES[2] / (2 * rises[:, -1]), posinf=0)
            if ratios.max() > _STEEP:
                slopes = rises[ratios.argmax()] / np.diff(np.log(_PLACES + _OFFSETS[:, None]))
                offset = _OFFSETS[np.nan_to_num(np.log(slopes).std(axis=1), nan=np.inf).argmin()]
                origins[space.states.names[k]] = float(space.lower[k] - offset * width)
    return origins


def guessed_reward(problem: BellmanProblem) -> Profile:
    """The best of the choices' rewards under their guesses: a profile for when there is no solution yet."""

    def profile(states: FloatArray, markov: int) -> FloatArray:
        today, rewards = problem.today(states, markov), []
        for index, units in enumerate(problem.units):
            guess = first_guess(problem.tapes[f"controls{index}"], today, units.controls)
            rewards.append(problem.tapes[f"payoff{index}"].evaluate(**today, unknown=guess)["reward"][:, 0])
        return np.fmax.reduce(rewards)

    return profile


def best_reward(problem: BellmanProblem) -> Profile:
    """The highest reward, if there were no tomorrow. Unlike the guesses, it knows of every budget."""
    operator, space = problem.operator(), problem.space
    nothing = Grid(*space.domain.grid_box, level=1).fit(np.zeros((1, problem.choice_count)))

    def profile(states: FloatArray, markov: int) -> FloatArray:
        operator.set_tomorrow(Tables.of([nothing] * len(space.chain)))
        queries = Queries(states, np.full(len(states), markov))
        guesses = [choice.guess(queries.states, queries.markov) for choice in operator.choices]
        start = np.hstack([np.full((len(states), problem.choice_count), np.nan), *guesses])
        return operator.maximize(queries, start, Team(), "alone", 1.0, _ROUGHLY)[0][:, : problem.choice_count].max(
            axis=1
        )

    return profile


def positive_controls(problem: BellmanProblem) -> list[str]:
    """Those like consumption, which are never negative and whose marginal reward grows without bound towards 0."""
    states, markov = problem.sample(256)
    faces = np.array([problem.space.lower, problem.space.upper])
    states[::2] = np.take_along_axis(faces, np.random.default_rng(0).integers(2, size=states[::2].shape), axis=0)
    today, names = problem.today(states, markov, np.arange(256) * (problem.horizon or 0) // 256), []
    for index, (units, columns) in enumerate(zip(problem.units, problem.control_columns, strict=True)):
        bounds, payoff = problem.tapes[f"controls{index}"], problem.tapes[f"payoff{index}"]
        lower, guess = bounds.evaluate(**today)["lower"], first_guess(bounds, today, units.controls)
        for k, name in enumerate(problem.stored_names[columns]):
            factors = np.where(np.arange(guess.shape[1]) == k, _NEAR_ZERO[:, None, None], 1.0)
            rewards = np.array([payoff.evaluate(**today, unknown=guess * factor)["reward"] for factor in factors])
            with np.errstate(all="ignore"):
                slopes = np.diff(rewards[..., 0], axis=0) / np.diff(_NEAR_ZERO)[:, None]
                kept_off = ((slopes[0] > _STEEP * slopes[1]) & (slopes[1] > 0)).all()
            kept_off &= (lower[:, k] >= 0).all() and (guess[:, k] > 0).all()
            if kept_off and problem.settings.get("scales", {}).get(name) != "linear":
                names.append(name)
    return names
