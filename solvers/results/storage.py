"""A solution's parts as JSON and arrays: the specification, the policy, and the record. See docs/files.md."""

import dataclasses
import pkgutil
from collections.abc import Sequence

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.files import pack_interpolant, unpack_interpolant
from sparsegrid.solvers.arrays import Arrays, Metadata
from sparsegrid.solvers.results.record import Record
from sparsegrid.solvers.results.verdict import Verdict
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.specification import Specification

# A file chooses among these by name, and can name nothing else.
_PROBLEMS = {
    "equilibrium": "sparsegrid.solvers.equilibrium.problem:EquilibriumProblem",
    "bellman": "sparsegrid.solvers.bellman.problem:BellmanProblem",
    "hjb": "sparsegrid.solvers.hjb.problem:HJBProblem",
}


def pack_parts(problem: Problem, policy: Sequence[Interpolant], record: Record) -> tuple[Metadata, Arrays]:
    specification, arrays = problem.specification.pack()
    pieces = [pack_interpolant(piece, f"policy.{index}.") for index, piece in enumerate(policy)]
    for _, piece_arrays in pieces:
        arrays |= piece_arrays
    fields = {field.name: getattr(record, field.name) for field in dataclasses.fields(Record)}
    fields["verdict"] = record.verdict and dataclasses.asdict(record.verdict)
    arrays["record.history"] = np.array(fields.pop("history"), dtype=np.float64)  # a change may be NaN, unlike JSON
    return {"problem": specification, "policy": [metadata for metadata, _ in pieces], "record": fields}, arrays


def unpack_parts(metadata: Metadata, arrays: Arrays) -> tuple[Problem, list[Interpolant], Record]:
    specification = Specification.unpack(metadata["problem"], arrays)
    problem: Problem = pkgutil.resolve_name(_PROBLEMS[specification.kind])(specification)
    problem.check_shapes()
    policy = [unpack_interpolant(piece, arrays, f"policy.{i}.") for i, piece in enumerate(metadata["policy"])]
    history = [(int(points), change, seconds) for points, change, seconds in arrays["record.history"].tolist()]
    fields = dict(metadata["record"])
    verdict = fields.pop("verdict", None)
    record = Record(history=history, verdict=verdict and Verdict(**verdict), **fields)
    shapes = {(piece.grid.dimensions, piece.surpluses.shape[1:]) for piece in policy}
    if len(policy) % len(problem.space.chain) or shapes != {(len(problem.space.states), (problem.stored_count,))}:
        raise ValueError("the solution in it is damaged (its policy does not fit its model)")
    if not history:
        raise ValueError("the solution in it is damaged (it has no iterations)")
    return problem, policy, record
