"""`sparsegrid sweep`: a table of simulated moments, with a row for each calibration.

All calibrations are reached from one in the middle, so a row depends neither on the ranks nor on an interruption.
"""

import hashlib
import itertools
import json
import math
import re
import sys
import warnings
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sparsegrid.cli.loading import load_model
from sparsegrid.cli.reading.parameters import assignments, typed_parameters
from sparsegrid.cli.solving import solver_options
from sparsegrid.files import check_writable, replacing
from sparsegrid.solvers import ModelError, Solution, SolveWarning
from sparsegrid.solvers.again.calibrations import size_change
from sparsegrid.solvers.iteration.options import Options
from sparsegrid.solvers.messages import warn
from sparsegrid.solvers.parallel.joining import alone, join_team
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.results.reading.text import parse_number
from sparsegrid.solvers.results.simulation import BURN_IN
from sparsegrid.solvers.results.table import Table, check_csv_name

Values = dict[str, Any]  # of the varied parameters
Row = dict[str, Any]  # the columns after those

_MOMENTS = ("mean", "std", "autocorrelation")
_MOST_VALUES = 10**6
_SIMULATION = ("periods", "paths", "burn_in", "seed", "variables", "judge")  # flags


def sweep(given: Namespace) -> int:
    with join_team() as team:
        model = load_model(given)
        values = _part(_calibrations(given.vary, type(model)), given.part)
        team.on_master(lambda: _prepare_files(given))
        rows = _Sweep(model, values, given, team).rows()
    if team.rank == 0:
        names = dict.fromkeys(name for row in rows for name in row if name not in ("outcome", "note"))
        columns = {name: [each[name] for each in values] for name in values[0]}
        columns |= {name: [row.get(name, math.nan) for row in rows] for name in (*names, "outcome", "note")}
        Table(columns).to_csv(given.out or sys.stdout)
    missed = sum(row["outcome"] != "solved" for row in rows)
    warn(f"{missed} of {len(rows)} calibrations failed or are not accurate; see the column note" * bool(missed))
    return int(missed > 0)


class _Sweep:
    def __init__(self, model: Any, values: list[Values], given: Namespace, team: Team) -> None:
        self._model, self._values, self._given, self._team = model, values, given, team
        self._options = solver_options(given) | {"verbose": False}
        self._options.pop("checkpoint", None)
        Options(**Options.chosen({}, self._options))

    def rows(self) -> list[Row]:
        team, count = self._team, len(self._values)
        rows = team.on_master(lambda: [self._recalled(each) for each in self._values])
        left = [index for index, row in enumerate(rows) if row is None]
        if len(left) < count and team.rank == 0:
            self._say(f"resuming from {self._given.checkpoint}, which holds {count - len(left)} of {count}")
        first, own = self._first() if left else None, {}
        with alone():
            for index in left[team.rank :: team.size]:
                own[index] = self._row(first, self._values[index])
                self._say(f"{index + 1} of {count}, {_in_words(self._values[index])}: {own[index]['outcome']}")
        found: dict[str, Row] = {}
        for rank in range(team.size):
            found |= json.loads(team.first_said(json.dumps(own) * (rank == team.rank)))
        return [row or found[str(index)] for index, row in enumerate(rows)]

    def _first(self) -> Solution | None:
        """By all the ranks together. If it fails, each calibration is solved afresh."""
        with suppress(ModelError), warnings.catch_warnings():
            warnings.simplefilter("ignore", SolveWarning)  # its own row will say it
            values = self._values[len(self._values) // 2]
            if self._team.rank == 0:
                self._say(f"solving at {_in_words(values)}")
            solution = replace(self._model, **values).solve(**self._options)
            return solution if solution.converged else None
        return None

    def _row(self, first: Solution | None, values: Values) -> Row:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SolveWarning)
            try:
                solution = self._solved(first, values)
            except ModelError as failure:
                return {"outcome": "failed", "note": " ".join(str(failure).split())}
            row = self._judged(solution) | self._moments(solution)
        notes = dict.fromkeys(str(each.message) for each in caught if issubclass(each.category, SolveWarning))
        row |= {"outcome": "not accurate" if solution.record.caveat else "solved", "note": "; ".join(notes)}
        if self._given.save:
            solution.rank = 0
            solution.save(Path(self._given.save, re.sub(r"[^\w.,=+-]", "_", _in_words(values, ",")) + ".npz"))
        if (path := self._file(values)) is not None:
            with replacing(path, "utf-8") as file:
                json.dump(row, file)
        return row

    def _solved(self, first: Solution | None, values: Values) -> Solution:
        model = replace(self._model, **values)
        if first is not None and not size_change(first.problem.specification, model._specify()):
            if first.member:
                first.member.family.forget()
            return first.at(**values)
        if not (solution := model.solve(**self._options)).converged:
            raise ModelError(f"the solve did not converge: {solution.record.message}")
        return solution

    def _judged(self, solution: Solution) -> Row:
        """Saving computes the verdict anyway."""
        if not (self._given.judge or (self._given.save and solution.record.verdict)):
            return {}
        return {"true_error": (solution.record.verdict or solution.judge()).error}

    def _moments(self, solution: Solution) -> Row:
        given, horizon = self._given, solution.problem.horizon
        burn_in = BURN_IN * (not horizon) if given.burn_in is None else given.burn_in
        periods = (max(horizon - burn_in, 1) if horizon else 1000) if given.periods is None else given.periods
        table = solution.simulate(periods, given.seed, paths=given.paths, burn_in=burn_in).moments(given.variables)
        found = {name: value for name, value in solution.results.items() if isinstance(value, float)}
        for index, name in enumerate(table["variable"]):
            found |= {f"{name}_{moment}": float(table[moment][index]) for moment in _MOMENTS}
        return found

    def _recalled(self, values: Values) -> Row | None:
        with suppress(OSError, ValueError):  # the latter also if the model refuses these values
            row = json.loads(path.read_text("utf-8")) if (path := self._file(values)) else None
            return row if isinstance(row, dict) and {"outcome", "note"} <= row.keys() else None
        return None

    def _file(self, values: Values) -> Path | None:
        """Named after all that the row depends on, so that another model or other options find none."""
        if self._given.checkpoint is None:
            return None
        metadata, arrays = replace(self._model, **values)._specify().pack()
        options = {name: value for name, value in self._options.items() if name != "threads"}
        flags = [getattr(self._given, name) for name in (*_SIMULATION, "save")]
        digest = hashlib.sha256(repr((metadata, options, flags)).encode())
        for array in arrays.values():
            digest.update(np.ascontiguousarray(array).tobytes())
        return Path(self._given.checkpoint, digest.hexdigest()[:32] + ".json")

    def _say(self, line: str) -> None:
        if self._given.verbose is not False:
            print(f"sweep: {line}\n", end="", file=sys.stderr, flush=True)


def _calibrations(texts: list[str], kind: type) -> list[Values]:
    """Every combination, with the last parameter changing fastest."""
    lists = {name: _listed(name, text) for name, text in assignments(texts, "--vary").items()}
    if (count := math.prod(map(len, lists.values()))) > _MOST_VALUES:
        raise ValueError(f"--vary asks for {count:,} calibrations, and the limit is {_MOST_VALUES:,}")
    return [typed_parameters(dict(zip(lists, each, strict=True)), kind) for each in itertools.product(*lists.values())]


def _listed(name: str, text: str) -> list[str]:
    parts = text.split(":")
    if len(parts) == 1 and all(listed := [part.strip() for part in text.split(",")]):
        return listed
    if len(parts) != 3 or not parts[2].strip().isdecimal() or not 2 <= int(parts[2]) <= _MOST_VALUES:
        raise ValueError(
            f"--vary {name}={text}: write FIRST:LAST:COUNT with a count from 2 to {_MOST_VALUES:,}, as 0.95:0.99:21, "
            "or a list, as 1,2,5"
        )
    first, last = (parse_number(part, f"--vary {name}") for part in parts[:2])
    values = np.linspace(first, last, int(parts[2]))
    return [f"{value:.14g}" for value in np.where(np.abs(values) < 1e-14 * abs(last - first), 0, values)]


def _part(values: list[Values], text: str | None) -> list[Values]:
    if text is None:
        return values
    found = re.fullmatch(r"(\d+)/(\d+)", text)
    if not found or not int(found[1]) < int(found[2]) <= len(values):
        raise ValueError(
            f"--part {text}: write I/N, with I from 0 to N - 1, and N at most the {len(values)} calibrations"
        )
    index, parts = int(found[1]), int(found[2])
    return values[len(values) * index // parts : len(values) * (index + 1) // parts]


def _prepare_files(given: Namespace) -> None:
    if given.out is not None:
        check_csv_name(given.out)
        check_writable(given.out)
        if Path(given.out).resolve() in (Path(path).resolve() for path in (given.model, *given.params)):
            raise ValueError(f"--out would overwrite {given.out}, which this sweep reads; choose another name")
    for flag, folder in (("--checkpoint", given.checkpoint), ("--save", given.save)):
        if folder is not None and Path(folder).exists() and not Path(folder).is_dir():
            raise ValueError(f"{flag} {folder} is a file; for a sweep, name a folder")
        if folder is not None:
            Path(folder).mkdir(parents=True, exist_ok=True)


def _in_words(values: Values, between: str = ", ") -> str:
    return between.join(f"{name}={value}" for name, value in values.items())
