"""Newton's method at many points, by newton.cu. Only the points and their results cross. The device must be current."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsegrid.gpu.arrays import Array, Sparse, indices
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.equilibrium.units import Units
from sparsegrid.solvers.expectation.gpu.kernel import GpuExpectation, Inputs, taken
from sparsegrid.solvers.tracing.compiler import Routine
from sparsegrid.solvers.tracing.gpu.program import Program, kernels

_MOST_STEPS = 24
_WANTS_SLOPES, _GOING, _SOLVED = range(3)  # as in newton.cu,
_STATUS, _RATE, _PROGRESS = 0, 1, 5  # and so are these


class GpuNewton:
    """A point that is not easy gets NaN."""

    def __init__(self, routines: Mapping[str, Routine]) -> None:
        self._bounds, self._equations, self._slopes = (
            Program(*routines[name].plain) for name in ("bounds", "equations", "equations_slopes")
        )
        (rows, columns), by_expected = routines["equations_slopes"].patterns
        self._n = n = self._equations.sizes[0]
        self._by_unknown, self._by_expected = Sparse.of(rows * n + columns), Sparse.of(*by_expected)
        self._floats = 3 * n * n + 16 * n + sum(self._slopes.sizes)

    def solved(
        self,
        expectation: GpuExpectation,
        states: FloatArray,
        markov: IntArray,
        start: FloatArray,
        rates: FloatArray,
        tol: float,
        units: Units,
    ) -> tuple[FloatArray, FloatArray]:
        """The unknowns and the rates, as `NewtonKernel.solve_all` leaves them."""
        x, seen = np.empty(start.shape), np.empty(len(start))
        for rows, inputs in expectation.batches(states, markov, start, self._floats):
            progress = np.zeros((rows.stop - rows.start, _PROGRESS))
            progress[:, _RATE], active = rates[rows], np.arange(len(progress))
            job = self._job(inputs, progress, units, tol=tol, measuring=False, exact=expectation.nodes == 1)
            kernels().launch("confine", len(active), self._n, **job)
            for _ in range(_MOST_STEPS):
                own = inputs if len(active) == len(progress) else taken(inputs, active)
                wanted = bool((progress[active, _STATUS] == _WANTS_SLOPES).any())
                self._advance(job, own, active, *expectation.expect(own, markov[rows][active], wanted))
                job["progress"].fetch(progress)
                if not len(active := np.flatnonzero(progress[:, _STATUS] < _SOLVED)):
                    break
            job["x"].fetch(x[rows])
            seen[rows] = np.where(progress[:, _STATUS] == _SOLVED, progress[:, _RATE], np.nan)
        return x, seen

    def steps(
        self,
        expectation: GpuExpectation,
        states: FloatArray,
        markov: IntArray,
        x: FloatArray,
        expected: FloatArray,
        exact: bool,
        units: Units,
        jacobians: FloatArray | None,
    ) -> FloatArray:
        """As `NewtonKernel.measure_all`."""
        steps = np.empty(x.shape)
        for rows, inputs in expectation.batches(states, markov, x, self._floats):
            progress = np.zeros((rows.stop - rows.start, _PROGRESS))
            job = self._job(inputs, progress, units, tol=0.0, measuring=True, exact=exact)
            slopes = expectation.slopes(inputs, markov[rows], exact)
            found = self._advance(job, inputs, np.arange(len(progress)), Array.of(expected[rows]), slopes)
            job["step"].fetch(steps[rows])
            steps[rows][job["progress"].fetch(progress)[:, _STATUS] != _SOLVED] = np.nan
            if jacobians is not None:
                found.transposed(0, 2, 1).fetch(jacobians[rows])
        return steps

    def _job(self, inputs: Inputs, progress: FloatArray, units: Units, **job: Any) -> dict[str, Any]:
        """Most fields of `Newton`."""
        count, n = len(progress), self._n
        job |= dict(zip(("lower", "upper"), self._bounds(inputs, count), strict=True))
        job |= {name: Array.by_rows(count, 1, n) for name in ("step", "right", "held", "scales", "order")}
        job |= {name: Array.by_rows(count, n, n) for name in ("jacobian", "factors")}
        job |= {"floors": Array.of(units.floors), "magnitudes": Array.of(units.magnitudes)}
        return job | {"n": n, "x": inputs["unknown"], "progress": Array.of(progress)}

    def _advance(
        self, job: dict[str, Any], inputs: Inputs, active: IntArray, expected: Array, by_unknown: Array | None
    ) -> Any:
        """Gives the Jacobians, (points, unknowns, equations), if it has the expectations' slopes."""
        inputs, count, slopes = inputs | {"expected": expected}, len(active), None
        if by_unknown is not None:
            slopes, values = Array.zeros(count, self._n, self._n), self._slopes(inputs, count)
            self._by_unknown.add(slopes.joined(), values[0])
            self._by_expected.add(slopes, values[1], by_unknown)
        fields = {"points": indices(active), "residuals": self._equations(inputs, count)[0], "slopes": slopes}
        kernels().launch_blocks("advance", count, self._n, **job, **fields)
        return slopes
