"""Compare the box with where a simulation goes."""

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.results.simulation import BURN_IN, Simulation, draw_paths
from sparsegrid.solvers.runtime.problem import Policy, Problem
from sparsegrid.solvers.specification.space import StateSpace

Box = dict[str, tuple[float, float]]

TOLERATED_OUTSIDE = 0.01  # share of periods; a box of three standard deviations each way loses 0.3%
_RUNAWAY = 10  # widths of the box
_MARGIN = 0.1  # of a simulation's range, on each side


def too_small(shares: dict[str, float], tolerated: float = TOLERATED_OUTSIDE, of: str = "the simulated periods") -> str:
    """The warning for these shares of periods outside the box; empty if there is none."""
    name, share = max(shares.items(), key=lambda item: item[1])
    if share <= tolerated:
        return ""
    return (
        f"the box is too small: {name} is outside its bounds in {share:.1%} of {of}, "
        "where the policy is only extrapolated; widen them, or solve with fit_bounds"
    )


def paths_trouble(problem: Problem, simulation: Simulation, each_period: bool = False) -> str:
    """The warning for paths that run away, turn NaN, or spend too long outside the box; empty if there is none."""
    space, states = problem.space, simulation.states
    if problem.may_leave_box and not problem.horizon and (message := runaway(space, states[..., -1, :])):
        return message
    for name, series in simulation.variables.items():
        if share := np.isnan(series).mean():
            return f"{name} is NaN in {share:.1%} of the simulated periods"
    if each_period and not too_small(simulation.outside):
        shares = space.is_outside(states).mean(axis=0)
        period, k = np.unravel_index(shares.argmax(), shares.shape)
        if shares[period, k] > 5 * TOLERATED_OUTSIDE:
            return (
                f"the box is too small: {space.states.names[k]} is outside its bounds on {shares[period, k]:.1%} of "
                f"the paths in period {period}, where the policy is only extrapolated; widen them"
            )
    return too_small(simulation.outside)


def runaway(space: StateSpace, last: FloatArray) -> str:
    """The warning for paths that end at these states, if any is far beyond the box; empty otherwise."""
    is_near = np.abs(last - space.centre) < _RUNAWAY * (space.upper - space.lower)
    for k in np.flatnonzero(~is_near.reshape(-1, len(space.states)).all(axis=0))[:1]:
        return (
            f"the solution is explosive: {space.states.names[k]} runs away from the box. Unless it should, this "
            "solves the grid's equations but not the model's; try a wider box, degree=2 or another level"
        )
    return ""


def box_trouble(problem: Problem, policy: Policy) -> str:
    """The check after every solve. Its simulation is short, so it speaks up only in clear cases."""
    if not problem.may_leave_box or problem.horizon:
        return ""
    space, states = problem.space, draw_paths(problem, policy, BURN_IN, 4, seed=0).states
    return runaway(space, states[:, -1]) or too_small(space.shares_outside(states), 5 * TOLERATED_OUTSIDE)


def box_of(space: StateSpace) -> Box:
    return named_box(space, np.array([space.lower, space.upper]))


def named_box(space: StateSpace, ends: FloatArray) -> Box:
    """From the lower and the upper ends, (2, d)."""
    return {name: (low, high) for name, (low, high) in zip(space.states.names, ends.T.tolist(), strict=True)}


def fitted_box(problem: Problem, policy: Policy, settled: bool, free: BoolArray) -> Box | None:
    """The range of a simulation, with a margin. None if a box that was fitted before, `settled`, still holds it.

    Only the `free` bounds, (2, d), move. One that the simulation keeps to, such as a borrowing limit, never moves out.
    """
    space, periods = problem.space, problem.horizon or 5 * BURN_IN
    states = draw_paths(problem, policy, periods, 50_000 // periods + 1, seed=0).states
    states = states[:, 0 if problem.horizon else BURN_IN :].reshape(-1, len(space.states))
    if settled and space.is_outside(states)[:, free.any(axis=0)].mean(axis=0).max() < TOLERATED_OUTSIDE / 10:
        return None
    (old_lower, old_upper), positions = space.box.box, space.box.positions(states)
    width = old_upper - old_lower
    positions = positions[np.isfinite(positions).all(axis=1)].clip(old_lower - 2 * width, old_upper + 2 * width)
    if not len(positions):
        return None
    low, high = np.quantile(positions, [1e-4, 1 - 1e-4], axis=0)
    margin, rounding = _MARGIN * np.maximum(high - low, 0.1 * width), 1e-9 * width
    lower = np.where(low < old_lower - rounding, low - margin, np.maximum(low - margin, old_lower))
    upper = np.where(high > old_upper + rounding, high + margin, np.minimum(high + margin, old_upper))
    box = np.where(free, space.box.states(np.array([lower, upper])), [space.lower, space.upper])
    box = np.where(box[0] < box[1], box, [space.lower, space.upper])
    return named_box(space, box)
