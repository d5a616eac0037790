"""The grids that a solve passes through before it refines, from coarse to fine."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.limits import check_memory
from sparsegrid.solvers.iteration.anderson import MEMORY
from sparsegrid.solvers.iteration.bases import from_description, joined, regular_grid, up_to_level
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.specification.integers import has_every_state
from sparsegrid.solvers.specification.space import StateSpace

_SMALL = 100  # a grid of this many points costs too little to need a coarser one
_SHRINKAGE = 4  # a coarser grid must be this many times smaller to pay for restarting the acceleration
_COPIES = 2 * MEMORY + 10  # of the values: Anderson's two rings, and the working copies


def schedule(space: StateSpace, outputs: int, options: Options) -> list[list[Any]]:
    """For each stage, a grid for each Markov state. The last stage has `options.grids`, or that of `options.level`."""
    count = len(space.chain)
    if options.grids is None:
        return [[grid] * count for grid in regular_grids(space, outputs, options)]
    if isinstance(options.grids, Mapping) or len(options.grids) not in (1, count):
        raise ValueError(f"grids must be a list with one entry, or one for each of the {count} Markov states")
    stages = [[from_description(description, space.domain) for description in options.grids]]
    _check_size(space, outputs, sum(map(len, stages[0])) * count // len(options.grids), "these grids")
    polynomial = stages[0][0].kind == "leja"
    for level in (8, 6, 5, 4, 3, 2) if polynomial else (8, 6, 5, 4, 3):
        coarser = [up_to_level(grid, level) for grid in stages[0]]
        if _SHRINKAGE / (1 + polynomial) * sum(map(len, coarser)) <= sum(map(len, stages[0])):
            stages.insert(0, coarser)
    return [grids * (count // len(grids)) for grids in stages]


def regular_grids(space: StateSpace, outputs: int, options: Options) -> list[Any]:
    """Coarsest first. The last is the grid of `options.level`."""

    def grid_up_to(level: int) -> Any:
        return regular_grid(space.domain, np.minimum(options.level, level).tolist(), options.basis, options.degree)

    finest = int(np.max(options.level))
    grids = [grid_up_to(finest)]
    _check_size(space, outputs, len(grids[0]) * len(space.chain), f"level {options.level}")
    if options.max_points is not None and len(grids[0]) > options.max_points:
        raise ValueError(
            f"level {options.level} has {len(grids[0]):,} points, more than max_points={options.max_points}"
        )
    if has_every_state(grids[0], space.domain):  # between them, a coarser grid would only guess
        return grids
    for level in range(finest - 1, 2, -1):  # level 2 has no interactions, and often no fixed point
        if len(grids[0]) > _SMALL and _SHRINKAGE * len(coarser := grid_up_to(level)) <= len(grids[0]):
            grids.insert(0, coarser)
    return grids


def warm_grids(last: Sequence[Any], earlier: Sequence[Interpolant], options: Options) -> list[Any]:
    """Where a solve from an earlier policy begins. If it refines, it keeps those earlier points that it may have."""
    return [joined(own, old.grid, options) if options.adaptive else own for own, old in zip(last, earlier, strict=True)]


def _check_size(space: StateSpace, outputs: int, points: int, what: str) -> None:
    size = 8 * points * (2 * len(space.states) + _COPIES * outputs)
    check_memory(size, f"a solve on the {points:,} points of {what}", "lower the level")
