"""The controls at given states, from one-sided slopes of V, and the generator that they give.

A steered state has three candidates: the controls of the forward slope, if they move the state up; those of the
backward slope, if they move it down; and those that hold it still. Where the first two both qualify, as they may if V
is not concave, the one with the larger Hamiltonian wins. A state constraint drops the one that leaves the box.
"""

from __future__ import annotations

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.hjb.equation import Equation
from sparsegrid.solvers.hjb.holding import CONTROLS, DRIFT, bracket, hold
from sparsegrid.solvers.hjb.terms import VALUE, Term, Terms

LEAST_SLOPE = 1e-10  # in a state in which V must increase, relative to V's size over the width of the box


class Upwind:
    """At fixed states (q, d), with a Markov state for each."""

    def __init__(self, problem: Equation, states: FloatArray, markov: IntArray) -> None:
        self._problem, self._structure, space = problem, problem.structure, problem.space
        values = space.chain.table[markov]
        self._given = {name: tape.prepare(states, values) for name, tape in problem.split_tapes.items()}
        self._widths = space.upper - space.lower
        self._blocked = {  # where a state constraint stops the state from going down, and up
            dim: (
                (states[:, dim] <= space.lower[dim]) & (self._structure.faces[dim][0] == "constraint"),
                (states[:, dim] >= space.upper[dim]) & (self._structure.faces[dim][1] == "constraint"),
            )
            for dim in self._structure.steered
        }
        self._on_face = {
            dim: (states[:, dim] <= space.lower[dim], states[:, dim] >= space.upper[dim])
            for (dim,) in (dims for dims in self._structure.derivatives if len(dims) == 1)
        }

    def controls(self, terms: Terms) -> FloatArray:
        """(q, controls). NaN where no control can meet a state constraint."""
        rows = np.arange(len(terms[VALUE]))
        derivatives = np.empty((len(rows), len(self._structure.derivatives)))
        for column, dims in enumerate(self._structure.derivatives):
            if len(dims) != 1:
                derivatives[:, column] = terms[Term("second", tuple(dims)) if dims else VALUE]
            elif dims[0] not in self._structure.steered:
                (backward, forward), (bottom, top) = self._slopes(terms, dims[0]), self._on_face[dims[0]]
                derivatives[:, column] = np.where(bottom, forward, np.where(top, backward, (backward + forward) / 2))
        slopes = [self._slopes(terms, dim) for dim in self._structure.steered]
        with np.errstate(all="ignore"):  # the caller looks for NaN
            return self._best(terms, slopes, rows, derivatives, 0)

    def generator(self, controls: FloatArray, rows: IntArray | slice = slice(None)) -> tuple[FloatArray, Terms]:
        """The payoff, and the coefficient of each derivative in the expected change of V."""
        dynamics = self._evaluate("dynamics", rows, controls)
        coefficients = {}
        for dim in self._problem.drifting:
            drift = dynamics["drift"][:, dim]
            if dim in self._structure.central:
                coefficients[Term("central", (dim,))] = drift
            else:
                coefficients[Term("forward", (dim,))] = np.maximum(drift, 0)
                coefficients[Term("backward", (dim,))] = np.minimum(drift, 0)
        for (i, j), covariance in self._problem.variances(dynamics["volatility"]).items():
            coefficients[Term("second", (i, j))] = covariance / (2 if i == j else 1)
        return dynamics["payoff"][:, 0], coefficients

    def _evaluate(self, name: str, rows: IntArray | slice, varying: FloatArray) -> dict[str, FloatArray]:
        given = self._given[name]
        return self._problem.split_tapes[name](given if len(varying) == len(given) else given[rows], varying)

    def _slopes(self, terms: Terms, dim: int) -> tuple[FloatArray, FloatArray]:
        """Backward and forward. At a state constraint, the inner one stands in for both."""
        kinds = ("central", "central") if dim in self._structure.central else ("backward", "forward")
        backward, forward = (terms[Term(kind, (dim,))] for kind in kinds)
        if dim in self._blocked:
            bottom, top = self._blocked[dim]
            backward, forward = np.where(bottom, forward, backward), np.where(top, backward, forward)
        if dim in self._structure.increasing:
            least = np.maximum(LEAST_SLOPE * np.abs(terms[VALUE]) / self._widths[dim], 1e-100)
            backward, forward = np.maximum(backward, least), np.maximum(forward, least)
        return backward, forward

    def _best(
        self, terms: Terms, slopes: list[tuple[FloatArray, FloatArray]], rows: IntArray, given: FloatArray, depth: int
    ) -> FloatArray:
        """Upwind in the steered states from `depth` on; `given` holds the slopes in the earlier ones."""
        if depth == len(slopes):
            return self._evaluate("controls", rows, given)["value"]
        dim = self._structure.steered[depth]

        def drift_of(part: IntArray, controls: FloatArray) -> FloatArray:
            return self._evaluate("steering", rows[part], controls)["drift"][:, depth]

        def trial(part: IntArray, slope: FloatArray) -> FloatArray:
            """A row for each of `part`: the slope, the drift that it gives, and the controls."""
            derivatives = given[part]
            derivatives[:, self._structure.derivatives.index([dim])] = slope
            controls = self._best(terms, slopes, rows[part], derivatives, depth + 1)
            return np.column_stack([slope, drift_of(part, controls), controls])

        backward, forward = (trial(np.arange(len(rows)), slope[rows]) for slope in slopes[depth])
        bottom, top = self._blocked[dim]
        down, up = (backward[:, DRIFT] < 0) & ~bottom[rows], (forward[:, DRIFT] > 0) & ~top[rows]
        if len(both := np.flatnonzero(down & up)):
            lower, higher = (self._hamiltonian(terms, rows[both], side[both, CONTROLS]) for side in (backward, forward))
            up[both] = higher >= lower
        controls = np.where(up[:, None], forward[:, CONTROLS], backward[:, CONTROLS])
        if len(still := np.flatnonzero(~down & ~up)):
            usual = np.abs(terms[VALUE][rows[still]]) / self._widths[dim]
            usual[usual == 0] = 1
            ends = bracket(trial, still, forward[still], backward[still], usual, dim in self._structure.increasing)
            controls[still] = hold(trial, drift_of, still, *ends)
        return controls

    def _hamiltonian(self, terms: Terms, rows: IntArray, controls: FloatArray) -> FloatArray:
        payoff, coefficients = self.generator(controls, rows)
        return payoff + sum(weight * terms[term][rows] for term, weight in coefficients.items() if term in terms)
