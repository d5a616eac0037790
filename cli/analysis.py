"""The subcommands that read a saved solution. Each exits with status 1 if it had not converged, or was not accurate."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sparsegrid import Interpolant, load
from sparsegrid.cli.loading import load_model
from sparsegrid.cli.reading.parameters import assignments
from sparsegrid.cli.reports import describe_fully, exit_status, print_json
from sparsegrid.files import check_writable, replacing
from sparsegrid.solvers import Solution, consumption_equivalent, stationary_distribution
from sparsegrid.solvers.messages import warn
from sparsegrid.solvers.results.queries import GivenStates, optional_columns, other_variables, read_queries
from sparsegrid.solvers.results.reading.columns import read_columns
from sparsegrid.solvers.results.reading.text import parse_number
from sparsegrid.solvers.results.table import Table, check_csv_name

_PLOT_OPTIONS = (
    *("linear", "x", "y", "variables", "markov_state", "period", "periods", "shock", "size", "seed", "before", "after"),
    *("onset", "bands", "percent", "markov_labels", "region", "title"),
)
_TREATMENT = ("variables", "log", "growth", "hp")
# The tables of `simulate`, each under the flag that asks for it, with the flags that it alone takes.
_TABLES = {
    "impulse": ("size", "bands", "percent"),
    "moments": (*_TREATMENT, "standard_errors"),
    "correlations": (*_TREATMENT, "standard_errors", "lags"),
    "events": ("before", "after", "onset", "bands"),
}
_PICTURES = (".png", ".pdf", ".svg")
_COMPARISONS = {"<=": np.less_equal, ">=": np.greater_equal, "==": np.equal, "<": np.less, ">": np.greater}


def _queries(solution: Solution, given: Namespace) -> GivenStates:
    problem, at = solution.problem, {name: getattr(given, name, None) for name in ("markov_state", "period")}
    optional = optional_columns(problem, **at)
    columns, lines = read_columns(given.states, solution.state_names, optional, other_variables(problem))
    for name, count in (("markov_state", len(problem.space.chain)), ("period", problem.horizon or 1)):
        for row in np.flatnonzero(~np.isin(columns.get(name, []), np.arange(count)))[:1]:
            where = f"{given.states}, line {lines[row]}"
            raise ValueError(f"{where}: {name} is {columns[name][row]:g}; this model's run from 0 to {count - 1}")
    queries = replace(read_queries(problem, columns, at["markov_state"], at["period"]), lines=lines)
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
    return queries


def evaluate(given: Namespace) -> int:
    solution = _solution(given)
    problem, queries = solution.problem, _queries(solution, given)
    states, markov = queries.states, 0 if queries.markov is None else queries.markov
    outputs = (solution.resolve if given.resolve else solution)(queries)
    results = dict(zip(solution.output_names, outputs.T, strict=True))
    if given.derived:
        derived = problem.derived(states, markov, outputs, queries.period)
        for name, column in zip(problem.variables["derived"].names, derived.T, strict=True):
            results[f"{name}_derived" if name in results else name] = column
    if given.errors:
        results |= {f"{name}_error": errors for name, errors in solution.error_at(queries).items() if name in results}
    _write(Table(results), given.out)
    return exit_status(solution) or int(np.isnan(outputs).any())


def judge(given: Namespace) -> int:
    given.out = None
    verdict = _solution(given).judge(given.accuracy)
    print_json({"accurate": verdict.accurate} | verdict.as_dict()) if given.json else print(verdict.describe())
    return int(not verdict.accurate)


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
    asked = [name for name in _TABLES if getattr(given, name)]
    if len(asked) > 1:
        raise ValueError(f"--{asked[0]} and --{asked[1]} ask for two different tables; give one of them")
    options = _given(given, [flag for flags in _TABLES.values() for flag in flags])
    for name in options.keys() - set(_TABLES[asked[0]] if asked else ()):
        needs = " or ".join(f"--{table}" for table, flags in _TABLES.items() if name in flags)
        raise ValueError(f"--{name.replace('_', '-')} has no use here; add {needs}, or leave it out")
    if given.correlations is True and options.keys() & {"lags", "standard_errors"}:
        raise ValueError("--lags and --standard-errors are for the correlations with one variable: --correlations NAME")
    if given.impulse and (given.shocks or given.other_shocks or given.binding):
        raise ValueError("--impulse draws its own shocks; leave out --shocks, --other-shocks and --binding")
    solution = _solution(given)
    begin = {"start": _states(given.start, "--start") or None, "markov_state": given.markov_state, "seed": given.seed}
    if given.impulse:
        options |= _given(given, ("periods", "paths", "burn_in"))
        _write(solution.impulse_response(given.impulse, **options, **begin), given.out)
        return exit_status(solution)
    horizon, burn_in = solution.problem.horizon, given.burn_in or 0
    usual = None if given.shocks else max(horizon - burn_in, 1) if horizon else 1000
    begin |= _given(given, ("paths", "shocks", "other_shocks"))
    simulation = solution.simulate(usual if given.periods is None else given.periods, burn_in=burn_in, **begin)
    if given.binding:
        tight = {
            f"{name}_binds" if name in simulation else name: x.astype(np.float64)
            for name, x in solution.binding(simulation).items()
        }
        simulation = replace(simulation, variables=simulation.variables | tight)
    if given.events:
        bands = options.pop("bands", None)
        events = simulation.events(_condition(given.events), **options)
        print(f"{len(events):,} events, in {events.frequency:.2%} of the periods", file=sys.stderr)
        table = events.table(bands)
    elif isinstance(given.correlations, str):
        table = simulation.cross_correlations(given.correlations, **options)
    else:
        table = getattr(simulation, asked[0] if asked else "table")(**options)
    _write(table, given.out)
    return exit_status(solution)


def distribution(given: Namespace) -> int:
    if given.mass and given.variables:
        raise ValueError("--mass prints every variable; leave out --variables")
    solution = _solution(given)
    start = _states(given.start, "--start") or None
    found = stationary_distribution(solution, given.points, accuracy=given.accuracy, start=start)
    print(found, file=sys.stderr)
    found = found if given.period is None else found.cohort(given.period)
    _write(found.table() if given.mass else found.moments(given.variables), given.out)
    return exit_status(solution)


def welfare(given: Namespace) -> int:
    if (given.against is None) != (given.risk_aversion is None):
        raise ValueError("--against and --risk-aversion go together; give both, or neither")
    solutions = [_solution(given), *([_solution(given, given.against)] if given.against else [])]
    if given.against:
        base, other = solutions
        found = consumption_equivalent(
            base, other, given.variable, risk_aversion=given.risk_aversion, discount=given.discount
        )
    else:
        found = solutions[0].present_value(given.variable, given.discount)
    values = found(_queries(solutions[0], given)) if given.states else np.array([found.mean()])
    name = ("" if given.states else "mean_") + ("gain" if given.against else "present_value")
    _write(Table({name: values, "error": np.full(len(values), found.error)}), given.out)
    return max(map(exit_status, solutions))


def transition(given: Namespace) -> int:
    if given.start and given.start_from:
        raise ValueError("--start and --start-from both say where to begin; give one of them")
    solution, start = _solution(given), _states(given.start, "--start") or None
    solution.model = load_model(given)
    path = solution.transition_path(given.states, _solution(given, given.start_from) if given.start_from else start)
    _draw(path.plot, given.out) if _is_picture(given) else _write(path.table(), given.out)
    return exit_status(solution)


def plot(given: Namespace) -> int:
    given.out = given.out or f"{Path(given.file).with_suffix('')}-{given.kind}.png"
    given.out += "" if Path(given.out).suffix or os.path.isdir(given.out) else ".png"
    files, options = [given.file, *(given.compare or ())], _given(given, _PLOT_OPTIONS)
    solution, *others = (_solution(given, file) for file in files)
    labels = given.labels or [str(Path(file).with_suffix("")).replace("$", r"\$") for file in files]
    if len(set(labels)) != len(files):
        raise ValueError(f"the {len(files)} solution(s) need a label each; give as many different --labels")
    options |= (
        {"label": labels[0], "compare": dict(zip(labels[1:], others, strict=True))} if others or given.labels else {}
    )
    options |= {name: _states(getattr(given, name), f"--{name}") for name in ("at", "start") if getattr(given, name)}
    options |= {"condition": _condition(given.condition)} if given.condition else {}
    _draw(lambda: solution.plot(given.kind, **options), given.out)
    return max(map(exit_status, [solution, *others]))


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


def _solution(given: Namespace, file: str | None = None) -> Solution:
    solution = load(file := file or given.file)
    if not isinstance(solution, Solution):
        raise ValueError(f"{file} holds no solution of a model; open it in Python, with sparsegrid.load")
    if given.out:
        check_writable(given.out)
        if not _is_picture(given):
            check_csv_name(given.out)
        read = (file, getattr(given, "states", None), getattr(given, "shocks", None))
        if os.path.realpath(given.out) in map(os.path.realpath, filter(None, read)):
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


def _given(given: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The flags that were given. One that may name variables, and names none, stands for all."""
    return {name: True if value == [] else value for name in names if (value := getattr(given, name)) is not None}


def _condition(text: str) -> Callable[[Mapping[str, Any]], Any]:
    """Comparisons of a variable with a number or with another variable, joined by "and". Nothing in it is run."""
    parts = [re.fullmatch(r"\s*(\w+)\s*(?:([<>=]=|[<>])\s*(\S+)\s*)?", part) for part in re.split(r"\band\b|&", text)]
    if not all(parts):
        raise ValueError(f"the condition {text!r} is not understood; write one like 'mu > 0 and y <= 0.98'")

    def holds(v: Mapping[str, Any], name: str, sign: str | None, other: str | None) -> Any:
        bound = 0 if other is None else v[other] if other.isidentifier() else parse_number(other, "the condition")
        return _COMPARISONS[sign or ">"](v[name], bound)

    return lambda v: np.logical_and.reduce([holds(v, *part.groups()) for part in parts if part])


def _is_picture(given: Namespace) -> bool:
    may_draw = given.run == "analysis:transition" and Path(given.out or "").suffix.lower() in _PICTURES
    return may_draw or given.run == "analysis:plot"


def _draw(figure: Callable[[], Any], out: str) -> None:
    os.environ["MPLBACKEND"] = "Agg"
    drawn = figure()
    with replacing(out) as file:
        drawn.savefig(file, format=Path(out).suffix[1:], dpi=130)
    print(f"wrote {out}")
