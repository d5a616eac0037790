"""The stationary distribution of the states under a solution's controls, and market clearing on top of it.

The transpose of a sparse grid's generator gives negative mass. So the controls are taken on a full grid, where the
generator is that of a Markov chain with the right drift, and the right variance or the least that it can have.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sparsegrid.arrays import as_levels
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.hjb.problem import HJBProblem
from sparsegrid.solvers.messages import NotSettled, unknown_name, warn
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.table import Table, Tabular

_USUAL, _MOST_POINTS = 129, 2_000_000
_TOLERATED = 0.05  # of a state's standard deviation: how far half the points may move that, or its mean


@dataclass(frozen=True, eq=False)
class Distribution(Tabular):
    """A distribution over a full grid of states, as `stationary_distribution` gives it.

    Attributes
    ----------
    axes : dict
        The values of each state.
    mass : ndarray
        The probabilities, with an axis for the Markov state and then one for each state. They sum to 1.
    variables : dict
        The states, outputs and derived variables, each in the shape of `mass`.
    """

    axes: dict[str, FloatArray]
    mass: FloatArray
    variables: dict[str, FloatArray]  # states, outputs and derived variables, each in the shape of `mass`

    def mean(self, name: str) -> float:
        """Average a variable over the distribution.

        Parameters
        ----------
        name : str
            A state, an output or a derived variable.

        Returns
        -------
        float
            Its mean.
        """
        if name not in self.variables:
            raise ValueError(unknown_name("variable", name, self.variables))
        return float((self.mass * self.variables[name]).sum())

    def table(self) -> Table:
        """A row for each point of the grid, with its variables and its mass."""
        return Table({name: column.ravel() for name, column in (self.variables | {"mass": self.mass}).items()})


def stationary_distribution(solution: Solution, points: int | Sequence[int] | None = None) -> Distribution:
    """The long-run distribution of the states, in a model in continuous time.

    Parameters
    ----------
    solution : Solution
        Of an `HJBModel` that never stops or ends.
    points : int or list of int
        How many values of each state hold the distribution. They are evenly spaced, in logs for a state with
        `scale="log"`. If left out, there are 129, and it warns if that is too few.

    Returns
    -------
    Distribution
        If there are several, the one that is reached from an even spread.
    """
    problem = solution.problem
    if not isinstance(problem, HJBProblem) or problem.may_end:
        raise ValueError("a stationary distribution needs a model in continuous time that never stops or ends")
    if any(i != j for i, j in problem.covariances):
        raise ValueError("states that share a Brownian motion have no monotone generator; use solution.simulate")
    warn(solution.record.caveat)
    size = len(problem.space.states)
    found = _on_grid(problem, solution, as_levels(_USUAL if points is None else points, size, "points", _MOST_POINTS))
    if points is None:
        warn(_too_coarse(found, _on_grid(problem, solution, np.full(size, _USUAL // 2 + 1))))
    return found


def _on_grid(problem: HJBProblem, solution: Solution, points: IntArray) -> Distribution:
    space, counts = problem.space, points.tolist()
    shape = (len(space.chain), *counts)
    if min(counts) < 2 or math.prod(shape) > _MOST_POINTS:
        raise ValueError(
            f"the full grid would have {math.prod(shape):,} points; give 2 or more a state, {_MOST_POINTS:,} at most"
        )
    axes = [
        (np.geomspace if in_logs else np.linspace)(lower, upper, count)
        for in_logs, lower, upper, count in zip(space.box.logs, space.lower, space.upper, counts, strict=True)
    ]
    markov, *indices = np.indices(shape).reshape(len(shape), -1)
    states = np.column_stack([axis[index] for axis, index in zip(axes, indices, strict=True)])
    outputs = problem.resolve(solution.pieces, states, markov, {})
    dynamics = problem.dynamics(states, markov, outputs[:, 1:])
    variances = problem.variances(dynamics["volatility"])
    rates = sparse.kron(np.array(problem.structure.rates), sparse.eye_array(math.prod(counts)), "csr")
    for dim, (axis, index) in enumerate(zip(axes, indices, strict=True)):
        gaps, stride = np.diff(axis, prepend=axis[0], append=axis[-1]), math.prod(counts[dim + 1 :])
        up, down = _moves(dynamics["drift"][:, dim], variances.get((dim, dim), 0.0), gaps[index], gaps[index + 1])
        rates = rates + sparse.diags_array([up[:-stride], down[stride:]], offsets=[stride, -stride])
    columns = np.hstack([states, outputs, problem.derived(states, markov, outputs)])
    names = (*space.states.names, *solution.output_names, *problem.variables["derived"].names)
    variables = dict(zip(space.chain.variables.names, space.chain.table[markov].T, strict=True))
    variables |= dict(zip(names, columns.T, strict=True))
    return Distribution(
        dict(zip(space.states.names, axes, strict=True)),
        _long_run(rates).reshape(shape),
        {name: column.reshape(shape) for name, column in variables.items()},
    )


def _moves(
    drift: FloatArray, variance: FloatArray | float, below: FloatArray, above: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The rates of moving one point up, and down, given the gaps to those points. On a face one gap is 0."""
    variance = np.maximum(variance, np.maximum(drift * above, -drift * below))
    up, down = (variance + drift * below) / (below + above), (variance - drift * above) / (below + above)
    return up / np.where(above > 0, above, np.inf), down / np.where(below > 0, below, np.inf)


def _too_coarse(fine: Distribution, rough: Distribution) -> str:
    for name, axis in fine.axes.items():
        means = [each.mean(name) for each in (fine, rough)]
        spreads = [
            math.sqrt((each.mass * (each.variables[name] - each.mean(name)) ** 2).sum()) for each in (fine, rough)
        ]
        if max(np.ptp(means), np.ptp(spreads)) > max(_TOLERATED * spreads[0], 1e-6 * np.ptp(axis)):
            return (
                f"the distribution needs more than {len(axis)} points: {name} has a mean of {means[0]:.3g} and a "
                f"standard deviation of {spreads[0]:.3g}, but {means[1]:.3g} and {spreads[1]:.3g} with half as many; "
                "raise points until they settle"
            )
    return ""


def _long_run(rates: sparse.sparray) -> FloatArray:
    """Three implicit steps of a very long time. Their matrix is an M-matrix, so no mass turns negative."""
    leaving = np.asarray(rates.sum(axis=1)).ravel()
    if not np.isfinite(leaving).all():
        raise ValueError("the drift is not finite everywhere, so there is no stationary distribution")
    system = sparse.diags_array(leaving + 1e-11 * (leaving.mean() or 1.0)) - rates.T
    factors, mass = splu(sparse.csc_array(system), "MMD_AT_PLUS_A", diag_pivot_thresh=0), np.ones(len(leaving))
    for _ in range(3):
        mass = factors.solve(mass)
        mass /= mass.sum()
    return mass


def clear_market(
    excess: Callable[[float], float], guess: float, lower: float, upper: float, tol: float = 1e-6
) -> float:
    """Find the price at which a market clears.

    Parameters
    ----------
    excess : function
        From a price to the excess supply, which must rise with it.
    guess : float
        The first price to try.
    lower, upper : float
        The price lies strictly between these.
    tol : float
        How closely to find the price.

    Returns
    -------
    float
        The price. The last call of `excess` is at it, so in an outer loop the last solution belongs to it.
    """
    from scipy.optimize import brentq

    known: dict[float, float] = {}

    def remembered(price: float) -> float:
        return known[price] if price in known else known.setdefault(price, excess(price))

    price = guess if lower < guess < upper else (lower + upper) / 2
    end = lower if remembered(price) > 0 else upper
    while abs(end - price) > tol:
        further = (price + 2 * end) / 3
        if (remembered(further) > 0) != (remembered(price) > 0):
            root = float(brentq(remembered, price, further, xtol=tol))
            if root != list(known)[-1]:
                excess(root)
            return root
        price = further
    raise NotSettled(
        f"no price between {lower:g} and {upper:g} clears the market: the excess is still {known[price]:.3g}"
    )
