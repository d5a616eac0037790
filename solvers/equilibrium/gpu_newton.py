"""Solve points on a GPU, by newton.cu."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import numpy as np

from sparsegrid.gpu.device import Device, forgiving
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.equilibrium.units import Units
from sparsegrid.solvers.expectation.expectation import Expectation
from sparsegrid.solvers.expectation.gpu.kernel import GpuExpectation
from sparsegrid.solvers.tracing.compiler import Request

_MOST_STEPS = 12


class GpuNewton:
    def __init__(self, expectation: Expectation, requests: Mapping[str, Request]) -> None:
        self._expectation, self._requests, self._failed = expectation, {**expectation.requests, **requests}, False

    @cached_property
    def kernel(self) -> GpuExpectation:
        return GpuExpectation(self._expectation.space, self._requests, Path(__file__).with_name("newton.cu"))

    def solve_all(
        self,
        states: FloatArray,
        markov: IntArray,
        x: FloatArray,
        rates: FloatArray,
        tol: float,
        units: Units,
        device: Device = "gpu",
    ) -> None:
        """As `NewtonKernel.solve_all`, but it fails wherever a point is not easy, and everywhere if the GPU does."""
        if device == "gpu" or not self._failed:
            with forgiving(device):
                return self._solve_all(states, markov, x, rates, tol, units)
        self._failed, rates[:] = True, np.nan

    def _solve_all(
        self, states: FloatArray, markov: IntArray, x: FloatArray, rates: FloatArray, tol: float, units: Units
    ) -> None:
        kernel, n = self.kernel, x.shape[1]
        scratch = dict.fromkeys(("residual", "step", "held", "scales", "pivots"), int(n))
        scratch |= {"rates": 1, "bounds": 2 * n, "jacobian": n * n, "factors": n * n, "progress": 3}
        with self._expectation.on_device(kernel):
            kernel.hold(floors=units.floors, magnitudes=units.magnitudes)
            for rows in kernel.batches(states, markov, x, **scratch):
                kernel.send(rates=rates[rows])
                structs = kernel.struct("Batch"), kernel.struct("Newton")
                kernel.launch("start", 1, *structs)
                for step in range(_MOST_STEPS):
                    kernel.expect(slopes=not step)
                    kernel.launch("advance", 1, *structs, np.int64(not step), np.float64(tol))
                    if kernel.fetch("finished", np.empty(rows.stop - rows.start)).all():
                        break
                kernel.fetch("x", x[rows])
                kernel.fetch("rates", rates[rows])
