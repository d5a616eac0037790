"""Judge a Bellman model's solution: solve the agent's problem afresh at new states, under a finer quadrature rule.

Half of the states are drawn from the declared box, and half are where agents go from there.
"""

from dataclasses import replace

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.automatic.strategy import Brief
from sparsegrid.solvers.bellman.mistakes import mistakes
from sparsegrid.solvers.bellman.problem import BellmanProblem
from sparsegrid.solvers.bellman.sharing import Queries
from sparsegrid.solvers.bellman.visits import Sample, box_and_visits
from sparsegrid.solvers.bellman.work import search_work, solve_work
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.verdict import Verdict
from sparsegrid.solvers.runtime.problem import Policy
from sparsegrid.solvers.specification.quadrature import Monomial, Quadrature, quadrature_for_kinks

_FEWEST, _MOST = 200, 2000  # states
_SHARE = 0.02  # of the budget: what judging one solution may take, unless that leaves too few states
_FINER = 3  # times the solve's nodes
_ENOUGH_NODES = (41, 150, 500, 256)  # at least, for one, two, three and more shocks
_RARE = 0.2  # a choice that is taken in a smaller share of the states counts for less
_ESCAPING = 0.75  # of the states
_SEARCH_TOL = 1e-6


def judge(solution: Solution, brief: Brief) -> Verdict:
    problem, work = solution.problem, solve_work(solution)
    assert isinstance(problem, BellmanProblem)
    if not solution.converged:
        return Verdict(np.inf, work=work)
    fine, count = _with_finer_rule(problem), len(problem.space.chain)
    each = sum(
        search_work(own, solution.points / len(solution.pieces), own is problem).sum() for own in {problem, fine}
    )
    sample = draw(solution, brief, int(np.clip(_SHARE * brief.budget / each, _FEWEST, _MOST)))
    errors = np.ones((3, 3, len(sample.states), problem.choice_count))  # `Mistakes` in all, of grid, and of quadrature
    for period in np.unique(sample.periods):
        rows = np.flatnonzero((sample.periods == period) & np.isfinite(sample.states).all(axis=1))
        queries = Queries(sample.states[rows], sample.markov[rows])
        errors[:, :, rows] = _errors(problem, fine, solution.pieces[period * count :], queries, brief)
    errors = errors[:, :2] / np.maximum(errors[0, 2].mean(axis=0), _RARE)  # so a choice is judged where it is taken
    kind, choice = np.unravel_index(errors[0].mean(axis=1).argmax(), (2, problem.choice_count))
    whole, grid, quadrature = errors[:, kind, :, choice]
    what = ("value", "controls")[kind] + "".join(f" of {name!r}" for name in problem.settings["choices"][choice:][:1])
    outside, row = problem.space.is_outside(sample.states).any(axis=1), int(whole.argmax())
    place = problem.space.describe(sample.states[row], int(sample.markov[row]))
    place += f", in period {sample.periods[row]}" if problem.horizon else ""
    parts = {"grid": grid * ~outside, "quadrature": quadrature * ~outside, "region": whole * outside}
    return Verdict(
        float(whole.mean()),
        where=f"in the {what}, and it is largest at {place}",
        parts={name: float(part.mean()) for name, part in parts.items()},
        trouble=_escape(solution, sample),
        work=work + each * len(whole),
    )


def _escape(solution: Solution, sample: Sample) -> str:
    """Borrowing without limit solves a Bellman equation too, and so does leaving for where V is extended too kindly."""
    problem, half = solution.problem, len(sample.states) // 2
    if problem.horizon or problem.leaving(solution.pieces, sample.states[:half], sample.markov[:half]) < _ESCAPING:
        return ""
    return (
        "from nearly every state the agent leaves the box at once, as in a Ponzi scheme; "
        "bound the controls so that the states stay in it, widen it, or give a guess() for V with the right slope"
    )


def draw(solution: Solution, brief: Brief, size: int) -> Sample:
    """The same states each time, but for what the policy makes of them."""
    problem, declared = solution.problem, brief.problem.space
    assert isinstance(problem, BellmanProblem)
    lower, upper = np.where(np.isinf(declared.limits), [problem.space.lower, problem.space.upper], declared.limits)
    return box_and_visits(problem, solution.pieces, replace(declared.box, lower=lower, upper=upper), size, seed=2)


def finer_rule(problem: BellmanProblem) -> Quadrature:
    """Tomorrow's value is seldom smooth. But with many shocks and no choice, a rule for kinks has the larger error."""
    shocks = problem.space.shocks
    count, nodes = shocks.normals, len(shocks.normal_weights)
    if count > 3 and nodes <= 2 * count and not problem.has_kinks:
        return Monomial(5)
    return quadrature_for_kinks(
        count, min(max((_FINER + (count > 3)) * nodes, _ENOUGH_NODES[min(count, 4) - 1]), 2**16)
    )


def _with_finer_rule(problem: BellmanProblem) -> BellmanProblem:
    if not problem.space.shocks.normals:
        return problem
    space = replace(problem.space, shocks=problem.space.shocks.with_quadrature(finer_rule(problem)))
    return BellmanProblem(replace(problem.specification, space=space))


def _errors(
    problem: BellmanProblem, fine: BellmanProblem, policy: Policy, queries: Queries, brief: Brief
) -> FloatArray:
    """A state at which the agent's problem cannot be solved has an error of 1."""
    team, solver = brief.team, brief.pinned.get("point_solver", "newton")
    yardstick = problem.yardstick(problem.values_at_points(policy), problem.period_of(policy))
    interpolated = problem.from_stored(problem.stored(policy, queries.states, queries.markov))
    operator = problem.against(policy)
    solved, failed = operator.maximize(queries, interpolated, team, solver, _SEARCH_TOL)
    grid = np.array(mistakes(problem, operator, queries, interpolated, solved, yardstick, team))
    if fine is problem:
        return np.where(failed[:, None], 1.0, [grid, grid, 0 * grid])
    operator = fine.against(policy)
    right, lost = operator.maximize(queries, solved, team, solver, _SEARCH_TOL, error=1e-9)
    whole, quadrature = (mistakes(fine, operator, queries, x, right, yardstick, team) for x in (interpolated, solved))
    failed, lost = failed[:, None], lost[:, None]
    return np.array([np.where(failed | lost, 1, whole), np.where(failed, 1, grid), np.where(lost, 1, quadrature)])
