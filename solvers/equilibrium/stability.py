"""Tell whether a fixed point repels the plain iteration.

Acceleration finds those too, and they are no solutions: a price of -52 solves p = 1.02 (1 + p), where the true price
is infinite. Such a point shows itself by a real eigenvalue above 1 that moves the whole policy one way. A grid may
have other unstable directions, which only wiggle between its points, and those do not count.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.equilibrium.system import EquilibriumSystem
from sparsegrid.solvers.iteration.system import Sample
from sparsegrid.solvers.runtime.problem import Policy

_PUSH = 1e-5
_ABOVE = 1 + 1e-4  # what such a push can tell from 1
_ONE_WAY = 0.7  # a mode's mean, over its root mean square
_VANISHED = 1e-3  # of its value in the steady state
_CLEARLY = 1.01  # the slopes at one state only stand for those at all


def repels(sweep: Callable[[FloatArray], FloatArray], at: FloatArray, scale: FloatArray, direction: FloatArray) -> bool:
    """By Arnoldi's method, from `direction`. `scale` holds the size of each output."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    def moved(vector: FloatArray) -> FloatArray:
        step = _PUSH / (np.abs(vector).max() or 1)
        return np.nan_to_num((sweep(at + step * vector.reshape(at.shape) * scale) - base) / scale / step).ravel()

    base, size = sweep(at), at.size
    if size < 3:  # too few for ARPACK
        values, vectors = np.linalg.eig(np.column_stack([moved(each) for each in np.eye(size)]))
    else:
        operator, start = LinearOperator((size, size), moved, dtype=np.float64), (direction / scale).ravel()
        try:
            values, vectors = eigs(operator, 1, which="LR", v0=start, ncv=min(size, 12), maxiter=3, tol=1e-2)
        except ArpackError:  # no eigenvalue stands out
            return False
    value, mode = values[values.real.argmax()], vectors[:, values.real.argmax()].real.reshape(at.shape)
    leading = mode[:, (mode**2).sum(axis=0).argmax()]
    return bool(value.imag == 0 and value.real > _ABOVE and leading.mean() ** 2 > _ONE_WAY**2 * (leading**2).mean())


def doubt(problem: EquilibriumProblem, policy: Policy) -> str:
    return _beyond_a_pole(problem, policy) or _one_of_many(problem, policy)


def _beyond_a_pole(problem: EquilibriumProblem, policy: Policy) -> str:
    """1 / c has a second branch, where c is negative. A root there, or at the pole, is no equilibrium."""
    steady, tape = problem.steady_state, problem.tapes["expected"]
    if steady is None or problem.space.is_outside(steady.state).any():
        return ""
    count = len(policy)
    today = problem.today(states := np.tile(steady.state, (count, 1)), markov := np.arange(count))

    def values(x: FloatArray) -> list[Any]:
        now = today | {"unknown": x, "shock": problem.space.shocks.mean}
        return tape.step_values(**{name: now[name.removeprefix("next_")] for name in tape.inputs})

    if any(name.removeprefix("next_") not in (*today, "unknown", "shock") for name in tape.inputs):
        return ""
    usual, found = values(np.tile(steady.unknowns, (count, 1))), values(problem.evaluate(policy, states, markov))
    for op, a, b in tape.steps:
        divisor = b if op == "divide" else a if op == "power" and np.all(usual[b] < 0) else None
        if divisor is not None and np.all((usual[divisor] > 0) & (found[divisor] < _VANISHED * usual[divisor])):
            return (
                "this is a false root of the equations: something that they divide by, such as consumption, is 0 or "
                "less at the steady state; bound the unknowns so that it stays above 0, or narrow the box"
            )
    return ""


def _one_of_many(problem: EquilibriumProblem, policy: Policy) -> str:
    """Why a solution under a Markov chain is one of many; empty if it is not.

    Let tomorrow's unknowns shift by an amount for each Markov state. If today's would shift by more, then such beliefs
    can sustain themselves (Davig and Leeper 2007). Without a chain, the count of Blanchard and Kahn says the same.
    """
    system, count = EquilibriumSystem(problem, policy), len(policy)
    if count == 1 or problem.linear is None or count * system.width > 1000:
        return ""
    sample = Sample(np.tile(problem.typical_state(), (count, 1)), np.arange(count))
    with np.errstate(all="ignore"):
        links = system.links(sample, system.stored(sample))
    slopes = np.zeros((count, count, system.width, system.width))
    np.add.at(slopes, (links.rows, links.places.pieces), np.nan_to_num(links.weights, posinf=0, neginf=0))
    radius = np.abs(np.linalg.eigvals(slopes.transpose(0, 2, 1, 3).reshape(count * system.width, -1))).max()
    if radius < _CLEARLY:
        return ""
    return (
        f"under its Markov chain the model has many bounded solutions, and this is one of them: a shift in tomorrow's "
        f"unknowns moves today's {radius:.2f} times as far, and must move them less"
    )
