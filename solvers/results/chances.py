"""Check that probabilities which depend on the economy are probabilities, under a solution."""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.runtime.problem import Paths, Policy, Problem
from sparsegrid.solvers.specification.chances import require_probabilities

_INTERPOLATED = 1e-3  # between the points, a choice may overshoot a constraint that keeps a probability in range


def check_solved_chances(problem: Problem, policy: Policy) -> None:
    """At the grids' points, as far as they are within the bounds that the user gave."""
    space = (problem := problem.inner).space
    for index, piece in enumerate(policy if space.chain.endogenous else ()):
        states = space.domain.states(piece.grid.points)
        states, markov = states[~space.declared_box.is_outside(states).any(axis=1)], index % len(space.chain)
        _check(problem, policy[index - markov :], states, np.full(len(states), markov), "in the solution")


def check_simulated_chances(problem: Problem, policy: Policy, paths: Paths) -> None:
    """Paths may go where no grid point is."""
    if not problem.space.chain.endogenous:
        return
    for period in range(paths.states.shape[1] if problem.horizon else 1):
        own = np.s_[:, period] if problem.horizon else np.s_[:]
        states, markov = paths.states[own].reshape(-1, paths.states.shape[2]), paths.markov_states[own].ravel()
        known = np.isfinite(paths.outputs[own]).all(axis=-1).ravel()  # the others have a warning of their own
        later = policy[period * len(problem.space.chain) :]
        _check(problem, later, states[known], markov[known], "in the simulation")


def _check(problem: Problem, policy: Policy, states: FloatArray, markov: IntArray, when: str) -> None:
    if len(states):
        period = problem.horizon - len(policy) // len(problem.space.chain) if problem.horizon else 0
        chances, today = problem.markov_chances(policy, states, markov), problem.today(states, markov, period)
        require_probabilities(problem.specification, chances, today, when, _INTERPOLATED)
