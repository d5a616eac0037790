"""The meshes of an HJB equation, and how far a solution on one is from the true one.

Product grids come first in few states, since they converge whatever kinks V has. Second-order differences come before
first-order ones, which need far more points.

A small residual says little here: the grid's equations hold exactly, however coarse it is. So the model is solved again
with twice the spacing. The difference is about the error of a first-order scheme, and three times that of a
second-order one. Kinks and faces keep a part of any error at the first order, so the share taken lies between.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from sparsegrid import Grid
from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.automatic.judging import judged
from sparsegrid.solvers.automatic.mesher import Afresh, Mesh, Mesher, Reference, Start, Surveyed
from sparsegrid.solvers.automatic.yardstick import Yardstick
from sparsegrid.solvers.hjb.grids import carried, coarser_grid
from sparsegrid.solvers.hjb.method import HJBIteration
from sparsegrid.solvers.hjb.paths import Motion
from sparsegrid.solvers.hjb.problem import HJBProblem
from sparsegrid.solvers.hjb.product import axes_of
from sparsegrid.solvers.hjb.scheme import usual_rate
from sparsegrid.solvers.hjb.steps import Steps
from sparsegrid.solvers.iteration.system import Sample
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.runtime.problem import Policy
from sparsegrid.solvers.specification.domain import Domain

_FIRST_REFINE = {"product": 3e-4, "relative": 3e-3}
_FIRST_POINTS = 4000
_WIDE, _VERY_WIDE = 10, 1000  # the ratio of a state's bounds from which logs are tried, and tried first
_ON_PATHS, _LONGEST_PATH = 2000, 60  # states to judge at, and steps to reach them
_MOST_STEPS, _SOLVED = 200, 1e-7  # on the coarser grid
_SECOND_ORDER = 0.45  # of the difference
_DETAIL_SHARE = 0.2  # V averages the model's functions over time, so it is smoother than they are
_LEAST_DETAIL = 1e-6
_TERM_WORK = 1.5e-7


class HJBMesher(Mesher):
    problem_class, accuracy, method = HJBProblem, 1e-3, HJBIteration
    is_warm, spare = False, 0.1  # in a corner of a product grid, the error may be many times its mean
    problem: HJBProblem

    def starts(self, best: Callable[[], Surveyed | None]) -> Iterator[Start]:
        space, full, size = self.problem.space, self.problem.structure.full, len(self.problem.space.states)
        ratios = space.upper / np.where((space.lower > 0) & ~space.linear & ~space.box.logs, space.lower, np.inf)
        wide = [name for name, ratio in zip(space.states.names, ratios, strict=True) if ratio >= _WIDE]
        scales: list[Mesh] = [{}]
        if wide and "log_scale" not in self.pinned and not full:
            scales.insert(0 if ratios.max() >= _VERY_WIDE else 1, {"log_scale": wide})
        criteria = ["product", "relative"] if size <= 3 else ["surplus", "relative", "product"][: 3 if size <= 5 else 2]
        grids = {"product": "a product grid", "relative": "an adaptive sparse grid", "surplus": "a sparse grid"}
        for degree, scale in [*((2, scale) for scale in scales), (1, scales[0])]:
            for criterion in ["surplus"] if full else criteria:
                level = 3 if criterion == "surplus" else {1: 7, 2: 5, 3: 4}.get(size, 3)
                while level > 2 and self._regular(criterion, level) > self.max_points:
                    level -= 1
                mesh = scale | {"criterion": criterion, "degree": degree, "level": level}
                if criterion in _FIRST_REFINE:
                    most = int(max(min(_FIRST_POINTS, self.max_points), self._regular(criterion, level)))
                    mesh |= {"refine": _FIRST_REFINE[criterion], "max_points": most}
                    mesh["max_level"] = 26 if criterion == "product" else 16
                logs = f", with {', '.join(wide)} in logs" * bool(scale)
                yield Start(f"{('first', 'second')[degree - 1]}-order differences on {grids[criterion]}{logs}", mesh)

    def finer(self, survey: Surveyed, mesh: Mesh, gain: float, most: int) -> Mesh:
        criterion, level = mesh.get("criterion", "surplus"), int(np.max(mesh.get("level", 3)))
        if mesh.get("refine") is None:
            fits = self._regular(criterion, level + 1) / self._regular(criterion, level) * len(survey.policy[0].grid)
            return {"level": level + 1} if fits <= 2 * most and fits > len(survey.policy[0].grid) else {}
        refine = float(f"{mesh['refine'] * gain ** (1.4 if criterion == 'product' else 1):.1e}")
        # Detail between the points shows in no surplus, so the grid from which refinement starts grows too.
        is_bare = len(survey.policy[0].grid) <= self._regular(criterion, level)
        deeper = self._regular(criterion, level + 1) * (1 if is_bare else 4) <= most
        return {"refine": refine, "max_points": most, "level": level + deeper}

    def reference(self, solution: Solution) -> Reference | None:
        problem, policy = solution.problem, solution.pieces
        assert isinstance(problem, HJBProblem)
        if len(grid := coarser_grid(problem, policy[0].grid)) == len(policy[0].grid):
            return Reference(problem, policy, np.nan)
        steps = Steps.from_outputs(problem, grid, carried(problem, policy, problem, grid))
        while (steps.provisional or not steps.at.norm() < _SOLVED) and steps.count < _MOST_STEPS:
            if steps.take():
                break
        if not steps.at.local_error() < 100 * _SOLVED:
            return Reference(problem, policy, np.nan)
        rough = [grid.fit(outputs) for outputs in steps.at.outputs.transpose(1, 0, 2)]
        return Reference(problem, rough, 1.0 if grid.degree == 1 else _SECOND_ORDER)

    def unseen(self, survey: Surveyed, reference: Reference, sample: Sample) -> FloatArray:
        """Detail in the model's functions shows under any controls. A pole that only some controls meet is none."""
        problem, grids = survey.problem, (survey.policy[0].grid, reference.policy[0].grid)
        outputs = problem.evaluate(survey.policy, *sample)
        if (ended := problem.ends(*sample, outputs[:, 0])).all():
            return np.zeros(len(ended))
        typical = np.median(outputs[~ended, 1:], axis=0)
        detail = _unseen_detail(problem, grids, sample, ended, lambda at, _: np.tile(typical, (len(at), 1)))
        if detail.mean() > _LEAST_DETAIL:
            own = _unseen_detail(problem, grids, sample, ended, lambda *at: problem.evaluate(survey.policy, *at)[:, 1:])
            detail = min(detail, own, key=np.mean)
        return _DETAIL_SHARE * detail

    def visits(self, problem: HJBProblem, policy: Policy, box: Domain, team: Team) -> Sample:
        """Where agents from all over the box are, in the time for which they care."""
        return Sample(*Motion(problem, policy).wander(_ON_PATHS, 1 / usual_rate(problem), _LONGEST_PATH, seed=2))

    def covers_box(self, problem: Any) -> bool:
        return True

    def names(self) -> list[str]:
        return [*super().names(), "whether it goes on"]

    def reported(self, problem: HJBProblem, policy: Policy, sample: Sample, afresh: Afresh = None) -> FloatArray:
        outputs = problem.evaluate(policy, *sample)
        return np.column_stack([outputs, problem.derived(*sample, outputs), ~problem.ends(*sample, outputs[:, 0])])

    def weights(self, sample: Sample, reported: FloatArray) -> FloatArray:
        """Where the problem has ended, only V means anything."""
        weights = np.repeat(reported[:, -1:], reported.shape[1], axis=1)
        weights[:, 0], weights[:, -1] = 1, 0
        return weights

    def yardstick(self, problem: HJBProblem, policy: Policy, sample: Sample, reported: FloatArray) -> Yardstick:
        going = reported[reported[:, -1] > 0] if reported[:, -1].any() else reported
        return Yardstick.of(going, np.zeros(reported.shape[1])).with_value(reported[:, 0])

    def point_work(self, problem: HJBProblem, grid: Grid) -> float:
        """Larger systems take more Krylov vectors."""
        each = _TERM_WORK * (1 if axes_of(grid) is not None else 2.5) * (1 + len(grid) / 2e5)
        return each * (len(problem.terms) + 3 ** min(len(problem.structure.steered), 4))

    def _regular(self, criterion: str, level: int) -> int:
        """The points of the grid from which refinement starts."""
        size = len(self.problem.space.states) - len(self.problem.structure.full)
        return (2 ** (level - 1) + 1) ** size if criterion == "product" else len(Grid(np.zeros(max(size, 1)), 1, level))


def _unseen_detail(
    problem: HJBProblem,
    grids: tuple[Grid, Grid],
    sample: Sample,
    ended: BoolArray,
    controls: Callable[[FloatArray, IntArray], FloatArray],
) -> FloatArray:
    """At each state, what both grids miss alike of the payoff, the drift and so on, under these controls."""
    (states, markov), domain = sample, problem.space.domain

    def functions(places: FloatArray, index: int) -> FloatArray:
        chain = np.full(len(places), index)
        dynamics = problem.dynamics(places, chain, controls(places, chain))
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
            scales = np.minimum(np.abs(exact), np.abs(fine)) + np.abs(exact).mean(axis=0) + 1e-300
            errors[rows] = np.minimum((gaps / scales).max(axis=1), 1)
    return errors


judge = partial(judged, HJBMesher)
