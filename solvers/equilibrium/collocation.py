"""Newton's method on all the points of a small grid at once, for when time iteration is slow or does not settle.

With T the step of time iteration, it solves T(v) = v by the exact slopes of T. A step is halved until the next would
be shorter (Deuflhard's test). The size of the change says little here, since it is small along every slow direction.
"""

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.equilibrium.storing import integrand
from sparsegrid.solvers.expectation.tables import Tables
from sparsegrid.solvers.iteration.iterate import Points
from sparsegrid.solvers.tracing.derivatives import jacobian

_MOST_VALUES = 2000
_MOST_FLOATS = 1 << 23  # of the basis functions at all nodes
_MOST_FACTORIZATIONS = 12
_SHORTEST = 1 / 40
_QUICK = 0.2  # steps that shrink by this factor need no new slopes


def sweeps_before_newton(problem: EquilibriumProblem, points: Points) -> float:
    """How long the cheaper acceleration gets first; for ever, if the grid is too large."""
    count, space = len(points) * problem.stored_count, problem.space
    floats = len(points) * len(space.shocks.rule[1]) * max(*map(len, points.grids), problem.stored_count**2)
    return np.inf if problem.solves_queries or count > _MOST_VALUES or floats > _MOST_FLOATS else 15 + count / 40


class Collocation:
    def __init__(self, problem: EquilibriumProblem, points: Points, scale: FloatArray) -> None:
        self._problem, self._points, self._scale = problem, points, scale
        self._fraction, self._factorizations = 1.0, 0
        self._base: FloatArray = np.zeros(0)
        self._step: FloatArray = np.zeros(0)

    def advance(self, values: FloatArray, result: FloatArray, failed: bool) -> FloatArray | None:
        """The next values, given `result` = T(`values`). None if it gives up."""
        from scipy.linalg import lu_factor

        shrinkage = np.inf
        if self._factorizations:
            shrinkage = np.inf if failed else _length(self._step_from(values, result)) / _length(self._step)
            if not shrinkage < 1 - self._fraction / 4:
                self._fraction /= 2
                return self._trial() if self._fraction > _SHORTEST else None
        if shrinkage > _QUICK:
            if self._factorizations == _MOST_FACTORIZATIONS:
                return None
            with np.errstate(all="ignore"):
                scale = np.tile(self._scale, len(values))
                matrix = np.eye(values.size) - self._slopes(values, result) * scale / scale[:, None]
            if not np.isfinite(matrix).all():
                return None
            self._factors, self._factorizations = lu_factor(matrix, check_finite=False), self._factorizations + 1
        self._base, self._step = np.array(values), self._step_from(values, result)
        self._fraction = min(4 * self._fraction, 1.0, 0.5 / max(np.abs(self._step).max(), 1e-300))
        return self._trial() if np.isfinite(self._step).all() else None

    def _trial(self) -> FloatArray:
        return self._base + self._fraction * self._step * self._scale

    def _step_from(self, values: FloatArray, result: FloatArray) -> FloatArray:
        from scipy.linalg import lu_solve

        residual = ((result - values) / self._scale).ravel()
        return lu_solve(self._factors, residual, check_finite=False).reshape(values.shape)

    def _slopes(self, values: FloatArray, result: FloatArray) -> FloatArray:
        """Of each of today's values by each of tomorrow's: the chain rule, through the interpolant at every node."""
        problem, points, n = self._problem, self._points, values.shape[1]
        space, x, policy = problem.space, problem.from_stored(result), points.fit(values)
        responses = problem.point_solver(Tables.of(policy)).responses(points.states, points.markov, x)
        responses /= np.where(problem.logs, x, 1.0)[:, :, None]
        terms = integrand(problem.specification, problem.logs, problem.settings.get("keep_bounds", False))
        (nodes, weights), slopes = space.shocks.rule, np.zeros((len(points), n, len(points), n))
        for following, (grid, columns) in enumerate(zip(points.grids, points.rows, strict=True)):
            chances = space.chain.matrix[points.markov, following]
            if not len(rows := np.flatnonzero(chances)):
                continue
            each = rows.repeat(len(nodes))
            inputs = problem.today(points.states[each], points.markov[each]) | {"unknown": x[each]}
            inputs |= {"shock": np.tile(nodes, (len(rows), 1)), "next_markov": space.chain.table[following]}
            inputs["next_state"] = problem.tapes["transition"].evaluate(**inputs)["value"]
            coordinates = np.nan_to_num(space.domain.coordinates(inputs["next_state"]), posinf=0, neginf=0)
            by_stored = jacobian(terms, "value", "stored", **inputs, stored=policy[following](coordinates))
            shares = np.outer(chances[rows], weights).reshape(-1, 1, 1)
            moves = (responses[each] @ (shares * np.nan_to_num(by_stored, posinf=0, neginf=0))).reshape(
                len(rows), -1, n * n
            )
            cardinal = grid.fit(np.eye(len(grid)))(coordinates).reshape(len(rows), len(nodes), -1)
            slopes[rows, :, columns] = (
                (cardinal.transpose(0, 2, 1) @ moves).reshape(len(rows), -1, n, n).transpose(0, 2, 1, 3)
            )
        return slopes.reshape(values.size, values.size)


def _length(step: FloatArray) -> float:
    return float(np.linalg.norm(step)) + 1e-300
