"""Adaptive refinement one step at a time: it says which points it needs, and is given their values."""

from __future__ import annotations

import os
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparsegrid import files
from sparsegrid.adaptive.rule import Criterion, Rule, Stop
from sparsegrid.arrays import BoolArray, FloatArray, as_levels, as_rows, read_only
from sparsegrid.grid import Grid
from sparsegrid.interpolant import Interpolant
from sparsegrid.leja.grid import LejaGrid
from sparsegrid.limits import MAX_POINTS, check_values
from sparsegrid.thresholds import check_outputs


class Refinement:
    """`approximate`, one step at a time, for a function that runs outside Python.

    Parameters
    ----------
    lower, upper : array_like, (d,)
        The corners of the box.
    level, refine, max_level, basis, degree, relative, criterion, directional, max_points, weight
        As for `approximate`.

    Examples
    --------
    >>> refinement = Refinement([0], [1], refine=0.01)
    >>> while not refinement.done:
    ...     refinement.give(abs(refinement.needed[:, 0] - 0.25))
    >>> len(refinement.interpolant.grid)
    7
    """

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        level: ArrayLike = 3,
        refine: ArrayLike = 1e-2,
        max_level: ArrayLike = 16,
        basis: str = "boundary",
        degree: int = 1,
        *,
        relative: bool = False,
        criterion: Criterion | None = None,
        directional: bool = False,
        max_points: int | None = None,
        weight: str | None = None,
    ) -> None:
        dimensions = _first_grid(lower, upper, 1, basis, degree, weight).dimensions
        self._rule = rule = Rule.checked(
            dimensions, level, refine, max_level, relative, directional, max_points, criterion
        )
        levels = np.minimum(as_levels(level, dimensions), rule.max_levels)
        grid = _first_grid(lower, upper, levels, basis, degree, weight)
        if rule.max_points is not None and rule.max_points < len(grid):
            raise ValueError(
                f"max_points is {rule.max_points:,}, but the first grid has {len(grid):,}; lower the level"
            )
        self._interpolant: Interpolant | None = None
        self._values: FloatArray = np.empty(0)  # at the interpolant's points
        self._ask(grid, np.ones(len(grid), bool))

    @property
    def done(self) -> bool:
        """Whether no more values are needed."""
        return not len(self._pending)

    @property
    def needed(self) -> FloatArray:
        """The points whose values `give` takes next, (q, d). No point comes twice, and there are none when `done`."""
        return np.empty((0, self._grid.dimensions)) if self.done else read_only(self._grid.points_at(self._pending))

    @property
    def interpolant(self) -> Interpolant:
        """The interpolant through all the values given so far."""
        if self._interpolant is None:
            raise ValueError("there is no interpolant yet; first give() the values at the points in `needed`")
        return self._interpolant

    def give(self, values: ArrayLike) -> None:
        """Take the function's values, and choose the next points.

        Parameters
        ----------
        values : array_like, (q,) or (q, m)
            At the points in `needed`. If they are refused, nothing changes.
        """
        if (warning := self._advance(values)) is not None:
            warnings.warn(warning, RuntimeWarning, stacklevel=2)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file from which `sparsegrid.load` goes on, in this process or a later one.

        Parameters
        ----------
        path : str or path
            The file, such as "f.npz".
        """
        rule = self._rule
        if rule.criterion is not None:
            raise ValueError("a file holds no code, so a refinement with a criterion cannot be saved; pickle it")
        metadata, arrays = self._grid.pack()
        metadata["stopped_at"] = None if self._interpolant is None else self._interpolant.stopped_at
        metadata["options"] = {
            "level": rule.first_level,
            "relative": rule.relative,
            "directional": rule.directional,
            "max_points": rule.max_points,
        }
        arrays |= {"refine": rule.thresholds, "max_level": rule.max_levels, "new": self._new, "values": self._values}
        files.write(path, "refinement", metadata, arrays)

    def __repr__(self) -> str:
        return f"<Refinement with values at {len(self._values):,} points, which needs {self._new.sum():,} more>"

    def _advance(self, values: ArrayLike) -> str | None:
        """`give`, but it returns the warning."""
        if self.done:
            raise ValueError("the refinement is done and needs no more values; take its `interpolant`")
        given = as_rows(values, len(self._pending), "values")
        check_values(len(self._grid), given[0].size)
        self._grid.check_finite(given, "values", self._pending)
        check_outputs(self._rule.thresholds, given[0].size, "refine")
        table = np.empty((len(self._grid), *given.shape[1:]))
        table[self._new] = given
        if self._interpolant is not None:
            if given.shape[1:] != self._values.shape[1:]:
                raise ValueError(f"each point's values had shape {self._values.shape[1:]}, and now {given.shape[1:]}")
            table[~self._new] = self._values
        f = self._grid.fit(table)
        outcome = self._rule.apply(f, table)
        self._values = read_only(table)
        if isinstance(outcome, Stop):
            self._interpolant = Interpolant.adopt(f.grid, f.surpluses, outcome.reason)
            self._ask(f.grid, np.zeros(len(table), bool))
            return outcome.warning
        self._interpolant = f
        self._ask(outcome, f.grid.find(outcome) < 0)
        return None

    def _ask(self, grid: Grid | LejaGrid, new: BoolArray) -> None:
        self._grid, self._new, self._pending = grid, new, np.flatnonzero(new)


def _first_grid(
    lower: ArrayLike, upper: ArrayLike, level: ArrayLike, basis: str, degree: int, weight: str | None
) -> Grid | LejaGrid:
    if not (isinstance(basis, str) and basis == "leja"):
        if weight is not None:
            raise ValueError(f"weight is for basis='leja', and the basis is {basis!r}")
        return Grid(lower, upper, level, basis, degree)
    if degree != 1:
        raise ValueError(f"degree is {degree!r}, but basis='leja' chooses its own degrees; bound them by max_level")
    return LejaGrid(lower, upper, level, "uniform" if weight is None else weight)


def unpack_refinement(metadata: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> Refinement:
    """The inverse of `Refinement.save`. Everything is checked."""
    grid = LejaGrid.unpack(metadata, arrays) if "weight" in metadata else Grid.unpack(metadata, arrays)
    options, new = metadata["options"], arrays["new"]
    self = Refinement.__new__(Refinement)
    self._rule = Rule.checked(grid.dimensions, refine=arrays["refine"], max_level=arrays["max_level"], **options)
    self._interpolant, self._values = None, np.empty(0)
    if new.dtype != bool or new.shape != (len(grid),) or len(grid) > (self._rule.max_points or MAX_POINTS):
        raise ValueError("it is damaged: its points do not match its grid")
    if not new.all():
        self._values = as_rows(arrays["values"], len(grid) - new.sum(), "values")
        f = grid.subset(~new).fit(self._values)
        self._interpolant = Interpolant(f.grid, f.surpluses, metadata["stopped_at"])
    self._ask(grid, new)
    return self
