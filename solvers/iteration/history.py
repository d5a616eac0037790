"""The last steps of Anderson's method, in the CPU's memory or a GPU's. They are kept in blocks of rows."""

from functools import cache

import numpy as np

from sparsegrid.gpu.arrays import Array, Sparse
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.tracing.gpu.program import Program
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder

MEMORY = 20


class History:
    def __init__(self, blocks: int, weights: FloatArray) -> None:
        """A residual is multiplied by the `weights`, of which there is one for each value in a block."""
        self._shape, self._weights = (blocks, len(weights)), weights
        # Rings of the differences between successive steps: (blocks, MEMORY, values in a block).
        self._results, self._residuals = np.zeros((2, blocks, MEMORY, len(weights)))

    def remember(self, values: FloatArray, result: FloatArray, row: int | None, kept: int) -> FloatArray:
        """The differences from the last step that was kept go in a `row` of the rings, if one is given.

        Gives each block's products: of the residual with itself and the `kept` rows, then of the new row with those.
        """
        own = self._in_blocks(result)
        self._step = own, (residual := (own - self._in_blocks(values)) * self._weights)
        if row is not None:
            np.subtract(own, self._last[0], out=self._results[:, row])
            np.subtract(residual, self._last[1], out=self._residuals[:, row])
        with np.errstate(all="ignore"):
            pairs = [(residual[:, None], residual)]
            pairs += [(self._residuals[:, :kept], vector) for vector in (residual, self._residuals[:, row or 0])]
            return np.hstack([(rows @ vector[:, :, None])[:, :, 0] for rows, vector in pairs])

    def keep(self) -> None:
        self._last = self._step

    def mixed(self, weights: FloatArray) -> FloatArray:
        """The last result, less so much of each difference."""
        return self._step[0] - weights @ self._results[:, : len(weights)]

    def _in_blocks(self, values: FloatArray) -> FloatArray:
        blocks = np.zeros(self._shape)
        blocks.reshape(-1)[: values.size].reshape(values.shape)[:] = values
        return blocks


class GpuHistory:
    """The same. Its arrays are (values in a block, blocks, rows of a ring). The device must be current."""

    def __init__(self, blocks: int, weights: FloatArray) -> None:
        self._shape, self._weights = (len(weights), blocks), Array.of(weights[:, None])
        self._results, self._residuals = (Array.zeros(*self._shape, MEMORY) for _ in range(2))
        self._differences, self._sum = Program(_differences(), np.zeros(0)), Sparse.sum(len(weights))
        self._last = [Array.zeros(*self._shape, 1)] * 2

    def remember(self, values: FloatArray, result: FloatArray, row: int | None, kept: int) -> FloatArray:
        inputs = {
            name: Array.zeros(*self._shape, 1).begun_with(own) for name, own in (("old", values), ("new", result))
        }
        inputs |= {"weight": self._weights, "last": self._last[0], "last_residual": self._last[1]}
        self._step = [inputs["new"], residual := Array.empty(*self._shape, 1)]
        rings = self._results, self._residuals
        newest = [Array.empty(*self._shape, 1) if row is None else ring[:, :, row : row + 1] for ring in rings]
        self._differences(inputs, *self._shape, outputs=[residual, *newest])
        products, past = Array.zeros(self._shape[1], 1 + 2 * kept, 1), self._residuals[:, :, :kept]
        for first, rows, vector in ((0, residual, residual), (1, past, residual), (1 + kept, past, newest[1])):
            out = products[:, first : first + rows.shape[2]]
            self._sum.add(out, rows.transposed(1, 2, 0), vector.transposed(1, 2, 0))
        return products.fetch()[:, :, 0]

    def keep(self) -> None:
        self._last = self._step

    def mixed(self, weights: FloatArray) -> FloatArray:
        out = Sparse.sum(len(weights)).add(self._step[0].take(), Array.of(-weights), self._results)
        return out.transposed(1, 2, 0).fetch()


@cache
def _differences() -> Tape:
    recorder = Recorder(dict.fromkeys(("old", "new", "weight", "last", "last_residual"), 1))
    old, new, weight, last, last_residual = map(recorder.input, recorder.sizes)
    residual = (new - old) * weight
    return recorder.finish({"residual": residual, "results": new - last, "residuals": residual - last_residual})
