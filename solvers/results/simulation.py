"""Simulate a solution."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.messages import SolveWarning, unknown_name
from sparsegrid.solvers.modelling.space import StateSpace
from sparsegrid.solvers.results.problem import Paths

if TYPE_CHECKING:
    from sparsegrid.solvers.results.solution import Solution

_TOLERATED_OUTSIDE = 0.01  # share of periods; a box of three standard deviations each way loses 0.3%
_MOST_FLOATS = 2**30


@dataclass(frozen=True, eq=False)
class Simulation:
    """`simulation["k"]` is one variable over time: a state, an output or a derived variable."""

    names: tuple[str, ...]
    states: FloatArray  # (periods, d)
    markov_states: IntArray  # (periods,)
    outputs: FloatArray  # (periods, m)
    derived: FloatArray
    outside: dict[str, float]  # for each state, the share of periods that it spends outside the box

    def __getitem__(self, name: str) -> FloatArray:
        if name not in self.names:
            raise KeyError(unknown_name("variable", name, self.names))
        return np.concatenate([self.states, self.outputs, self.derived], axis=-1)[..., self.names.index(name)]


def simulate(solution: Solution, periods: int, seed: int) -> Simulation:
    paths = draw_paths(solution, periods, 1, seed)
    states, markov, outputs = paths.states[0], paths.markov_states[0], paths.outputs[0]
    problem = solution.problem
    names = (*solution.state_names, *solution.output_names, *problem.variables["derived"].names)
    derived = problem.derived(states, markov, outputs)
    return Simulation(names, states, markov, outputs, derived, shares_outside(problem.space, states))


def draw_paths(solution: Solution, periods: int, paths: int, seed: int) -> Paths:
    """Simulate from the typical state, and warn if the box is too small for the result."""
    problem, space = solution.problem, solution.problem.space
    most = _MOST_FLOATS // (len(space.states) + len(space.shocks.variables) + len(solution.output_names))
    if min(periods, paths) < 1 or periods * paths > most:
        raise ValueError(
            f"cannot simulate {paths:,} paths of {periods:,} periods; the limits are 1 and {most:,} in all"
        )
    random = np.random.default_rng(seed)
    shocks = space.shocks.draw(random, (paths, periods))
    markov = space.chain.draw(random, paths, periods)
    result = problem.simulate(solution.policy, problem.typical_state(), markov, shocks)
    name, share = max(shares_outside(space, result.states).items(), key=lambda item: item[1])
    if share > _TOLERATED_OUTSIDE:
        warnings.warn(
            f"the box is too small: {name} is outside its bounds in {share:.1%} of the simulated periods, "
            "where the policy is only extrapolated; widen them in states()",
            SolveWarning,
            stacklevel=4,
        )
    return result


def shares_outside(space: StateSpace, states: FloatArray) -> dict[str, float]:
    shares = space.is_outside(states).reshape(-1, len(space.states)).mean(axis=0)
    return dict(zip(space.states.names, shares.tolist(), strict=True))
