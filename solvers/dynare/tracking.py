"""Add to a specification what only paths need: the variables that exist along them, and how one begins."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.specification.variables import Namespace, Variables
from sparsegrid.solvers.tracing.traced import Recorder


def with_tracked(
    specification: Specification, steady: Mapping[str, float], step: Callable[..., Mapping[str, Any]]
) -> Specification:
    """`step(s, x, s0, x0, e, r0)` gives them from today, yesterday, the shocks since, and their own last values."""
    if not steady:
        return specification
    states, unknowns, tracked = (
        specification.space.states,
        specification.variables["unknown"],
        Variables.fitting(steady),
    )
    groups = {"next_state": states, "next_unknown": unknowns, "state": states, "unknown": unknowns}
    groups |= {"shock": specification.space.shocks.variables, "tracked": tracked}
    recorder = Recorder({name: len(group) for name, group in groups.items()})
    values = step(*(Namespace(name, group.split(recorder.input(name))) for name, group in groups.items()))
    tape = recorder.finish({"value": tracked.flatten(values, "variable"), "steady": steady.values()})
    return replace(
        specification,
        variables=specification.variables | {"tracked": tracked},
        tapes=specification.tapes | {"tracked": tape},
    )


def with_opening(
    specification: Specification, steady: Sequence[float], first: Callable[..., tuple[Mapping[str, Any], list[Any]]]
) -> Specification:
    """`first(past, s, x)` gives what the past fixes, and the tracked variables. results/starts.py reads the tape."""
    groups = {"state": specification.space.states, "unknown": specification.variables["unknown"]}
    recorder = Recorder({"past": len(steady)} | {name: len(group) for name, group in groups.items()})
    today = (Namespace(name, group.split(recorder.input(name))) for name, group in groups.items())
    fixed, tracked = first(recorder.input("past"), *today)
    tape = recorder.finish({"fixed": fixed.values(), "tracked": tracked, "steady": steady})
    return replace(
        specification,
        variables=specification.variables | {"fixed": Variables.fitting(fixed)},
        tapes=specification.tapes | {"opening": tape},
    )
