"""The subcommands that read a saved solution. Each exits with status 1 if it had not converged, or was not accurate."""

import os
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from sparsegrid import Interpolant, load
from sparsegrid.cli.reading.parameters import assignments
from sparsegrid.cli.reports import describe_fully, exit_status, print_json
from sparsegrid.files import check_writable, replacing
from sparsegrid.solvers import Solution
from sparsegrid.solvers.messages import warn
from sparsegrid.solvers.results.queries import optional_columns, other_variables, read_queries
from sparsegrid.solvers.results.reading.columns import read_columns
from sparsegrid.solvers.results.reading.text import parse_number
from sparsegrid.solvers.results.table import Table, check_csv_name

_PLOT_OPTIONS = ("linear", "x", "y", "variables", "markov_state", "period", "periods", "shock", "size", "seed")


def evaluate(given: Namespace) -> int:
    solution = _solution(given)
    problem, at = solution.problem, {"markov_state": given.markov_state, "period": given.period}
    optional = optional_columns(problem, **at)
    columns, lines = read_columns(given.states, solution.state_names, optional, other_variables(problem))
    for name, count in (("markov_state", len(problem.space.chain)), ("period", problem.horizon or 1)):
        for row in np.flatnonzero(~np.isin(columns.get(name, []), np.arange(count)))[:1]:
            where = f"{given.states}, line {lines[row]}"
            raise ValueError(f"{where}: {name} is {columns[name][row]:g}; this model's run from 0 to {count - 1}")
    queries = replace(read_queries(problem, columns, **at), lines=lines)
    if queries.markov is None and (count := len(problem.space.chain)) > 1:
        raise ValueError(
            f"{given.states} does not say in which of the {count} Markov states its rows are; "
            f"add the column markov_state, or give --markov-state for all rows, from 0 to {count - 1}"
        )
    if "period" in optional and "period" not in columns:
        raise ValueError(
            f"{given.states} does not say in which of the {problem.horizon} periods its rows are; "
            f"add the column period, or give --period for all rows, from 0 to {(problem.horizon or 1) - 1}"
        )
    states, markov = queries.states, 0 if queries.markov is None else queries.markov
    outputs = (solution.resolve if given.resolve else solution)(queries)
    results = dict(zip(solution.output_names, outputs.T, strict=True))
    if given.derived:
        derived = problem.derived(states, markov, outputs, queries.period)
        for name, column in zip(problem.variables["derived"].names, derived.T, strict=True):
            results[f"{name}_derived" if name in results else name] = column
    _write(Table(results), given.out)
    return exit_status(solution) or int(np.isnan(outputs).any())


def errors(given: Namespace) -> int:
    solution = _solution(given)
    found = solution.errors(
        given.sample, samples=given.samples, seed=given.seed, resolve=given.resolve, period=given.period
    )
    try:
        if given.out:
            found.to_csv(given.out)
    finally:
        print_json(found.as_dict()) if given.json else print(found)
    return exit_status(solution)


def simulate(given: Namespace) -> int:
    if given.impulse is None and given.size is not None:
        raise ValueError("--size is the size of an impulse; add --impulse SHOCK, or leave it out")
    if given.impulse is not None and given.moments:
        raise ValueError("--impulse and --moments ask for two different tables; give one of them")
    solution = _solution(given)
    begin = {"start": _states(given.start, "--start") or None, "markov_state": given.markov_state, "seed": given.seed}
    if given.impulse is not None:
        size, paths = 1.0 if given.size is None else given.size, 1000 if given.paths is None else given.paths
        table = solution.impulse_response(
            given.impulse, size, given.periods, paths=paths, burn_in=given.burn_in, **begin
        )
    else:
        horizon, burn_in = solution.problem.horizon, given.burn_in or 0
        periods = (max(horizon - burn_in, 1) if horizon else 1000) if given.periods is None else given.periods
        simulation = solution.simulate(periods, paths=given.paths, burn_in=burn_in, **begin)
        table = simulation.moments() if given.moments else simulation.table()
    _write(table, given.out)
    return exit_status(solution)


def plot(given: Namespace) -> int:
    os.environ["MPLBACKEND"] = "Agg"
    given.out = given.out or f"{Path(given.file).with_suffix('')}-{given.kind}.png"
    given.out += "" if Path(given.out).suffix or os.path.isdir(given.out) else ".png"
    solution = _solution(given)
    options = {name: getattr(given, name) for name in _PLOT_OPTIONS if getattr(given, name) is not None}
    figure = solution.plot(given.kind, **options, **({"at": _states(given.at, "--at")} if given.at else {}))
    with replacing(given.out) as file:
        figure.savefig(file, format=Path(given.out).suffix[1:], dpi=130)
    print(f"wrote {given.out}")
    return exit_status(solution)


def info(given: Namespace) -> int:
    saved = load(given.file)
    if isinstance(saved, Solution):
        print_json(saved.summary()) if given.json else print(describe_fully(saved))
    elif given.json and isinstance(saved, Interpolant):
        grid = saved.grid
        print_json(
            {"kind": "interpolant", "points": len(grid), "basis": grid.basis, "lower": grid.lower, "upper": grid.upper}
        )
    else:
        print_json({"kind": "refinement", "needed": len(saved.needed)}) if given.json else print(saved)
    return 0


def _solution(given: Namespace) -> Solution:
    solution = load(given.file)
    if not isinstance(solution, Solution):
        raise ValueError(f"{given.file} holds no solution of a model; open it in Python, with sparsegrid.load")
    if given.out:
        check_writable(given.out)
        if given.run != "analysis:plot":
            check_csv_name(given.out)
        if os.path.realpath(given.out) in map(os.path.realpath, (given.file, getattr(given, "states", given.file))):
            raise ValueError(f"--out would overwrite {given.out}, which this command reads; choose another name")
    warn(solution.record.caveat)
    return solution


def _write(table: Table, out: str | None) -> None:
    """What cannot be saved is printed."""
    try:
        table.to_csv(out or sys.stdout)
    except OSError as error:
        if not out or isinstance(error, BrokenPipeError):
            raise
        table.to_csv(sys.stdout)
        raise ValueError(f"cannot write {out} ({error.strerror or error}); the table was printed instead") from None


def _states(texts: list[str], flag: str) -> dict[str, float]:
    return {name: parse_number(text, f"{flag} {name}") for name, text in assignments(texts, flag).items()}
