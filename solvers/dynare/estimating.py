"""What a `.mod` file says of its estimation, and the variant of its model that an estimation moves.

That variant has a field for each shock's standard deviation, and for each correlation, that is free. If the file itself
says what is free, the model is taken as it stands at `estimation`. As in Dynare, the estimated values are then set last
of all, so a parameter that the file computed from one of them, outside `steady_state_model`, stays as it was.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import field, make_dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from sparsegrid.solvers.dynare.calibration.program import Calibration, _Program, _Reached
from sparsegrid.solvers.dynare.calibration.shocks import covariance_of
from sparsegrid.solvers.dynare.language.mod_file import ModFile
from sparsegrid.solvers.dynare.language.parsing import parse
from sparsegrid.solvers.dynare.language.source import Piece
from sparsegrid.solvers.dynare.language.statements import Statement
from sparsegrid.solvers.dynare.language.words import SIMULATIONS, words
from sparsegrid.solvers.dynare.matlab.outline import outline
from sparsegrid.solvers.estimation.free import TAIL, Range
from sparsegrid.solvers.messages import ModelError, abridged, unknown_name, warn
from sparsegrid.solvers.results.observations import by_series, columns_of

# These give another likelihood, unless an option has the value that is shown.
_OTHER_BLOCKS = words("observation_trends deterministic_trends heteroskedastic_shocks filter_initial_state")
_OTHER_OPTIONS = {"presample": "0", "prefilter": "0", "lik_init": "1", "noconstant": None, "diffuse_filter": None}
_OTHER_OPTIONS |= dict.fromkeys(("loglinear", "logdata", "dsge_var", "endogenous_prior", "heteroskedastic_filter"))


class Variant(NamedTuple):
    late: tuple[str, ...]  # what is set last of all: "rho", "stderr e" or "corr e u"
    at_estimation: bool


class Setup(NamedTuple):
    observed: list[str]
    free: dict[str, Range]
    errors: dict[str, Range | float]
    rows: slice
    refusal: ModelError | None  # why the likelihood would not be Dynare's
    samples: bool  # whether the file asks for draws from the posterior


class _Estimating(_Program):
    def __init__(self, file: ModFile, pinned: Mapping[str, float], variant: Variant) -> None:
        super().__init__(file, {name: value for name, value in pinned.items() if name not in variant.late})
        self._variant, self._given = variant, pinned
        self._observed: list[str] = []
        self._errors: dict[str, float] = {}
        self._asked: dict[str, Piece] = {}
        self._refusal: ModelError | None = None
        with suppress(_Reached):
            self._workspace.interpreter.run(outline(file.program), self._workspace.scope)

    def run(self) -> Calibration:
        workspace, shocks, covariance = self._workspace, self._workspace.names["varexo"], covariance_of(self._workspace)
        std = np.sqrt(covariance.diagonal())
        with np.errstate(all="ignore"):
            correlations = np.where(np.outer(std, std) > 0, covariance / np.outer(std, std), np.eye(len(std)))
        starts = {self._name(key): self._start(key) for key in self._estimated.means if self._variant.at_estimation}
        values = {}
        for name in self._variant.late:
            word, *own = name.split()
            places = [shocks.index(shock) for shock in own]
            value = self._given.get(name, starts.get(name, math.nan))
            if math.isnan(value):
                value = (
                    correlations[*places]
                    if len(own) > 1
                    else std[*places]
                    if own
                    else workspace.values("parameters")[word]
                )
            if len(own) > 1:
                correlations[*places] = correlations[*places[::-1]] = value
            elif own:
                std[places] = value
            else:
                workspace.interpreter.set_parameter(name, value)
                workspace.scope.set(name, value)
            values[name] = float(value)
        workspace.put("M_", "Sigma_e", correlations * np.outer(std, std))
        self._file = replace(self._file, program=[])  # it has been followed
        found = super().run()
        return replace(found, parameters=found.parameters | values)

    def setup(self) -> Setup:
        free, errors = {}, dict[str, Range | float](self._errors)
        for key in self._estimated.means:
            name, limits = self._name(key), self._range(key)
            if self._file.kinds[key[0]] == "var":
                start = self._start(key)
                errors[key[0]] = limits._replace(start=self._errors.get(key[0]) if math.isnan(start) else start)
            else:
                free[name] = limits
        first, count = (self._whole(name) for name in ("first_obs", "nobs"))
        rows = slice((first or 1) - 1, count and (first or 1) - 1 + count)
        samples = bool(self._asked) and any(each.prior for each in free.values()) and self._is_on("mh_replic")
        return Setup(self._observed, free, errors, rows, self._refusal, samples)

    def _follow(self, statement: Statement, doubt: str | None) -> None:
        word, piece, stops = statement.word, statement.piece, self._variant.at_estimation
        if word == "varobs":
            self._observed += re.findall(r"\w+", statement.rest.text)
        elif word in _OTHER_BLOCKS:
            self._refuse(piece, f"`{word}` is not supported; write its effect in the model, or take it out of the data")
        elif word == "estimated_params_bounds":
            self._estimated.read(statement)
        elif word == "estimation" and stops:
            self._asked = self._options(statement)
            for name, usual in _OTHER_OPTIONS.items():
                if name in self._asked and self._asked[name].text != usual:
                    self._refuse(
                        piece, f"the option `{name}` gives another likelihood, and is not supported; remove it"
                    )
            raise _Reached
        if word in SIMULATIONS and stops and self._has_more(statement):
            return
        super()._follow(statement, doubt)
        if word == "shocks":
            self._read_errors(statement)

    def _has_more(self, statement: Statement) -> bool:
        later = (each for each in self._file.program if each.piece.start > statement.piece.start)
        return any(each.word.startswith(("estimat", "varobs")) for each in later)

    def _refuse(self, piece: Piece, why: str) -> None:
        self._refusal = self._refusal or piece.error(why)

    def _read_errors(self, block: Statement) -> None:
        """The block has been checked. A variable in it has a measurement error."""
        names: list[str] = []
        self._errors = {} if "overwrite" in block.options() else self._errors
        for item in block.items:
            word = re.findall(r"^[A-Za-z]*", item.text)[0].lower()
            rest, tree = item[len(word) :].strip(), None
            if word in ("var", "corr"):
                *names, tree = parse(rest, "shock").children
            if (word == "stderr" or tree is not None) and self._file.kinds[names[0]] == "var":
                if not isinstance(size := self._workspace.evaluate(tree, rest), float) or len(names) > 1:
                    self._refuse(item, "a measurement error must have a known size, and no correlation with another")
                else:
                    self._errors[str(names[0])] = abs(size) ** (1 if word == "stderr" else 0.5)

    def _name(self, key: tuple[str, ...]) -> str:
        line, kinds = self._estimated.lines[key, "estimated_params"][0], self._file.kinds
        word = "corr" if len(key) > 1 else "stderr" if line.text.lower().split()[0] == "stderr" else ""
        allowed = self._file.names(*{"": ["parameters"], "stderr": ["varexo", "var"], "corr": ["varexo"]}[word])
        for name in (name for name in key or [""] if name not in allowed):
            if word == "corr" and kinds.get(name) == "var":
                raise line.error("a correlation between measurement errors is not supported")
            raise line.error(unknown_name("shock" if word else "parameter", name, allowed))
        return " ".join([word, *key]).strip()

    def _start(self, key: tuple[str, ...]) -> float:
        """NaN stands for the file's own value."""
        estimated = self._estimated
        return estimated.starts.get(key, math.nan if estimated.from_calibration else estimated.means[key])

    def _range(self, key: tuple[str, ...]) -> Range:
        """A line has a start and perhaps bounds; or a prior; or both."""
        line, fields = self._estimated.lines[key, "estimated_params"]
        shape = next((at for at, each in enumerate(fields) if each.text.lower().endswith("_pdf")), len(fields))
        if shape not in (0, 1, 3) or len(fields) - shape not in (0, 3, 4, 5, 6):
            raise line.error("syntax error: write the start, both bounds, and the prior's shape, mean and deviation")
        _, ends = self._estimated.lines.get((key, "estimated_params_bounds"), (line, fields[1:shape]))
        lower, upper = [*map(self._number, ends), math.nan, math.nan][:2]
        prior, least, most = None, -math.inf, math.inf
        if fields[shape:]:
            from sparsegrid.solvers.dynare.priors import prior_of

            numbers = [*map(self._number, fields[shape + 1 :]), math.nan, math.nan][:4]
            try:
                prior = prior_of(fields[shape].text, *numbers)
            except ValueError as error:
                raise fields[shape].error(str(error)) from None
            tail = self._number(self._asked["prior_trunc"]) if "prior_trunc" in self._asked else TAIL
            least, most = prior.ppf([tail, 1 - tail])
        if not (limits := Range(np.fmax(lower, least), np.fmin(upper, most), prior)).lower < limits.upper:
            raise line.error("these bounds leave no value that the parameter can have")
        return limits

    def _number(self, piece: Piece) -> float:
        if not isinstance(value := self._workspace.evaluate(None, piece) if piece.text else math.nan, float):
            raise piece.error(f"{piece.quoted} is not known: {value.reason}")
        return value

    def _whole(self, option: str) -> int | None:
        if option in self._asked and not re.fullmatch(r"0*[1-9]\d*", self._asked[option].text):
            raise self._asked[option].error(f"`{option}` must be one whole number, from 1")
        return int(self._asked[option].text) if option in self._asked else None


def _calibrate(file: ModFile, pinned: Mapping[str, float], variant: Variant) -> Calibration:
    return _Estimating(file, pinned, variant).run()


@lru_cache(maxsize=16)
def variant_class(plain: Any, variant: Variant | None) -> Any:
    """From the class that `dynare_class` gives."""
    if variant is None:
        return plain
    names = {"_".join(name.split()): name for name in variant.late if " " in name}
    for key in names.keys() & plain._names.keys():
        raise ModelError(f"{plain._file.path}: the parameter {key} hides `{names[key]}`; rename it")
    limits = {"stderr": {"above": 0}, "corr": {"at_least": -1, "at_most": 1}}
    declared = [
        (key, float | None, field(default=None, metadata={"limits": limits[name.split()[0]]}))
        for key, name in names.items()
    ]
    own = {"_names": plain._names | names, "_variant": variant, "_calibrate": partial(_calibrate, variant=variant)}
    return make_dataclass(plain.__name__, declared, bases=(plain,), namespace=own, frozen=True)


def at_estimation(plain: Any) -> Any:
    """The class of the model as it stands at `estimation`, with the values from which that starts."""
    return variant_class(plain, Variant(tuple(_Estimating(plain._file, {}, Variant((), True)).setup().free), True))


def with_shocks_free(model: Any, free: Any) -> Any:
    """The model, with a field for each `stderr e` and `corr e u` in `free`."""
    variant, shocks = model._variant or Variant((), False), model._file.names("varexo")
    known = [f"stderr {a}" for a in shocks] + [f"corr {a} {b}" for a in shocks for b in shocks if a != b]
    spelt = {"_".join(name.split()): name for name in known}
    keys = ("_".join(str(name).split()) for name in ([free] if isinstance(free, str) else free or ()))
    more = [spelt[key] for key in keys if key in spelt and key not in model._names]
    return (
        variant_class(_plain(model), variant._replace(late=(*variant.late, *more)))(**model._given) if more else model
    )


def prepared(model: Any, data: Any, free: Any, errors: Any, observed: Any) -> tuple[Any, Any, Any, Any, Any]:
    """The same arguments of `estimate`, with the file's own in place of those that are None."""
    setup = setup_of(model)
    if setup.refusal is not None:
        raise setup.refusal
    if free is None:
        if not setup.free and not any(isinstance(size, Range) for size in setup.errors.values()):
            raise ModelError(f"{model._file.path} has no `estimated_params`; add them, or name the free parameters")
        model = at_estimation(_plain(model))(**model._given)
    observed = observed or setup.observed or None
    own = {name: size for name, size in setup.errors.items() if observed is None or name in observed}
    if observed == setup.observed and (unseen := setup.errors.keys() - own.keys()):
        raise ModelError(
            f"{model._file.path}: {abridged(sorted(unseen))} has a measurement error, but is not in varobs"
        )
    if setup.rows != slice(0, None):
        columns = columns_of(data, observed or (), model._file.names("var"), observed is None)
        if max(setup.rows.start + 1, setup.rows.stop or 0) > (count := len(next(iter(columns.values())))):
            raise ValueError(f"the file's `first_obs` and `nobs` ask for more than the data's {count:,} rows")
        data = {label: column[setup.rows] for label, column in columns.items()}
    warn("`mh_replic` is not followed: this finds the mode. docs/estimation.md shows how to sample" * setup.samples)
    return with_shocks_free(model, free), data, setup.free if free is None else free, own | by_series(errors), observed


def setup_of(model: Any) -> Setup:
    pinned = {model._names[key]: value for key, value in model._given.items() if key in model._names}
    return _Estimating(model._file, pinned, Variant(model._variant.late if model._variant else (), True)).setup()


def _plain(model: Any) -> Any:
    return type(model).__base__ if model._variant else type(model)
