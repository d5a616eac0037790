"""The sparse-grid bases written out from their definition, with none of the package's kernels, and random grids."""

import numpy as np

from sparsegrid import Grid

BASES = ["boundary", "modified", "interior"]
FAMILIES = [(basis, degree) for basis in BASES for degree in (1, 2, 3)]


def level_of(basis, point):
    """The level of a point of [0, 1]."""
    digits = float(point).as_integer_ratio()[1].bit_length() - 1
    return digits if basis != "boundary" or digits == 1 else max(digits + 1, 2)


def basis_function(basis, degree, point, u):
    """The function of `point` at the places `u`, all in [0, 1]."""
    if point == 0.5 and basis != "interior":
        return np.ones_like(u)
    if point in (0, 1):
        return np.maximum(1 - 2 * np.abs(u - point), 0)
    half = 1 / float(point).as_integer_ratio()[1]
    ancestors, low, high = [] if basis == "modified" else [0.0, 1.0], 0.0, 1.0
    while (middle := (low + high) / 2) != point:
        ancestors.append(middle)
        low, high = (low, middle) if point < middle else (middle, high)
    if basis == "boundary":
        ancestors.remove(1.0 if point < 0.5 else 0.0)
    # The ends of the support come first, then the ends of each larger support around it.
    zeros, width = [], 2 * half
    while width <= 1:
        start = point // width * width
        zeros += [end for end in (start, start + width) if end in ancestors and end not in zeros]
        width *= 2
    inside = np.abs(u - point) <= half
    if degree == 1 and low in ancestors and high in ancestors:
        return inside * (1 - np.abs(u - point) / half)
    return inside * np.prod([(u - zero) / (point - zero) for zero in zeros[:degree]], axis=0)


def unit_points(grid):
    return np.round((grid.points - grid.lower) / (grid.upper - grid.lower) * 2**32) / 2**32


def basis_matrix(grid, x):
    """Every basis function of the grid (columns) at the queries x (rows), which lie in the box."""
    u = (np.asarray(x) - grid.lower) / (grid.upper - grid.lower)
    matrix = np.ones((len(u), len(grid)))
    for k, coordinates in enumerate(unit_points(grid).T):
        for point in np.unique(coordinates):
            matrix[:, coordinates == point] *= basis_function(grid.basis, grid.degree, point, u[:, k])[:, None]
    return matrix


def random_grid(rng, basis, degree, dimensions, rounds=5, holes=True):
    """An adaptive grid in a random box. With `holes`, any of its points may be missing, and its rows are shuffled."""
    lower = rng.uniform(-3, 3, dimensions)
    grid = Grid(lower, lower + rng.uniform(0.5, 4, dimensions), 2, basis, degree)
    for _ in range(rounds):
        chance = min(0.6, 12 / dimensions / (~grid.has_children()).sum())
        grid = grid.refined(rng.random(len(grid)) < chance, 12, ancestors=not holes)
    if not holes:
        return grid
    offsets, *columns = grid.sparse_coordinates()
    rows = rng.permutation(len(grid))[: max(1, len(grid) * 4 // 5)]
    entries = np.concatenate([np.arange(offsets[row], offsets[row + 1]) for row in rows])
    offsets = np.concatenate([[0], np.cumsum(np.diff(offsets)[rows])])
    return Grid.from_sparse_coordinates(grid.lower, grid.upper, offsets, *(c[entries] for c in columns), basis, degree)


def random_queries(rng, grid, count):
    return rng.uniform(grid.lower, grid.upper, (count, grid.dimensions))
