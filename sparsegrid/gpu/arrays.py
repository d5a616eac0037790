"""Arrays of floats on the GPU, and their algebra. The device must be current.

Work is queued, and done in order. So memory may be dropped, and used again, before the kernels that read it have run.
"""

from __future__ import annotations

import math
import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.arrays import FloatArray, IntArray
from sparsegrid.gpu.device import Memory, gpu

TILE, COLUMNS = 4, 8  # as in evaluate.cu


class Array:
    """Its axes are rows, tasks and elements: see arrays.cu. One of length 1 serves for any length."""

    __slots__ = ("memory", "shape", "start", "strides")

    def __init__(self, memory: Memory, start: int, shape: tuple[int, ...], strides: tuple[int, ...]) -> None:
        self.memory, self.start, self.shape, self.strides = memory, start, shape, strides

    @classmethod
    def empty(cls, rows: int, tasks: int, elements: int) -> Array:
        """Neighbouring rows lie side by side, as most kernels want."""
        return cls.by_rows(elements, tasks, rows).transposed(2, 1, 0)

    @classmethod
    def by_rows(cls, rows: int, tasks: int, elements: int) -> Array:
        """In C's order, as on the host."""
        rows, tasks, elements = int(rows), int(tasks), int(elements)  # PyCUDA does not take NumPy's integers
        memory = gpu().allocate(8 * rows * tasks * elements)
        return cls(memory, int(memory), (rows, tasks, elements), (tasks * elements, elements, 1))

    @classmethod
    def zeros(cls, rows: int, tasks: int, elements: int) -> Array:
        array = cls.empty(rows, tasks, elements)
        if size := 8 * math.prod(array.shape):
            gpu().driver.memset_d8(array.start, 0, size)
        return array

    @classmethod
    def of(cls, values: ArrayLike) -> Array:
        """From (rows, tasks, elements), (rows, elements) or (elements,)."""
        values = np.asarray(values, np.float64)
        rows, tasks, elements = values.shape if values.ndim == 3 else (*np.atleast_2d(values)[:, None].shape,)
        memory = gpu().upload(values)
        return cls(memory, int(memory), (rows, tasks, elements), (tasks * elements, elements, 1))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, slices: slice | tuple[slice, ...]) -> Array:
        start, shape = self.start, list(self.shape)
        for axis, part in enumerate(slices if isinstance(slices, tuple) else (slices,)):
            first, last, step = part.indices(shape[axis])
            assert step == 1 and first <= last
            start, shape[axis] = start + 8 * first * self.strides[axis], last - first
        return Array(self.memory, start, tuple(shape), self.strides)

    @property
    def view(self) -> bytes:
        """As a kernel takes it."""
        (rows, tasks, elements), (row, task, element) = self.shape, self.strides
        return struct.pack("4q", self.start, row * (rows > 1), task * (tasks > 1), element * (elements > 1))

    def transposed(self, *axes: int) -> Array:
        return Array(self.memory, self.start, *(tuple(part[k] for k in axes) for part in (self.shape, self.strides)))

    def flattened(self) -> Array:
        """With the rows of each task after those of the last, for tasks that were cut from an `empty` array."""
        (rows, tasks, elements), (row, task, element) = self.shape, self.strides
        assert row == 1 and (task == rows or tasks == 1)
        return Array(self.memory, self.start, (rows * tasks, 1, elements), (1, 0, element))

    def unflattened(self, rows: int) -> Array:
        (count, tasks, elements), (row, _, element) = self.shape, self.strides
        assert tasks == 1 and count % rows == 0
        return Array(self.memory, self.start, (rows, count // rows, elements), (row, rows * row, element))

    def joined(self) -> Array:
        """An `empty` array with one task, whose element e * tasks + t is the element e of the task t."""
        (rows, tasks, elements), (row, task, element) = self.shape, self.strides
        assert element == tasks * task
        return Array(self.memory, self.start, (rows, 1, tasks * elements), (row, 0, task))

    def fits(self, rows: int, tasks: int, elements: int) -> bool:
        return self.shape[0] in (1, rows) and self.shape[1] in (1, tasks) and self.shape[2] == elements

    def take(self, chosen: Memory | None = None, out: Array | None = None) -> Array:
        """A copy. `chosen` has the row to take, as an int32, for each row of `out`."""
        out = Array.empty(*self.shape) if out is None else out
        assert self.fits(len(self) if chosen else len(out), *out.shape[1:])
        self._copy(len(out), out, chosen, None)
        return out

    def put(self, places: Memory, out: Array) -> None:
        """Each row in its own place among those of `out`."""
        assert self.shape[1:] == out.shape[1:]
        self._copy(len(self), out, None, places)

    def _copy(self, rows: int, out: Array, chosen: Memory | None, places: Memory | None) -> None:
        fields: dict[str, Any] = {"elements": out.shape[2], "chosen": chosen, "places": places, "in": self, "out": out}
        gpu().algebra.launch("copy", rows, out.shape[1] * out.shape[2], **fields)

    def begun_with(self, values: FloatArray) -> Array:
        """Itself, with these values at the start of its memory."""
        assert self.start == self.memory and 0 < values.size <= math.prod(self.shape)
        gpu().driver.memcpy_htod(self.start, np.ascontiguousarray(values, np.float64))
        return self

    def fetch(self, out: FloatArray | None = None) -> FloatArray:
        """It waits for the kernels. `out` is C-ordered, and of any shape that has this size."""
        out, (_, tasks, elements) = np.empty(self.shape) if out is None else out, self.shape
        assert out.flags.c_contiguous and out.size == math.prod(self.shape)
        pairs = zip(self.shape, self.strides, (tasks * elements, elements, 1), strict=True)
        is_ordered = all(size == 1 or stride == wanted for size, stride, wanted in pairs)
        if out.size:
            ordered = self if is_ordered else self.take(out=Array.by_rows(*self.shape))
            gpu().driver.memcpy_dtoh(out, ordered.start)
        return out

    def times(self, matrix: Array, centre: Array | None = None) -> Array:
        """(self - centre) @ matrix, on the elements. Both come from `of`."""
        (count, tasks, depth), width = self.shape, matrix.shape[2]
        assert matrix.shape == (depth, 1, width) and (centre is None or centre.shape == (1, 1, depth))
        out, chunks = Array.empty(count, tasks, width), -(-width // COLUMNS)
        fields: dict[str, Any] = {"chunks": chunks, "count": count, "depth": depth, "width": width, "in": self}
        fields |= {"matrix": matrix.start, "centre": centre and centre.start, "out": out}
        gpu().algebra.launch("multiply", -(-count // TILE), tasks * chunks, **fields)
        return out


class Sparse(NamedTuple):
    """Where the entries of a matrix lie. Their values may differ from row to row of the arrays that it multiplies."""

    fields: dict[str, Any]  # of `Combination` in evaluate.cu
    sizes: tuple[int, ...]  # the least numbers of elements of the result, the values, and what is multiplied

    @classmethod
    def of(cls, rows: IntArray, columns: IntArray | None = None, sources: IntArray | None = None) -> Sparse:
        """Entry k has the value `sources[k]`, or k."""
        columns = np.zeros_like(rows) if columns is None else columns
        sources, order = np.arange(len(rows)) if sources is None else sources, np.argsort(rows, kind="stable")
        starts = np.flatnonzero(np.diff(rows[order], prepend=-1, append=-1))
        arrays = {"targets": rows[order[starts[:-1]]], "starts": starts, "sources": sources[order]}
        fields = {name: indices(array) for name, array in (arrays | {"columns": columns[order]}).items()}
        sizes = tuple(int(part.max(initial=-1)) + 1 for part in (rows, sources, columns))
        return cls({**fields, "groups": len(arrays["targets"])}, sizes)

    @classmethod
    def sum(cls, count: int) -> Sparse:
        """One full row."""
        return cls.of(np.zeros(count, np.int64), np.arange(count))

    def add(self, out: Array, values: Array, by: Array | None = None, scales: Array | None = None) -> Array:
        """Add to `out` the matrix with these values, times the elements of `by` or else ones, times a row's scale."""
        rows, tasks, _ = out.shape
        for array, least in zip((out, values, by, scales), (*self.sizes, 1), strict=True):
            assert array is None or (array.fits(rows, tasks, array.shape[2]) and array.shape[2] >= least)
        fields = self.fields | {"values": values, "in": by, "scales": scales, "out": out}
        gpu().algebra.launch("combine", rows, tasks * self.fields["groups"], **fields)
        return out


class Blocks:
    """One of SciPy's sparse matrices of blocks."""

    def __init__(self, matrix: Any) -> None:
        self._shape, (self._height, width) = matrix.shape, matrix.blocksize
        self._fields = {"starts": indices(matrix.indptr), "columns": indices(matrix.indices), "width": width}
        self._fields["blocks"] = gpu().upload(np.asarray(matrix.data, np.float64))

    def __matmul__(self, vector: FloatArray) -> FloatArray:
        assert vector.shape == self._shape[1:]
        given, out = Array.of(vector), Array.by_rows(1, 1, self._shape[0])
        fields: dict[str, Any] = self._fields | {"in": given.start, "out": out.start}
        gpu().algebra.launch("multiply_blocks", self._height, self._shape[0] // self._height, **fields)
        return out.fetch()[0, 0]


def indices(values: ArrayLike) -> Memory:
    """As int32."""
    values = np.asarray(values)
    assert values.max(initial=0) < 2**31
    return gpu().upload(values.astype(np.int32))
