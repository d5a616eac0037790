"""How far a solution of an HJB equation is from the true one.

A small residual says little here: the grid's equations hold exactly, however coarse it is. So the model is solved again
with twice the spacing, and the two answers are compared. Their difference is about the error of a first-order scheme,
and three times that of a second-order one. It is taken for V and for each control, in their own scales.
"""

from __future__ import annotations

import numpy as np

from sparsegrid import Grid
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.automatic.strategy import Brief
from sparsegrid.solvers.hjb.grids import carried, coarser_grid
from sparsegrid.solvers.hjb.paths import Motion
from sparsegrid.solvers.hjb.problem import HJBProblem
from sparsegrid.solvers.hjb.product import axes_of
from sparsegrid.solvers.hjb.scales import control_scales, value_scales
from sparsegrid.solvers.hjb.scheme import usual_rate
from sparsegrid.solvers.hjb.steps import Steps
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.verdict import Verdict
from sparsegrid.solvers.runtime.problem import Policy

DETAIL = "detail between the points"  # the part of the error that two grids can both miss

_IN_BOX, _ON_PATHS = 1000, 2000  # states to judge at
_LONGEST_PATH = 60  # steps
_MOST_STEPS, _SOLVED = 200, 1e-6  # on the coarser grid
_SETTING_UP = 3  # a new grid costs as much as this many steps
_DETAIL_SHARE = 0.2  # V averages the model's functions over time, so it is smoother than they are


def judge(solution: Solution, brief: Brief) -> Verdict:
    problem, policy = solution.problem, solution.pieces
    assert isinstance(problem, HJBProblem)
    grid, space = policy[0].grid, problem.space
    is_product = axes_of(grid) is not None
    sizes = [points for points, _, _ in solution.record.history]
    work = sum(_step_cost(problem, is_product, points) for points in [*sizes, *_SETTING_UP * list(set(sizes))])
    if not solution.converged:
        return Verdict(np.inf, work=work)
    rough, count = _solved_again(problem, policy)
    work += 0.15 + (count + _SETTING_UP) * _step_cost(
        problem, is_product, len(rough[0].grid) * len(rough) if rough else solution.points / 2
    )
    if rough is None:
        return Verdict(np.inf, trouble="it cannot be checked, since a coarser grid gives no solution", work=work)
    states, markov = _fresh_states(problem, policy)
    ours, theirs = (problem.evaluate(each, states, markov) for each in (policy, rough))
    ended = problem.ends(states, markov, ours[:, 0])
    even = ours[:_IN_BOX]
    scales = [value_scales(ours[:, :1], even[:, 0]), control_scales(ours[:, 1:], even[~ended[:_IN_BOX], 1:])]
    errors = _shares(ours - theirs, np.hstack(scales))
    errors[ended, 1:] = 0
    worst = int(errors.mean(axis=0).argmax())
    row, name = errors[:, worst].argmax(), solution.output_names[worst]
    parts = {"grid": float(errors[:, worst].mean())}
    detail = _unseen_detail(problem, (grid, rough[0].grid), states, markov, ours[:, 1:], ended)
    parts[DETAIL] = _DETAIL_SHARE * float(detail.mean())
    if parts[DETAIL] > parts["grid"]:
        row, name = detail.argmax(), "the model's own functions"
    where = f"in {name}, and it is worst at {space.describe(states[row], markov[row])}"
    if problem.structure.full:
        where += " (the points in full_states() were kept as they are, and may be too few)"
    return Verdict(max(parts.values()), where, parts, work=work)


def _step_cost(problem: HJBProblem, is_product: bool, unknowns: float) -> float:
    """Of one implicit step on a grid of this kind, in seconds of a nominal core."""
    each = (0.8e-6 if is_product else 2e-6) * (1 + unknowns / 2e5)  # larger systems take more Krylov vectors
    return 4e-3 + unknowns * each * (len(problem.terms) + 3 ** len(problem.structure.steered))


def _solved_again(problem: HJBProblem, policy: Policy) -> tuple[Policy | None, int]:
    """The policy on a coarser grid, and the number of steps that it took."""
    grid = coarser_grid(problem, policy[0].grid)
    if len(grid) == len(policy[0].grid):
        return None, 0
    steps = Steps.from_outputs(problem, grid, carried(problem, policy, problem, grid))
    while (steps.provisional or not steps.at.norm() < _SOLVED) and steps.count < _MOST_STEPS:
        if steps.take():
            break
    if not steps.at.local_error() < 10 * _SOLVED:
        return None, steps.count
    return [grid.fit(outputs) for outputs in steps.at.outputs.transpose(1, 0, 2)], steps.count


def _fresh_states(problem: HJBProblem, policy: Policy) -> tuple[FloatArray, IntArray]:
    """First those that are spread over the box; then those that agents reach in the time for which they care."""
    random, space = np.random.default_rng(1), problem.space
    states, markov = Motion(problem, policy).wander(_ON_PATHS, 1 / usual_rate(problem), _LONGEST_PATH, seed=2)
    even = space.box.draw(random, _IN_BOX), random.integers(len(space.chain), size=_IN_BOX)
    return np.vstack([even[0], states]), np.concatenate([even[1], markov])


def _unseen_detail(
    problem: HJBProblem,
    grids: tuple[Grid, Grid],
    states: FloatArray,
    markov: IntArray,
    controls: FloatArray,
    ended: BoolArray,
) -> FloatArray:
    """At each state, what both grids miss alike of the payoff, the drift and so on, under typical controls."""
    if ended.all():
        return np.zeros(len(states))
    typical, domain = np.median(controls[~ended], axis=0), problem.space.domain

    def functions(places: FloatArray, index: int) -> FloatArray:
        chain = np.full(len(places), index)
        dynamics = problem.dynamics(places, chain, np.tile(typical, (len(places), 1)))
        numbers = [problem.number(name, places, chain) for name in ("discount_rate", "stopping_value") if name in tapes]
        return np.column_stack([*dynamics.values(), *numbers])

    errors, tapes = np.zeros(len(states)), problem.tapes
    for index in np.unique(markov[~ended]):
        rows = np.flatnonzero((markov == index) & ~ended)
        exact, known = functions(states[rows], index), [functions(domain.states(grid.points), index) for grid in grids]
        finite = np.isfinite(np.vstack([exact, *known])).all(axis=0)
        if finite.any():
            exact, places = exact[:, finite], domain.coordinates(states[rows])
            fine, rough = (grid.fit(values[:, finite])(places) for grid, values in zip(grids, known, strict=True))
            gaps = np.maximum(np.abs(fine - exact) - 3 * np.abs(fine - rough), 0)
            errors[rows] = _shares(gaps, np.abs(exact) + np.abs(exact).mean(axis=0) + 1e-300).max(axis=1)
    return errors


def _shares(gaps: FloatArray, scales: FloatArray) -> FloatArray:
    """At most 1, so that a control that jumps, or has a pole, counts by the share of the states that it spoils."""
    with np.errstate(all="ignore"):
        return np.fmin(np.abs(gaps) / scales, 1)
