"""Simulate single agents through a transition in discrete time."""

from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import IntArray
from sparsegrid.solvers.messages import warn
from sparsegrid.solvers.results.box import too_small
from sparsegrid.solvers.results.population.crowd import lattice_of
from sparsegrid.solvers.results.population.distribution import Distribution
from sparsegrid.solvers.results.series import Draws
from sparsegrid.solvers.results.simulation import Simulation, check_size
from sparsegrid.solvers.results.transitions.dating import Dated
from sparsegrid.solvers.results.transitions.endogenous import Endogenous
from sparsegrid.solvers.results.transitions.stepwise import Stepwise
from sparsegrid.solvers.results.variables import Solved, named_variables


def follow(
    solution: Solved, dated: Dated, policies: Endogenous | Stepwise, given: Draws, seed: int, start: Any, first: Any
) -> Simulation:
    """`first` is the first Markov state, if the user gave it."""
    problem, periods, count, random = solution.problem, given.periods, given.paths or 1, np.random.default_rng(seed)
    check_size(problem, periods, count)
    states = np.empty((count, periods + 1, len(problem.space.states)))
    if isinstance(start, Distribution):
        given.check_first(first := solution._start(None, first, count)[1])
        lattice, mass = lattice_of(problem, start), (start.cohort(0) if problem.horizon else start).mass.ravel()
        rows = random.choice(len(mass), count, p=mass)
        states[:, 0], first = lattice.states[rows], lattice.markov[rows] if first is None else first
    else:
        states[:, 0], first, _ = solution._start(start, first, count)
        given.check_first(first)
    markov = _markov_states(solution, dated, random, count, periods + 1, first)
    shocks = np.stack([dated.at(date).draw_shocks(random, (count,)) for date in range(periods)], axis=1)
    given.put_into(problem, markov[:, :-1], shocks)
    outputs, variables = np.empty((count, periods, len(problem.variables["output"]))), []
    for date in range(periods):
        age, here = date if problem.horizon else 0, np.ascontiguousarray(states[:, date])
        outputs[:, date], states[:, date + 1] = policies.step(
            date, age, here, markov[:, date : date + 2], shocks[:, date]
        )
        variables.append(named_variables(dated.at(date), here, markov[:, date], outputs[:, date], age))
    own = 0 if given.paths is None else slice(None)
    series = {name: np.stack([each[name] for each in variables], axis=1)[own] for name in variables[0]}
    drawn = {name: shocks[own, :, place] for place, name in enumerate(problem.space.shocks.variables.names)}
    warn(too_small(outside := problem.space.shares_outside(states[:, :-1])))
    return Simulation(states[own, :-1], markov[own, :-1], outputs[own], series, outside, drawn)


def _markov_states(
    solution: Solved, dated: Dated, random: np.random.Generator, paths: int, periods: int, first: Any
) -> IntArray:
    """Or lots, after the first, if the probabilities depend on the economy."""
    problem, chain = solution.problem, solution.problem.space.chain
    if chain.endogenous:
        return problem.begun(solution.pieces, chain.draw(random, paths, periods, first)).astype(np.int64)
    markov = chain.draw(random, paths, 1, first).repeat(periods, axis=1).astype(np.int64)
    for date in range(periods - 1):
        chances = dated.matrices[date, markov[:, date]].cumsum(axis=1)
        markov[:, date + 1] = (chances[:, :-1] <= random.random((paths, 1))).sum(axis=1)
    return markov
