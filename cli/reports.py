"""A solution as text and as JSON."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsegrid.solvers import Solution
from sparsegrid.solvers.iteration.options import GRID_OPTIONS
from sparsegrid.solvers.iteration.progress import duration
from sparsegrid.solvers.messages import abridged


def exit_status(solution: Solution) -> int:
    return 1 if solution.accurate is False else 0


def describe(solution: Solution) -> str:
    about = solution.summary()
    outcome = "converged" if solution.converged else f"NOT converged ({about['message']})"
    lines = [
        f"{about['model']}({_pairs(about['parameters'])})",
        f"{outcome}: {about['iterations']:,} iterations, {about['points']:,} points, {duration(about['seconds'])} "
        f"on {about['ranks']} rank(s) of {about['threads']} thread(s)",
    ]
    lines.append(f"grid: {about['grid']}")
    if solution.converged and (verdict := solution.record.verdict):
        lines.append(("" if verdict.accurate else "NOT accurate: ") + verdict.describe())
    elif solution.converged and solution.record.message:
        lines.append(solution.record.message)
    return "\n".join([*lines, *(f"{name}: {_shown(value)}" for name, value in solution.results.items())])


def describe_fully(solution: Solution) -> str:
    unshown = (*GRID_OPTIONS, "region") if "grids" in solution.options else ()  # arrays, and what they override
    options = {name: value for name, value in solution.options.items() if value is not None and name not in unshown}
    tries = [f"tried: {line}" for line in solution.record.tries]
    return "\n".join([describe(solution), solution.problem.describe(), f"options: {_pairs(options)}", *tries])


def print_json(data: Mapping[str, Any]) -> None:
    """Strict JSON: a number that is not finite becomes null."""

    def plain(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        if isinstance(value, Mapping):
            return {name: plain(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(plain(data), default=str))


def _pairs(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={_shown(value)}" for name, value in values.items())


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return _pairs(value)
    if isinstance(value, list):
        return "[...]" if value and isinstance(value[0], list) else f"[{abridged([_shown(item) for item in value])}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value).lower() if isinstance(value, bool) else str(value)
