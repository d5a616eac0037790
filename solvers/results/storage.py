"""A solution as JSON and arrays: the traced model, the policy, and the record of the solve. See docs/files.md."""

import dataclasses
import pkgutil
from typing import Any

import numpy as np

from sparsegrid.files import pack_interpolant, unpack_interpolant
from sparsegrid.solvers.arrays import Arrays, Metadata
from sparsegrid.solvers.results.record import Record
from sparsegrid.solvers.results.solution import Solution

# A file chooses among these by name, and can name nothing else.
_PROBLEMS = {
    "equilibrium": "sparsegrid.solvers.equilibrium.problem:EquilibriumProblem",
    "bellman": "sparsegrid.solvers.bellman.problem:BellmanProblem",
    "hjb": "sparsegrid.solvers.hjb.problem:HJBProblem",
}


def problem_class(kind: str) -> Any:
    return pkgutil.resolve_name(_PROBLEMS[kind])


def pack_solution(solution: Solution) -> tuple[Metadata, Arrays]:
    problem, arrays = solution.problem.pack()
    pieces = [pack_interpolant(piece, f"policy.{index}.") for index, piece in enumerate(solution.policy)]
    for _, piece_arrays in pieces:
        arrays |= piece_arrays
    record = {field.name: getattr(solution.record, field.name) for field in dataclasses.fields(Record)}
    arrays["record.history"] = np.array(record.pop("history"), dtype=np.float64)  # a change may be NaN, unlike JSON
    policy = [metadata for metadata, _ in pieces]
    return {"problem": problem, "policy": policy, "record": record, "results": solution.results}, arrays


def unpack_solution(metadata: Metadata, arrays: Arrays) -> Solution:
    try:
        problem = problem_class(metadata["problem"]["kind"]).unpack(metadata["problem"], arrays)
        policy = [unpack_interpolant(piece, arrays, f"policy.{i}.") for i, piece in enumerate(metadata["policy"])]
        history = [(int(points), change, seconds) for points, change, seconds in arrays["record.history"].tolist()]
        solution = Solution(problem, policy, Record(history=history, **metadata["record"]))
        solution.results = dict(metadata["results"])
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(f"the solution in it is damaged ({error!r})") from error
    dimensions = {piece.grid.dimensions for piece in policy}
    if len(policy) % len(problem.space.chain) or dimensions != {len(problem.space.states)} or not history:
        raise ValueError("the solution in it is damaged (its policy does not fit its model)")
    return solution
