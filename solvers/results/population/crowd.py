"""Between what users give and get, and the mass on a lattice."""

from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.results.population.distribution import Distribution
from sparsegrid.solvers.results.population.lattice import Lattice
from sparsegrid.solvers.results.queries import with_typical_states
from sparsegrid.solvers.results.starts import Opening
from sparsegrid.solvers.results.variables import Solved, named_variables
from sparsegrid.solvers.runtime.problem import Problem

Crowd = tuple[FloatArray, IntArray, FloatArray]  # states (q, d), Markov states (q,), and the mass at each


def crowd_of(solution: Solved, start: Any) -> Crowd:
    """Where agents begin. Markov states that are not given are those of the chain's long run."""
    problem = solution.problem
    if isinstance(start, Distribution):
        held = start.mass.reshape(-1, *start.mass.shape[-1 - len(start.axes) :]).sum(axis=0)
        lattice = lattice_of(problem, start)
        return lattice.states, lattice.markov, held.ravel()
    if start is not None and "opening" in problem.tapes:
        start = Opening(problem, start).states
    given = solution._at(with_typical_states(problem, {} if start is None else start), None, None, "start")
    count = len(given.states)
    if not count or np.any(given.period):
        raise ValueError("start must hold at least one state, and no period other than 0")
    if given.markov is not None:
        return given.states, np.broadcast_to(given.markov, count), np.full(count, 1 / count)
    shares = problem.first_shares(solution.pieces)
    return np.tile(given.states, (len(shares), 1)), np.arange(len(shares)).repeat(count), shares.repeat(count) / count


def lattice_of(problem: Problem, distribution: Distribution) -> Lattice:
    """The points of a distribution, which may come from another calibration."""
    names, count = problem.space.states.names, distribution.mass.shape[-1 - len(distribution.axes)]
    if (tuple(distribution.axes), count) != (names, len(problem.space.chain)):
        raise ValueError(
            f"start is a distribution of {', '.join(distribution.axes)} in {count} Markov state(s), but this model has "
            f"{', '.join(names)} in {len(problem.space.chain)}"
        )
    return Lattice(list(distribution.axes.values()), count)


def described(problem: Problem, lattice: Lattice, mass: FloatArray, outputs: FloatArray) -> Distribution:
    """From the mass (ages, points) and the outputs (ages, points, m). Without a horizon there is one age."""
    ages, shape = np.arange(len(mass))[:, None], (len(mass), *lattice.shape) if problem.horizon else lattice.shape
    states = np.broadcast_to(lattice.states, (len(mass), *lattice.states.shape))
    variables = named_variables(problem, states, np.broadcast_to(lattice.markov, mass.shape), outputs, ages)
    variables = {"markov_state": lattice.markov, **variables, **({"period": ages} if problem.horizon else {})}
    return Distribution(
        dict(zip(problem.space.states.names, lattice.axes, strict=True)),
        mass.reshape(shape),
        {name: np.broadcast_to(values, mass.shape).reshape(shape) for name, values in variables.items()},
    )
