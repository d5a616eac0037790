"""An interpolant on the GPU. Its grid is uploaded once, and stays there while it lives. The device must be current."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from sparsegrid.arrays import FloatArray, IntArray
from sparsegrid.base import BASIS_NUMBERS, BaseGrid, FlatGrid
from sparsegrid.gpu.arrays import COLUMNS, TILE, Array, indices
from sparsegrid.gpu.device import Memory, gpu

_SUMS = 32  # as in evaluate.cu
_BOUNDARY, _INTERIOR, _POLYNOMIAL = map(BASIS_NUMBERS.index, ("boundary", "interior", "smolyak"))
_grids: WeakKeyDictionary[BaseGrid, dict[str, Any]] = WeakKeyDictionary()


class Axes(NamedTuple):
    """Some of a grid's dimensions, in any order and any number of times."""

    memory: Memory
    length: int

    @classmethod
    def of(cls, dimensions: IntArray) -> "Axes":
        return cls(indices(dimensions), len(dimensions))


class Factors(NamedTuple):
    """The one-dimensional functions at some coordinates: (rows, dimensions, levels)."""

    coordinates: Array
    values: Array
    cells: Array | None

    def at(self, rows: slice) -> "Factors":
        return Factors(self.coordinates[rows], self.values[rows], self.cells and self.cells[rows])


class Resident:
    def __init__(self, grid: BaseGrid, table: FloatArray, outputs: int) -> None:
        """Of the table of surpluses, the first `outputs` columns count."""
        device = gpu()
        if (fields := _grids.get(grid)) is None or fields["rows"].device is not device:
            fields = _grids[grid] = _uploaded(grid)
        assert len(table) >= len(grid) and table.shape[1] >= outputs
        self._fields = fields | {"surpluses": device.upload(table), "width": table.shape[1], "outputs": outputs}
        self.terms, self.outputs = device.algebra.packed("Terms", self._fields), outputs
        self.dimensions, self.depth, self.subspaces = grid.dimensions, fields["depth"], fields["subspaces"]
        self._is_polynomial = fields["basis"] >= _POLYNOMIAL

    @property
    def floats(self) -> int:
        """Of one query's factors."""
        return self.dimensions * self.depth * (1 if self._is_polynomial else 2)

    def room(self, coordinates: Array, tasks: int | None = None) -> Factors:
        """For the factors at these coordinates."""
        assert coordinates.shape[1:] == (1, self.dimensions)
        shape = len(coordinates), self.dimensions if tasks is None else tasks, self.depth
        return Factors(coordinates, Array.empty(*shape), None if self._is_polynomial else Array.empty(*shape))

    def evaluate(self, at: Factors, out: Array, clip: bool = False, stream: Any = None) -> None:
        """Fill the factors, and the values (rows, 1, outputs)."""
        self._tabulate(at, clip=clip, stream=stream)
        self._add(at, out, stream=stream)

    def slopes(self, at: Factors, axes: Axes) -> Array:
        """(rows, axes, outputs), where it has been evaluated."""
        other, out = self.room(at.coordinates, axes.length), Array.empty(len(at.values), axes.length, self.outputs)
        self._tabulate(other, axes, slopes=True)
        self._add(at, out, axes, other)
        return out

    def move(self, at: Factors, values: Array, axes: Axes, shifts: Array, out: Array) -> None:
        """From where it has these values, by a shift (rows, axes, 1) along one axis. Only that axis's terms change."""
        assert shifts.shape == (len(values), axes.length, 1) and values.shape == (len(at.values), 1, self.outputs)
        other = self.room(at.coordinates, axes.length)
        self._tabulate(other, axes, shifts)
        self._add(at, out, axes, other, values)

    def _tabulate(self, out: Factors, axes: Axes | None = None, shifts: Array | None = None, **more: Any) -> None:
        fields = {"terms": self.terms, "axes": axes and axes.memory, "shifts": shifts, "clip": False, "slopes": False}
        rows, tasks, _ = out.values.shape
        gpu().algebra.launch("tabulate", rows, tasks, **fields | out._asdict() | more)

    def _add(
        self,
        at: Factors,
        out: Array,
        axes: Axes | None = None,
        other: Factors | None = None,
        base: Array | None = None,
        stream: Any = None,
    ) -> None:
        count, tasks, _ = out.shape
        assert out.shape == (len(at.values), axes.length if axes else 1, self.outputs)
        kernel, rows, most = ("add_polynomials", TILE, COLUMNS) if self._is_polynomial else ("add_pieces", 1, _SUMS)
        fields: dict[str, Any] = {"terms": self.terms, "axes": axes and axes.memory, "base": base, "out": out}
        fields |= {"other_values": other and other.values, "other_cells": other and other.cells, **at._asdict()}
        chunks = -(-self.outputs // most)
        gpu().algebra.launch(kernel, -(-count // rows), tasks * chunks, stream, count=count, chunks=chunks, **fields)


def _uploaded(grid: BaseGrid) -> dict[str, Any]:
    """The fields of `Terms` in terms.cu that belong to the grid."""
    flat, d = grid.flat(), grid.dimensions
    owners, dims, places, shifts = _factors(flat, d).T
    depths = np.zeros(d, np.int64)
    np.maximum.at(depths, dims, places + 1)
    whole = {
        "rows": np.arange(len(grid)) if flat.rows is None else flat.rows,
        "factors": np.column_stack([dims, places, shifts]),
        "first_factor": np.searchsorted(owners, np.arange(len(flat.entries) + 1)),
        "listed": owners[np.argsort(dims, kind="stable")],
        "first_listed": np.append(0, np.cumsum(np.bincount(dims, minlength=d))),
        "depths": depths,
    }
    others: dict[str, Any] = {name: getattr(flat, name).astype(np.int64) for name in ("offsets", "starts", "positions")}
    others |= {"lower": grid.lower, "span": grid.upper - grid.lower, "recurrence": flat.recurrence}
    return {
        **{name: indices(array) for name, array in whole.items()},
        **{name: gpu().upload(array) for name, array in others.items()},
        **{"basis": flat.basis, "degree": flat.degree, "subspaces": len(flat.entries), "depth": int(depths.max())},
    }


def _factors(flat: FlatGrid, dimensions: int) -> IntArray:
    """A row for each: its subspace, in whose order they are, and the fields of `Factor` in terms.cu."""
    prefixes, dims, levels = flat.entries.astype(np.int64).T
    places = levels - (1 if flat.basis >= _INTERIOR else 2)
    bits = (levels - 1 - ((levels > 2) & (flat.basis == _BOUNDARY))) * (flat.basis < _POLYNOMIAL)
    owners = reached = np.arange(1, len(dims))
    shifts, parts = np.zeros_like(owners), [np.zeros((0, 4), np.int64)]
    while len(owners):
        parts.append(np.column_stack([owners, dims[reached], places[reached], shifts]))
        going = prefixes[reached] > 0
        owners, shifts, reached = owners[going], (shifts + bits[reached])[going], prefixes[reached][going]
    factors = np.concatenate(parts)
    if flat.basis == _INTERIOR:  # its first level is not constant
        lacking = np.ones((len(dims), dimensions), bool)
        lacking[factors[:, 0], factors[:, 1]] = False
        factors = np.vstack([factors, np.pad(np.argwhere(lacking), ((0, 0), (0, 2)))])
    return factors[np.argsort(factors[:, 0], kind="stable")]
