"""Match moments: minimize (m(θ) - targets)' W (m(θ) - targets), where m comes from the same draws at every θ.

With G the slopes of m, the matrix Λ = (G'WG)⁻¹ G'W says which target moves which parameter (Andrews, Gentzkow and
Shapiro 2017). If the targets have the covariance S, the parameters have Λ S Λ'.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from sparsegrid.arrays import as_flag, as_floats
from sparsegrid.solvers.arrays import FloatArray, Metadata
from sparsegrid.solvers.estimation.fit import Fit
from sparsegrid.solvers.estimation.free import Free
from sparsegrid.solvers.estimation.trials import Trials, heard_once, quietly
from sparsegrid.solvers.messages import abridged, unknown_name
from sparsegrid.solvers.parallel.joining import join_team
from sparsegrid.solvers.results.population.stationary import stationary_distribution
from sparsegrid.solvers.results.simulation import BURN_IN
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.table import Table

_HIT, _MISSED = 1e-5, 5e-3  # shares of a target; a frequency moves in steps, and may not come nearer than the second
_FAR_OFF = 0.05  # the same; beyond this, other starts are tried
_LONG, _LAST, _SHORT = 0.15, 0.02, 3e-3  # steps of differences, as shares of a parameter's size
_NEAR = 0.1  # the same; within this, a mesh is judged before a fresh one is made
_LAST_TRIALS = 4  # from close by, Newton's method needs no more; and on stairs, more would not help
_FLAT = 1e-3  # of the most that any mix of the parameters moves the moments
_MOST_MESHES, _MOST_RESTARTS = 6, 2


class Calibration(Fit):
    """What `match_moments` gives. It has `parameters`, `standard_errors`, `solution` and all else that a fit has.

    Attributes
    ----------
    moments : Table
        Each target beside the model's value.
    sensitivity : Table
        A row for each parameter, and a column for each target: how far it moves for a unit more of that target.
    distance : float
        The weighted sum of the squared misses.
    """

    moments: Table
    sensitivity: Table
    distance: float

    def summary(self) -> Metadata:
        """The result as JSON values."""
        moments = {name: column.tolist() for name, column in self.moments.columns.items()}
        return super().summary() | {"moments": moments, "distance": self.distance}

    def __repr__(self) -> str:
        return f"{self.table()}\n\n{self.moments}\n\n{self._outcome()}"


class _Hit(Exception):
    """Every target is met, at these parameters."""


class _Distance:
    def __init__(self, trials: Trials, targets: FloatArray, sizes: FloatArray, root: FloatArray) -> None:
        self.trials, self.targets, self.sizes, self.root = trials, targets, sizes, root  # W = root' root

    def misses(self, points: FloatArray) -> FloatArray:
        return self.trials(points) - self.targets

    def at(self, points: FloatArray) -> FloatArray:
        return np.nan_to_num(np.square(self.misses(points) @ self.root.T).sum(axis=1), nan=np.inf)

    def worst(self, x: FloatArray) -> float:
        return float(np.abs(self.misses(x[None]) / self.sizes).max())

    def minimize(self, start: FloatArray) -> tuple[FloatArray, bool]:
        """On the present mesh. Long differences come first, since they see past the stairs of a frequency."""
        near, _ = self._descend(start, _LONG, _MISSED)
        return self._descend(near, _SHORT, _MISSED if self.trials.rough else _HIT)

    def _descend(self, start: FloatArray, step: float, enough: float) -> tuple[FloatArray, bool]:
        """SciPy sees parameters that start at 1, and move in units of their size."""
        trials, free = self.trials, self.trials.free

        def point(y: FloatArray) -> FloatArray:
            return free.clip(start + (y - 1) * free.scale)

        def residuals(y: FloatArray) -> FloatArray:
            if self.worst(point(y)) <= enough:
                raise _Hit(point(y))
            return self.root @ self.misses(point(y)[None])[0]

        def jacobian(y: FloatArray) -> FloatArray:
            trials.status = f"largest miss {self.worst(point(y)):.2%}"
            return self.root @ trials.slopes(point(y), step * free.scale, central=False).T * free.scale

        bounds = [(end - start) / free.scale + 1 for end in (free.lower, free.upper)]
        is_close = self.worst(start) <= _MISSED
        limits = {"ftol": step**2, "xtol": step / 20, "gtol": 1e-14, "max_nfev": _LAST_TRIALS if is_close else None}
        try:
            with quietly():
                found = least_squares(residuals, np.ones(len(free)), jacobian, bounds, **limits)
        except _Hit as hit:
            return hit.args[0], True
        ends = np.select([found.active_mask < 0, found.active_mask > 0], [free.lower, free.upper], point(found.x))
        return ends if np.isfinite(self.at(ends[None])[0]) else point(found.x), found.success or is_close

    def search(self) -> tuple[FloatArray, bool]:
        """If targets that might be hit are missed, or the start has no moments, other starts are tried too."""
        free = self.trials.free
        found = [self.minimize(free.start)] if np.isfinite(self.at(free.start[None])[0]) else []
        if not found or (len(self.targets) <= len(free) and self.worst(found[0][0]) > _FAR_OFF):
            if self.trials.rough:  # the mesh may be at fault
                self.trials.rough = None
                self.trials.solve(free.start)
                return self.search()
            distances = self.at(others := free.others())
            for row in np.argsort(distances)[:_MOST_RESTARTS]:
                if np.isfinite(distances[row]) and not any(self.worst(x) <= _FAR_OFF for x, _ in found):
                    found.append(self.minimize(others[row]))
        if not found:
            raise ValueError(f"no parameters were found at which the moments exist: {self.trials.reason}")
        return found[self.at(np.array([x for x, _ in found])).argmin()]


def sampler(stationary: bool, simulation: Mapping[str, Any]) -> Callable[[Solution, Solution], Any]:
    """From a trial's solution, and the fresh one on whose mesh it lies, to what the user's function takes."""
    given = {name: value for name, value in simulation.items() if value is not None}
    if as_flag(stationary, "stationary") and (unused := [name for name in given if name != "start"]):
        raise ValueError(f"{abridged(unused)} has no use with stationary=True, which simulates nothing")
    first = lru_cache(maxsize=1)(partial(stationary_distribution, **given))

    def source(solution: Solution, fresh: Solution) -> Any:
        if stationary:  # on the same points, so that it is smooth in the parameters
            return first(fresh) if solution is fresh else stationary_distribution(solution, first(fresh), **given)
        horizon = solution.problem.horizon
        burn_in = given.get("burn_in", 0 if horizon or "start" in given else BURN_IN)
        usual = {"periods": horizon - burn_in if horizon else 2 * BURN_IN, "paths": 100, "burn_in": burn_in}
        return solution.simulate(**usual | given)

    return source


def match_moments(
    model: Any,
    function: Callable[[Any], Any],
    source: Callable[[Solution, Solution], Any],
    targets: Any,
    free: Any,
    weights: Any,
    covariance: Any,
    checkpoint: Any,
    verbose: bool,
    options: Mapping[str, Any],
) -> Calibration:
    """`source` gives what the `function` takes."""
    if not callable(function):
        raise ValueError(f"function is {function!r}; give one that takes a simulation, and returns a dict of moments")
    if not hasattr(targets, "items") or not len(targets):
        raise ValueError(f"targets is {targets!r}; give a number for each moment, as {{'std_y': 0.02}}")
    names, chosen = list(dict(targets.items())), Free(model, free, {})
    for name in (name for name, value in targets.items() if not (isinstance(value, Real) and math.isfinite(value))):
        raise ValueError(f"the target {name} is {targets[name]!r}; it must be one finite number")
    wanted = np.array([targets[name] for name in names], dtype=np.float64)
    spread, given = (_matrix(each, names, what) for each, what in ((covariance, "covariance"), (weights, "weights")))

    def measure(solution: Solution, *_: Any) -> FloatArray:
        return _in_order(function(source(solution, trials.solution)), names)

    with join_team(options.get("comm"), options.get("threads")) as team:
        trials = Trials(model, chosen, measure, team, options, verbose)
        with quietly():
            first = measure(trials.solution)
        sizes = np.where(wanted != 0, np.abs(wanted), np.nan_to_num(np.abs(first), posinf=0))
        sizes = np.where(sizes > 0, sizes, 1.0)
        root: Any = np.diag(1 / sizes) if spread is None else np.linalg.inv(np.linalg.cholesky(spread))
        root = root if given is None else np.linalg.cholesky(given).T
        distance = _Distance(trials, wanted, sizes, root)
        with trials.kept_in(checkpoint, first):
            x, converged = distance.search()
            trials.rough = None
            for _ in range(_MOST_MESHES):
                if not trials.solve(before := x) or not np.isfinite(distance.at(x[None])[0]):
                    break
                x, converged = distance.minimize(x)
                if (np.abs(x - before) <= _NEAR * chosen.scale).all():
                    break
            else:
                converged = False
            is_near = np.array_equal(trials.centre, before) and (np.abs(x - before) <= _NEAR * chosen.scale).all()
            solution = trials.near(x) if is_near else None
            if solution is None or (solution.accurate is False and trials.solution.accurate):
                solution = trials.finish(x)
            slopes = trials.slopes(x, _LAST * chosen.scale).T
        with heard_once(team):
            found = measure(solution)
        moves, lost = _sensitivity(chosen, x, slopes, distance.root)
        errors = moves @ spread @ moves.T if spread is not None else np.full((len(x), len(x)), np.nan)
        result = Calibration(trials, x, solution, errors, lost, converged)
        misses = np.abs(found - wanted) / sizes
        if len(names) <= len(x) and not misses.max() <= _MISSED:
            missed = [f"{name} by {miss:.1%}" for name, miss in zip(names, misses, strict=True) if not miss <= _MISSED]
            trials.warn(f"no parameters were found that hit every target; the nearest miss {abridged(missed)}")
    result.moments = Table({"moment": names, "target": wanted, "model": found, "difference": found - wanted})
    moves = np.where(lost[:, None], np.nan, moves)
    result.sensitivity = Table({"parameter": chosen.names, **dict(zip(names, moves.T, strict=True))})
    result.distance = float(np.square(distance.root @ (found - wanted)).sum())
    return result


def _sensitivity(free: Free, x: FloatArray, slopes: FloatArray, root: FloatArray) -> tuple[FloatArray, Any]:
    """Λ, and which parameters are not identified. Those at a bound are held there."""
    weighted = root @ slopes * free.scale
    sizes = np.linalg.norm(weighted, axis=0)
    is_idle = sizes <= _FLAT**2 * sizes.max()
    units = np.where(is_idle | free.at_bounds(x), 0, 1 / np.where(is_idle, 1, sizes))
    left, values, right = np.linalg.svd(weighted * units)
    rank = int((values > _FLAT * values[0]).sum())
    lost = is_idle | ((np.linalg.norm(right[rank:], axis=0) > 0.05) & (units > 0))
    return (units * free.scale)[:, None] * (right[:rank].T / values[:rank]) @ left[:, :rank].T @ root, lost


def _in_order(found: Any, names: list[str]) -> FloatArray:
    if not hasattr(found, "items"):
        raise ValueError(f"the function returns a {type(found).__name__}; return a dict, with a number for each target")
    for name in names:
        if name not in found:
            raise ValueError(f"the function gives no value for a target: {unknown_name('moment', name, found.keys())}")
        if np.size(found[name]) != 1:
            raise ValueError(f"the moment {name} has shape {np.shape(found[name])}; it must be one number")
    return np.array([as_floats(found[name], f"the moment {name}").item() for name in names])


def _matrix(given: Any, names: list[str], what: str) -> FloatArray | None:
    """From a matrix in the order of the targets, a frame with their names, or a number for each as its diagonal."""
    if given is None:
        return None
    if hasattr(given, "keys"):
        if set(given.keys()) != set(names):
            raise ValueError(f"{what} has the names {abridged(list(map(str, given.keys())))}, not {abridged(names)}")
        given = given.loc[names, names] if hasattr(given, "columns") else [given[name] for name in names]
    matrix = np.diag(matrix) if (matrix := np.atleast_1d(as_floats(given, what))).ndim == 1 else matrix
    if matrix.shape != (len(names), len(names)):
        raise ValueError(f"{what} has shape {np.shape(given)}; give a row and a column for each of {abridged(names)}")
    with np.errstate(all="ignore"):
        scaled = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    if not (np.allclose(scaled, scaled.T) and (matrix.diagonal() > 0).all() and np.linalg.eigvalsh(scaled)[0] > 1e-12):
        raise ValueError(f"{what} must be finite, symmetric and positive definite")
    return matrix
