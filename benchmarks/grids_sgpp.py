"""The grid library beside SG++, on the same grids and one thread. Ratios are SG++'s time over ours.

SG++ keeps one output in each vector of surpluses, so every row has one. Its boundary grids have other points than ours.
"""

from collections.abc import Iterator
from typing import Any

from common import best_time, header, row  # isort: skip

import numpy as np
import pysgpp
from grid_cases import first_fit_time, function, grid_of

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
        surpluses = their_surpluses(grid, function(1)(their_points(grid))[:, 0])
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


def compare(basis: str, d: int, level: int, rounds: int) -> None:
    peer = theirs(basis, d, level, rounds)
    points = their_points(peer)
    values, x = function(1)(points)[:, 0], RANDOM.random((3072, d))
    f = grid_of(points, basis).fit(values)
    fit = first_fit_time(f.grid, values)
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
