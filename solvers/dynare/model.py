"""A `.mod` file as an `EquilibriumModel`, whose fields are the file's parameters."""

from __future__ import annotations

import keyword
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import field, fields, make_dataclass, replace
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar, Self, Unpack
from uuid import UUID
from weakref import WeakValueDictionary

from sparsegrid.solvers.dynare.calibration.program import calibrate, settable_names
from sparsegrid.solvers.dynare.estimating import Variant, prepared, variant_class, with_shocks_free
from sparsegrid.solvers.dynare.expressions import ONE, Dated, Node, Values, variable
from sparsegrid.solvers.dynare.language.macros import expand_macros
from sparsegrid.solvers.dynare.language.mod_file import ModFile, read_mod_file
from sparsegrid.solvers.dynare.language.source import Files
from sparsegrid.solvers.dynare.reader import Reading
from sparsegrid.solvers.dynare.reduction.opening import Opening, opening
from sparsegrid.solvers.dynare.reduction.posing import Posed
from sparsegrid.solvers.dynare.refusals import large_shocks, obstacle, refuse_linear, unposed
from sparsegrid.solvers.dynare.report import describe
from sparsegrid.solvers.dynare.tracking import with_opening, with_tracked
from sparsegrid.solvers.equilibrium.model import EquilibriumModel
from sparsegrid.solvers.iteration.options import SolveOptions
from sparsegrid.solvers.messages import ModelError, SolveWarning, unknown_name
from sparsegrid.solvers.modelling.parameters import check_parameters
from sparsegrid.solvers.parallel.launch import launched
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.specification.declarations import Normal, State, Unknown
from sparsegrid.solvers.specification.specification import Specification


class _FromFile(float):
    """A value that the file worked out. Unlike the user's, it is worked out again when another parameter changes."""


_CLASSES: WeakValueDictionary[UUID, type[DynareModel]] = WeakValueDictionary()  # so that a copy equals its model


def dynare_class(
    path: str | os.PathLike[str], define: Mapping[str, Any], files: Files | None = None
) -> type[DynareModel]:
    """The file is parsed here, and calibrated by each instance."""
    path, files = Path(path).expanduser(), files or Files()
    file = read_mod_file(path, expand_macros(path, define, files), files)
    refuse_linear(file)
    names: dict[str, str] = {}
    for name in (settable := settable_names(file)):
        key = name
        while key in names or keyword.iskeyword(key) or key in _RESERVED or (key != name and key in settable):
            key += "_"
        names["p" + key if key.startswith("_") else key] = name
    declared = [
        (key, float | None, field(default=None, metadata={"doc": file.long_names.get(name, "")}))
        for key, name in names.items()
    ]
    scale = field(default=_FromFile(1), metadata={"doc": "multiplies every shock", "limits": {"above": 0}})
    made = _CLASSES[files.key] = make_dataclass(
        re.sub(r"\W", "_", path.stem) or "model",
        [*declared, ("shock_scale", float, scale)],
        bases=(DynareModel,),
        namespace={
            "_file": file,
            "_names": names,
            "_define": deepcopy(dict(define)),
            "__doc__": f"The model in {path.name}.",
        },
        frozen=True,
    )
    return made


class DynareModel(EquilibriumModel):
    _file: ClassVar[ModFile]
    _names: ClassVar[dict[str, str]]  # the file's name for each field
    _define: ClassVar[dict[str, Any]]
    _variant: ClassVar[Variant | None] = None  # these two differ in a model that is estimated; see estimating.py
    _calibrate: ClassVar[Any] = calibrate
    _given: dict[str, float]
    reading: Reading
    shock_scale: float
    _tomorrow: DynareModel | None = None  # with the next period's parameters, if they differ

    def __post_init__(self) -> None:
        keys = [each.name for each in fields(self)]  # type: ignore[arg-type]
        open_keys = [key for key in keys if isinstance(getattr(self, key), _FromFile | None)]
        vars(self).update(dict.fromkeys(open_keys, 1.0))
        check_parameters(self)
        given = {key: getattr(self, key) for key in keys if key not in open_keys}
        for key, value in given.items():
            if isinstance(value, bool) or not (isinstance(value, Real) and math.isfinite(value)):
                raise ModelError(f"parameter {key!r} is {value!r}; it must be a finite number")
        pinned = {self._names[key]: float(value) for key, value in given.items() if key in self._names}
        reading = Reading.of(self._file, pinned, self.shock_scale, type(self)._calibrate)
        for key in open_keys:
            value = reading.calibration.parameters.get(self._names[key], math.nan) if key in self._names else 1
            vars(self)[key] = None if math.isnan(value) else _FromFile(value)
        vars(self).update(reading=reading, _given=given)
        for message in reading.calibration.warnings:
            warnings.warn(message, SolveWarning, stacklevel=4)

    @classmethod
    def given(cls, parameters: Iterable[tuple[str, float]], shock_scale: float | None) -> Self:
        """With parameters under the file's names, such as `lambda`, or those of the fields, such as `lambda_`."""
        keys = {key: key for key in cls._names} | {name: key for key, name in cls._names.items()}
        values = {} if shock_scale is None else {"shock_scale": shock_scale}
        for name, value in parameters:
            if name not in keys:
                raise ModelError(f"{cls._file.path}: {unknown_name('parameter', name, cls._names.values())}")
            if keys[name] in values:
                raise ModelError(f"the parameter {name!r} is given twice")
            values[keys[name]] = value
        return cls(**values)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._file.path, self._define, self._file.files, self._given, self._variant)

    @cached_property
    def obstacle(self) -> str:
        """Why the model cannot be solved globally; empty if it can be tried."""
        return obstacle(self.reading.solvable, whatever_the_shocks=self._given.get("shock_scale") == 1)

    def solve(self, **options: Unpack[SolveOptions]) -> Solution:
        if self.obstacle:
            raise ModelError(f"{self._file.path}: {self.obstacle}")
        for note in self.reading.notes if options.get("verbose", True) and launched()[1] == 0 else ():
            print("note:", note, file=sys.stderr)
        solution = super().solve(**options)
        if (
            solution.rank == 0
            and not (solution.converged and solution.accurate)
            and (advice := large_shocks(self.reading.solvable))
        ):
            warnings.warn(f"perhaps {advice}", SolveWarning, stacklevel=2)
        return solution

    def check(self, **options: Unpack[SolveOptions]) -> str:
        """What Dynare's `steady`, `check` and `stoch_simul(order=1)` report, even if there is an `obstacle`."""
        if self.reading.linear.flaw:
            raise ModelError(f"{self._file.path}: {self.reading.linear.flaw}")
        return describe(self.reading)

    def match_moments(self, function: Any, targets: Any, free: Any, **options: Any) -> Any:
        return EquilibriumModel.match_moments(with_shocks_free(self, free), function, targets, free, **options)

    def estimate(
        self, data: Any, free: Any = None, measurement_error: Any = None, *, observed: Any = None, **options: Any
    ) -> Any:
        model, data, free, errors, observed = prepared(self, data, free, measurement_error, observed)
        return EquilibriumModel.estimate(model, data, free, errors, observed=observed, **options)

    def _specify(self) -> Specification:
        posed, steady = self._posed, self.reading.solvable.system.steady
        marked = dict(vars(self))
        specification = super()._specify()
        vars(self).update(marked)  # tracing has made plain floats of the fields
        listed = [name for name in self.reading.calibration.listed if name in self.reading.variables]
        names = list(dict.fromkeys([*listed, *self.reading.variables]))
        names = [name for name in names if name not in ("path", "period")]  # results rename these
        applied = self.reading.calibration.applied
        moments = {
            "variables": [n for n in names if n in listed],
            "log": "loglinear" in applied,
            "hp": applied.get("hp_filter"),
        }
        settings = specification.settings | {"dynare_variables": names, "moments": moments}
        specification = replace(specification, settings=settings)
        specification = with_tracked(specification, {_key(name): steady[name] for name in posed.tracked}, self._tracked)
        first = opening(self.reading.solvable.reduced[0], posed)
        return with_opening(specification, [steady[each.name] for each in first.past], partial(self._first, first))

    def _followed_by(self, tomorrow: DynareModel) -> Self:
        """For a transition: each equation has the parameters of its own period, wherever the reader has put it."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _tomorrow=tomorrow)
        return twin

    @cached_property
    def _posed(self) -> Posed:
        if why := unposed(self.reading):
            raise ModelError(f"{self._file.path}: {why}")
        return self.reading.solvable.posed

    def states(self) -> Mapping[str, Any]:
        steady = self.reading.solvable.system.steady
        return {_key(name): State(guess=steady[state.name]) for name, state in self._posed.states.items()}

    def shocks(self) -> Mapping[str, Any]:
        """Correlated shocks are mixed from these, in the order of their declaration, as Dynare's responses are."""
        rows = enumerate(self.reading.innovations.items())
        return {_key(name): Normal(self.reading.factor[row, column]) for column, (name, row) in rows}

    def unknowns(self, s: Any) -> Mapping[str, Unknown]:
        steady, declared = self.reading.solvable.system.steady, {}
        for name, (equation, _, _) in self._posed.conditions.items():
            lower, upper = (bound and bound.value for bound in (equation.lower, equation.upper))
            declared[_key(name)] = Unknown(steady[name], lower, upper)
        return declared

    def derived(self, s: Any, x: Any) -> Mapping[str, Any]:
        values, derived = self._values(s, x), self._posed.derived
        return {_key(name): values(derived[name]) for name in self.reading.variables if name in derived}

    def transition(self, s: Any, x: Any, e: Any) -> Mapping[str, Any]:
        values = self._values(s, x, e)
        return {_key(name): values(node) for name, node in (self._tomorrow or self)._posed.transition.items()}

    @property
    def expected(self) -> Callable[..., Mapping[str, Any]]:
        """In the short form if no term needs today's variables or the shocks."""
        return (lambda s, x: self._expected(s, x, None, None, None)) if self._posed.is_factored else self._expected

    def _expected(self, s: Any, x: Any, s0: Any, x0: Any, e: Any) -> Mapping[str, Any]:
        values = self._values(s0, x0, e, (s, x))
        return {name: values(term) for term, name in self._terms.items()}

    def equations(self, s: Any, x: Any, E: Any) -> Mapping[str, Any]:
        values = self._values(s, x)
        return {
            _key(name): sum(
                values(factor) * (1 if term is ONE else E[self._terms[term]]) for term, factor in terms.items()
            )
            / size
            for name, (_, terms, size) in self._posed.conditions.items()
        }

    def _tracked(self, s: Any, x: Any, s0: Any, x0: Any, e: Any, r0: Any) -> Mapping[str, Any]:
        """Today's tracked variables. The zeros mark yesterday's, and `e` has arrived since."""
        tracked, today, yesterday = self._posed.tracked, self._values(s, x), self._values(s0, x0)

        def value_of(dated: Dated) -> Any:
            if dated.name in self.reading.system.shocks:
                return self._shock(dated.name, e)
            if dated.lead and dated.name in tracked:
                return r0[_key(dated.name)]
            return (yesterday if dated.lead else today)(variable(dated.name))

        values = Values(value_of)
        return {_key(name): values(formula) for name, formula in tracked.items()}

    def _first(self, first: Opening, past: Any, s: Any, x: Any) -> tuple[Mapping[str, Any], list[Any]]:
        given, today = dict(zip(first.past, past, strict=True)), self._values(s, x)
        values = Values(lambda dated: given[dated] if dated in given else today(variable(*dated)))
        return {_key(name): values(node) for name, node in first.fixed.items()}, list(
            map(values, first.tracked.values())
        )

    @cached_property
    def _terms(self) -> dict[Node, str]:
        return {term: f"term{index + 1}" for index, term in enumerate(self._posed.expected)}

    def _values(self, s: Any, x: Any, e: Any = None, tomorrow: tuple[Any, Any] | None = None) -> Values:
        """Evaluates expressions. Given `tomorrow`, a variable that its state carries is read from there."""
        posed, reading = self._posed, self.reading
        states = {state: _key(name) for name, state in posed.states.items()}
        ahead = (self._tomorrow or self)._values(*tomorrow) if tomorrow else None

        def value_of(dated: Dated) -> Any:
            if tomorrow and dated.later(-1) in states:
                return tomorrow[0][states[dated.later(-1)]]
            if dated.lead > 0 and dated.name in reading.system.shocks:
                return self._shock(dated.name, e)
            if dated.lead > 0 and ahead:
                return ahead(variable(dated.name))
            if dated in states:
                return s[states[dated]]
            return x[_key(dated.name)] if dated.name in posed.conditions else values(posed.derived[dated.name])

        values = Values(value_of)
        return values

    def _shock(self, name: str, e: Any) -> Any:
        reading = self.reading
        weights, total = reading.factor[reading.system.shocks.index(name)], reading.system.steady[name]
        for column, (innovation, row) in enumerate(reading.innovations.items()):
            if weights[column]:
                total = total + weights[column] / reading.factor[row, column] * e[_key(innovation)]
        return total


_RESERVED = {*dir(DynareModel), *DynareModel.__annotations__, "self"}


def _key(name: str) -> str:
    """Results drop one trailing underscore."""
    return name + "_" * name.endswith("_")


def _rebuilt(
    path: Path, define: Mapping[str, Any], files: Files, given: Mapping[str, float], variant: Variant | None = None
) -> DynareModel:
    plain: Any = _CLASSES.get(files.key) or dynare_class(path, define, files)
    return variant_class(plain, variant)(**given)
