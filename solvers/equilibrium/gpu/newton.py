"""Newton's method at many points, by newton.cu. Only the points and their results cross. The device must be current."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.gpu.arrays import Array, Sparse, indices
from sparsegrid.gpu.device import gpu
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
        names = "bounds", "equations", "equations_slopes"
        self._bounds, self._equations, self._slopes = (Program(*routines[name].plain) for name in names)
        (rows, columns), by_expected = routines["equations_slopes"].patterns
        self._n = n = self._equations.sizes[0]
        self._by_unknown, self._by_expected = Sparse.of(rows * n + columns), Sparse.of(*by_expected)
        self.floats = 3 * n * n + 16 * n + sum(self._slopes.sizes)
        self._lent: tuple[FloatArray | None, list[tuple[Array, Array]]] = None, []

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
        for rows, inputs in expectation.batches(states, markov, start, self.floats, slopes=True):
            seen[rows] = self.solve(expectation, inputs, markov[rows], rates[rows], tol, units)
            inputs["unknown"].fetch(x[rows])
        return x, seen

    def solve(
        self, expectation: GpuExpectation, inputs: Inputs, markov: IntArray, rates: ArrayLike, tol: float, units: Units
    ) -> FloatArray:
        """One batch, whose unknowns are changed in place. Gives the rates."""
        progress, active = np.zeros((len(markov), _PROGRESS)), np.arange(len(markov))
        progress[:, _RATE] = rates
        job = self._job(inputs, progress, units, tol=tol, once=False, exact=expectation.nodes == 1)
        job, statuses = job | self._room(len(active)), progress[:, _STATUS].copy()
        kernels().launch("confine", len(active), self._n, **job)
        for _ in range(_MOST_STEPS):
            own = inputs if len(active) == len(markov) else taken(inputs, active)
            expected, by_unknown = expectation.expect(own, markov[active], bool((statuses == _WANTS_SLOPES).any()))
            self._advance(job, active, *self._linearized(own, expected, by_unknown))
            if not len(
                active := np.flatnonzero(job["progress"][:, :, _STATUS : _STATUS + 1].fetch(statuses) < _SOLVED)
            ):
                break
        return np.where(statuses == _SOLVED, job["progress"][:, :, _RATE : _RATE + 1].fetch()[:, 0, 0], np.nan)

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
        for rows, inputs in expectation.batches(states, markov, x, self.floats, slopes=True):
            progress = np.zeros((rows.stop - rows.start, _PROGRESS))
            job = self._job(inputs, progress, units) | self._room(len(progress))
            by_unknown = expectation.slopes(inputs, markov[rows], exact)
            residuals, slopes = self._linearized(inputs, Array.of(expected[rows]), by_unknown)
            self._advance(job, np.arange(len(progress)), residuals, slopes)
            job["step"].fetch(steps[rows])[job["progress"].fetch(progress)[:, _STATUS] != _SOLVED] = np.nan
            if jacobians is not None:
                slopes.transposed(0, 2, 1).fetch(jacobians[rows])
        return steps

    def stepped(
        self,
        expectation: GpuExpectation,
        states: FloatArray,
        markov: IntArray,
        start: FloatArray,
        jacobians: FloatArray,
        units: Units,
    ) -> FloatArray:
        """As `NewtonKernel.step_all`. Where no bound matters, the steps are one matrix product."""
        if self._lent[0] is not jacobians:
            self._lent = jacobians, [(Array.of(own.T[None]), Array.of(-_inverse(own).T)) for own in jacobians]
        if (markov != markov[0]).any():
            x = np.empty(start.shape)
            for own in (markov == index for index in np.unique(markov)):
                x[own] = self.stepped(expectation, states[own], markov[own], start[own], jacobians, units)
            return x
        x, (slopes, inverse) = np.empty(start.shape), self._lent[1][markov[0]]
        for rows, inputs in expectation.batches(states, markov, start, 8 * self._n):
            progress = np.zeros((rows.stop - rows.start, _PROGRESS))
            job = self._job(inputs, progress, units)
            kernels().launch("confine", len(progress), self._n, **job, step=None)
            residuals = self._linearized(inputs, expectation.expect(inputs, markov[rows], False)[0], None)[0]
            kernels().launch("step_freely", len(progress), 1, **job, step=residuals.times(inverse))
            if len(bounded := np.flatnonzero(job["progress"].fetch(progress)[:, _STATUS] != _SOLVED)):
                for some in np.array_split(bounded, -(-len(bounded) // gpu().rows_that_fit(self.floats))):
                    own = taken({"residuals": residuals}, some)["residuals"]
                    self._advance(job | self._room(len(some)), some, own, slopes)
                job["progress"].fetch(progress)
            job["x"].fetch(x[rows])[progress[:, _STATUS] != _SOLVED] = np.nan
        return x

    def _job(self, inputs: Inputs, progress: FloatArray, units: Units, **settings: Any) -> dict[str, Any]:
        """Fields of `Newton`: by default, for one step."""
        assert inputs["unknown"].shape == (len(progress), 1, self._n) and inputs["unknown"].strides[2] == 1
        job = {"n": self._n, "tol": 0.0, "once": True, "exact": False, **settings}
        job |= dict(zip(("lower", "upper"), self._bounds(inputs, len(progress)), strict=True))
        job |= {"floors": Array.of(units.floors), "magnitudes": Array.of(units.magnitudes)}
        return job | {"x": inputs["unknown"], "progress": Array.of(progress)}

    def _room(self, count: int) -> dict[str, Array]:
        room = {name: Array.by_rows(count, 1, self._n) for name in ("step", "right", "held", "scales", "order")}
        return room | {name: Array.by_rows(count, self._n, self._n) for name in ("jacobian", "factors")}

    def _linearized(self, inputs: Inputs, expected: Array, by_unknown: Array | None) -> tuple[Array, Any]:
        """The residuals and, given the expectations' slopes, the Jacobians (points, unknowns, equations)."""
        inputs, count, slopes = inputs | {"expected": expected}, len(expected), None
        if by_unknown is not None:
            slopes, values = Array.zeros(count, self._n, self._n), self._slopes(inputs, count)
            self._by_unknown.add(slopes.joined(), values[0])
            self._by_expected.add(slopes, values[1], by_unknown)
        residuals = self._equations(inputs, count)[0]
        if expected.shape[2]:
            kernels().launch("keep_nan", count, 1, expected=expected, residuals=residuals)
        return residuals, slopes

    def _advance(self, job: dict[str, Any], points: IntArray, residuals: Array, slopes: Array | None) -> None:
        assert len(residuals) == len(points) and len(job["factors"]) >= (len(points) if job["once"] else len(job["x"]))
        fields = {"points": indices(points), "residuals": residuals, "slopes": slopes}
        kernels().launch_blocks("advance", len(points), self._n, **job, **fields)


def _inverse(matrix: FloatArray) -> FloatArray:
    """NaN if there is none."""
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        sizes = np.abs(matrix).max(axis=1)
        return np.linalg.inv(matrix / sizes[:, None]) / sizes
    return np.full_like(matrix, np.nan)
