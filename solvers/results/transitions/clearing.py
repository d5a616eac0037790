"""The path at which markets clear in every period, with few evaluations of a function that is dear.

Far from its ends a path's Jacobian looks the same at every date (Auclert, Bardóczy, Rognlie and Straub 2021). So one
nudge in the middle for each market gives a rough Jacobian, and Anderson's method learns the rest as it goes. Only if
that stalls is every entry nudged.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning, lu_factor, lu_solve, pinv, toeplitz

from sparsegrid.arrays import as_floats
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import NotSettled
from sparsegrid.solvers.results.ticker import Ticker

_TOL, _TOLERATED = 1e-7, 1e-5  # of each market's path: aimed at, and accepted if the excess is too noisy for that
_NUDGE = 1e-4  # of each market's path
_SHORT = 8  # periods: a shorter path has no middle
_PATIENCE, _GAIN = 5, 0.5  # so many steps must shrink the excess to this share, or a new Jacobian is taken
_MEMORY = 12  # steps
_HALVINGS = 12  # of a step that fails
_JACOBIANS = 12


def clear_path(excess: Callable[[Any], Any], guess: Any, tol: float | None = None, *, verbose: bool = True) -> Any:
    """Find the path of prices, or of quantities, at which one market or several clear in every period.

    Parameters
    ----------
    excess : function
        From a path, shaped like `guess`, to as many excess supplies. It usually calls `solution.transition_path`.
    guess : array_like or dict
        One market's path (periods,); several, as the rows or the columns of an array, whose longer side is time; or a
        dict of paths, for which `excess` gives a dict or a list of paths. The final steady state is a good guess.
    tol : float, optional
        How closely to find each path, as a share of its largest entry. By default 1e-7, or 1e-5 if `excess` is noisy.
    verbose : bool
        Report the progress of long work on stderr.

    Returns
    -------
    ndarray or dict
        The path. The last call of `excess` is at it. If there is none, `NotSettled` names the worst market and period.
    """
    if tol is not None and not 0 < tol < 1:
        raise ValueError(f"tol is {tol!r}; give a number between 0 and 1")
    markets = _Markets(excess, guess, Ticker(verbose))
    x, f = markets.guess, markets.first
    for attempt in range(_JACOBIANS if f.any() else 0):
        before = x
        x, f, miss = _improved(markets, x, f, markets.jacobian(x, f, rough=not attempt), tol or _TOL)
        if miss <= (tol or _TOL) or (miss <= _TOLERATED and tol is None):
            break
        if attempt + 1 == _JACOBIANS or (attempt and np.abs(x - before).max() < _NUDGE * _TOLERATED):
            raise NotSettled(markets.complaint(f))
    if markets.last is not x:
        markets(x)
    return markets.shaped(x)


class _Markets:
    """The user's function, on one flat vector in which each market's path is divided by its size."""

    def __init__(self, excess: Callable[[Any], Any], guess: Any, tick: Ticker) -> None:
        self._excess, self._tick, self._calls, self.failure = excess, tick, 0, ""
        self._names = list(guess) if isinstance(guess, Mapping) else None
        paths = self._stacked(guess, "guess")
        if paths.ndim not in (1, 2) or not paths.size or not np.isfinite(paths).all():
            raise ValueError(f"guess has shape {paths.shape}; give finite numbers, one for each period and market")
        self._shape, self._turned = paths.shape, not self._names and paths.ndim == 2 and len(paths) > paths.shape[1]
        paths = np.atleast_2d(paths.T if self._turned else paths)
        self.count, self.periods = paths.shape
        self._sizes = np.where(paths.any(axis=1), np.abs(paths).max(axis=1), 1.0)[:, None]
        self.guess = (paths / self._sizes).ravel()
        self.first = self(self.guess)
        if not np.isfinite(self.first).all():
            raise ValueError(f"at the guess, {self._where(self.first, int(np.argmin(np.isfinite(self.first))))}")

    def __call__(self, x: FloatArray) -> FloatArray:
        self.last, self._calls = x, self._calls + 1
        found = self._stacked(self._excess(self.shaped(x)), "the excess")
        if (
            found.shape != self._shape
            and not (self._turned and found.shape == self._shape[::-1])
            and found.shape != self._shape[self.count == 1 :]
        ):
            raise ValueError(
                f"the excess has shape {found.shape}, and the guess {self._shape}; give one number for each"
            )
        f = (found.T if self._turned and found.shape == self._shape else found).ravel()
        self._tick(f"clear_path: try {self._calls}, largest excess {np.abs(f).max():.1e}")
        return f

    def tried(self, x: FloatArray) -> FloatArray:
        """NaN if the model cannot be solved there."""
        try:
            with np.errstate(all="ignore"):
                return self(x)
        except (ValueError, NotSettled) as error:
            self.failure = f"; one try failed, since {error}"
            return np.full_like(x, np.nan)

    def shaped(self, x: FloatArray) -> Any:
        paths = x.reshape(self.count, -1) * self._sizes
        if self._names:
            return dict(zip(self._names, paths, strict=True))
        return (paths.T if self._turned else paths).reshape(self._shape)

    def jacobian(self, x: FloatArray, f: FloatArray, rough: bool) -> FloatArray:
        def column(index: int) -> FloatArray:
            for nudge in (_NUDGE, -_NUDGE):
                if np.isfinite(found := self.tried(x + nudge * (np.arange(len(x)) == index))).all():
                    return (found - f) / nudge
            raise NotSettled(self.complaint(f))

        if not rough or self.periods < _SHORT:
            return np.column_stack([column(index) for index in range(len(x))])
        middle, blocks = self.periods // 2, []
        for market in range(self.count):
            responses = column(market * self.periods + middle).reshape(self.count, -1)
            later, earlier = (
                np.pad(part, ((0, 0), (0, self.periods - part.shape[1])))
                for part in (responses[:, middle:], responses[:, middle::-1])
            )
            blocks.append(np.vstack([toeplitz(*pair) for pair in zip(later, earlier, strict=True)]))
        return np.hstack(blocks)

    def complaint(self, f: FloatArray) -> str:
        return (
            f"no path clears the market after {self._calls:,} tries: {self._where(f, int(np.abs(f).argmax()))}"
            f"{self.failure}. Check that each period's excess depends on the path, and try a guess that is nearer"
        )

    def _where(self, f: FloatArray, index: int) -> str:
        market, period = divmod(index, self.periods)
        return f"the excess is {f[index]:.3g} in period {period}" + (f" of market {market}" if self.count > 1 else "")

    def _stacked(self, paths: Any, what: str) -> FloatArray:
        if isinstance(paths, Mapping):
            paths = [paths[name] for name in (self._names if set(paths) == set(self._names or ()) else paths) or ()]
        if isinstance(paths, list | tuple) and len(shapes := {np.shape(path) for path in paths}) > 1:
            raise ValueError(f"the paths of {what} differ in length: {', '.join(map(str, sorted(shapes)))}")
        return as_floats(paths, what)


def _improved(
    markets: _Markets, x: FloatArray, f: FloatArray, jacobian: FloatArray, tol: float
) -> tuple[FloatArray, FloatArray, float]:
    """The best path that this Jacobian leads to, its excess, and how far it is from clearing."""
    rows = np.abs(jacobian).sum(axis=1).reshape(markets.count, -1).max(axis=1).repeat(markets.periods) + 1e-300
    solve = _solver(jacobian / rows[:, None])

    def miss(f: FloatArray) -> float:
        return float(max(np.abs(solve(f / rows)).max(), np.abs(f / rows).max())) if np.isfinite(f).all() else math.inf

    best, misses, paths, steps = (x, f, miss(f)), [miss(f)], list[FloatArray](), list[FloatArray]()
    while best[2] > tol and (len(misses) <= _PATIENCE or best[2] < _GAIN * min(misses[:-_PATIENCE])):
        paths, steps = [*paths[-_MEMORY:], x], [*steps[-_MEMORY:], -solve(f / rows)]
        step, changes = steps[-1], np.diff(steps, axis=0).T
        if changes.size:
            step = step - (np.diff(paths, axis=0).T + changes) @ np.linalg.lstsq(changes, step, rcond=1e-10)[0]
        for halving in range(_HALVINGS):
            if miss(found := markets.tried(tried := x + step / 2**halving)) < (1 if halving else 2) * misses[-1]:
                break
        else:
            break
        x, f = tried, found
        misses.append(miss(f))
        best = min(best, (x, f, misses[-1]), key=lambda each: each[2])
    return best


def _solver(matrix: FloatArray) -> Callable[[FloatArray], FloatArray]:
    """By least squares if the matrix is singular, as when the last period's price moves nothing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LinAlgWarning)
        factors = lu_factor(matrix)
    if np.abs(lu_solve(factors, np.cos(np.arange(len(matrix)) ** 2.0), check_finite=False)).max() < 1 / _TOL:
        return lambda f: lu_solve(factors, f)
    return pinv(matrix, rtol=_TOL).dot
