"""The grid library beside SG++, on the same grids and one thread. Ratios are SG++'s time over ours.

SG++ keeps one output in each vector of surpluses, so every row has one. Its boundary grids have other points than ours.
"""

from collections.abc import Iterator
from typing import Any

from common import best_time, header, row, timed  # isort: skip

import numpy as np
import pysgpp

import sparsegrid as sg

BASES = {"interior": pysgpp.Grid.createLinearGrid, "modified": pysgpp.Grid.createModLinearGrid}
EVALUATORS = [
    ("DEFAULT", "DEFAULT"),
    ("STREAMING", "DEFAULT"),
    ("SUBSPACELINEAR", "COMBINED"),
    ("SUBSPACELINEAR", "SIMPLE"),
]
# Dimensions, level, and rounds of refinement by SG++'s own rule.
ROWS = [(2, 10, 0), (4, 7, 0), (8, 5, 0), (20, 4, 0), (50, 3, 0), (100, 3, 0), (2, 3, 14), (10, 3, 4)]
RANDOM = np.random.default_rng(0)


def function(x: Any) -> Any:
    """It has a kink, and each dimension matters less than the one before."""
    return 1 / (np.abs(0.5 - x**4 @ (1 / np.maximum(np.arange(x.shape[1]), 1) ** 1.5)) + 0.1)


def their_points(grid: Any) -> Any:
    points = pysgpp.DataMatrix(grid.getSize(), grid.getStorage().getDimension())
    grid.getStorage().getCoordinateArrays(points)
    return np.array(points.array())


def their_surpluses(grid: Any, values: Any) -> Any:
    surpluses = pysgpp.DataVector(values)
    pysgpp.createOperationHierarchisation(grid).doHierarchisation(surpluses)
    return surpluses


def theirs(basis: str, d: int, level: int, rounds: int) -> Any:
    grid = BASES[basis](d)
    grid.getGenerator().regular(level)
    for _ in range(rounds):
        surpluses = their_surpluses(grid, function(their_points(grid)))
        grid.getGenerator().refine(pysgpp.SurplusRefinementFunctor(surpluses, 100))
    return grid


def their_evaluators(grid: Any, queries: Any) -> Iterator[tuple[str, Any]]:
    """Those that this build of SG++ has for the grid."""
    for kind, variant in EVALUATORS:
        setting = pysgpp.OperationMultipleEvalConfiguration(
            getattr(pysgpp, f"OperationMultipleEvalType_{kind}"),
            getattr(pysgpp, f"OperationMultipleEvalSubType_{variant}"),
        )
        try:
            evaluator = pysgpp.createOperationMultipleEval(grid, queries, setting)
        except RuntimeError:
            continue
        yield kind.lower(), evaluator


def their_best(grid: Any, surpluses: Any, x: Any) -> tuple[float, str, Any]:
    """The seconds, name and values of the fastest evaluator. Setting it up is not timed."""
    queries, results = pysgpp.DataMatrix(x), []
    for name, evaluator in their_evaluators(grid, queries):
        found = pysgpp.DataVector(len(x))
        seconds = best_time(lambda evaluator=evaluator, found=found: evaluator.mult(surpluses, found))
        results.append((seconds, name, np.array(found.array())[: len(x)]))
    return min(results, key=lambda result: result[0])


def grid_of(points: Any, basis: str) -> sg.Grid:
    """Ours, on SG++'s points."""
    rows, dims = np.nonzero(points != 0.5)
    places = (points[rows, dims] * 2**30).astype(np.int64)
    lowest_bit = places & -places
    levels, cells = 30 - np.log2(lowest_bit).astype(int), places // lowest_bit // 2
    offsets = np.searchsorted(rows, np.arange(len(points) + 1))
    return sg.Grid.from_sparse_coordinates(np.zeros(points.shape[1]), 1, offsets, dims, levels, cells, basis)


def compare(basis: str, d: int, level: int, rounds: int) -> None:
    peer = theirs(basis, d, level, rounds)
    points = their_points(peer)
    values, x = function(points), RANDOM.random((3072, d))
    fresh = iter([grid_of(points, basis) for _ in range(3)])  # so that planning the fit is part of its time
    fit = min(timed(lambda: next(fresh).fit(values))[1] for _ in range(3))
    f = grid_of(points, basis).fit(values)
    peer_batch, evaluator, found = their_best(peer, their_surpluses(peer, values), x)
    row(
        f"{d}, " + ("adaptive" if rounds else str(level)),
        len(points),
        f"{np.abs(f(x) - found).max() / np.abs(found).max():.0e}",
        evaluator,
        peer_batch / best_time(lambda: f(x)),
        best_time(lambda: their_surpluses(peer, values)) / fit,
    )


if __name__ == "__main__":
    for name in BASES:
        header(f"{name}: d, level", "points", "relative difference", "their fastest evaluator", "batch", "fit")
        for each in ROWS:
            compare(name, *each)
