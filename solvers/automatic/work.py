"""Work is counted in seconds of a nominal core, and never timed, so an answer depends on no machine and on no team."""

from functools import lru_cache
from typing import Any

from sparsegrid.solvers.automatic.mesher import Mesher
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.tracing.tape import Tape

SETTING_UP = 0.03  # a try, and drawing the states that judge it

_FAILURE = 100  # points that can be solved cost as much as one that cannot
_QUERY, _SUBSPACE, _TERM, _OUTPUT, _STEP, _FUNCTION = 4e-8, 4e-9, 1e-9, 1.5e-10, 7e-10, 2e-8
_CHEAP = ("input", "add", "subtract", "multiply", "negative", "divide", "maximum", "minimum")


def node_work(grid: Any, outputs: int, *tapes: Tape) -> float:
    """Of reading tomorrow's interpolant at one place, and running what today's choice or a shock moves in the tapes."""
    if grid.kind == "local":
        reading = grid.subspace_count * (_SUBSPACE + _OUTPUT * outputs)
    else:  # a product of matrices
        reading = len(grid) * (_TERM + _OUTPUT * outputs / 4)
    return _QUERY + reading + sum(map(_tape_work, tapes))


@lru_cache(maxsize=16)
def _tape_work(tape: Tape) -> float:
    moved = tape.reached(dict.fromkeys(("unknown", "shock", "next_state", "next_unknown", "expected"), True))
    return sum(_STEP if op in _CHEAP else _FUNCTION for (op, _, _), so in zip(tape.steps, moved, strict=True) if so)


def point_work(mesher: Mesher, solution: Solution) -> float:
    return mesher.point_work(solution.problem, max((piece.grid for piece in solution.pieces), key=len))


def solve_work(mesher: Mesher, solution: Solution) -> float:
    record = solution.record
    points = solution.points if solution.problem.horizon else sum(points for points, _, _ in record.history)
    return mesher.iteration_work * solution.iterations + point_work(mesher, solution) * (
        mesher.searches * mesher.shortcut(solution.problem) * points + _FAILURE * record.failures
    )
