"""`sparsegrid solve`."""

import os
import sys
import tempfile
from argparse import Namespace
from dataclasses import fields

import numpy as np

from sparsegrid.cli.loading import is_dynare, load_model
from sparsegrid.cli.reading.parameters import assignments
from sparsegrid.cli.reading.text import parse_number
from sparsegrid.cli.reports import describe, exit_status, print_json
from sparsegrid.files import check_writable
from sparsegrid.solvers import Solution
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.parallel.joining import join_team
from sparsegrid.threads import use_threads


def solve(given: Namespace) -> int:
    with join_team() as team:
        model = load_model(given)
        if given.out is not None:
            team.on_master(lambda: check_writable(given.out))
            inputs = (given.model.partition(".py:")[0].removesuffix(".py") + ".py", given.model, *given.params)
            if any(path and os.path.realpath(path) == os.path.realpath(given.out) for path in inputs):
                raise ValueError(f"--out would overwrite {given.out}, which this solve reads; choose another name")
    options = {field.name: getattr(given, field.name, None) for field in fields(Options)}
    options["bounds"] = {
        name: _pair(name, text) for name, text in assignments(given.bounds, "--bounds").items()
    } or None
    solution = model.solve(**{name: value for name, value in options.items() if value is not None})
    if solution.rank == 0:
        if given.out is not None:
            _save(solution, given.out)
        with use_threads(solution.record.threads):
            errors = solution.errors()
            beside = solution.compare_linear() if is_dynare(given.model) and solution.converged else None
        if given.json:
            print_json(solution.summary() | {"errors": errors.as_dict()} | (beside.as_dict() if beside else {}))
        else:
            print(describe(solution), errors, *([beside] if beside else []), sep="\n\n")
        if np.isnan(errors.values).any(axis=1).mean() > 0.5:
            print("error: off the grid the equations are mostly NaN, so this is no solution", file=sys.stderr)
            return 1
    return exit_status(solution)


def _pair(name: str, text: str) -> tuple[float, float]:
    if len(parts := text.split(":")) != 2:
        raise ValueError(f"--bounds {name}={text}: write STATE=LOWER:UPPER, as k=0.5:2")
    return parse_number(parts[0], f"--bounds {name}"), parse_number(parts[1], f"--bounds {name}")


def _save(solution: Solution, path: str) -> None:
    """If the place has gone or filled up meanwhile, the solve is not lost with it."""
    try:
        solution.save(path)
    except (OSError, ValueError) as error:
        spare = os.path.join(tempfile.mkdtemp(prefix="sparsegrid-"), os.path.basename(path))
        solution.save(spare)
        raise ValueError(f"cannot write {path} ({error}); the solution is in {spare} instead") from None
