"""A transition in continuous time, on the full grid that holds the distribution.

The unknown is the change D in the value from the final solution's, so the grid's own error touches only that change:
rate D = residual + generator D + dD/dt. Within a period the controls are held at those of its middle.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.results.population.lattice import Lattice
from sparsegrid.solvers.results.ticker import Ticker
from sparsegrid.solvers.results.variables import Solved
from sparsegrid.solvers.runtime.problem import Flow, Problem
from sparsegrid.solvers.specification.specification import Specification

_STEPS = 16  # implicit ones in a period, which are extrapolated to steps of no length


class Continuous:
    """It has the methods of `Stepwise` and of `Dated`, but for the simulation of single agents."""

    def __init__(self, solution: Solved, dates: Sequence[Specification], lattice: Lattice, tick: Ticker) -> None:
        final, self._lattice, self._tick = solution.problem, lattice, tick
        structure = final.settings["structure"]
        if "stopping_value" in final.tapes or {"dirichlet", "asset_pricing"} & set(np.ravel(structure["faces"])):
            raise ValueError(
                "a transition in continuous time needs a model whose paths never stop, end or leave the box"
            )
        self._problems = [
            type(final)(replace(each, space=replace(final.space, chain=each.space.chain))) for each in dates
        ]
        self._period = structure["time_step"]
        flow = final.flows(solution.pieces, lattice.axes, lattice.states, lattice.markov)
        change = np.zeros(len(lattice))
        defect, self._outputs, self._rates = flow(final, change).residual, list[FloatArray](), list[Any]()

        def before(found: Flow, later: FloatArray) -> FloatArray:
            if not np.isfinite(found.residual).all():
                raise ValueError(f"period {date} of the transition cannot be solved; check that period's parameters")
            return self._advanced(
                sparse.diags_array(found.discount) + _outflows(found.rates), found.residual - defect, later
            )

        for date, problem in reversed(list(enumerate(self._problems))):
            tick(f"transition: going back, at period {date} of {len(dates)}")
            middle = flow(problem, (change + before(flow(problem, change), change)) / 2)
            change = before(middle, change)
            self._outputs.insert(0, flow(problem, change).outputs)
            self._rates.insert(0, middle.rates)

    def __len__(self) -> int:
        return len(self._problems)

    def at(self, date: int) -> Problem:
        return self._problems[date]

    def outputs(self, date: int, age: int, states: FloatArray, markov: IntArray) -> FloatArray:
        return self._lattice.interpolated(self._outputs[date], states, markov)

    def moved(self, lattice: Lattice, mass: FloatArray) -> tuple[FloatArray, FloatArray]:
        masses = [mass[0]]
        for date, rates in enumerate(self._rates[:-1]):
            self._tick(f"transition: going forward, at period {date} of {len(self)}")
            masses.append(np.maximum(self._advanced(_outflows(rates).T, 0.0, masses[-1]), 0))
        return np.array(masses)[:, None], np.zeros((2, len(lattice.axes)))

    def _advanced(self, decay: sparse.sparray, source: FloatArray | float, values: FloatArray) -> FloatArray:
        """Where dy/dt = source - decay y leads in one period."""

        def implicit(steps: int) -> FloatArray:
            pace, found = steps / self._period, values
            solve = splu(sparse.csc_array(decay + pace * sparse.eye_array(len(values)))).solve
            for _ in range(steps):
                found = solve(source + pace * found)
            return found

        return 2 * implicit(2 * _STEPS) - implicit(_STEPS)


def _outflows(rates: sparse.sparray) -> sparse.sparray:
    return sparse.diags_array(np.asarray(rates.sum(axis=1)).ravel()) - rates
