"""Data as users give them, matched with a model's variables and put in order."""

from __future__ import annotations

import difflib
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from sparsegrid.arrays import as_floats
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.filtering.state_space import Sample, observable
from sparsegrid.solvers.messages import ModelError, abridged, unknown_name, warn
from sparsegrid.solvers.results.dates import date_labels, periods_of
from sparsegrid.solvers.results.queries import GivenStates, _labelled, find_columns, optional_columns, read_queries
from sparsegrid.solvers.results.reading.data import read_data
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.given import matching_name

_EXACT = 1e-4  # of a series' spread: its measurement error if it has none
_FAR_MEAN, _FAR_SPREAD = 6.0, 10.0  # standard deviations, and their ratio


class Path(NamedTuple):
    label: Any
    dates: Any  # (periods,), or None
    values: FloatArray
    choices: IntArray | None


@dataclass(frozen=True, eq=False)
class Observations:
    """Either `paths` of the series in `names`; or, if every state is seen exactly, the `choices` made at `states`."""

    names: list[str]
    paths: Sequence[Path] = ()
    states: GivenStates | None = None
    choices: IntArray | None = None

    @classmethod
    def of(cls, problem: Problem, data: Any, observed: Sequence[str] | None, noisy: Collection[str]) -> Observations:
        """`noisy` names the series that have a measurement error."""
        known = _series_of(problem)
        observed = [observed] if isinstance(observed, str) else observed
        wanted = [_known(name, known) for name in (*(observed or ()), *noisy)]
        labels = list(columns := columns_of(data, wanted, known, observed is None))
        places = find_columns(labels, [], known if observed is None else wanted[: len(observed)], known, "data")
        if missing := [name for name in dict.fromkeys(wanted) if name not in places]:
            where = (
                "the data have no column" if observed is None or missing[0] not in labels else "observed has no entry"
            )
            raise ValueError(f"{where} for the series {abridged(missing)}; the columns are {abridged(labels)}")
        series = {name: columns[labels[place]] for name, place in places.items()}
        rest = {label: column for place, (label, column) in enumerate(columns.items()) if place not in places.values()}
        path = rest.pop(matching_name("path", rest) or "path", None)
        dates = _dates(rest)
        if not series:
            raise ValueError(f"no column of the data is a variable: they are {abridged(labels)}, not {abridged(known)}")
        if observed is None:
            _note_unused(list(rest), [name for name in known if name not in series])
        choices = (
            _choices(series.pop("choice"), problem.settings["choices"])
            if "choice" in known and "choice" in series
            else None
        )
        values = {name: _numbers(name, column) for name, column in series.items()}
        if choices is not None and _sees_states(problem, set(values) - set(wanted[len(observed or ()) :])):
            return cls._of_choices(problem, values, choices, columns)
        if "stopping_value" in problem.tapes:
            raise ValueError(f"{problem.model_name} lets the agent stop, which no filter follows; use match_moments")
        table = np.array(list(values.values())).reshape(len(values), len(columns[labels[0]])).T
        groups = [None] if path is None else list(dict.fromkeys(path.tolist()))
        rows = [np.arange(len(table)) if path is None else np.flatnonzero(path == label) for label in groups]
        absolute = bool(problem.horizon) and matching_name("period", labels) is not None
        paths = [_path(label, own, dates, table, choices, absolute) for label, own in zip(groups, rows, strict=True)]
        if (longest := max(len(each.values) for each in paths)) > (problem.horizon or longest):
            raise ValueError(f"the data have {longest:,} periods, and the model's horizon is {problem.horizon}")
        return cls(list(values), paths)

    @classmethod
    def _of_choices(
        cls, problem: Problem, values: dict[str, FloatArray], choices: IntArray, columns: dict[str, Any]
    ) -> Observations:
        where = [*problem.space.states.names, *optional_columns(problem, None, None)]
        if unused := [name for name in values if name not in where]:
            warn(f"not used, since the states and the choices say all that they do: {abridged(unused)}")
        used = {name: values[name] for name in where if name in values}
        if "period" in where:
            if (label := matching_name("period", columns)) is None:
                raise ValueError("the model has a horizon, so the choices need a column named period, from 0")
            used["period"] = _numbers(label, columns[label])
        if not (whole := (choices >= 0) & ~np.isnan(list(used.values())).any(axis=0)).any():
            raise ValueError("no row of the data has both a choice and every state")
        states = read_queries(problem, {name: column[whole] for name, column in used.items()}, what="data")
        return cls([], (), states, choices[whole])

    def errors(self, problem: Problem, given: Mapping[str, Any]) -> FloatArray:
        """Each series' measurement error. One that has none gets a sliver of its spread, which changes no result."""
        errors = np.zeros(len(self.names))
        for name, size in given.items():
            if not isinstance(size, Real) or not 0 <= float(size) < np.inf:
                raise ValueError(
                    f"the measurement error of {name} is {size!r}; give a standard deviation, of 0 or more"
                )
            errors[self.names.index(_known(name, self.names))] = size
        if not self.names:
            return errors
        values, shocks = np.concatenate([path.values for path in self.paths]), problem.space.shocks.normals
        if (exact := ~np.isnan(values) & (errors == 0)).sum(axis=1).max() > shocks:
            names = abridged([name for name, some in zip(self.names, exact.any(axis=0), strict=True) if some])
            raise ModelError(
                f"with {shocks} normal shock(s), the model can match no more than {shocks} series exactly, and these "
                f"have no measurement error: {names}. Give them one, or observe fewer"
            )
        spread = [np.nanstd(column) or np.nanmax(np.abs(column)) or 1.0 for column in values.T]
        return np.where(errors > 0, errors, _EXACT * np.array(spread))

    def samples(self, errors: FloatArray, states: FloatArray | None, markov: Any) -> list[Sample]:
        """With the first particles and Markov states, if they are known: one for all paths, or one for each."""
        count = len(self.paths)
        starts = [None] * count if states is None else np.broadcast_to(states, (count, states.shape[-1]))
        each = zip(self.paths, starts, np.broadcast_to(markov, count), strict=True)
        return [Sample(path.values, errors, path.choices, start, first) for path, start, first in each]

    def far_from(self, means: FloatArray, spreads: FloatArray) -> list[str]:
        """A warning for each series that is far from these moments of the model."""
        found = []
        for index, (name, mean, spread) in enumerate(zip(self.names, means, spreads, strict=True)):
            own = np.concatenate([path.values[:, index] for path in self.paths])
            own = own[~np.isnan(own)]
            is_narrow = len(own) > 20 and 2 * _FAR_SPREAD * own.std() < spread
            if abs(own.mean() - mean) > _FAR_MEAN * spread or own.std() > _FAR_SPREAD * spread or is_narrow:
                found.append(
                    f"{name} is far from the model's scale: its mean and standard deviation are {own.mean():.3g} and "
                    f"{own.std():.3g} in the data, and about {mean:.3g} and {spread:.2g} in the model. Check its "
                    "units: percent or a share, logs or levels, with its mean or without"
                )
        return found


def _series_of(problem: Problem) -> list[str]:
    """What can be observed."""
    if problem.kind == "hjb":
        raise ValueError(f"{problem.model_name} is in continuous time, and has no filter; use match_moments")
    return observable(problem) + ["choice"] * bool(problem.settings.get("choices"))


def by_series(measurement_error: Any) -> dict[str, Any]:
    if measurement_error is not None and not hasattr(measurement_error, "items"):
        raise ValueError(f"measurement_error is {measurement_error!r}; give one for each series, as {{'y': 0.01}}")
    return {} if measurement_error is None else dict(measurement_error.items())


def columns_of(data: Any, needed: Sequence[str], known: Sequence[str], reads_all: bool) -> dict[str, Any]:
    """With a frame's index among them, if it has a name or holds dates. The other arguments are for a file."""
    if isinstance(data, str | os.PathLike):
        return read_data(os.fspath(data), list(dict.fromkeys(needed)), known if reads_all else (), known)
    data = data.to_frame() if hasattr(data, "to_frame") else data
    if (labelled := _labelled(data, ())) is None:
        raise ValueError("data must name their series: give a data frame, or a dict such as {'y': array}")
    index: Any = data.index if hasattr(data, "iloc") else getattr(labelled[0][1], "index", None) if labelled else None
    if getattr(index, "nlevels", 0) == 1 and index.dtype.kind not in "iu" and index.name not in dict(labelled):
        labelled = [("", index), *labelled]
    columns = {
        label: column.filled(np.nan) if np.ma.is_masked(column) else np.asarray(column) for label, column in labelled
    }
    for label in (label for label in columns if [each for each, _ in labelled].count(label) > 1):
        raise ValueError(f"the data have several columns named {label!r}; keep one")
    if len(shapes := {column.shape for column in columns.values()}) > 1 or not all(
        0 < len(s) < 3 and all(s) for s in shapes
    ):
        found = abridged([f"{label} {column.shape}" for label, column in columns.items()])
        raise ValueError(f"each series must have one value for each period, or a row for each path; found {found}")
    if shapes and len(shape := shapes.pop()) == 2:
        columns = {label: column.ravel() for label, column in ({"path": np.indices(shape)[0]} | columns).items()}
    return columns


def _known(name: str, known: Sequence[str]) -> str:
    if (found := matching_name(str(name), known)) is None:
        raise ValueError(unknown_name("series", name, known))
    return found


def _dates(rest: dict[str, Any]) -> Any:
    """Takes their columns out of the `rest`. Of several, the one that tells the most rows apart is used."""
    columns = {label.strip().lower(): rest.pop(label) for label in date_labels(rest)}
    for part in (part for part in ("quarter", "qtr", "month") if {"year", part} <= set(columns)):
        return np.array([f"{year} {each}" for year, each in zip(columns["year"], columns[part], strict=True)])
    return max(reversed(columns.values()), key=lambda column: len(set(map(str, column))), default=None)


def _note_unused(labels: list[str], absent: list[str]) -> None:
    advice = "`observed` names the series to use"
    for label in labels:
        for near in difflib.get_close_matches(label, absent, n=1, cutoff=0.8):
            raise ValueError(f"the column {label!r} would not be used; did you mean {near!r}? If not, {advice}")
    warn(f"not used, since the model has no such variable: {abridged(labels)}; {advice}" if labels else "")


def _is_gap(cell: Any) -> bool:
    return str(cell).strip().lower() in ("", "nan", "none", "<na>")


def _numbers(name: str, column: Any) -> FloatArray:
    column = [np.nan if _is_gap(cell) else cell for cell in column.tolist()] if column.dtype.kind in "OU" else column
    if isinstance(column, list) and (text := next((cell for cell in column if isinstance(cell, str)), None)):
        raise ValueError(f"the series {name} holds text, such as {text!r}; give numbers, with NaN for a gap")
    values = as_floats(column, f"the series {name}")
    for row in np.flatnonzero(np.isinf(values))[:1]:
        raise ValueError(f"the series {name} is {values[row]} in row {row}; give numbers, with NaN for a gap")
    if np.isnan(values).all():
        raise ValueError(f"the series {name} has no values")
    return values


def _choices(column: Any, names: Sequence[str]) -> IntArray:
    """By name, or by number from 0. A gap is -1."""
    numbers = {text: index for index, name in enumerate(names) for text in (name, str(index), str(float(index)))}
    numbers |= {"False": 0, "True": 1} if len(names) == 2 and column.dtype.kind == "b" else {}
    cells, rows = np.unique(column.astype(str), return_inverse=True)
    for cell in (cell for cell in cells.tolist() if matching_name(cell, numbers) is None and not _is_gap(cell)):
        raise ValueError(f"the data have the choice {cell}; give one of {abridged(names)}, or its number, from 0")
    return np.array([numbers.get(matching_name(cell, numbers) or "", -1) for cell in cells.tolist()])[rows]


def _sees_states(problem: Problem, exact: set[str]) -> bool:
    chain = problem.space.chain
    return exact >= set(problem.space.states.names) and (len(chain) == 1 or not exact.isdisjoint(chain.variables.names))


def _path(label: Any, rows: IntArray, dates: Any, table: FloatArray, choices: IntArray | None, absolute: bool) -> Path:
    """In the order of the dates, with a gap for each that is left out. If `absolute`, they count from period 0."""
    periods = None if dates is None else periods_of([str(date) for date in dates[rows]])
    if dates is not None and periods is None:
        warn(f"some dates cannot be read, so the rows are taken as they come, from {dates[rows[0]]} on")
    periods = np.arange(len(rows)) if periods is None else periods
    periods = as_floats(dates[rows], "period").astype(int) if absolute else periods
    count = periods.max() + 1
    if count > len(rows) and not absolute:
        last = dates[rows[periods.argsort()[np.diff(np.sort(periods)).argmax()]]]
        warn(f"{count - len(rows):,} period(s) have no row, as after {last}, and are taken as gaps in every series")

    def spread(column: Any, gap: Any) -> Any:
        whole = np.full((count, *column.shape[1:]), gap)
        whole[periods] = column[rows]
        return whole

    labels = None if dates is None else dates[rows[periods.argsort()]] if count == len(rows) else spread(dates, None)
    return Path(label, labels, spread(table, np.nan), None if choices is None else spread(choices, -1))
