"""Present values in continuous time: (rate - generator) v = f, on ever finer full grids."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.results.population.lattice import Lattice, even_lattice
from sparsegrid.solvers.results.welfare.flows import Flows

_FIRST = 9  # points on an axis
_MOST_POINTS, _EFFORT = 80_000, 8  # and how many times as many, if an accuracy is asked for


class InContinuousTime:
    def __init__(self, flows: Flows, accuracy: float, insist: bool) -> None:
        self._flows, space = flows, flows.problem.space
        counts, most = np.full(len(space.states), _FIRST), _MOST_POINTS * (_EFFORT if insist else 1)
        if any("asset_pricing" in faces for faces in flows.problem.settings["structure"]["faces"]):
            raise ValueError("paths leave the box through an AssetPricing face, so a present value needs a simulation")

        def fits(counts: Any) -> bool:
            return len(space.chain) * math.prod(counts.tolist()) <= most

        if not fits(2 * counts - 1):
            raise ValueError(
                f"{len(counts)} states are too many for a present value in continuous time; simulate instead"
            )
        self._lattice, self._values = self._solved(counts)
        self.error, self.spread = math.inf, 0.0
        while self.error > accuracy * self.spread and fits(counts := 2 * counts - 1):
            lattice, values = self._solved(counts)
            self.error = float(np.abs(values - self(lattice.states, lattice.markov, 0)).max(axis=1).mean())
            self.spread = float(np.maximum(values.std(axis=0), 1e-4 * np.abs(values).mean(axis=0)).max())
            self._lattice, self._values = lattice, values

    def __call__(self, states: FloatArray, markov: Any, period: int) -> FloatArray:
        return self._lattice.interpolated(self._values, states, markov)

    def _solved(self, counts: Any) -> tuple[Lattice, FloatArray]:
        flows, lattice = self._flows, even_lattice(self._flows.problem, counts)
        states, markov = lattice.states, lattice.markov
        outputs, rates, ends = flows.problem.jumps(flows.solution.pieces, lattice.axes, states, markov)
        ends = np.zeros(len(lattice), dtype=bool) if ends is None else ends
        rates = rates.multiply(~ends[:, None]).tocsr()
        rates.data[~np.isfinite(rates.data)] = 0  # the controls mean nothing where a path has ended
        diagonal = np.where(ends, 1.0, flows.discount(states, markov, outputs) + rates.sum(axis=1))
        paid = np.where(ends[:, None], outputs[:, :1] * flows.own, flows.of(states, markov, outputs))
        values = spsolve(sparse.csc_array(sparse.diags_array(diagonal) - rates), paid).reshape(paid.shape)
        if not np.isfinite(values).all():
            raise ValueError("there is no present value: the flow is not finite everywhere, or the rate is 0")
        return lattice, values
