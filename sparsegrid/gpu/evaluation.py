"""Stream batches of queries through an interpolant on the GPU.

A batch goes in chunks, by turns on two streams with page-locked buffers: while one chunk is computed, the next is
copied in and the last out. The device must be current.
"""

from typing import Any, NamedTuple

import numpy as np

from sparsegrid.arrays import FloatArray
from sparsegrid.base import BaseGrid
from sparsegrid.gpu.arrays import Array
from sparsegrid.gpu.device import Gpu, gpu
from sparsegrid.gpu.resident import Factors, Resident

CHUNK_BYTES = 1 << 25  # of one stream's queries and results, at most
_FEWEST_CHUNKS, _SMALLEST_CHUNK = 4, 1 << 14  # so that copies overlap, if there are enough queries to keep a GPU busy


class _Lane(NamedTuple):
    stream: Any
    host: FloatArray
    factors: Factors
    results: Array


def terms_at_a_query(grid: Any) -> int:
    return grid.subspace_count if grid.kind == "local" else len(grid)


class GpuKernel:
    def __init__(self, grid: BaseGrid, surpluses: FloatArray) -> None:
        self.resident = Resident(grid, surpluses, surpluses.shape[1])

    def evaluate(self, queries: FloatArray, clip: bool) -> FloatArray:
        device, out = gpu(), np.empty((len(queries), self.resident.outputs))
        lanes = self._lanes(device, len(queries))
        size = len(lanes[0].results)
        chunks = [slice(start, start + size) for start in range(0, len(queries), size)]
        results: list[FloatArray] = []
        try:
            for index in range(len(chunks) + 2):
                lane = lanes[index % 2]
                if index >= 2:
                    lane.stream.synchronize()
                    out[chunks[index - 2]] = results[index - 2]
                if index < len(chunks):
                    results.append(self._enqueue(device, lane, queries[chunks[index]], clip))
        finally:  # after Ctrl-C too, the buffers must be idle before they are used again
            for stream in device.streams:
                stream.synchronize()
        return out

    def _lanes(self, device: Gpu, count: int) -> list[_Lane]:
        there = self.resident
        crossing = there.dimensions + there.outputs
        if not device.buffers or len(device.buffers[0]) < crossing:
            floats = max(CHUNK_BYTES // 8, crossing)
            device.buffers[:] = [device.driver.pagelocked_empty(floats, np.float64) for _ in device.streams]
        wanted = min(count, max(-(-count // _FEWEST_CHUNKS), _SMALLEST_CHUNK), len(device.buffers[0]) // crossing)
        size = min(max(wanted, 1), device.rows_that_fit(2 * (crossing + there.floats)))
        return [
            _Lane(*own, there.room(Array.by_rows(size, 1, there.dimensions)), Array.by_rows(size, 1, there.outputs))
            for own in zip(device.streams, device.buffers, strict=True)
        ]

    def _enqueue(self, device: Gpu, lane: _Lane, queries: FloatArray, clip: bool) -> FloatArray:
        """Gives the part of the buffer that will hold the results."""
        count, outputs = len(queries), self.resident.outputs
        staged = lane.host[: queries.size].reshape(queries.shape)
        results = lane.host[queries.size :][: count * outputs].reshape(count, outputs)
        staged[:] = queries
        device.driver.memcpy_htod_async(lane.factors.coordinates.start, staged, lane.stream)
        self.resident.evaluate(lane.factors.at(slice(count)), lane.results[:count], clip, lane.stream)
        device.driver.memcpy_dtoh_async(results, lane.results.start, lane.stream)
        return results
