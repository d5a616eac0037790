"""Keep a grid and its surpluses on the GPU, and stream batches through it.

A grid is uploaded once, and stays while it lives, so a new fit uploads only its surpluses. A batch goes in chunks, by
turns on two streams with page-locked buffers: while one chunk is computed, the next is copied in and the last out.
"""

from typing import Any, NamedTuple

import numpy as np

from sparsegrid.arrays import FloatArray
from sparsegrid.base import BaseGrid
from sparsegrid.gpu.device import Gpu, gpu, kernel_source
from sparsegrid.gpu.resident import resident
from sparsegrid.gpu.source import packed

WARP, QUERIES, SUMS = 32, 4, 4  # as in evaluate.cu
CHUNK_BYTES = 1 << 25  # of one stream's queries and results, at most


class _Buffer(NamedTuple):
    host: FloatArray
    device: int


class GpuKernel:
    def __init__(self, grid: BaseGrid, surpluses: FloatArray) -> None:
        device = gpu()
        with device.current():
            self._fields = resident(device, grid).fields(device.upload(surpluses), surpluses.shape[1])
        self._terms = packed(kernel_source(), "Terms", self._fields)
        self._grid, self._outputs = grid, surpluses.shape[1]

    def evaluate(self, queries: FloatArray, clip: bool) -> FloatArray:
        device, out = gpu(), np.empty((len(queries), self._outputs))
        with device.current():
            buffers = _buffers(device, queries.shape[1] + self._outputs)
            size = len(buffers[0].host) // (queries.shape[1] + self._outputs)
            chunks = [slice(start, start + size) for start in range(0, len(queries), size)]
            results: list[FloatArray] = []
            try:
                for index in range(len(chunks) + 2):
                    stream, buffer = device.streams[index % 2], buffers[index % 2]
                    if index >= 2:
                        stream.synchronize()
                        out[chunks[index - 2]] = results[index - 2]
                    if index < len(chunks):
                        results.append(self._enqueue(device, stream, buffer, queries[chunks[index]], clip))
            finally:  # after Ctrl-C too, the buffers must be idle before they are used again
                for stream in device.streams:
                    stream.synchronize()
        return out

    def _enqueue(self, device: Gpu, stream: Any, buffer: _Buffer, queries: FloatArray, clip: bool) -> FloatArray:
        """Gives the part of the buffer that will hold the results."""
        count, outputs = len(queries), self._outputs
        unit = buffer.host[: queries.size].reshape(queries.shape)
        results = buffer.host[queries.size :][: count * outputs].reshape(count, outputs)
        np.subtract(queries, self._grid.lower, out=unit)
        unit /= self._grid.upper - self._grid.lower
        if clip:
            unit.clip(0, 1, out=unit)
        target = buffer.device + unit.nbytes
        span = min(1 << (outputs - 1).bit_length(), WARP)
        sizes = map(np.int32, (count, outputs, span))
        blocks = (-(-count // QUERIES), -(-outputs // (WARP * SUMS)))
        device.driver.memcpy_htod_async(buffer.device, unit, stream)
        addresses = np.uintp(buffer.device), np.uintp(target)
        device.kernel(self._terms, *addresses, *sizes, block=(WARP, QUERIES, 1), grid=blocks, stream=stream)
        device.driver.memcpy_dtoh_async(results, target, stream)
        return results


def _buffers(device: Gpu, least: int) -> list[_Buffer]:
    """One for each stream, of at least `least` numbers. Together they take at most half the free memory."""
    if not device.buffers or len(device.buffers[0].host) < least:
        device.buffers.clear()
        size = max(min(CHUNK_BYTES, device.driver.mem_get_info()[0] // 4) // 8, least)
        made = [_Buffer(device.driver.pagelocked_empty(size, np.float64), device.allocate(8 * size)) for _ in "ab"]
        device.buffers.extend(made)
    return device.buffers
