"""From a model to a `Solution` by endogenous grid points, and from that to its errors."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.automatic.mesher import Mesher
from sparsegrid.solvers.endogenous.checks import has_jumps, overruns_a_table
from sparsegrid.solvers.endogenous.gauge import read
from sparsegrid.solvers.endogenous.search import FACTOR, MARGIN, Search, Unsuited, first_axes, first_mesh, thinned
from sparsegrid.solvers.iteration.options import Options, plain
from sparsegrid.solvers.iteration.system import Sample
from sparsegrid.solvers.knots.form import form_of
from sparsegrid.solvers.knots.mesh import OPEN, Lines, has_independent_parts, with_nodes
from sparsegrid.solvers.knots.policy import curves_of, pieces_of
from sparsegrid.solvers.knots.solving import Solved, is_solved_on
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.results.error_bars import Judgement
from sparsegrid.solvers.results.record import Record
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.storage import problem_class
from sparsegrid.solvers.specification.domain import ON_FACE
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.threads import thread_count

# Any other option asks for something of the general solver.
_TAKEN: tuple[str, ...] = ("accuracy", "effort", "bounds", "integer_states", "endogenous_points", "start_from")
_TAKEN += ("verbose", "threads", "comm", "checkpoint", "checkpoint_every")
_ALWAYS_RECORDED = ("tol", "max_iterations", "point_solver", "accelerate", "device")
_BUDGET, _ASKED = 3.0, 4.0  # seconds of a nominal core; and how many times that, for an accuracy that was named
# A default target is the least that will do, so aim at this share of it, for so many seconds.
_SPARE, _CHEAP = 0.1, 0.04
_OUTSIDE, _MARGIN = 2e-3, 0.25  # if this share of the visits is outside the box, it grows past them by this share
_FITTED, _ROUGHEST = (
    0.1,
    1e-5,
)  # of the verdict's error, and at most: that of the sparse grids which stand for the curves


def lines_of(
    kind: type[Mesher], specification: Specification, chosen: Mapping[str, Any], like: Solved | None = None
) -> Lines:
    """Those to begin with, or those of curves `like` these."""
    for name in (name for name, value in chosen.items() if name not in _TAKEN and value != getattr(Options, name)):
        raise Unsuited(f"the option {name} is for a sparse grid")
    if (form := form_of(specification)) is None or not has_independent_parts(specification.space, form.layout):
        raise Unsuited("the controls do not move just one state, through one number")
    space = (
        specification.space.with_integers(chosen["integer_states"])
        if chosen.get("integer_states")
        else specification.space
    )
    space = space.with_bounds(chosen["bounds"]) if chosen.get("bounds") else space
    if space.unbounded.any() or space.box.whole[form.layout.own if form.layout.is_bellman else slice(None)].any():
        raise Unsuited("a state has no bounds, or is a whole number")
    settings = specification.settings.copy()
    settings.pop("scales", None)  # they are for a sparse grid's sake
    specification = replace(specification, space=replace(space, declared=space.limits), settings=settings)
    if len(space.states) > 1 and form.layout.is_bellman:
        problem = kind(kind.problem_class(specification), chosen).problem  # which knows the states that stay whole
        kind.require_fit(problem)
        specification = problem.specification
    axes = first_axes(specification.space.box, form.layout.own)
    lines = Lines(specification, form, axes if like is None or _size(like.lines)[0] != axes else like.mesh.axes)
    if like is not None and _size(like.lines) != _size(lines):
        raise Unsuited("the model has changed its form")
    if lines.limits is None or lines.box.whole[lines.own]:
        raise Unsuited("tomorrow's state does not rise smoothly with the post-decision state")
    if form.layout.is_bellman and not settings["horizon"] and not (lines.discounts < 1).all():
        raise Unsuited("the future is not always discounted")
    if not (form.layout.is_bellman or lines.limits.may_bind or chosen.get("endogenous_points") or like):
        raise Unsuited("no limit binds, so polynomials serve better")
    if form.layout.is_bellman and has_jumps(lines):
        raise Unsuited("the reward or the transition jumps")
    if form.layout.is_bellman and overruns_a_table(lines):
        raise Unsuited("a formula is NaN in some period or Markov state")
    return lines


def _size(lines: Lines) -> tuple[Any, ...]:
    layout = lines.form.layout
    return (
        first_axes(lines.box, lines.own),
        lines.shape,
        lines.periods,
        layout.orders,
        layout.terms,
        len(layout.passing),
    )


@np.errstate(all="ignore")  # what is infeasible is NaN or infinite
def solve(
    kind: type[Mesher],
    specification: Specification,
    chosen: Mapping[str, Any],
    earlier: Solution | None,
    started: float,
    say: Callable[[str], None],
) -> Solution | None:
    """None if the general search must take over. It starts from the curves of an `earlier` solution."""
    asked, effort, search = chosen.get("accuracy"), chosen.get("effort") or 1.0, None
    start, lines = curves_of(earlier.pieces) if earlier else None, None
    try:
        with suppress(Unsuited):
            lines = start and lines_of(kind, specification, chosen, start)
        start = thinned(start) if start and lines else None  # a search ends on twice its knots
        lines = lines if start and lines else lines_of(kind, specification, chosen)
        mesh = start.mesh if start else first_mesh(lines, _own_nodes(lines))
        say("trying endogenous grid points")
        search = Search(lines, MARGIN * asked if asked else _SPARE * kind.accuracy)
        search.begin(mesh, start)
        if not (lines.form.layout.is_bellman or chosen.get("endogenous_points") or _pays(search.solved)):
            raise Unsuited("no limit binds, so polynomials serve better")
        search.improve(asked or kind.accuracy, _CHEAP * effort, _BUDGET * effort * (_ASKED if asked else 1))
        search.check()
        verdict = search.verdict(asked or kind.accuracy)
        is_one_curve = search.solved.curves.knots[..., 0, 0].size == 1 and not chosen.get("endogenous_points")
        if is_one_curve and not asked and verdict.parts["region"] > _SPARE * kind.accuracy:
            raise Unsuited("the state leaves their range, and the search is as quick")
        box = covered_box(search.solved, search.gauge.visited)
    except Unsuited as reason:
        if chosen.get("endogenous_points"):
            raise ModelError(
                f"endogenous_points is True, but they do not suit {specification.name}: {reason}"
            ) from None
        if search is not None:
            say(f"  {reason}")
        return None
    options = {name: getattr(Options, name) for name in _ALWAYS_RECORDED} | {"endogenous_points": True}
    options |= {name: plain(chosen[name]) for name in ("accuracy", "effort", "bounds") if chosen.get(name) is not None}
    if lines.box.integers:
        options["integer_states"] = [lines.space.states.names[k] for k in lines.box.integers]
    seconds, about = time.perf_counter() - started, "endogenous grid points"
    history = [(points, change, seconds) for points, change in search.history]
    record = Record(True, "", history, [], [], options, 1, thread_count(), 0, False, verdict=verdict, about=about)
    solution = solution_on(search.solved, box, record, min(_FITTED * verdict.error, _ROUGHEST))
    record.tries.append(f"{about}, {solution.points:,} points: error {verdict.error:.1e}")
    say(verdict.describe())
    return solution


def solution_on(solved: Solved, box: FloatArray, record: Record, tolerance: float) -> Solution:
    """Its problem has the mesh's rule of quadrature, and this `box`."""
    specification, space = solved.lines.specification, solved.lines.space
    if (box != space.limits).any():
        space = space.with_bounds(dict(zip(space.states.names, box.T, strict=True)))
    layout = solved.lines.form.layout
    nodes = np.where(np.logical_or(layout.lasting, layout.passing), solved.mesh.nodes, 1)
    problem = problem_class(specification.kind)(
        replace(specification, space=replace(space, shocks=with_nodes(space.shocks, nodes)))
    )
    return Solution(problem, pieces_of(solved, space.domain, tolerance), record)


def covered_box(solved: Solved, visited: Sample) -> FloatArray:
    """The declared box, and where the agents go from it, as far as there are knots."""
    lines = solved.lines
    declared, own = np.array([lines.box.lower, lines.box.upper]), lines.own
    if np.isnan(visited.states).any() or not is_solved_on(solved, declared):
        raise Unsuited("some states have no feasible choice")
    reach = np.array([visited.states.min(axis=0), visited.states.max(axis=0)])
    leaves = _shares_outside(visited, declared) > _OUTSIDE
    box = np.where(leaves, reach + _MARGIN * (reach - declared) * ~lines.box.whole, declared)
    last = solved.curves.knots[..., -1, 0]
    box[1, own] = max(declared[1, own], min(box[1, own], last[np.isfinite(last)].min(initial=np.inf)))
    if (lowest := solved.sweeps.lowest) < declared[0, own] - ON_FACE * np.ptp(declared[:, own]):
        box[0, own] = max(box[0, own], lowest) if leaves[0, own] else lowest
    for side in (1, 0):
        if not ((box[0] > 0) | ~lines.box.logs).all() or not is_solved_on(solved, box):
            box[1 - side] = declared[1 - side]
    return box


def is_covered(solved: Solved, visited: Sample, box: FloatArray) -> bool:
    """Whether such a box from other parameters still serves."""
    has_horizon = bool(solved.lines.specification.settings.get("horizon"))
    return is_solved_on(solved, box) and (has_horizon or _shares_outside(visited, box).max() <= 2 * _OUTSIDE)


def _shares_outside(visited: Sample, box: FloatArray) -> FloatArray:
    """Below it and above, (2, d)."""
    leeway = ON_FACE * (box[1] - box[0])
    return np.array([~(visited.states >= box[0] - leeway), visited.states > box[1] + leeway]).mean(axis=1)


def _own_nodes(lines: Lines) -> tuple[int, ...]:
    """For each shock, in the model's own rule."""
    shocks = lines.space.shocks
    counts = np.ones(len(shocks.std), dtype=int)
    counts[shocks.std > 0] = [len(set(column)) for column in shocks.normal_nodes.T.tolist()]
    if math.prod(counts.tolist()) != len(shocks.normal_weights):
        raise Unsuited("the quadrature is no product of a rule for each shock")
    return tuple(counts.tolist())


def _pays(solved: Solved) -> bool:
    """In several states, a smooth model is quicker by polynomials. One whose limit binds in the box is not smooth."""
    lines, states = solved.lines, solved.curves.knots[..., 0]
    assert lines.limits is not None
    binds = np.stack(
        [states[..., 0] > lines.box.lower[lines.own], states[..., -1] < lines.box.upper[lines.own]], axis=-1
    )
    return not lines.axes or bool((binds & (lines.limits.ends != OPEN)).any())


@np.errstate(all="ignore")
def judged(solution: Solution) -> Judgement:
    """The other solution is on a mesh that has grown in every direction."""
    solved, verdict = curves_of(solution.pieces), solution.record.verdict
    assert solved is not None and verdict is not None
    search, other, doubt = Search(solved.lines, _SPARE * min(verdict.error, verdict.target)), solved, ""
    search.adopt(solved)
    for direction in search.directions():
        try:
            other = search.solve(search.larger(other, direction), other)
        except Unsuited as reason:
            doubt = (
                f"these errors may be too small: more endogenous grid points were tried for comparison, but {reason}"
            )

    def errors(states: FloatArray, markov: IntArray, period: int) -> FloatArray:
        pieces = np.zeros(len(states), dtype=np.int64) + markov + period * len(solved.lines.space.chain)
        ours, theirs = (read(each, Sample(np.ascontiguousarray(states), pieces)).values for each in (solved, other))
        return FACTOR * search.gauge.yardstick.errors(ours, theirs)

    better = solution_on(other, solution.problem.space.limits, solution.record, _ROUGHEST)
    return Judgement(verdict, better.problem, better.pieces, FACTOR, errors, doubt)
