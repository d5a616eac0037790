"""The usual solver of an HJB equation: upwind differences on a uniform grid, and sparse LU."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import splu

from sparsegrid.models import LifeCycle, OptimalStopping
from sparsegrid.models.utility import crra
from sparsegrid.solvers.specification.variables import Namespace

TOLERANCE = 1e-6


def solve(model: Any, counts: Sequence[int], marching: bool = False) -> Any:
    """The value function. With `marching`, age is stepped backwards, one implicit step each, and is no state."""
    axes = {
        name: np.linspace(*bounds, count) for (name, bounds), count in zip(model.states().items(), counts, strict=True)
    }
    s = Namespace("state", dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)))
    steps = [axis[1] - axis[0] for axis in axes.values()]
    if isinstance(model, OptimalStopping):
        value = _stopping(model, s.x, steps[0])
    elif marching:
        value = model.bequest * crra(model.shift + s.k, model.gamma)
        today = Namespace("state", {"k": s.k[..., 0], "z": s.z[..., 0]})
        value[..., -2] = model.guess(s)[..., -2]  # the last step starts too far from its solution
        for age in range(counts[2] - 3, -1, -1):
            payoff, generator = _linearized(model, today, value[..., age + 1], steps)
            value[..., age] = _implicit(model.rho + 1 / steps[2], generator, payoff + value[..., age + 1] / steps[2])
    else:
        value = _iterate(model, s, steps)
    return RegularGridInterpolator(tuple(axes.values()), value)


def _iterate(model: Any, s: Any, steps: list[float]) -> Any:
    value, ending = model.guess(s), isinstance(model, LifeCycle)
    for _ in range(100):
        if ending:
            value[..., -1] = model.bequest * crra(model.shift + s.k[..., -1], model.gamma)
        payoff, generator = _linearized(model, s, value, steps)
        if ending:
            alive = s.age < s.age.max()
            generator = sparse.diags_array(1.0 * alive.ravel()) @ (
                generator + _moves(np.ones_like(value), 0, 2, steps[2])
            )
            payoff = np.where(alive, payoff, model.rho * value)
        if np.abs(model.rho * value.ravel() - payoff.ravel() - generator @ value.ravel()).max() < TOLERANCE:
            return value
        value = _implicit(model.rho + 1e-3, generator, payoff + 1e-3 * value)
    raise RuntimeError("the uniform solver did not converge")


def _linearized(model: Any, s: Any, value: Any, steps: list[float]) -> tuple[Any, Any]:
    drifts = model.drift(s, Namespace("control", {"c": 0}))
    income, slopes = drifts["k"], np.maximum(np.diff(value, axis=0) / steps[0], 1e-6)
    still = income**-model.gamma
    candidates = []
    for slope, sign in (
        (np.concatenate([slopes, still[-1:]]), 1),
        (np.concatenate([still[:1], slopes]), -1),
        (still, 0),
    ):
        c = slope ** (-1 / model.gamma)
        worth = crra(c, model.gamma) + (income - c) * slope
        candidates.append((np.where(sign * (income - c) >= 0, worth, -np.inf), c))
    worths, options = np.array(candidates).swapaxes(0, 1)
    c = np.take_along_axis(options, worths.argmax(axis=0)[None], axis=0)[0]
    return crra(c, model.gamma), _moves(income - c, 0, 0, steps[0]) + _moves(drifts["z"], model.sigma**2, 1, steps[1])


def _moves(drift: Any, variance: Any, axis: int, step: float) -> Any:
    """The generator of one state. Nothing crosses a face."""
    index, stride = np.indices(drift.shape)[axis], int(np.prod(drift.shape[axis + 1 :]))
    up = ((np.maximum(drift, 0) / step + variance / (2 * step**2)) * (index < index.max())).ravel()
    down = ((np.maximum(-drift, 0) / step + variance / (2 * step**2)) * (index > 0)).ravel()
    return sparse.diags_array([up[:-stride], -up - down, down[stride:]], offsets=[stride, 0, -stride])


def _implicit(rate: float, generator: Any, right: Any) -> Any:
    return (
        splu(sparse.csc_array(rate * sparse.eye_array(right.size) - generator))
        .solve(right.ravel())
        .reshape(right.shape)
    )


def _stopping(model: OptimalStopping, x: Any, step: float) -> Any:
    system = model.rho * sparse.eye_array(len(x)) - _moves(np.full(len(x), model.mu), (model.sigma * x) ** 2, 0, step)
    value = np.full(len(x), model.scrap)
    while np.abs(np.minimum(residual := system @ value - x**model.power, value - model.scrap)).max() >= TOLERANCE:
        stop = 1.0 * (value - model.scrap < residual)
        rows = sparse.diags_array(1 - stop) @ system + sparse.diags_array(stop)
        value = splu(sparse.csc_array(rows)).solve(np.where(stop, model.scrap, x**model.power))
    return value
