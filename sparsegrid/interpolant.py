"""A function on a box, given by a grid and a surplus for each point: f(x) = sum_j surplus[j] * basis_j(x)."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.arrays import FloatArray, as_flag, as_floats, as_rows, first_nonfinite_row, read_only, show_point
from sparsegrid.base import BaseGrid, Kernel, Packed
from sparsegrid.files import Arrays, expecting_damage, grid_class, write
from sparsegrid.gpu.device import Device
from sparsegrid.gpu.evaluation import GpuKernel, terms_at_a_query
from sparsegrid.gpu.offload import WORK_OF_A_COPY, is_offloading, offloaded
from sparsegrid.limits import check_memory
from sparsegrid.thresholds import as_thresholds, check_outputs, compare, magnitudes, term_sizes

Outside = Literal["extrapolate", "clip", "raise"]
STOPS = ("tolerance", "max_level", "max_points", "resolution")


class Interpolant:
    """A function of d variables with m outputs. `grid.fit` and `approximate` make one from values.

    It is immutable, and safe to call from several threads.

    Parameters
    ----------
    grid : Grid, LejaGrid or SmolyakGrid
        Its points and basis functions.
    surpluses : array_like, (n,) or (n, m)
        The coefficient of each basis function.
    stopped_at : str, optional
        What ended its refinement.
    """

    def __init__(self, grid: BaseGrid, surpluses: ArrayLike, stopped_at: str | None = None) -> None:
        if not isinstance(grid, BaseGrid):
            raise ValueError(f"an Interpolant needs a grid, not {type(grid).__name__}")
        if stopped_at is not None and stopped_at not in STOPS:
            raise ValueError(f"stopped_at is {stopped_at!r}; it must be None or one of {STOPS}")
        self._grid, self._stopped_at = grid, stopped_at
        self._surpluses = read_only(as_rows(surpluses, len(grid), "surpluses").copy())
        grid.check_finite(self._surpluses, "surpluses")

    @classmethod
    def adopt(cls, grid: BaseGrid, surpluses: FloatArray, stopped_at: str | None = None) -> Self:
        """Internal. Without a check or a copy: for finite, C-ordered surpluses that nobody else will change."""
        self = cls.__new__(cls)
        self._grid, self._surpluses, self._stopped_at = grid, read_only(surpluses), stopped_at
        return self

    @property
    def grid(self) -> Any:
        """The `Grid`, `LejaGrid` or `SmolyakGrid`."""
        return self._grid

    @property
    def surpluses(self) -> FloatArray:
        """The coefficient of each basis function: (n,) or (n, m), read-only, in the order of `grid.points`."""
        return self._surpluses

    @property
    def values(self) -> FloatArray:
        """The values at `grid.points`, to rounding, as a new array."""
        return self._grid.dehierarchize(self._table).reshape(self._surpluses.shape)

    @property
    def stopped_at(self) -> str | None:
        """What ended `approximate`: "tolerance", or the limit "max_level", "max_points" or "resolution". Else None."""
        return self._stopped_at

    def __call__(self, x: ArrayLike, *, outside: Outside = "extrapolate", device: Device = "cpu") -> FloatArray:
        """Evaluate the function.

        Parameters
        ----------
        x : array_like, (q, d)
            The queries. A single one, (d,), drops the first axis of the result.
        outside : {"extrapolate", "clip", "raise"}
            Beyond the box: follow the tangent at the edge in each dimension, take the nearest place in the box, or
            refuse.
        device : {"cpu", "gpu", "auto"}
            Where to compute. "auto" takes a GPU, if there is one, for a large batch.

        Returns
        -------
        ndarray, (q,) or (q, m)
            The value at each query.
        """
        plain = outside == "extrapolate" and device == "cpu"
        if plain and (value := self._evaluate_one(x, self._surpluses.ndim == 1)) is not None:
            return value
        queries, shape = as_queries(x, self._grid, outside)
        check_memory(8 * len(queries) * self._table.shape[1], "the values", "give fewer queries at a time")
        shape += self._surpluses.shape[1:]
        if (device != "cpu" or is_offloading()) and (values := self._on_gpu(queries, outside, device)) is not None:
            return values.reshape(shape)[()]
        return self._kernel.evaluate(queries, outside == "clip").reshape(shape)[()]

    def gradient(self, x: ArrayLike, *, outside: Outside = "extrapolate") -> FloatArray:
        """Differentiate the function.

        Parameters
        ----------
        x : array_like, (q, d)
            The queries. A single one, (d,), drops the first axis of the result.
        outside : {"extrapolate", "clip", "raise"}
            Beyond the box: follow the tangent at the edge in each dimension, take the nearest place in the box, or
            refuse.

        Returns
        -------
        ndarray, (q, d) or (q, m, d)
            The derivatives. At a kink they are taken from the right, and on the upper bound from the left.
        """
        queries, shape = as_queries(x, self._grid, outside)
        check_memory(8 * queries.size * self._table.shape[1], "the gradients", "give fewer queries at a time")
        gradient = self._kernel.gradient(queries, outside == "clip")
        return gradient.reshape(shape + self._surpluses.shape[1:] + queries.shape[1:])

    def integral(self) -> float | FloatArray:
        """Integrate over the box: a float for values (n,), an array (m,) for values (n, m).

        >>> from sparsegrid import Grid
        >>> grid = Grid([0], [2], level=2)  # points 0, 1 and 2: the trapezoid rule
        >>> grid.fit(grid.points[:, 0] ** 2).integral()
        3.0
        """
        grid = self._grid  # not a BLAS product, whose rounding would depend on its threads
        total = np.einsum("j,j...->...", grid.support_volumes(), self._surpluses) * np.prod(grid.upper - grid.lower)
        return total if self._surpluses.ndim == 2 else float(total)

    def coarsened(self, threshold: ArrayLike, *, relative: bool = False) -> Interpolant:
        """Drop the points that matter little.

        Parameters
        ----------
        threshold : float or array_like
            Keep the points with an absolute surplus of at least this, and their ancestors. One number, or one for each
            output.
        relative : bool
            Divide each output's surpluses by its largest absolute value.

        Returns
        -------
        Interpolant
            It has the same values at the points that are kept.

        Examples
        --------
        >>> from sparsegrid import Grid
        >>> Grid([0], [8], level=9).fit(lambda x: abs(x[:, 0] - 2)).coarsened(1e-9).grid.points.ravel().tolist()
        [4.0, 0.0, 8.0, 2.0]
        """
        grid = self.grid
        if grid.kind == "smolyak":
            raise ValueError(f"only an interpolant on a Grid or a LejaGrid can be coarsened, not one on {grid!r}")
        thresholds = as_thresholds(threshold, "threshold")
        check_outputs(thresholds, self._table.shape[1], "threshold")
        sizes = term_sizes(grid, self._table) / (magnitudes(self.values) if as_flag(relative, "relative") else 1.0)
        large = compare(sizes, thresholds)[0]
        large[np.argmin(grid.levels)] = True  # a grid is never empty
        kept = grid.closure(large) if grid.kind == "leja" else grid.subset(large).with_ancestors().find(grid) >= 0
        return Interpolant.adopt(grid.subset(kept), self._surpluses[kept])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `sparsegrid.load` opens. If that fails, an older file at `path` stays whole.

        Parameters
        ----------
        path : str or path
            The file, such as "f.npz".
        """
        write(path, "interpolant", *pack_interpolant(self))

    def __repr__(self) -> str:
        return f"<Interpolant with {self._table.shape[1]} output(s) on {self._grid!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._grid, self._surpluses, self._stopped_at)

    @property
    def _table(self) -> FloatArray:
        return self._surpluses.reshape(len(self._surpluses), -1)

    @cached_property
    def _kernel(self) -> Kernel:
        return self._grid.kernel(self._table)

    def _on_gpu(self, queries: FloatArray, outside: Outside, device: Device) -> FloatArray | None:
        """A solve's own calls name no device. They take the solve's, if a query is far more work than its copies."""
        outputs, is_named = self._table.shape[1], device != "cpu"
        return offloaded(
            lambda: self._gpu_kernel.evaluate(queries, outside == "clip"),
            len(queries),
            lambda: terms_at_a_query(self._grid) * outputs,
            device if is_named else None,
            0 if is_named else WORK_OF_A_COPY * (self._grid.dimensions + outputs),
        )

    @cached_property
    def _gpu_kernel(self) -> GpuKernel:
        return GpuKernel(self._grid, self._table)

    @cached_property
    def _evaluate_one(self) -> Callable[[object, bool], FloatArray | None]:
        """A kernel may offer a short cut for single queries, which answers None to anything else."""
        return getattr(self._kernel, "evaluate_one", lambda x, scalar: None)


def pack_interpolant(f: Interpolant, prefix: str = "") -> Packed:
    """Its metadata, and its arrays with `prefix` before each name."""
    metadata, arrays = f.grid.pack()
    named = {prefix + name: array for name, array in (arrays | {"surpluses": f.surpluses}).items()}
    return {"grid": f.grid.kind, "stopped_at": f.stopped_at, **metadata}, named


def unpack_interpolant(metadata: dict[str, Any], arrays: Arrays, prefix: str = "") -> Interpolant:
    """The inverse of `pack_interpolant`. Everything is checked, so a damaged file never reaches a kernel."""
    own = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
    with expecting_damage():
        grid = grid_class(metadata["grid"]).unpack(metadata, own)
        return Interpolant(grid, own["surpluses"], metadata.get("stopped_at"))


def as_queries(x: ArrayLike, grid: BaseGrid, outside: str) -> tuple[FloatArray, tuple[int, ...]]:
    """Finite, C-ordered float64 queries (q, d), and the shape that takes the place of q in the result."""
    if outside not in ("extrapolate", "clip", "raise"):
        raise ValueError(f"outside is {outside!r}; choose 'extrapolate', 'clip' or 'raise'")
    array, d = as_floats(x, "x"), grid.dimensions
    if array.shape[-1:] == (d,):
        shape = array.shape[:-1]
    elif array.shape == (0,) or (d == 1 and array.ndim < 2):
        shape = array.shape
    else:
        raise ValueError(f"x has shape {array.shape}; the grid has {d} dimension(s), so give ({d},) or (queries, {d})")
    queries = array.reshape(-1, d)
    if (row := first_nonfinite_row(queries)) is not None:
        raise ValueError(f"x must be finite, but query {row} is {show_point(queries[row])}")
    if outside == "raise":
        for row, k in np.argwhere((queries < grid.lower) | (queries > grid.upper))[:1]:
            raise ValueError(
                f"query {row}, {show_point(queries[row])}, is outside the box: "
                f"{queries[row, k]} in dimension {k} is not between {grid.lower[k]} and {grid.upper[k]}"
            )
    return queries, shape
