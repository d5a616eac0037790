"""`sparsegrid solve`."""

import os
import sys
import tempfile
from argparse import Namespace
from contextlib import ExitStack, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from sparsegrid.cli.loading import is_dynare, load_model
from sparsegrid.cli.reading.parameters import assignments
from sparsegrid.cli.reports import describe, exit_status, print_json
from sparsegrid.cli.signals import finishing_first
from sparsegrid.files import check_writable
from sparsegrid.solvers import Solution
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.messages import warn
from sparsegrid.solvers.parallel.joining import join_team
from sparsegrid.solvers.results.errors import Errors
from sparsegrid.solvers.results.keeping import beside, holds_converged
from sparsegrid.solvers.results.reading.text import parse_number
from sparsegrid.threads import use_threads


def solve(given: Namespace) -> int:
    with join_team() as team:
        model = load_model(given)
        if given.out is not None:
            team.on_master(lambda: check_writable(given.out))
            inputs = (given.model.partition(".py:")[0].removesuffix(".py") + ".py", given.model, *given.params)
            if any(path and os.path.realpath(path) == os.path.realpath(given.out) for path in inputs):
                raise ValueError(f"--out would overwrite {given.out}, which this solve reads; choose another name")
    solution = model.solve(**solver_options(given))
    if solution.rank:
        return exit_status(solution)
    with finishing_first():
        unsaved = "" if given.out is None else _save(solution, given.out)
    try:
        status = _report(solution, given)
    finally:
        if unsaved:
            print(f"error: {unsaved}", file=sys.stderr)
    return 2 if unsaved else status


def solver_options(given: Namespace) -> dict[str, Any]:
    options = {field.name: getattr(given, field.name, None) for field in fields(Options)}
    options["bounds"] = {
        name: _pair(name, text) for name, text in assignments(given.bounds, "--bounds").items()
    } or None
    if given.log_scale:
        options["log_scale"] = _origins(given.log_scale) if "=" in "".join(given.log_scale) else given.log_scale
    return {name: value for name, value in options.items() if value is not None}


def _report(solution: Solution, given: Namespace) -> int:
    with use_threads(solution.record.threads):
        errors, linear = solution.errors(), None
        try:
            linear = solution.compare_linear() if is_dynare(given.model) and solution.converged else None
        except ValueError as error:
            warn(f"there is no comparison with the linear solution: {error}")
    if given.json:
        print_json(solution.summary() | {"errors": errors.as_dict()} | (linear.as_dict() if linear else {}))
    else:
        print(describe(solution), errors, *([linear] if linear else []), sep="\n\n")
    if _mostly_nan(errors):
        print("error: off the grid the equations are mostly NaN, so this is no solution", file=sys.stderr)
        return 1
    return exit_status(solution)


def _mostly_nan(errors: Errors) -> bool:
    return np.isnan(errors.values).any(axis=1).mean() > 0.5


def _origins(texts: list[str]) -> dict[str, float]:
    named = assignments([text if "=" in text else f"{text}=0" for text in texts], "--log-scale")
    return {name: parse_number(text, f"--log-scale {name}") for name, text in named.items()}


def _pair(name: str, text: str) -> tuple[float, float]:
    if len(parts := text.split(":")) != 2:
        raise ValueError(f"--bounds {name}={text}: write STATE=LOWER:UPPER, as k=0.5:2")
    return parse_number(parts[0], f"--bounds {name}"), parse_number(parts[1], f"--bounds {name}")


def _save(solution: Solution, path: str) -> str:
    """What went wrong, if anything. If the place has gone or filled up meanwhile, the solve is not lost with it."""
    kept = holds_converged(path, accurate=solution.converged) and bool(
        exit_status(solution) or _mostly_nan(solution.errors())
    )
    target = beside(path, "failed") if kept else Path(path)
    try:
        solution.save(target if kept else path)
    except (OSError, ValueError) as error:
        trouble = f"cannot write {target} ({getattr(error, 'strerror', None) or error})"
    else:
        warn(f"{path} holds a better solution, and is kept; this solve failed, and is in {target}" if kept else "")
        return ""
    with suppress(OSError, ValueError), ExitStack() as failing:
        folder = tempfile.mkdtemp(prefix="sparsegrid-")
        failing.callback(os.rmdir, folder)
        solution.save(spare := Path(folder, target.name))
        failing.pop_all()
        return f"{trouble}; the solution is in {spare} instead"
    return f"{trouble}; the solution is not saved"
