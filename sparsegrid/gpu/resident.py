"""A grid on the GPU. It is uploaded once, and stays there while it lives."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from sparsegrid.base import BaseGrid
from sparsegrid.gpu.device import Gpu


class ResidentGrid:
    def __init__(self, device: Gpu, grid: BaseGrid) -> None:
        self._device, self._dimensions = device, grid.dimensions
        self.flat = flat = grid.flat()
        arrays: dict[str, Any] = {"entries": flat.entries.astype(np.int32), "recurrence": flat.recurrence}
        arrays |= {name: getattr(flat, name).astype(np.int64) for name in ("offsets", "starts", "positions")}
        arrays["rows"] = np.arange(len(grid), dtype=np.int32) if flat.rows is None else flat.rows.astype(np.int32)
        self._held = {name: device.upload(array) for name, array in arrays.items()}

    def fields(self, surpluses: Any, width: int) -> dict[str, Any]:
        """Those of `Terms` in terms.cu, with a table of surpluses on the device whose rows are `width` numbers."""
        sizes = {"basis": self.flat.basis, "degree": self.flat.degree, "subspaces": len(self.flat.entries)}
        return {**self._held, **sizes, "dimensions": self._dimensions, "surpluses": surpluses, "width": width}

    @cached_property
    def by_dimension(self) -> dict[str, Any]:
        """Dimension k varies in the subspaces `listed[first_listed[k]:first_listed[k + 1]]`."""
        prefixes, dims = self.flat.entries[:, 0], self.flat.entries[:, 1]
        owners = reached = np.arange(1, len(dims))
        pairs = [np.zeros((0, 2), np.int64)]
        while len(owners):
            pairs.append(np.column_stack([dims[reached], owners]))
            owners, reached = owners[prefixes[reached] > 0], prefixes[reached][prefixes[reached] > 0]
        dimension, subspace = np.concatenate(pairs).T
        first = np.append(0, np.cumsum(np.bincount(dimension, minlength=self._dimensions)))
        arrays = {"first_listed": first, "listed": subspace[np.lexsort((subspace, dimension))]}
        return {name: self._device.upload(array.astype(np.int32)) for name, array in arrays.items()}


_residents: WeakKeyDictionary[BaseGrid, ResidentGrid] = WeakKeyDictionary()


def resident(device: Gpu, grid: BaseGrid) -> ResidentGrid:
    """The device must be current."""
    if grid not in _residents:
        _residents[grid] = ResidentGrid(device, grid)
    return _residents[grid]
