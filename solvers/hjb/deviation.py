"""The HJB equation on a full grid, for a value that is a solution's plus a given change."""

from collections.abc import Sequence

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.hjb.distribution import jump_rates
from sparsegrid.solvers.hjb.equation import Equation
from sparsegrid.solvers.hjb.terms import VALUE, Term, Terms
from sparsegrid.solvers.hjb.upwind import Upwind
from sparsegrid.solvers.runtime.problem import Flow


def flow(
    axes: Sequence[FloatArray],
    states: FloatArray,
    markov: IntArray,
    terms: Terms,
    problem: Equation,
    change: FloatArray,
) -> Flow:
    """`terms` are the solution's derivatives, and `problem` may have other parameters."""
    if not {*problem.terms} <= {*terms}:
        raise ValueError("a drift or a volatility that is 0 in the final solution must be 0 in every period")
    upwind, shaped = Upwind(problem, states, markov), change.reshape(-1, *map(len, axes))
    controls = upwind.controls({term: own + _difference(shaped, axes, term).ravel() for term, own in terms.items()})
    payoff, weights = upwind.generator(controls)
    dynamics, switches = problem.dynamics(states, markov, controls), np.array(problem.structure.rates)
    rate = problem.tapes["discount_rate"].evaluate(state=states, markov=problem.space.chain.table[markov])["value"][
        :, 0
    ]
    switching = (switches - np.diag(switches.sum(axis=1))) @ terms[VALUE].reshape(len(switches), -1)
    return Flow(
        np.column_stack([terms[VALUE] + change, controls]),
        jump_rates(axes, switches, dynamics["drift"], problem.variances(dynamics["volatility"])),
        rate,
        payoff + sum(each * terms[term] for term, each in weights.items()) + switching.ravel() - rate * terms[VALUE],
    )


def _difference(values: FloatArray, axes: Sequence[FloatArray], term: Term) -> FloatArray:
    """Of values with an axis for the Markov state first. Beyond a face they are flat."""
    if term.kind not in ("forward", "backward") and len(set(term.dims)) == len(term.dims):
        for dim in term.dims:
            values = np.gradient(values, axes[dim], axis=1 + dim)
        return values
    axis, last = axes[term.dims[0]], np.moveaxis(values, 1 + term.dims[0], -1)
    slopes = np.pad(np.diff(last) / np.diff(axis), [(0, 0)] * (last.ndim - 1) + [(1, 1)])
    found = {"backward": slopes[..., :-1], "forward": slopes[..., 1:], "second": np.diff(slopes) / np.gradient(axis)}
    return np.moveaxis(found[term.kind], -1, 1 + term.dims[0])
