"""Between positions and a grid's coordinates, on the GPU. The device must be current."""

from functools import cached_property

import numpy as np

from sparsegrid.fused.frame import Frame, build_frame
from sparsegrid.gpu.arrays import Array
from sparsegrid.gpu.resident import Axes
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.specification.domain import Domain
from sparsegrid.solvers.tracing.gpu.program import kernels


class ResidentFrame:
    def __init__(self, domain: Domain) -> None:
        self._domain, frame = domain, domain.frame
        self.rotation = None if frame is None else (Array.of(frame.matrix.T), Array.of(frame.centre))

    def coordinates(self, positions: Array) -> Array:
        return positions if self.rotation is None else positions.times(*self.rotation)

    def axes_moved_by(self, positions: IntArray) -> tuple[Axes, Array | None]:
        """And the matrix from slopes along them to slopes in these positions, unless those are the same."""
        if (frame := self._domain.frame) is None:
            return Axes.of(positions), None
        axes = np.flatnonzero(frame.matrix[:, positions].any(axis=1))
        return Axes.of(axes), Array.of(frame.matrix[np.ix_(axes, positions)])

    def axes_of(self, positions: FloatArray, centres: FloatArray) -> IntArray:
        """For positions (probes, nodes, d): each node's axis through the centres, or -1. Probes that are lost pass."""
        frame = self._frame
        with np.errstate(invalid="ignore"):
            moves = np.where(np.isfinite(positions - centres), positions - centres, 0.0)
        along = moves if self.rotation is None else moves @ frame.columns
        axes = np.abs(along / np.subtract(*self._domain.box)).max(axis=0).argmax(axis=1)
        rest = moves - np.take_along_axis(along, axes[None, :, None], axis=2) * frame.axes[axes]
        return np.where((np.abs(rest) <= frame.tolerance / 2).all(axis=(0, 2)), axes, -1)

    def shifts(self, positions: Array, centres: Array, axes: Axes) -> tuple[Array, Array]:
        """How far along its axis each node lies from the centre. And 0 for each, but NaN if it is off that axis."""
        count, nodes, d = positions.shape
        assert nodes == axes.length and centres.shape == (count, 1, d) and d == len(self._domain.lower)
        fields = {"positions": positions, "centres": centres, "shifts": Array.empty(count, nodes, 2)}
        kernels().launch("find_shifts", count, nodes, states=d, axes=axes.memory, **fields, **self._resident)
        return fields["shifts"][:, :, :1], fields["shifts"][:, :, 1:]

    @cached_property
    def _frame(self) -> Frame:
        (lower, upper), frame = self._domain.box, self._domain.frame
        return build_frame(lower, np.eye(len(lower)) if frame is None else frame.matrix, upper - lower)

    @cached_property
    def _resident(self) -> dict[str, Array]:
        arrays = {"turn": self._frame.matrix, "directions": self._frame.axes, "tolerances": self._frame.tolerance}
        return {name: Array.of(array) for name, array in arrays.items()}
