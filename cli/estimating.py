"""`sparsegrid estimate`."""

import os
from argparse import Namespace
from typing import Any

from sparsegrid.cli.loading import load_model
from sparsegrid.cli.reading.parameters import assignments
from sparsegrid.cli.reports import exit_status, print_json
from sparsegrid.cli.signals import finishing_first
from sparsegrid.files import check_writable
from sparsegrid.solvers.parallel.joining import join_team
from sparsegrid.solvers.results.reading.text import parse_number
from sparsegrid.solvers.results.table import check_csv_name

_PASSED_ON = ("observed", "method", "particles", "seed", "checkpoint", "verbose", "accuracy", "effort", "threads")


def estimate(given: Namespace) -> int:
    free = {name: _bounds(text, f"--free {name}") for name, text in assignments(given.free, "--free").items()}
    errors = {
        name: (_bounds if ":" in text else parse_number)(text, f"--measurement-error {name}")
        for name, text in assignments(given.measurement_error, "--measurement-error").items()
    }
    start = {name: parse_number(text, f"--start {name}") for name, text in assignments(given.start, "--start").items()}
    with join_team() as team:
        model = load_model(given, estimation=True)
        team.on_master(lambda: _check_outputs(given))
    options = {name: value for name in _PASSED_ON if (value := getattr(given, name)) is not None}
    found = model.estimate(given.data, free or None, errors, start=start or None, **options)
    if team.rank == 0:
        print_json(found.summary()) if given.json else print(found, flush=True)
        with finishing_first():
            if given.out:
                found.solution.save(given.out)
        if given.smoothed:
            found.filtered.smoothed.to_csv(given.smoothed)
    return int(not found.converged or bool(found.unidentified) or exit_status(found.solution))


def _check_outputs(given: Namespace) -> None:
    used = [given.data, given.model, given.model.partition(".py:")[0] + ".py", *given.params]
    for flag in ("out", "smoothed", "checkpoint"):
        if path := getattr(given, flag):
            check_writable(path)
            if os.path.realpath(path) in map(os.path.realpath, used):
                raise ValueError(f"--{flag} would overwrite {path}, which this run also uses; choose another name")
            used.append(path)
    check_csv_name(given.smoothed or "")


def _bounds(text: str, where: str) -> Any:
    if len(parts := text.split(":")) != 2:
        raise ValueError(f"{where}={text}: write NAME=LOWER:UPPER, as rho=0.5:0.95")
    return tuple(parse_number(part, where) if part.strip() else None for part in parts)
