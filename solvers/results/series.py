"""Series over time that a user gives: shocks, Markov states, and the paths of parameters."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.arrays import as_floats
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.messages import unknown_name
from sparsegrid.solvers.results.queries import as_indices, read_queries, with_typical_states
from sparsegrid.solvers.results.reading.columns import read_columns, read_header
from sparsegrid.solvers.results.table import Table
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.given import matching_name

_CALENDAR = ("", "period", "t", "time", "date", "year", "quarter", "month", "index", "Unnamed: 0")  # of a table's rows


def read_series(given: Any, what: str, known: Sequence[str]) -> dict[str, FloatArray]:
    """From a dict, a data frame, a table or a CSV file. Each column must be a known `what`, or label the rows."""

    def names_of(labels: Sequence[Any]) -> dict[Any, str]:
        names = {label: matching_name(str(label), known) for label in labels}
        for label, name in names.items():
            if name is None and (type(given) is dict or matching_name(str(label), _CALENDAR) is None):
                raise ValueError(unknown_name(what, label, known))
            if name is not None and list(names.values()).count(name) > 1:
                raise ValueError(f"the {what} {name!r} is given twice")
        return {label: name for label, name in names.items() if name is not None}

    if isinstance(given, str | os.PathLike):
        if not (names := names_of(read_header(os.fspath(given)))):
            raise ValueError(f"{given} has no column for any {what}; name them in its first line")
        return read_columns(os.fspath(given), list(names.values()))[0]
    columns: Any = given.columns if isinstance(given, Table) else given
    columns = columns.to_frame() if hasattr(columns, "to_frame") and columns.name in known else columns
    if not (isinstance(columns, Mapping) or hasattr(columns, "columns")):
        raise ValueError(f"give each {what}'s series under its name, in a dict, a data frame or a CSV file")
    labels = list(columns if isinstance(columns, Mapping) else columns.columns)
    series = {name: as_floats(columns[label], f"the {what} {name}") for label, name in names_of(labels).items()}
    for name, values in series.items():
        for place in np.argwhere(~np.isfinite(np.atleast_1d(values)))[:1]:
            raise ValueError(f"the {what} {name} is not a finite number in entry {', '.join(map(str, place))}")
    return series


@dataclass(frozen=True)
class Draws:
    """What takes the place of chance in a simulation."""

    shocks: dict[int, FloatArray]  # by the shock's place: (1 or paths, periods or one fewer)
    markov: IntArray | None  # (1 or paths, periods)
    calm: bool  # whether the other shocks stay away
    periods: int
    paths: int | None

    @classmethod
    def given(
        cls,
        problem: Problem,
        shocks: Any,
        markov_states: Any,
        others: str | None,
        periods: int | None,
        paths: int | None,
    ) -> Draws:
        """`periods` and `paths` follow from the series, if they are None."""
        variables, chain = problem.space.shocks.variables, problem.space.chain
        if others not in (None, "none", "random") or (others and shocks is None):
            raise ValueError(f"other_shocks is {others!r}; choose 'none' or 'random', and give shocks too")
        of_chain = chain.variables.names if len(chain) > 1 else ()
        vectors = {variable.name: variable.names for variable in variables if variable.size is not None}
        series = {} if shocks is None else read_series(shocks, "shock", [*variables.names, *vectors, *of_chain])
        for name in vectors.keys() & series.keys():
            if (block := series.pop(name)).shape[-1:] != (len(vectors[name]),) or block.ndim < 2:
                raise ValueError(f"the shock {name} has shape {block.shape}; give (periods, {len(vectors[name])})")
            series |= dict(zip(vectors[name], np.moveaxis(block, -1, 0), strict=True))
        if markov_states is not None:
            if series.keys() & of_chain:
                raise ValueError("the Markov states are given twice, in shocks and in markov_states")
            series["markov_state"] = as_floats(markov_states, "markov_states")
        for name, values in series.items():
            if values.ndim not in (1, 2):
                raise ValueError(f"{name} has shape {values.shape}; give a series, or one for each path in rows")
        markov = {name: series.pop(name) for name in chain.variables.names if name in series}
        lengths = {name: values.shape[-1] for name, values in (series | markov).items()}
        if len({lengths[name] for name in series}) > 1:
            raise ValueError(f"the series differ in length: {', '.join(f'{n} has {k}' for n, k in lengths.items())}")
        if periods is None:
            if not lengths:
                raise ValueError("give periods, the length of the simulation")
            periods = (
                lengths[next(iter(markov))] if markov else min(max(lengths.values()) + 1, problem.horizon or 2**62)
            )
        for name, length in lengths.items():
            if length != periods and (name in markov or length != periods - 1):
                fewer = "" if name in markov else ", or one fewer, since entry t moves period t to t + 1"
                raise ValueError(f"{name} has {length:,} entries; give one for each of the {periods:,} periods{fewer}")
        for name, values in (series | markov).items():
            if values.ndim == 2 and len(values) != (paths := paths or len(values)):
                raise ValueError(
                    f"{name} has {len(values):,} rows; give one series, or one for each of the {paths:,} paths"
                )
        placed = {variables.names.index(name): np.atleast_2d(values) for name, values in series.items()}
        return cls(placed, _indices(problem, markov), shocks is not None and others != "random", periods, paths)

    def check_first(self, markov_state: Any) -> None:
        if self.markov is not None and markov_state is not None and np.any(self.markov[:, 0] != markov_state):
            raise ValueError("the start's Markov state is not the first of those that are given; leave it out")

    def put_into(self, problem: Problem, markov: IntArray, shocks: FloatArray) -> None:
        """The last periods of these draws. A shock that stays away is at its mean, or at its likeliest value."""
        own, first = problem.space.shocks, markov.shape[1] - self.periods
        if self.calm:
            likeliest = np.flatnonzero(own.probabilities == own.probabilities.max())
            nearest = likeliest[np.abs(own.outcomes[likeliest] - own.mean).sum(axis=1).argmin()]
            shocks[:, first:, : len(own.variables)] = own.outcomes[nearest]
        for place, values in self.shocks.items():
            shocks[:, first : first + values.shape[1], place] = values
        if self.markov is not None:
            markov[:, first:] = self.markov


def _indices(problem: Problem, columns: dict[str, FloatArray]) -> IntArray | None:
    """Of the Markov states, from the indices themselves or from the Markov variables."""
    if not columns:
        return None
    shape = np.broadcast_shapes(*(column.shape for column in columns.values()))
    if "markov_state" in columns:
        found: Any = as_indices(columns["markov_state"], "the Markov state", len(problem.space.chain), shape)
    else:
        found = read_queries(problem, with_typical_states(problem, columns), period=0).markov
    return np.reshape(found, (-1, shape[-1]))
