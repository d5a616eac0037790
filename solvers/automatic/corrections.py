"""The errors that come from the quadrature and from the region. Each is J⁻¹ times what it does to one period.

J is taken on as much of the solution's grid as the solve's own work makes affordable.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.automatic.excursions import is_held_in, leakage, overshoots, stray_effects, widening
from sparsegrid.solvers.automatic.survey import Survey
from sparsegrid.solvers.automatic.work import SETTING_UP, point_work
from sparsegrid.solvers.iteration.bases import is_polynomial_everywhere, top_level, up_to_level
from sparsegrid.solvers.iteration.central import CentralJacobian
from sparsegrid.solvers.iteration.iterate import Points
from sparsegrid.solvers.iteration.jacobian import Jacobian, fits, links_at
from sparsegrid.solvers.iteration.system import Links, Sample, System, shared, with_help
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.runtime.problem import Policy, Problem
from sparsegrid.solvers.specification.quadrature import Quadrature, finer_quadratures, longer_quadratures
from sparsegrid.solvers.specification.shocks import Shocks

_JUDGED = 300  # states: these errors are smooth, so few will do
_ROUGHLY = 1e-2  # the tolerance of a linear solve
_MANY_LINKS = 100  # with more, the model's own rule will do for the error outside
_CONTAINED = 0.5  # widths of the box
_SWEEPS = 3.0  # the Jacobian and the excursions cost about so many


@dataclass
class Corrections:
    parts: dict[str, FloatArray] = field(default_factory=dict)  # as `Survey.summary` gives them
    where: dict[str, str] = field(default_factory=dict)
    rule: Quadrature | None = None  # the finer one that would gain the most
    moves: FloatArray | None = None  # of the faces, in widths of the box, (2, d)
    is_enough: bool = False  # whether those take in nearly all the states that do harm
    persistence: float = 1.0  # how many times J⁻¹ magnifies an error that lasts
    work: float = 0.0


def corrections(survey: Survey) -> Corrections:
    mesher, problem, team, found = survey.mesher, survey.problem, survey.team, Corrections()
    if (system := mesher.system(problem, survey.policy)) is None:
        return found
    shocks, each = problem.space.shocks, point_work(mesher, survey.solution)
    points = Points(_affordable(system, max(survey.solving, 3 * SETTING_UP) / each / _SWEEPS), problem.space.domain)
    some = np.arange(len(survey.probes))[:: max(len(survey.probes) // _JUDGED, 1)]
    found.work = SETTING_UP + each * (_SWEEPS * len(points) + 2 * mesher.is_indirect * len(some))
    sample, probes = Sample(points.states, points.markov), survey.sample.at(survey.probes[some])
    stored = system.stored(sample)
    scales, leak = mesher.stored_scales(survey, sample, stored)[:, system.columns], None
    if (is_everywhere := is_polynomial_everywhere(survey.policy[0].grid)) and survey.leaps:
        jacobian: Jacobian | CentralJacobian = CentralJacobian(points.grids[0], survey.leaps, team)
    else:
        links = with_help(team, system.within_bounds(), lambda own: Links.joined(list(links_at(own, points, stored))))
        # A polynomial's errors far outside are huge, and cancel in their effect, so paths are the last resort.
        if not is_everywhere and not team.on_master(
            lambda: _is_self_contained(survey) and is_held_in(system, sample, links, scales)
        ):
            rough = _under(survey, mesher.problem.space.shocks) if system.links_each > _MANY_LINKS else system
            with np.errstate(all="ignore"):
                leak = with_help(
                    team, rough := rough.within_bounds(), lambda own: leakage(own, links, scales, probes, survey)
                )
        jacobian = Jacobian(points, system.read, [links if leak is None else leak.links])
    lasting = np.broadcast_to(np.median(scales, axis=0), scales.shape)
    found.persistence = float(
        np.fmax(np.median(np.abs(jacobian.solve(lasting, scales, _ROUGHLY) / lasting), axis=0).max(), 1)
    )

    def solved(residual: FloatArray) -> FloatArray:
        change = np.zeros_like(stored)
        change[:, system.columns] = jacobian.solve(np.nan_to_num(residual, posinf=0, neginf=0), scales, _ROUGHLY)
        return change

    def note(part: str, other: Problem, change: FloatArray, direct: FloatArray | float = 0.0) -> None:
        change = team.on_master(lambda: change)
        errors = (
            _effect(survey, other, _added(survey.policy, points, change), some) if np.isfinite(change).all() else 1.0
        )
        errors = np.fmin(np.broadcast_to(errors + direct, (len(some), survey.values.shape[1])), 1.0)
        found.parts[part] = survey.summary(errors, survey.probes[some])
        found.where[part] = survey.where(errors, survey.probes[some])

    if rules := finer_quadratures(shocks.normal_nodes, kinks := mesher.has_kinks(survey)):
        # At a kink, a rule's error swings with the nodes' places, so the next rule's may be the same by chance.
        finest = finer_quadratures(rules[0].rule(1)[0], kinks) if kinks and shocks.normals == 1 else []
        longer = longer_quadratures(shocks.normal_nodes) if mesher.prices_risk else []
        exact = [_under(survey, shocks.with_quadrature(rule)) for rule in (finest or rules) + longer]
        cost_ratio = sum(other.links_each for other in exact) / system.links_each / mesher.searches
        few = Points(_affordable(system, max(survey.solving / 2, SETTING_UP) / each / cost_ratio), points.domain)
        start, found.work = (
            system.stored(at := Sample(few.states, few.markov)),
            found.work + each * cost_ratio * len(few),
        )
        moves = [_moved(other, at, start, team) for other in exact]
        sizes = [np.abs(moved / mesher.stored_scales(survey, at, start)).mean(axis=0).max() for moved in moves]
        found.rule = (rules + longer)[worst := team.on_master(lambda: int(np.argmax(sizes)))]
        note(
            "quadrature", exact[worst].problem, solved(points.sample(few.fit(np.sum(moves, axis=0)))[:, system.columns])
        )
    if leak is not None:
        changes = {face: solved(residual) for face, residual in leak.residuals.items()}
        note("region", problem, sum(changes.values(), np.zeros_like(stored)), leak.strays[:, None])
        effects, own = (
            stray_effects(points.domain, leak, probes),
            mesher.stored_scales(survey, probes, system.stored(probes)),
        )
        for face, change in changes.items():
            moved = problem.stored(points.fit(np.nan_to_num(change, posinf=0, neginf=0)), *probes)
            effects[face] = effects.get(face, 0) + float(np.fmin(np.abs(moved / own), 1).mean(axis=0).max())
        found.moves, found.is_enough = with_help(team, rough, lambda own: widening(own, leak, effects, survey))
    return found


def _is_self_contained(survey: Survey) -> bool:
    """Whether it is a polynomial that the economy stays near, and that no kink outside can surprise."""
    if getattr(survey.policy[0].grid, "weight", "") != "extended" or survey.visited is None:
        return False
    furthest = np.abs(overshoots(survey.problem.space.domain, survey.visited.states)).max()
    return bool(furthest < _CONTAINED) and not survey.mesher.has_kinks(survey)


def _moved(system: System, sample: Sample, stored: FloatArray, team: Team) -> FloatArray:
    """By one sweep; 0 where it fails."""

    def work(rows: IntArray) -> FloatArray:
        return system.corrected(sample.at(rows), stored[rows])

    return np.nan_to_num(
        shared(team, system.problem, sample, stored.shape[1], work, "rule") - stored, posinf=0, neginf=0
    )


def _under(survey: Survey, shocks: Shocks) -> System:
    """The same solution under another rule."""
    problem = survey.problem
    other = type(problem)(replace(problem.specification, space=replace(problem.space, shocks=shocks)))
    return survey.mesher.system(other, survey.policy)  # type: ignore[return-value]


def _affordable(system: System, most: float) -> list[Any]:
    """The solution's grids, up to the highest level at which they have at `most` so many points, and J fits."""
    grids = [piece.grid for piece in system.policy]
    level = max(map(top_level, set(grids)))
    least = 3 if grids[0].kind == "local" and grids[0].dimensions <= 4 else 1  # else a face stands for half the box
    while level > 1 and ((level > least and sum(map(len, grids)) > most) or not fits(system, grids)):
        level -= 1
        coarser = {grid: up_to_level(grid, level) for grid in set(grids)}
        grids = [coarser[grid] for grid in grids]
    return grids


def _added(policy: Policy, points: Points, change: FloatArray) -> Policy:
    pairs = zip(policy, points.fit(change), strict=True)
    return [piece.grid.fit(piece.values + more(piece.grid.points)) for piece, more in pairs]


def _effect(survey: Survey, problem: Problem, policy: Policy, some: IntArray) -> FloatArray:
    """How far what users read would move, at some of the probes."""
    probes = survey.sample.at(rows := survey.probes[some])
    if survey.mesher.is_indirect:
        return survey.errors(survey.reported(problem, policy, probes, "nearby"), survey.afresh[some], rows)
    return survey.errors(survey.reported(survey.problem, policy, probes), survey.values[rows], rows)
