"""The states at which a user asks for a solution. Whatever comes with names is matched by name, or refused."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.arrays import as_floats
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.messages import abridged, unknown_name, warn
from sparsegrid.solvers.parallel.joining import within_solve
from sparsegrid.solvers.results.record import Record
from sparsegrid.solvers.results.table import Table, Tabular
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.domain import ON_FACE
from sparsegrid.solvers.specification.given import in_order_of, matching_name, refuse_misspelt, row_labels
from sparsegrid.solvers.specification.markov import MarkovChain
from sparsegrid.solvers.specification.space import IDLE

_FAR = 2.0  # times the reach of a rotated domain
_BEYOND_BOX = 1.2  # times the reach of a box: a simulation may stray a little past it
_AS_PRINTED = 1e-3  # of the gap to the next value: a Markov variable this close to one of its values is that value


@dataclass(frozen=True)
class GivenStates:
    states: FloatArray  # (q, d), finite
    markov: IntArray | int | None  # one for all or one for each; None if the user did not say
    period: IntArray | int
    shape: tuple[int, ...]  # what takes the place of q in the answer
    lines: Sequence[int] = ()  # of each row, if they come from a file

    def answered(self, function: Callable[[FloatArray, Any, int], FloatArray]) -> FloatArray:
        """The rows of `function(states, markov, period)`, which is called for one period at a time."""
        markov = 0 if self.markov is None else self.markov
        if isinstance(self.period, int):
            found = function(self.states, markov, self.period)
        else:
            groups = [np.flatnonzero(self.period == period) for period in np.unique(self.period)]
            markov = np.broadcast_to(markov, len(self.states))
            parts = np.concatenate([function(self.states[g], markov[g], int(self.period[g[0]])) for g in groups])
            found = parts[np.argsort(np.concatenate(groups))]
        return found.reshape(*self.shape, found.shape[1])

    def describe(self, problem: Problem, row: int) -> str:
        markov = np.broadcast_to(0 if self.markov is None else self.markov, len(self.states))
        where = problem.space.describe(self.states[row], int(markov[row]))
        where += f", period {np.broadcast_to(self.period, len(self.states))[row]}" if problem.horizon else ""
        return where + (f", in line {self.lines[row]}" if self.lines else "")


def read_queries(
    problem: Problem, given: Any, markov_state: Any = None, period: Any = None, what: str = "states"
) -> GivenStates:
    """The arguments `markov_state` and `period` win over columns of those names."""
    if isinstance(given, GivenStates):
        return given
    space, names = problem.space, problem.space.states.names
    if (labelled := _labelled(given, names)) is None:
        states = as_floats(given, what)
        if problem.settings.get("idle") and not states.size:
            states = np.zeros((*np.broadcast_shapes(np.shape(markov_state), np.shape(period)), 1))
        states = states[..., None] if len(names) == 1 and states.ndim < 2 and states.shape != (1,) else states
        if states.shape[-1:] != (len(names),):
            advice = f"give (q, {len(names)}), with columns {abridged(names)}"
            raise ValueError(f"{what} {'have' if what == 'states' else 'has'} shape {states.shape}; {advice}")
    else:
        wanted = optional_columns(problem, markov_state, period)
        if problem.settings.get("idle") and IDLE not in dict(labelled):
            labelled = [*labelled, (IDLE, 0.0)]
        columns = _columns(problem, labelled, wanted, what)
        states = np.stack([columns[name] for name in names], axis=-1)
        if "markov_state" in wanted:
            markov_state = columns.get("markov_state", _markov_state_of(space.chain, columns))
        period = columns.get("period", period)
    shape, rows = states.shape[:-1], np.ascontiguousarray(states.reshape(-1, len(names)))
    for row, column in np.argwhere(~np.isfinite(rows))[:1]:
        raise ValueError(f"state {names[column]!r} is {rows[row, column]} in row {row}; it must be finite")
    if problem.horizon is None and period is not None and np.any(np.asarray(period) != 0):
        raise ValueError(f"period is {period!r}, but the model has no finite horizon, and so one policy only")
    markov = None if markov_state is None else as_indices(markov_state, "markov_state", len(space.chain), shape)
    periods = 0 if period is None else as_indices(period, "period", problem.horizon or 1, shape)
    return GivenStates(rows, markov, periods, shape)


def warn_of_reach(problem: Problem, record: Record, given: GivenStates) -> None:
    """A model's outer loop asks what it likes of the solutions on its way: only the last is the user's."""
    if not within_solve():
        warn(_left_out(problem, record, given) or _beyond_reach(problem, given))


def _distances(problem: Problem, given: GivenStates) -> FloatArray:
    return problem.distance(given.states, 0 if given.markov is None else given.markov, given.period)


def _left_out(problem: Problem, record: Record, given: GivenStates) -> str:
    """The warning for states in a part of the box that the verdict does not cover; else empty."""
    if not record.left_out:
        return ""
    if not len(far := np.flatnonzero(_distances(problem, given) > 1)):
        return ""
    return (
        f"{len(far):,} of {len(given.states):,} states are outside the region that was solved, which leaves out "
        f"{record.left_out}; the first is {given.describe(problem, far[0])}"
    )


def _beyond_reach(problem: Problem, given: GivenStates) -> str:
    """The warning for states outside the box that the user declared, or far from what the grid covers; else empty."""
    space, domain, states = problem.space, problem.space.domain, given.states
    for row, column in np.argwhere(states <= domain.origins)[:1]:
        return (
            f"state {problem.space.states.names[column]!r} is {states[row, column]:g} in row {row}, which gives NaN: "
            f"it was solved for in logs, above {domain.origins[column]:g}"
        )
    lower, upper = space.limits if space.declared is None else space.declared
    margin = ON_FACE * (space.upper - space.lower)
    outside = (states < lower - margin) | (states > upper + margin)
    if len(rows := np.flatnonzero(outside.any(axis=1))):
        k = outside[rows[0]].argmax()
        return (
            f"{len(rows):,} of {len(states):,} states are outside the box, where the solution is only extrapolated; "
            f"the first is {given.describe(problem, rows[0])}, and {space.states.names[k]} is declared from "
            f"{lower[k]:.6g} to {upper[k]:.6g}; give it wider bounds"
        )
    for row, k in np.argwhere(np.abs(domain.snapped(states) - states) > margin)[:1]:
        return (
            f"{space.states.names[k]} was solved on whole numbers, so at {given.describe(problem, row)} it is "
            "only interpolated; if the values between matter, declare it as State(lower, upper, scale='linear')"
        )
    is_box = problem.inner.space.domain.frame is None
    if (problem.inner is not problem or not is_box) and (
        far := np.flatnonzero(_distances(problem, given) > (_BEYOND_BOX if is_box else _FAR))
    ).size:
        return (
            f"{len(far):,} of {len(states):,} states are far from where the economy goes, and the solution is only "
            f"extrapolated there; the first is {given.describe(problem, far[0])}"
        )
    if problem.inner is problem and is_box and ((lower < domain.lower) | (upper > domain.upper)).any():
        for row in np.flatnonzero(domain.distance(states) > _BEYOND_BOX)[:1]:
            k = np.flatnonzero(domain.is_outside(states[row]))[0]
            name = problem.space.states.names[k]
            return (
                f"the solution is only extrapolated at {given.describe(problem, row)}: it was solved for {name} from "
                f"{domain.lower[k]:.4g} to {domain.upper[k]:.4g}; give {name} wider bounds"
            )
    return ""


def optional_columns(problem: Problem, markov_state: Any, period: Any) -> list[str]:
    """The columns besides the states that a table may have, given these arguments."""
    chain = problem.space.chain
    markov = chain.variables.names if len(chain) > 1 and markov_state is None else ()
    return [*markov, *(["period"] if (problem.horizon or 1) > 1 and period is None else [])]


def other_variables(problem: Problem) -> list[str]:
    """A column named exactly like one of these is no other spelling of a state: K may be the aggregate of k."""
    groups = (problem.variables["output"], problem.variables["derived"], problem.space.chain.variables)
    return [name for group in groups for name in group.names]


def as_indices(given: Any, name: str, count: int, shape: tuple[int, ...]) -> IntArray | int:
    """One whole number below `count`, or one for each element of `shape`, in a row."""
    array = np.asarray(given)
    valid = np.isin(array, np.arange(count)) if array.dtype.kind in "biuf" else np.zeros(array.shape, dtype=bool)
    for row in np.flatnonzero(~valid)[:1]:
        found = f"{array.ravel().tolist()[row]!r}" + (f" in row {row}" if array.ndim else "")
        raise ValueError(f"{name} is {found}; this model's run from 0 to {count - 1}")
    if array.ndim and array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}; give one number, or one for each state, of shape {shape}")
    return array.astype(np.int64).ravel() if array.size != 1 and array.size else int(array.max(initial=0))


def _labelled(given: Any, names: tuple[str, ...]) -> list[tuple[str, Any]] | None:
    """The labels and columns of a data frame, a series, a dict, records or a table. None for plain numbers."""
    given = given.table() if isinstance(given, Tabular) else given
    given = given.columns if isinstance(given, Table) else given
    if isinstance(given, list | tuple) and given and isinstance(_as_dict(given), list | tuple):
        rows = [_as_dict(row) for row in given] if isinstance(_as_dict(given[0]), Mapping) else []
        if rows and all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
            given = {label: [row[label] for row in rows] for label in rows[0]}
    if isinstance(given := _as_dict(given), Mapping):
        order = next(filter(None, map(row_labels, given.values())), None)
        return [(str(label), in_order_of(order, column, f"column {label}")) for label, column in given.items()]
    if fields := getattr(getattr(given, "dtype", None), "names", None):
        return [(label, given[label]) for label in fields]
    if hasattr(given, "iloc") and given.ndim == 1:  # one row of a frame or, if there is one state, perhaps its column
        is_row = any(isinstance(label, str) for label in given.index)
        if is_row and (len(names) > 1 or any(matching_name(str(label), names) for label in given.index)):
            return [(str(label), value) for label, value in given.items()]
        return None
    if not any(isinstance(label, str) for label in getattr(given, "columns", ())):
        return None
    if not hasattr(given, "iloc"):
        return [(label, given[label]) for label in given.columns]
    index = [label for label in given.index.names if isinstance(label, str) and label not in given.columns]
    return [(label, given.index.get_level_values(label)) for label in index] + [(str(k), v) for k, v in given.items()]


def _as_dict(row: Any) -> Any:
    """A named tuple as a dict. Anything else stays as it is."""
    return row._asdict() if isinstance(row, tuple) and hasattr(row, "_asdict") else row


def _columns(problem: Problem, labelled: list[tuple[str, Any]], optional: list[str], what: str) -> dict[str, Any]:
    """Those of the states, and the `optional` ones that are there, all of one shape."""
    states, labels = problem.space.states, [label for label, _ in labelled]
    for variable in states.members:  # a vector of states may come whole, under its own name
        if variable.size is not None and variable.name in labels:
            block = np.moveaxis(np.atleast_1d(as_floats(labelled[labels.index(variable.name)][1], what)), -1, 0)
            if len(block) != variable.size:
                raise ValueError(f"{what}: {variable.name} needs {variable.size} numbers for each state, in a row")
            labelled = [*labelled, *zip(variable.names, block, strict=True)]
    places = find_columns([label for label, _ in labelled], states.names, optional, other_variables(problem), what)
    if missing := [name for name in states.names if name not in places]:
        raise ValueError(
            f"{what}: there is no column for the state {abridged(missing)}, among {abridged(labels) or 'none'}; "
            f"name the columns {abridged(states.names)}, or give a plain array in that order"
        )
    columns = [as_floats(labelled[place][1], f"{what}: column {name}") for name, place in places.items()]
    try:
        return dict(zip(places, np.broadcast_arrays(*columns), strict=True))
    except ValueError:
        shapes = [f"{name} {column.shape}" for name, column in zip(places, columns, strict=True)]
        raise ValueError(f"{what}: the columns differ in shape: {abridged(shapes)}") from None


def find_columns(labels: list[str], names: Any, optional: Any, others: Any, where: str) -> dict[str, int]:
    """The place of each of `names` and `optional` among the labels. Beside markov_state, its variables go unread."""
    wanted, labels = [*names, *optional], [label.strip() for label in labels]
    known = dict.fromkeys([*wanted, *others])
    spelt = [label if label in known else matching_name(label, wanted) for label in labels]
    if "markov_state" in spelt:
        wanted = [*names, *(name for name in optional if name in ("markov_state", "period"))]
    places: dict[str, int] = {}
    for name in wanted:
        spellings = labels if name in labels else spelt
        if (count := spellings.count(name)) > 1:
            raise ValueError(f"{where}: there are {count} columns for {name}; keep one")
        if count:
            places[name] = spellings.index(name)
    unused = [label for label, name in zip(labels, spelt, strict=True) if name is None]
    refuse_misspelt(unused, set(wanted) - set(places), f"{where}: ")
    return places


def _markov_state_of(chain: MarkovChain, columns: Mapping[str, Any]) -> IntArray | None:
    """The Markov state in which the Markov variables have the values in these columns. None if there are none."""
    names = [name for name in chain.variables.names if name in columns]
    if not names or "markov_state" in names:
        return None
    given = np.column_stack([np.ravel(columns[name]) for name in names])
    table = chain.table[:, [chain.variables.names.index(name) for name in names]]
    gaps = np.array([np.diff(np.unique(column)).min(initial=np.abs(column).max() or 1) for column in table.T])
    rows, inverse = np.unique(given, axis=0, return_inverse=True)
    found = []
    for row in rows:
        fitting = np.flatnonzero((np.abs(table - row) <= _AS_PRINTED * gaps).all(axis=1))
        if len(fitting) != 1:
            values = ", ".join(f"{name}={value:g}" for name, value in zip(names, row, strict=True))
            raise ValueError(f"{len(fitting) or 'no'} Markov states have {values}; give markov_state, their index")
        found.append(fitting[0])
    return np.array(found, dtype=np.int64)[inverse].reshape(np.shape(columns[names[0]]))


def with_typical_states(problem: Problem, given: Any) -> Any:
    """A dict that names only some states, with the others at their typical values. Anything else stays as it is."""
    if not isinstance(given := _as_dict(given), Mapping):
        return given
    space = problem.space
    vectors = {variable.name: variable.names for variable in space.states.members}
    known = [*vectors, *space.states.names, *(space.chain.variables.names if len(space.chain) > 1 else ())]
    named: set[str] = set()
    for label in given:
        if (name := matching_name(str(label), dict.fromkeys(known))) is None:
            if label in (*other_variables(problem), "path", "period") and set(space.states.names) <= set(given):
                continue  # a whole row of a simulation
            raise ValueError(unknown_name("state", label, known))
        named |= set(vectors.get(name, [name]))
    if named >= set(space.states.names):
        return given
    usual = zip(space.states.names, problem.typical_state(), strict=True)
    return {name: value for name, value in usual if name not in named} | dict(given)
