"""The maximum of a log posterior, and its curvature there.

The outer product of the periods' scores (Berndt, Hall, Hall and Hausman 1974) says how long a standard error is in each
direction. SciPy's SLSQP then works in those units, so its first step is nearly Newton's. Differences are taken over a
share of a standard error: a small one, or a larger if the likelihood has sampling noise.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from sparsegrid.solvers.arrays import BoolArray, FloatArray
from sparsegrid.solvers.estimation.trials import Trials, quietly
from sparsegrid.solvers.filtering.likelihood import Plan

_FIRST_STEPS = 1e-3, 2e-2  # of a parameter's size, without and with noise
_LEAST_GAIN = 1e-4  # in the log posterior
_MOST_RESTARTS, _MOST_ITERATIONS = 12, 25
_UNINFORMED = 0.2  # of what is known of a direction: if data and priors supply less, the bounds supply the rest


class Peak(NamedTuple):
    x: FloatArray
    information: FloatArray  # by the scores, the priors and the bounds
    converged: bool = False

    def distance(self, x: FloatArray) -> float:
        """In standard errors."""
        return float(np.sqrt((x - self.x) @ self.information @ (x - self.x)))


class Surface:
    """The log posterior on the present mesh, by one filter whose sampling error is `noise`."""

    def __init__(self, trials: Trials, plan: Plan, noise: float) -> None:
        self.trials, self.free, self.plan, self.noise = trials, trials.free, plan, min(noise, 1.0)
        self._step = float(np.clip(np.sqrt(10 * self.noise), 0.25, 1.5))  # of a second difference, in standard errors

    def heights(self, points: FloatArray) -> FloatArray:
        found = self.trials(points, self.plan).sum(axis=1) + [self.free.log_prior(x) for x in points]
        return np.where(np.isfinite(found), found, -np.inf)

    def climb(self, x: FloatArray, information: FloatArray | None) -> Peak:
        """The units are measured again, and the optimizer restarted, until that gains nothing."""
        least = max(_LEAST_GAIN, self.noise / 5)
        for _ in range(_MOST_RESTARTS):
            gradient, scores = self._slopes(x, information)
            scores -= scores.mean(axis=1, keepdims=True)
            information = scores @ scores.T + np.diag(self.free.spread**-2.0)
            found = self._optimized(x, gradient, information, least)
            gain = np.diff(self.heights(np.array([x, found])))[0]
            if gain < least:
                return Peak(x, information, True)
            x, moved = found, Peak(x, information).distance(found)
            if moved < 1:
                return Peak(x, information, True)
        assert information is not None
        return Peak(x, information)

    def covariance(self, peak: Peak) -> tuple[FloatArray, BoolArray, str]:
        """With the parameters that are not identified, and any doubt. Those at a bound are held there."""
        free, x = self.free, peak.x
        bounded = np.diag(np.where([prior is None for prior in free.priors], free.spread**-2.0, 0))
        axes = _axes(peak.information)
        shares, turns = np.linalg.eigh(axes.T @ (peak.information - bounded) @ axes)
        lost = free.involved((axes @ turns)[:, shares < _UNINFORMED])
        moving = ~free.at_bounds(x)
        axes = np.eye(len(x))[:, moving] @ _axes(peak.information[np.ix_(moving, moving)])
        shares, turns = np.linalg.eigh(axes.T @ (peak.information - bounded) @ axes)
        axes = (axes @ turns)[:, shares >= _UNINFORMED]
        count, pairs = axes.shape[1], list(combinations(range(axes.shape[1]), 2))
        bends = self._bends(x, [*axes.T, *((axes[:, i] + axes[:, j]) / np.sqrt(2) for i, j in pairs)])
        hessian = np.diag(bends[:count])
        for (i, j), bend in zip(pairs, bends[count:], strict=True):
            hessian[i, j] = hessian[j, i] = bend - (bends[i] + bends[j]) / 2
        if np.isfinite(hessian).all() and (np.linalg.eigvalsh(hessian) > 0).all():
            return axes @ np.linalg.solve(hessian, axes.T), lost, ""
        doubt = "the likelihood does not fall in every direction from the estimate, or ends beside it"
        return axes @ axes.T, lost, f"{doubt}; the standard errors come from the periods' scores instead"

    def _slopes(self, x: FloatArray, information: FloatArray | None) -> tuple[FloatArray, FloatArray]:
        """The gradient, and the scores."""
        free = self.free
        steps = _FIRST_STEPS[bool(self.noise > _LEAST_GAIN)] * free.scale
        steps = steps if information is None else self._step / 3 / np.sqrt(information.diagonal())
        scores, tiny = self.trials.slopes(x, steps, self.plan), np.diag(1e-6 * free.scale)
        ahead, behind = free.clip(x + tiny), free.clip(x - tiny)
        priors = [free.log_prior(first) - free.log_prior(second) for first, second in zip(ahead, behind, strict=True)]
        return scores.sum(axis=1) + priors / (ahead - behind).diagonal(), scores

    def _optimized(self, start: FloatArray, gradient: FloatArray, information: FloatArray, least: float) -> FloatArray:
        free, axes, first = self.free, _axes(information), self.heights(start[None])[0]
        lowest, best = 0.0, start

        def point(w: FloatArray) -> FloatArray:
            return free.clip(start + axes @ w)

        def loss(w: FloatArray) -> float:
            """A rejected point is far worse than the start, so the line search steps back from it."""
            nonlocal lowest, best
            found = float(first - self.heights(point(w)[None])[0])
            if found < lowest:
                lowest, best = found, point(w)
                self.trials.status = f"best {first - found:.3f} ({self.plan.method})"
            return min(found, 1e3 * float(1 + w @ w))

        def slopes(w: FloatArray) -> FloatArray:
            is_rejected = self.heights(point(w)[None])[0] == -np.inf
            return 0 * w if is_rejected else -axes.T @ (self._slopes(point(w), information)[0] if w.any() else gradient)

        lengths = np.linalg.norm(axes, axis=1)
        rows = np.isfinite(free.lower) | np.isfinite(free.upper)
        box = (axes / lengths[:, None])[rows], *(((end - start) / lengths)[rows] for end in (free.lower, free.upper))
        limits, options = [LinearConstraint(*box)] if rows.any() else [], {"ftol": least, "maxiter": _MOST_ITERATIONS}
        with quietly():
            minimize(loss, np.zeros(len(start)), jac=slopes, method="SLSQP", constraints=limits, options=options)
        return best

    def _bends(self, x: FloatArray, directions: list[FloatArray]) -> FloatArray:
        """Minus the second derivative along each. A step stops short of the bounds, and of rejected points."""
        free, lines = self.free, np.reshape(directions, (-1, len(x)))
        both = np.vstack([lines, -lines])
        with np.errstate(divide="ignore"):
            room = (np.where(both > 0, free.upper - x, x - free.lower) + (both == 0)) / np.abs(both)
        steps, falls = np.minimum(self._step, room.min(axis=1) / 2), np.full(len(both), np.inf)
        for _ in range(3):
            if (rows := np.isinf(falls)).any():
                falls[rows] = (self.heights(x[None]) - self.heights(x + steps[rows, None] * both[rows])) / steps[rows]
                steps[np.isinf(falls)] /= 4
        return 2 * falls.reshape(2, -1).sum(axis=0) / steps.reshape(2, -1).sum(axis=0)


def _axes(information: FloatArray) -> FloatArray:
    """Columns of one standard error each, without correlation."""
    sizes = np.sqrt(information.diagonal())
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    return vectors / np.sqrt(np.maximum(values, 1e-14)) / sizes[:, None]
