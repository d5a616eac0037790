"""One model for all dates: the parameters that change become further Markov variables.

So `expected`, which reads tomorrow's Markov state, gets tomorrow's parameters, and every other method gets today's. The
model is traced once, with those parameters as inputs. If its code cannot take that, as when it branches on one, it is
traced at each date, and the constants that differ become the inputs.
"""

from __future__ import annotations

import copy
import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, wraps
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.combining.problem import in_users_states
from sparsegrid.solvers.combining.rewriting import dated_like
from sparsegrid.solvers.results.ticker import Ticker
from sparsegrid.solvers.runtime.problem import Problem
from sparsegrid.solvers.specification.markov import MarkovChain
from sparsegrid.solvers.specification.shocks import Shocks
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.tape import Tape
from sparsegrid.solvers.tracing.traced import Recorder

_DATED = "dated_parameters"
_SHAPING = ("horizon", "choices", "taste_scale")  # settings that no date may change, and the methods that give them
_CHAINS = ("markov", "next_markov")


@dataclass(frozen=True, eq=False)
class Dated:
    """Each sequence has an entry for each date, and a last one for ever after."""

    final: Problem
    tapes: dict[str, Tape]
    tables: FloatArray  # (dates + 1, Markov states, columns): the chain's own, the dated ones, and the index again
    matrices: FloatArray  # entry t leads from date t to t + 1, as do the shocks
    shocks: Sequence[Shocks]

    def __len__(self) -> int:
        return len(self.tables) - 1

    def at(self, date: int) -> Problem:
        """For naming the variables of one date."""
        chain = copy.copy(self.final.space.chain)
        chain.table = self.tables[date]
        return self._problem(chain, date)

    def between(self, date: int) -> Problem:
        """With twice the Markov states: those of this date lead to those of the next."""
        rows, matrix = np.vstack([self.tables[date], self.tables[date + 1]]), self.matrices[date]
        return self._problem(MarkovChain(np.kron([[0, 1], [0, 1]], matrix), **{_DATED: rows[:, 1:]}), date)

    def _problem(self, chain: MarkovChain, date: int) -> Problem:
        space = replace(self.final.space, chain=chain, shocks=self.shocks[date])
        if (fewer := self._in_fewer_states) is None:
            return type(self.final)(replace(self.final.specification, space=space, tapes=self.tapes))
        inner = replace(fewer, space=replace(fewer.space, chain=chain, shocks=space.shocks))
        return in_users_states(type(self.final.inner)(inner))

    @cached_property
    def _in_fewer_states(self) -> Specification | None:
        if self.final.inner is self.final:
            return None
        if (fewer := dated_like(self.final.inner.specification, self.tapes, self.tables)) is None:
            raise ValueError(
                "this solution combines states that matter apart during the transition; solve with combine_states=False"
            )
        return fewer


class Dating:
    """Dates the parameters of these names, for any paths of theirs."""

    def __init__(self, final: Problem, model: Any, names: Sequence[str]) -> None:
        self.final, self.model, self._names = final, model, names
        self.tapes = self._traced_once()  # None if the model must be traced at each date

    def __call__(self, paths: Mapping[str, FloatArray], tick: Ticker) -> Dated:
        final, model, dates = self.final, self.model, len(paths[self._names[0]])
        chains, shocks = [final.space.chain], [final.space.shocks] * dates
        if self.tapes is None:
            specifications = _traced_at_each([*models_at(model, paths, None, tick), model], tick)
            tapes, columns = _merged(specifications, self._names)
            chains, shocks = ([getattr(s.space, part) for s in specifications[:-1]] for part in ("chain", "shocks"))
        else:
            moves_chain, moves_shocks = self._reads("markov"), self._reads("shocks")
            extremes = sorted({int(pick(path)) for path in paths.values() for pick in (np.argmin, np.argmax)})
            models = models_at(model, paths, None if moves_chain or moves_shocks else extremes, tick)  # checked
            tapes = self.tapes
            columns = np.column_stack([np.append(paths[name], getattr(model, name)) for name in self._names])
            chains = [each.markov() for each in models] if moves_chain else chains
            shocks = [Shocks.declared(each.shocks(), each.quadrature()) for each in models] if moves_shocks else shocks
        last, rule = final.space.chain, final.space.shocks
        if any(chain.table.shape != last.table.shape for chain in chains):
            raise ValueError(_changes_shape(self._names))
        count, width = last.table.shape
        tables = np.empty((dates + 1, count, width + columns.shape[1] + 1))
        matrices = np.empty((dates + 1, count, count))
        tables[:-1, :, :width], matrices[:-1] = [chain.table for chain in chains], [chain.matrix for chain in chains]
        tables[-1, :, :width], matrices[-1] = last.table, last.matrix
        tables[..., width:-1], tables[..., -1] = columns[:, None], np.arange(count)
        solved = {"normal_nodes": rule.normal_nodes, "normal_weights": rule.normal_weights}
        shocks = [own if own is rule or own.normals != rule.normals else replace(own, **solved) for own in shocks]  # type: ignore[arg-type]
        return Dated(final, tapes, tables, matrices, [*shocks, rule])

    def _traced_once(self) -> dict[str, Tape] | None:
        model, chain = self.model, self.final.space.chain
        plain = all(isinstance(getattr(model, name), float | int) for name in self._names)
        own_setup = any(
            "__post_init__" in vars(kind) for kind in type(model).__mro__ if "solvers.modelling" not in kind.__module__
        )
        if not plain or own_setup or any(self._reads(method) for method in _SHAPING if hasattr(model, method)):
            return None
        chain = chain.with_values(**{_DATED: np.tile([getattr(model, name) for name in self._names], (len(chain), 1))})
        try:
            tapes = type(model)._specify(_Reader(model, self._names, chain)).tapes
        except Exception:  # tracing at each date will succeed, or say what is wrong
            return None
        return {name: _rewired(tape, chain.table.shape[1] + 1, {}) for name, tape in tapes.items()}

    def _reads(self, method: str) -> bool:
        """Whether a method without arguments uses any of the parameters."""
        read: list[str] = []

        def spy(name: str, _: Any) -> Any:
            read.append(name)
            return getattr(self.model, name)

        spies = {name: property(partial(spy, name)) for name in self._names}
        getattr(_twin(self.model, type("Spy", (type(self.model),), spies), {}), method)()
        return bool(read)


class _Reader:
    """Stands for a model whose methods find the dated parameters among the Markov variables of their state."""

    def __init__(self, model: Any, names: Sequence[str], chain: MarkovChain) -> None:
        self._model, self._names, self.markov = model, names, lambda: chain

    def __getattr__(self, name: str) -> Any:
        if not inspect.ismethod(member := getattr(self._model, name)):
            return member

        @wraps(member)
        def method(*arguments: Any) -> Any:
            dated = dict(zip(self._names, arguments[0][_DATED], strict=True)) if arguments else {}
            return getattr(_twin(self._model, type(self._model), dated), name)(*arguments)

        return method


def _twin(model: Any, kind: type, changes: Mapping[str, Any]) -> Any:
    """Unchecked, and without whatever the model has cached."""
    twin: Any = object.__new__(kind)
    vars(twin).update({field.name: getattr(model, field.name) for field in dataclasses.fields(model)} | dict(changes))
    return twin


def models_at(model: Any, paths: Mapping[str, FloatArray], dates: Sequence[int] | None, tick: Ticker) -> list[Any]:
    """At these dates, or all. Those with the same parameters share one."""
    dates = range(len(next(iter(paths.values())))) if dates is None else dates
    keys, known = [b"".join(path[date].tobytes() for path in paths.values()) for date in dates], {}
    for date, key in zip(dates, keys, strict=True):
        tick(f"transition: making the model of period {date} of {len(dates)}")
        values = {name: path[date] if path.ndim > 1 else float(path[date]) for name, path in paths.items()}
        try:
            if key not in known:
                known[key] = replace(model, **values)
        except ValueError as error:
            raise ValueError(f"in period {date} of the transition: {error}") from None
    return [known[key] for key in keys]


def _traced_at_each(models: Sequence[Any], tick: Ticker) -> list[Specification]:
    """A model that has `_followed_by` dates its own terms. Its `expected` then belongs with the next date's row."""
    known, found, in_pairs = {}, list[Specification](), hasattr(models[0], "_followed_by")
    for today, tomorrow in zip(models, [*models[1:], models[-1]], strict=True):
        tick(f"transition: tracing period {len(found)} of {len(models) - 1}")
        if (key := (id(today), in_pairs and id(tomorrow))) not in known:
            known[key] = (today._followed_by(tomorrow) if in_pairs else today)._specify()
        found.append(known[key])
    if not in_pairs:
        return found
    pairs = zip(found, [found[0], *found], strict=False)
    return [replace(own, tapes=own.tapes | {"expected": earlier.tapes["expected"]}) for own, earlier in pairs]


def _merged(specifications: Sequence[Specification], names: Sequence[str]) -> tuple[dict[str, Tape], FloatArray]:
    """Tapes that serve all dates, and the columns (dates, k) that they read."""
    last, shapes = specifications[-1], set()
    for each in specifications:
        variables = [each.space.states, each.space.shocks.variables, *each.variables.values()]
        settings = [each.settings.get(name) for name in (*_SHAPING, "equalities")]
        shapes.add(repr(([group.names for group in variables], settings, list(each.tapes))))
    if len(shapes) > 1:
        raise ValueError(_changes_shape(names))
    width, columns, plans = last.space.chain.table.shape[1], list[FloatArray](), {}

    def column(values: Any) -> int:
        columns.append(np.asarray(values, dtype=np.float64))
        return width + len(columns) - 1

    for name in (name for name, tape in last.tapes.items() if "markov" in tape.inputs):
        tapes = [each.tapes[name] for each in specifications]
        structures, firsts, kinds = np.unique(
            [tape.structure for tape in tapes], return_index=True, return_inverse=True
        )
        forms = []
        for kind, first in enumerate(tapes[index] for index in firsts):
            used = sorted({a for op, a, _ in first.steps if op == "constant"})
            constants = np.array(
                [(tape if own == kind else first).constants[used] for tape, own in zip(tapes, kinds, strict=True)]
            )
            moving = ~((constants == constants[0]) | np.isnan(constants)).all(axis=0)
            forms.append((first, {used[i]: column(constants[:, i]) for i in np.flatnonzero(moving)}))
        plans[name] = forms, column(kinds) if len(structures) > 1 else 0
    size = width + len(columns) + 1
    tapes_of = {
        name: _chosen([_rewired(*form[:1], size, form[1]) for form in forms], by) for name, (forms, by) in plans.items()
    }
    return tapes_of, np.array(columns).reshape(-1, len(specifications)).T


def _rewired(tape: Tape, size: int, columns: Mapping[int, int]) -> Tape:
    """With these constants read from columns of a Markov row of this size, and the index from its last."""
    groups, steps = list(tape.inputs), list(tape.steps)
    for place, (op, a, b) in enumerate(steps):
        if op == "constant" and a in columns:
            steps[place] = "input", groups.index(_own_date(tape)), columns[a]
        elif op == "input" and groups[a] in _CHAINS and b == 0:
            steps[place] = op, a, size - 1
    return replace(tape, inputs=tape.inputs | {name: size for name in _CHAINS if name in groups}, steps=steps)


def _chosen(forms: Sequence[Tape], column: int) -> Tape:
    """The form whose number is in this column."""
    if len(forms) == 1:
        return forms[0]
    recorder = Recorder(forms[0].inputs)
    given = {name: recorder.input(name) for name in recorder.sizes}
    outputs, *others = (recorder.replay(form, **given) for form in forms)
    for number, other in enumerate(others, 1):
        taken = given[_own_date(forms[0])][column] == number
        outputs = {name: np.where(taken, other[name], each) if len(each) else each for name, each in outputs.items()}
    return recorder.finish(outputs)


def _own_date(tape: Tape) -> str:
    return "next_markov" if "next_state" in tape.inputs else "markov"


def _changes_shape(names: Sequence[str]) -> str:
    return f"the path of {', '.join(names)} changes the model's variables, choices, horizon or number of Markov states"
