"""A solution's parts as JSON and arrays: the specification, the policy, and the record. See docs/files.md."""

import dataclasses
import numbers
import pkgutil
import typing
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.interpolant import pack_interpolant, unpack_interpolant
from sparsegrid.solvers.arrays import Arrays, FloatArray, IntArray, Metadata
from sparsegrid.solvers.combining.problem import in_users_states
from sparsegrid.solvers.knots.policy import Piece, pack_curves, unpack_curves
from sparsegrid.solvers.results.error_bars import Judgement
from sparsegrid.solvers.results.record import Record
from sparsegrid.solvers.results.verdict import Verdict
from sparsegrid.solvers.results.views import for_solver
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.specification import Specification

_ROUNDING = 1e-9  # of the box's width: another processor may round the log of a bound differently

# A file chooses among these by name, and can name nothing else.
_PROBLEMS = {
    "equilibrium": "sparsegrid.solvers.equilibrium.problem:EquilibriumProblem",
    "bellman": "sparsegrid.solvers.bellman.problem:BellmanProblem",
    "hjb": "sparsegrid.solvers.hjb.problem:HJBProblem",
}


def problem_class(kind: str) -> type[Problem]:
    return pkgutil.resolve_name(_PROBLEMS[kind])


def judge_of(kind: str) -> Callable[[Any], Judgement]:
    """Judging takes solving, which lies above the results. So that too is found by the kind's name."""
    return partial(_judged, pkgutil.resolve_name(_PROBLEMS[kind].partition(".problem:")[0] + ".mesher:judge"))


def _judged(judge: Callable[[Any], Judgement], solution: Any) -> Judgement:
    if isinstance(solution.pieces[0], Piece):
        return pkgutil.resolve_name("sparsegrid.solvers.endogenous.solutions:judged")(solution)
    found, problem = judge(for_solver(solution)), solution.problem

    def errors(states: FloatArray, markov: IntArray, period: int) -> FloatArray:
        hidden = range(len(problem.variables["output"]), len(problem.inner.variables["output"]))
        return np.delete(found.errors(problem.inner_states(states, markov, period), markov, period), hidden, axis=1)

    return found._replace(problem=in_users_states(found.problem), errors=errors)


@cache
def mesher_of(kind: str) -> Any:
    return pkgutil.resolve_name(_PROBLEMS[kind].replace(".problem:", ".mesher:").replace("Problem", "Mesher"))


@cache
def varying() -> Any:
    """The module that solves at other parameters."""
    return pkgutil.resolve_name("sparsegrid.solvers.modelling.varying")


def pack_parts(problem: Problem, policy: Sequence[Interpolant], record: Record) -> tuple[Metadata, Arrays]:
    specification, arrays = problem.inner.specification.pack()
    if isinstance(first := policy[0], Piece):
        pieces = [pack_curves(first)]
    else:
        pieces = [pack_interpolant(piece, f"policy.{index}.") for index, piece in enumerate(policy)]
    for _, piece_arrays in pieces:
        arrays |= piece_arrays
    fields = {field.name: getattr(record, field.name) for field in dataclasses.fields(Record)}
    fields["verdict"] = record.verdict and dataclasses.asdict(record.verdict)
    arrays["record.history"] = np.array(fields.pop("history"), dtype=np.float64)  # a change may be NaN, unlike JSON
    return {"problem": specification, "policy": [metadata for metadata, _ in pieces], "record": fields}, arrays


def unpack_parts(metadata: Metadata, arrays: Arrays) -> tuple[Problem, list[Interpolant], Record]:
    specification = Specification.unpack(metadata["problem"], arrays)
    problem = in_users_states(inner := problem_class(specification.kind)(specification))
    problem.check_shapes()
    if has_curves := "curves.knots" in arrays:
        policy = unpack_curves(specification, metadata["policy"][0], arrays)
    else:
        policy = _unpack_policy(metadata["policy"], arrays)
    history = [(int(points), change, seconds) for points, change, seconds in arrays["record.history"].tolist()]
    fields = dict(metadata["record"])
    verdict = fields.pop("verdict", None)
    record = Record(history=history, verdict=verdict and Verdict(**{"is_true_error": False} | verdict), **fields)
    if (
        flaw := _model_flaw(inner)
        or _model_flaw(problem)
        or _record_flaw(record)
        or (not has_curves and _policy_flaw(inner, policy, record))
    ):
        raise ValueError(f"the solution in it is damaged: {flaw}")
    return problem, policy, record


def _unpack_policy(pieces: Sequence[Metadata], arrays: Arrays) -> list[Interpolant]:
    """Equal grids become one again, as the solver had them."""
    own: dict[str, Arrays] = defaultdict(dict)
    for name, array in arrays.items():
        if name.startswith("policy."):
            own[name.split(".")[1]][name.split(".", 2)[-1]] = array
    if len(own) != len(pieces):
        raise ValueError(
            f"the solution in it is damaged: it lists {len(pieces):,} interpolants, and holds {len(own):,}"
        )
    policy: list[Interpolant] = []
    for index, described in enumerate(pieces):
        ours, last = own[str(index)], own.get(str(index - 1), {})
        is_like_last = ours.keys() == last.keys() and described == pieces[index - 1]
        if is_like_last and all(np.array_equal(ours[name], last[name]) for name in ours if name != "surpluses"):
            policy.append(Interpolant(policy[-1].grid, ours["surpluses"], policy[-1].stopped_at))
        else:
            policy.append(unpack_interpolant(described, ours))
    return policy


def _model_flaw(problem: Problem) -> str:
    derived, horizon = problem.tapes["derived"], problem.horizon
    if {name: len(steps) for name, steps in derived.outputs.items()} != {"value": len(problem.variables["derived"])}:
        return "its derived variables and their formulas differ in number"
    if derived.inputs.get("unknown", outputs := len(problem.variables["output"])) != outputs:
        return "the formulas of its derived variables do not fit its outputs"
    errors, judged = problem.tapes.get("errors"), len(problem.variables["error"])
    if errors is not None and len(errors.outputs["value"]) not in (0, judged):
        return "its errors and their formulas differ in number"
    space, box = problem.space, np.array([problem.space.lower, problem.space.upper])
    covered = box if space.domain.frame is not None else [space.domain.lower, space.domain.upper]
    if (np.isfinite(space.limits) & (space.limits != box)).any() or not np.array_equal(box, covered):
        return "it gives its states two different boxes"
    if horizon is not None and (type(horizon) is not int or horizon < 1):
        return f"its horizon is {horizon!r}"
    if not set(problem.settings.get("scales", {}).values()) <= {"log", "linear"}:
        return "a variable's scale is neither log nor linear"
    if problem.settings["error_sample"] not in ("simulation", "box"):
        return f"its errors are to be taken over {problem.settings['error_sample']!r}"
    return ""


def _record_flaw(record: Record) -> str:
    for holder in filter(None, (record, record.verdict)):
        for name, kind in typing.get_type_hints(type(holder)).items():
            kind = numbers.Real if kind is float else kind if type(kind) is type else typing.get_origin(kind)
            if name != "verdict" and not isinstance(getattr(holder, name), kind):
                return f"its record's {name} is a {type(getattr(holder, name)).__name__}"
    if not record.history:
        return "it has no iterations"
    if record.converged and record.failed_states:
        return "it is marked as converged, and has points that were not solved"
    if len(record.failed_states) != len(record.failed_markov_states) or record.stage < 0:
        return "its record contradicts itself"
    tol, solver = record.options["tol"], record.options["point_solver"]
    if not (isinstance(tol, numbers.Real) and 0 < float(tol) < np.inf and solver in ("newton", "ipopt")):
        return f"its options have tol={tol!r} and point_solver={solver!r}"
    return ""


def _policy_flaw(problem: Problem, policy: Sequence[Interpolant], record: Record) -> str:
    space, needed = problem.space, len(problem.space.chain) * (problem.horizon or 1)
    is_under_way = not record.converged and 0 < len(policy) < needed and len(policy) % len(space.chain) == 0
    if len(policy) != needed and not is_under_way:
        return f"it has {len(policy):,} interpolants, and its Markov states and periods need {needed:,}"
    lower, upper = space.domain.grid_box
    for index, piece in enumerate(policy):
        grid, shape = piece.grid, piece.surpluses.shape[1:]
        if (grid.dimensions, shape) != (len(space.states), (problem.stored_count,)):
            found = f"{grid.dimensions} states and {' x '.join(map(str, shape))} outputs"
            return f"interpolant {index} has {found}, and its model {len(space.states)} and {problem.stored_count}"
        if (np.abs([grid.lower - lower, grid.upper - upper]) > _ROUNDING * (upper - lower)).any():
            return f"interpolant {index} covers another box than its model"
    return ""
