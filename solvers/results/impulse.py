"""Generalized impulse responses (Koop, Pesaran and Potter 1996), and the settled paths from which they start."""

import math
import numbers
from typing import NamedTuple

import numpy as np

from sparsegrid.arrays import as_integer
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.messages import spelled_as, unknown_name, warn
from sparsegrid.solvers.results.box import paths_trouble
from sparsegrid.solvers.results.events import with_bands
from sparsegrid.solvers.results.moments import Chosen
from sparsegrid.solvers.results.simulation import BURN_IN, Simulation, check_size, draw_randomness
from sparsegrid.solvers.results.starts import begun_with
from sparsegrid.solvers.results.table import Table
from sparsegrid.solvers.results.variables import known_names
from sparsegrid.solvers.runtime.problem import Policy, Problem

_FEWEST_PATHS = 1000  # fewer cannot show whether their distribution still moves
_LONGEST = 64 * BURN_IN  # periods
_MOST_WORK = 3e8  # states and outputs, over all periods of _FEWEST_PATHS paths
_AT_ONCE = 2**23  # numbers held in memory
_MEAN_DRIFT, _VARIANCE_DRIFT = 0.1, 0.2  # as shares of the standard deviation and of the variance
_NOISE = 3.0  # standard errors
_CONSTANT = 1e-4  # of a state's range: the least spread against which its drift is measured


class Start(NamedTuple):
    states: FloatArray  # (paths, d), or one for all
    markov: IntArray | int | None  # None has them drawn from the stationary distribution
    tracked: FloatArray | None = None


def impulse_response(
    problem: Problem,
    policy: Policy,
    shock: str,
    size: float,
    periods: int | None,
    paths: int,
    seed: int,
    start: Start | None,
    burn_in: int | None,
    bands: float | None = None,
    percent: Chosen = None,
) -> Table:
    """The mean difference between paths with and without the impulse, on the same draws.

    Both share one period, at the end of which the impulse comes. Period 0 of the response is the next one.
    """
    space, horizon = problem.space, problem.horizon
    names = [*space.shocks.variables.names, *(["markov_state"] if len(space.chain) > 1 else [])]
    if (shock := spelled_as(shock, names)) not in names:
        raise ValueError(unknown_name("shock", shock, names))
    if shock == "markov_state":
        size = as_integer(size, "size, the Markov state to jump to,", 0, len(space.chain) - 1)
    elif not (isinstance(size, numbers.Real) and math.isfinite(size)):
        raise ValueError(f"size is {size!r}; it must be a finite number of standard deviations")
    elif not space.shocks.spread[names.index(shock)]:
        warn(f"the shock {shock!r} has a standard deviation of 0, so an impulse of any size is none")
    has_long_run = horizon is None and "stopping_value" not in problem.tapes
    before = 0 if has_long_run else burn_in or 0
    if horizon and (periods or 1) > (most := horizon - 1 - before):
        raise ValueError(
            f"the response can last at most {max(most, 0):,} periods: the horizon is {horizon}, "
            f"and the impulse comes at the end of period {before}"
        )
    periods = periods or (min(40, horizon - 1 - before) if horizon else 40)
    check_size(problem, before + periods + 1, paths)
    if has_long_run and (burn_in or (start is None and burn_in is None)):
        start = _after_burn_in(problem, policy, paths, seed, start, burn_in)
    start = start or Start(problem.typical_state(), None)
    markov, shocks = draw_randomness(problem, before + periods + 1, paths, seed, start.markov)
    moved_markov, moved_shocks = markov.copy(), shocks.copy()
    if shock == "markov_state":
        for chain, begin in ((markov, markov[:, before + 1].copy()), (moved_markov, size)):
            chain[:, before + 1 :] = space.chain.draw(np.random.default_rng([seed, 1]), paths, periods, begin)
    else:
        random = np.random.default_rng([seed, 1])
        shocks[:, before], moved_shocks[:, before] = space.shocks.impulse(shock, size, shocks[:, before], random)
    base, moved = (
        Simulation.of(
            problem, begun_with(problem.simulate(policy, start.states, *draws), start.tracked), np.s_[:, before + 1 :]
        )
        for draws in ((markov, shocks), (moved_markov, moved_shocks))
    )
    # A large impulse may take the paths outside for a few periods only, and those are the ones that matter.
    warn(paths_trouble(problem, moved, each_period=True) or paths_trouble(problem, base))
    with np.errstate(invalid="ignore"):
        changes = {name: moved[name] - base[name] for name in base.names}
        if percent is None and problem.settings.get("moments", {}).get("log"):
            changes |= {name: np.log(moved[name] / base[name]) for name in changes if _is_positive(name, base, moved)}
        for name in base.names if percent is True else known_names("variable", percent or (), base.names):
            changes[name] = 100 * changes[name] / (base[name].mean(axis=0) if _is_positive(name, base) else 1)
        return Table({"period": np.arange(periods), **with_bands(changes, bands)})


def _is_positive(name: str, *simulations: Simulation) -> bool:
    return all((simulation[name] > 0).all() for simulation in simulations)


def _after_burn_in(
    problem: Problem, policy: Policy, paths: int, seed: int, start: Start | None, burn_in: int | None
) -> Start:
    """After `burn_in` periods or, without one, after doubling their number has ceased to move the distribution."""
    random, start = np.random.default_rng([seed, 2]), start or Start(problem.typical_state(), None)
    if burn_in is not None:
        return _advanced(problem, policy, start, paths, burn_in, random)
    count, elapsed = max(paths, _FEWEST_PATHS), BURN_IN // 2
    longest = min(_LONGEST, _MOST_WORK / _FEWEST_PATHS / _width(problem))
    now = _advanced(problem, policy, start, count, elapsed, random)
    while True:
        earlier, now = now, _advanced(problem, policy, now, count, elapsed, random)
        elapsed *= 2
        moving = _still_moving(earlier.states, now.states, problem.space.upper - problem.space.lower)
        if moving and 2 * elapsed > longest:
            warn(
                f"the paths have not settled: the distribution of {problem.space.states.names[moving[0]]} still moves "
                f"after {elapsed:,} periods, so the response is not that of the long run; give start, or burn_in"
            )
        if not moving or 2 * elapsed > longest:
            return Start(now.states[:paths], np.asarray(now.markov)[:paths])


def _advanced(
    problem: Problem, policy: Policy, start: Start, paths: int, periods: int, random: np.random.Generator
) -> Start:
    block = max(_AT_ONCE // (paths * _width(problem)), 8)
    for done in range(0, periods, block):
        draws = draw_randomness(problem, min(block, periods - done) + 1, paths, random, start.markov)
        found = problem.simulate(policy, start.states, *draws)
        start = Start(found.states[:, -1].copy(), found.markov_states[:, -1].copy())
    return start


def _still_moving(earlier: FloatArray, later: FloatArray, ranges: FloatArray) -> list[int]:
    """The states whose mean or variance over the paths differs between two dates, by more than chance explains."""
    if not np.isfinite([earlier, later]).all():
        return []  # waiting cannot mend these paths, and the response will warn of them
    with np.errstate(all="ignore"):
        spread = np.maximum(later.std(axis=0), _CONSTANT * ranges)
        old, new = (((states - states.mean(axis=0)) / spread) ** 2 for states in (earlier, later))
        moved = [
            np.abs(change.mean(axis=0)) > np.maximum(tolerated, _NOISE * change.std(axis=0) / math.sqrt(len(change)))
            for change, tolerated in (((later - earlier) / spread, _MEAN_DRIFT), (new - old, _VARIANCE_DRIFT))
        ]
    return np.flatnonzero(np.any(moved, axis=0)).tolist()


def _width(problem: Problem) -> int:
    return len(problem.space.states) + len(problem.variables["output"])
