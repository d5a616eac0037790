"""All that the solvers know about kinds of grid. Everywhere else, a grid is just a `BaseGrid`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsegrid import Grid, Interpolant, SmolyakGrid
from sparsegrid.arrays import as_levels
from sparsegrid.base import BaseGrid
from sparsegrid.files import grid_class
from sparsegrid.limits import MAX_TOTAL_LEVEL
from sparsegrid.solvers.arrays import FloatArray, Metadata
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.specification.domain import Domain
from sparsegrid.solvers.specification.integers import integer_grid, levels_along


def regular_grid(domain: Domain, level: int | Sequence[int], basis: str, degree: int = 1) -> Any:
    if basis == "leja":
        return grid_class("leja")(*domain.box, level=level, weight="uniform" if domain.frame is None else "normal")
    if basis == "smolyak":
        return SmolyakGrid(*domain.box, level=level)
    if domain.integers:
        return integer_grid(domain, as_levels(level, len(domain.lower), "level", MAX_TOTAL_LEVEL), degree)
    return Grid(*domain.box, level=level, basis=basis, degree=degree)


def full_grid(domain: Domain, degree: int) -> Any:
    """Every combination of a few values. Straight pieces on it never overshoot, as those on a sparse grid can."""
    d = len(domain.lower)
    level = 5 if d == 1 else 4 if d == 2 else 3
    grid = Grid(*domain.box, level=d * (level - 1) + 1, degree=degree)
    return grid.subset(levels_along(grid).max(axis=1) <= level)


def default_level(dimensions: int, basis: str) -> int:
    """The highest whose grid is still solved in about a second, and at least 3."""
    most, level = {"smolyak": 30, "leja": 10}.get(basis, 1200), 3
    local = basis if basis in ("modified", "interior") else "boundary"
    while dimensions < 20 and len(Grid(np.zeros(dimensions), 1, level + 1, local)) <= most:
        level += 1
    return level


def described(grid: BaseGrid) -> Metadata:
    """A grid's points without its box, as JSON values: one entry of the option `grids`."""
    metadata, arrays = grid.pack()
    lists = {name: array.tolist() for name, array in arrays.items() if name not in ("lower", "upper")}
    return {"kind": grid.kind, "settings": metadata, "points": lists}


def from_description(description: Metadata, domain: Domain) -> Any:
    try:
        arrays = {name: np.array(values, dtype=np.int64) for name, values in description["points"].items()}
        box = dict(zip(("lower", "upper"), domain.grid_box, strict=True))
        return grid_class(description["kind"]).unpack(description["settings"], arrays | box)
    except (KeyError, TypeError, IndexError, AttributeError, ValueError) as error:
        raise ValueError(f"grids does not fit this model ({error}); take it from a solution's options") from None


def up_to_level(grid: Any, level: int) -> Any:
    """The part of a grid that the regular one of this level has too."""
    if grid.kind == "smolyak":
        return SmolyakGrid(grid.lower, grid.upper, level=np.minimum(grid.pack()[1]["level"], level))
    return grid.subset(grid.levels <= level)


def top_level(grid: Any) -> int:
    return int(np.max(grid.pack()[1]["level"] if grid.kind == "smolyak" else grid.levels))


def is_polynomial_everywhere(grid: Any) -> bool:
    """Every other interpolant follows its tangent beyond the box."""
    return grid.kind == "leja" and grid.weight == "normal"


def continued(piece: Interpolant, places: FloatArray) -> FloatArray:
    """Beyond its box, a piecewise function goes on along a chord. Its tangent would magnify a ripple at the face."""
    grid = piece.grid
    faces = places.clip(grid.lower, grid.upper)
    if grid.kind != "local" or not len(rows := np.flatnonzero((faces != places).any(axis=1))):
        return piece(places)
    found, beyond = piece(faces), (places - faces)[rows]
    times = np.maximum(np.abs(beyond / (grid.upper - grid.lower)).max(axis=1, keepdims=True), 1)
    found[rows] += times * (found[rows] - piece(faces[rows] - beyond / times))
    return found


def joined(regular: Any, earlier: Any, options: Options) -> Any:
    """Where a refining solve begins after an earlier one: with those earlier points that it may have."""
    alike = earlier.kind == regular.kind == "local" and earlier.basis == options.basis
    if not (alike and np.array_equal([earlier.lower, earlier.upper], [regular.lower, regular.upper])):
        return regular
    both = regular.union(up_to_level(earlier, options.max_level))
    return both if options.max_points is None or len(both) <= options.max_points else regular
