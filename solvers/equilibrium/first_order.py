"""The first-order solution around the steady state, and its long-run distribution.

The Markov variables count as further states, which follow the autoregression that fits their chain best.
"""

from __future__ import annotations

import weakref
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.equilibrium.klein import UNIT_ROOT, accumulated, count_stable, count_unit_roots, saddle_path
from sparsegrid.solvers.equilibrium.steady_state import Deterministic, SteadyState
from sparsegrid.solvers.specification.markov import MarkovChain
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.tape import Tape

_MOST_ROOTS = 4


@dataclass(frozen=True, eq=False)
class FirstOrder:
    """With y the deviations of the states and Markov variables: x = slopes y, and y' = motion y + impact e.

    The e are standard normal: first the model's shocks, then the innovations of the Markov variables.
    """

    steady: SteadyState
    fixed: dict[str, FloatArray]  # the Markov variables and the shocks, at their means
    chain_moduli: FloatArray  # of the eigenvalues that belong to the Markov variables
    moduli: FloatArray | None = None  # of the eigenvalues, in order; None if the linearized equations are singular
    slopes: FloatArray | None = None  # None unless there is exactly one stable solution
    motion: FloatArray | None = None
    impact: FloatArray | None = None

    @property
    def needed(self) -> int:
        """The number of stable eigenvalues that Blanchard and Kahn (1980) require."""
        return len(self.steady.state) + len(self.fixed["markov"]) - 1

    @property
    def stable(self) -> int | None:
        return None if self.moduli is None else count_stable(self.moduli)

    @property
    def is_indeterminate(self) -> bool:
        return self.moduli is not None and int(np.count_nonzero(self.moduli < 1 - UNIT_ROOT)) > self.needed

    @cached_property
    def covariance(self) -> FloatArray | None:
        """Of y in the long run. With a unit root, that after 2**20 periods: see `wanders`."""
        if self.motion is None or self.impact is None:
            return None
        return self._spread(20)

    def wanders(self, loadings: FloatArray) -> FloatArray:
        """Whether each combination of y, a row, has a variance that grows without end."""
        assert self.moduli is not None and self.covariance is not None
        if not count_unit_roots(self.moduli):
            return np.zeros(len(loadings), dtype=bool)
        late, early = (((loadings @ each) * loadings).sum(axis=1) for each in (self.covariance, self._spread(19)))
        return late > 1.2 * early

    def policy(self, states: FloatArray, markov_values: FloatArray) -> FloatArray:
        assert self.slopes is not None
        moved = np.hstack([states - self.steady.state, (markov_values - self.fixed["markov"])[:, 1:]])
        return self.steady.unknowns + np.einsum("qj,ij->qi", moved, self.slopes)

    def _spread(self, doublings: int) -> FloatArray:
        assert self.motion is not None and self.impact is not None
        root = accumulated(self.motion, self.impact, doublings)
        return root @ root.T


_known: weakref.WeakKeyDictionary[Tape, FirstOrder | None] = weakref.WeakKeyDictionary()


def first_order(specification: Specification) -> FirstOrder | None:
    """None if no steady state is found. Of several, one within the bounds and with one stable solution is preferred.

    The tries of one solve share their tapes, and so this work.
    """
    key, space = specification.tapes["equations"], specification.space
    if key not in _known:
        system, found = Deterministic(specification), list[tuple[bool, bool, int, FirstOrder]]()
        guesses = specification.tapes["unknowns"].evaluate(state=space.centre, **system.fixed)["guess"]
        for steady in islice(system.steady_states(bool(space.unbounded.any() or np.isnan(guesses).any())), _MOST_ROOTS):
            linear = _solved(system, steady)
            lowest = np.where(space.box.logs, np.maximum(space.limits[0], 1e-300), space.limits[0])
            inside = ((lowest <= steady.state) & (steady.state <= space.limits[1])).all()
            found.append((not inside, linear.slopes is None, len(found), linear))
            if inside and linear.slopes is not None:
                break
        _known[key] = min(found)[-1] if found else None
    return _known[key]


def _solved(system: Deterministic, steady: SteadyState) -> FirstOrder:
    with np.errstate(all="ignore"):
        by, sizes, _, _ = system.expand(np.concatenate([steady.state, steady.unknowns]))
    d, (persistence, innovations, spread) = system.dimensions, _autoregression(system.chain)
    known = d + len(spread)

    def columns(own: str, markov: str, chain_rows: FloatArray) -> FloatArray:
        """In the order states, Markov variables, unknowns."""
        rows = np.hstack([by[own][:, :d], by[markov][:, 1:], by[own][:, d:]])
        return np.vstack([rows[:d], np.pad(chain_rows, ((0, 0), (d, len(sizes) - d))), rows[d:]])

    today, tomorrow = columns("today", "markov", persistence), columns("tomorrow", "next_markov", -np.eye(len(spread)))
    scale = np.concatenate([sizes[:d], spread, sizes[d:]])
    moduli, slopes = saddle_path(-today * scale / scale[:, None], tomorrow * scale / scale[:, None], known)
    counted = FirstOrder(steady, system.fixed, np.abs(np.linalg.eigvals(persistence)), moduli)
    if slopes is None:
        return counted
    slopes = slopes * scale[known:, None] / scale[:known]
    shocks = np.pad(by["shock"][:d] @ _root(system.space.shocks.covariance), ((0, len(spread)), (0, len(spread))))
    shocks[d:, shocks.shape[1] - len(spread) :] = innovations
    moves = np.hstack([today[:known, :known] + today[:known, known:] @ slopes, shocks])
    motion, impact = np.split(np.linalg.solve(-tomorrow[:known, :known], moves), [known], axis=1)
    return replace(counted, slopes=slopes, motion=motion, impact=impact)


def _autoregression(chain: MarkovChain) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Of the Markov variables: the matrix, a root of the innovations' covariance, and each variable's spread."""
    weights = chain.stationary()
    moved = (chain.table - weights @ chain.table)[:, 1:]
    spread = np.sqrt(weights @ moved**2)
    varies = spread > 1e-12 * np.abs(chain.table[:, 1:]).max(axis=0, initial=0)
    spread = np.where(varies, spread, 1.0)
    moved = moved * varies / spread
    covariance = (moved.T * weights) @ moved
    matrix = (chain.matrix @ moved).T * weights @ moved @ np.linalg.pinv(covariance, rcond=1e-10)
    innovations = _root(covariance - matrix @ covariance @ matrix.T)
    return matrix * spread[:, None] / spread, innovations * spread[:, None], spread


def _root(covariance: FloatArray) -> FloatArray:
    """The symmetric root of the correlations, scaled back. For independent variables, the standard deviations."""
    spread = np.sqrt(covariance.diagonal().clip(0))
    safe = np.where(spread > 0, spread, 1.0)
    variances, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    return spread[:, None] * (vectors * np.sqrt(variances.clip(0))) @ vectors.T
