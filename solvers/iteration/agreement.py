"""Every rank runs the user's script for itself. Ranks that were told different things must stop, and not mix them."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from sparsegrid.solvers.iteration.options import plain
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.specification import Specification

P = TypeVar("P", bound=Problem)

_OF_EACH_RANK = ("threads", "device", "comm", "verbose", "checkpoint_every")
_ROUNDING = 1e-9  # processors of different kinds may compute a parameter differently, by this share of it
_LONGEST_SHOWN = 60  # characters
_ADDRESS = re.compile(" at 0x[0-9a-fA-F]+")
_ADVICE = (
    "all ranks share one solve, so give them the same, with a seed for any random numbers. "
    "For separate solves, pass each its own comm=, or set SPARSEGRID_MPI=0"
)


def require_same_options(team: Team, model_name: str, options: Mapping[str, Any]) -> None:
    if team.size > 1:
        ours = {name: _shown(value) for name, value in options.items() if name not in _OF_EACH_RANK}
        ours = {"model": model_name, **ours}
        _stop_on(team, _difference(team.on_master(lambda: ours), ours))


def require_same_model(team: Team, ours: Specification | None) -> None:
    """For each solve of a call, and with None after the last."""
    if team.size == 1:
        return
    packed = team.on_master(lambda: None if ours is None else ours.pack())
    if packed is None or ours is None:
        ended = "has ended" if ours is None else "goes on"
        _stop_on(team, "" if packed is None and ours is None else f"its outer loop {ended}")
        return
    masters = Specification.unpack(*packed) if team.rank else ours
    difference = _difference(masters.parameters, ours.parameters)
    _stop_on(team, difference or masters.difference(replace(ours, parameters=masters.parameters), rounding=_ROUNDING))


def as_on_master(team: Team, problem: P) -> P:
    """A region may come from eigenvectors, which another kind of processor can find with other signs or turned."""
    if team.size == 1:
        return problem
    own = problem.specification.pack()
    metadata, arrays = team.on_master(lambda: own)
    same = metadata == own[0] and all(array.tobytes() == own[1][name].tobytes() for name, array in arrays.items())
    return problem if same else type(problem)(Specification.unpack(metadata, arrays))


def _stop_on(team: Team, difference: str) -> None:
    if said := team.first_said(difference and f"rank {team.rank} differs from rank 0: {difference}"):
        raise ValueError(f"{said}; {_ADVICE}")


def _shown(option: Any) -> Any:
    if isinstance(option, Solution):
        return f"a solution on {option.points:,} points whose last change was {option.record.history[-1][1]!r}"
    return os.fspath(option) if isinstance(option, os.PathLike) else plain(option)


def _difference(masters: Mapping[str, Any], ours: Mapping[str, Any]) -> str:
    for name in {**masters, **ours}:
        if not _same(ours.get(name), masters.get(name)):
            own, other = ("left out" if side.get(name) is None else repr(side[name]) for side in (ours, masters))
            short = max(len(own), len(other)) <= _LONGEST_SHOWN
            return f"its {name} is {own}, and rank 0's is {other}" if short else f"its {name} is another"
    return ""


def _same(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, Mapping) and isinstance(theirs, Mapping):
        return not _difference(ours, theirs)
    if isinstance(ours, list | tuple) and isinstance(theirs, list | tuple):
        return ours == theirs or (len(ours) == len(theirs) and all(map(_same, ours, theirs)))
    if isinstance(ours, float) and isinstance(theirs, float):
        return bool(np.isclose(ours, theirs, rtol=_ROUNDING, atol=0, equal_nan=True))
    if isinstance(ours, str) and isinstance(theirs, str):  # an object is shown with its address in this process
        return _ADDRESS.sub("", ours) == _ADDRESS.sub("", theirs)
    return bool(ours == theirs)
