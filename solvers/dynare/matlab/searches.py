"""MATLAB's searches for a root. Which of several it finds depends on the method, so ours must agree on one."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize

from sparsegrid.solvers.dynare.matlab.values import Missing, Unavailable, known, matrix, tidy

_REPORT = (Missing("a search's own report is not worked out"),) * 2
_SHARES = (-0.01, 0.025, -0.05, 0.1, -0.25, 0.5, -1, 2.5, -5, 10, -50, 100, -500, 1000)  # how far Octave's fzero looks


def _only(roots: list[Any]) -> Any:
    if not roots:
        raise Unavailable("no root was found")
    if not all(np.allclose(root, roots[0], rtol=1e-4, atol=1e-6) for root in roots):
        raise Unavailable("several roots lie near its starting point; start nearer to the one that you mean")
    return roots[0]


def _fsolve(function: Callable[..., Any], start: Any, _options: Any = None, *further: Any) -> tuple[Any, ...]:
    form, at = matrix(known(start)).shape, matrix(start).ravel(order="F")

    def residuals(x: Any) -> Any:
        return matrix(function(tidy(x.reshape(form, order="F").copy()), *further)).ravel(order="F")

    # A first step of MATLAB's length, of Octave's, and of Newton's.
    reaches = dict.fromkeys((1 / (np.linalg.norm(at) or 1), max(1, 1 / (np.linalg.norm(at) or 1)), 100))
    tries = [
        optimize.root(residuals, at, tol=1e-13, options={"factor": reach, "diag": np.ones(len(at))})
        for reach in reaches
    ]
    with suppress(ValueError):  # this method takes new slopes at each step, and steps back from where there is a NaN
        tries.append(optimize.least_squares(residuals, at, xtol=1e-15, ftol=1e-15, gtol=None))
    if not any(np.abs(each.fun).max() < 1e-8 for each in tries):
        tries += [optimize.root(residuals, at, method=method, tol=1e-13) for method in ("hybr", "lm")]
    root = _only([each.x for each in tries if np.abs(each.fun).max() < 1e-8])
    return root.reshape(form, order="F"), residuals(root)[:, None], 1.0, *_REPORT


def _fzero(function: Callable[..., Any], start: Any, _options: Any = None, *further: Any) -> tuple[Any, ...]:
    def f(x: float) -> float:
        return float(function(float(x), *further))

    def roots_in(brackets: Iterable[Any]) -> Iterator[float]:
        """Those in the first bracket whose ends differ in sign."""
        for ends in brackets:
            if (product := f(ends[0]) * f(ends[1])) <= 0:
                points = np.linspace(ends[0], ends[1], 17)
                values = known(np.array([f(x) for x in points]))
                for i in np.flatnonzero(values[1:] * values[:-1] <= 0):
                    root = optimize.brentq(f, points[i], points[i + 1], xtol=1e-15, maxiter=500)
                    if not abs(f(root)) <= 1e-6 * np.abs(values[i : i + 2]).max() + 1e-12:
                        raise Unavailable("the function changes sign at a jump")
                    yield root
            if not product > 0:
                return

    if not isinstance(known(start), float):
        roots = list(roots_in([matrix(start).reshape(2)]))
    else:
        steps = [(abs(start) or 1) / 50 * math.sqrt(2) ** turn for turn in range(60)]
        matlab = ((start - steps[(i + 1) // 2], start + steps[i // 2]) for i in range(1, 118))
        size = start if abs(start) >= 1e-3 else math.copysign(0.1, start)
        roots = [*roots_in(matlab), *roots_in((start, size + size * share) for share in _SHARES)]
    return (root := _only(roots)), f(root), 1.0, *_REPORT


# Their first argument is a function, or its name.
SEARCHES: dict[str, Callable[..., Any]] = {
    "fsolve": _fsolve,
    "fzero": _fzero,
    "csolve": lambda function, start, *others: (_fsolve(function, start, None, *others[3:])[0], 0.0),
}
