"""Follow a file's statements in order. The model is taken as it stands at the first stochastic simulation."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.dynare.calibration.estimated import Estimated
from sparsegrid.solvers.dynare.calibration.shocks import cholesky_factor, covariance_of, read_shocks, read_triangle
from sparsegrid.solvers.dynare.calibration.steady_state import find_steady_state
from sparsegrid.solvers.dynare.calibration.workspace import WAY_OUT, Workspace
from sparsegrid.solvers.dynare.language.mod_file import ModFile
from sparsegrid.solvers.dynare.language.parsing import is_name, parse, position
from sparsegrid.solvers.dynare.language.source import Piece
from sparsegrid.solvers.dynare.language.statements import Statement, split_commas
from sparsegrid.solvers.dynare.language.words import BLOCKS, ESTIMATIONS, PERFECT_FORESIGHT, SIMULATIONS
from sparsegrid.solvers.dynare.matlab.outline import outline
from sparsegrid.solvers.dynare.matlab.values import Missing
from sparsegrid.solvers.messages import ModelError, abridged

# Every other statement of Dynare's only reports, or bears on an estimation, a forecast or the start of a path.
_CHANGE_THE_MODEL = {*ESTIMATIONS, "osr", "steady", "shocks", "sigma_e", "initval", "endval", "homotopy_setup"}
_CHANGE_THE_MODEL |= {"load_params_and_steady_state", "initval_file", "estimated_params", "estimated_params_init"}
_TRANSFORMS = ("loglinear", "hp_filter", "one_sided_hp_filter", "bandpass_filter")
_UNSUPPORTED = ("partial_information", "ramsey_policy", "discretionary_policy", "logged_steady_state")
_KEPT = (*_TRANSFORMS, *_UNSUPPORTED, "solve_algo", "homotopy_mode", "homotopy_steps", "mode_compute", "mh_replic")
_MOST_HOMOTOPY_STEPS = 50


@dataclass(frozen=True)
class Calibration:
    parameters: dict[str, float]  # and the plain numbers of the loose code
    steady: dict[str, float]  # of the variables and the exogenous ones
    shocks: list[str]
    factor: FloatArray  # the shocks are this lower triangle times standard normals
    listed: list[str]  # the variables that `stoch_simul` names
    applied: dict[str, float]  # its `loglinear` and `hp_filter`, if they are on
    not_applied: list[str]  # its other options that transform the moments
    notes: list[str]  # what was left out, and cannot have changed the model
    warnings: list[str]


class _Reached(Exception):
    """The first stochastic simulation."""


def settable_names(file: ModFile) -> list[str]:
    """The parameters; and the numbers of the loose code that a later statement reads before the first simulation."""
    read, loose = {word for piece in file.steady_state_model for word in re.findall(r"\w+", piece.text)}, []
    for statement in reversed(list(takewhile(lambda each: each.word not in SIMULATIONS, file.program))):
        found = re.match(r"([A-Za-z_]\w*)\s*=(?!=)", statement.piece.text) if not statement.word else None
        if found and found[1] in read and file.kinds.get(found[1]) is None:
            loose.append(found[1])
        for piece in (statement.piece, *statement.items):
            read.update(re.findall(r"\w+", piece.text[found.end() if found else 0 :]))
    return list(dict.fromkeys([*file.names("parameters"), *reversed(loose)]))


def calibrate(file: ModFile, pinned: Mapping[str, float]) -> Calibration:
    return _Program(file, pinned).run()


class _Program:
    def __init__(self, file: ModFile, pinned: Mapping[str, float]) -> None:
        self._file, self._workspace = file, Workspace(file, pinned, self._follow)
        self._notes, self._estimated = list(file.notes), Estimated(self._workspace)
        self._skipped: list[Piece] = []
        self._foresight: Piece | None = None
        self._listed: list[str] = []
        self._optimized: list[str] = []  # by `osr`
        self._homotopy: dict[str, list[float]] = {}  # the first value, if it is given, and the last

    def run(self) -> Calibration:
        file, workspace, interpreter = self._file, self._workspace, self._workspace.interpreter
        with suppress(_Reached):
            interpreter.run(outline(file.program), workspace.scope)
        if self._foresight is not None and not covariance_of(workspace).any():
            raise self._foresight.error(
                "this file simulates under perfect foresight, and a global solution needs random shocks; give them "
                "a `stderr` in the `shocks` block, and replace this command by `stoch_simul`"
            )
        for name in filter(self._is_on, _UNSUPPORTED):
            raise ModelError(f"{file.path}: the option `{name}` makes it another model, and is not supported")
        steady = find_steady_state(workspace)
        if np.isnan(covariance := covariance_of(workspace)).any():
            raise workspace.unknown("the shocks are not known, unless a `shocks` block follows", "Sigma_e")
        skipped = {piece.line: piece for piece in (*self._skipped, *interpreter.skipped)}.values()
        if words := list(
            dict.fromkeys(word for piece in skipped for word in re.findall(r"[A-Za-z_][\w.]*", piece.text)[:1])
        ):
            self._notes.append(f"skipped, since the model does not depend on them: {abridged(words)}")
        asked = {name: workspace.option(name) for name in filter(self._is_on, _TRANSFORMS)}
        applied = {name: value for name, value in asked.items() if name in _TRANSFORMS[:2] and isinstance(value, float)}
        if not_applied := [name for name in asked if name not in applied]:
            self._notes.append(f"not applied to the moments: {', '.join(not_applied)}")
        numbers = {name: value for name, value in workspace.scope.own.items() if isinstance(value, float)}
        return Calibration(
            numbers | workspace.values("parameters"),
            steady.values,
            workspace.names["varexo"],
            cholesky_factor(covariance, str(file.path)),
            self._listed,
            applied,
            not_applied,
            self._notes,
            steady.warnings,
        )

    def _is_on(self, option: str) -> bool:
        """Also if its value is not known."""
        path = ("bandpass", "indicator") if option == "bandpass_filter" else (option,)
        return any(
            not isinstance(value, float) or value
            for value in (self._workspace.option(*each) for each in (path, [option]))
        )

    def _follow(self, statement: Statement, doubt: str | None) -> None:
        """`doubt` says why it is unknown whether the statement runs."""
        word, piece, workspace = statement.word, statement.piece, self._workspace
        if word == "=":
            return self._set_parameter(piece, doubt)
        is_rivalled = word in SIMULATIONS and sum(other.word in SIMULATIONS for other in self._file.program) > 1
        if doubt and (word in _CHANGE_THE_MODEL or is_rivalled):
            raise piece.error(f"it is unknown whether this `{word}` runs: {doubt}; {WAY_OUT}")
        options = self._options(statement)
        if word in ("initval", "endval") and "learnt_in" not in options:
            self._start_values(statement)
        elif word == "shocks":
            if (paths := read_shocks(statement, workspace)) and "surprise" not in options:
                self._notes.append(f"{paths[0].line}: a shock's known path is left out; only random shocks are used")
        elif word == "sigma_e":
            read_triangle(statement, workspace)
        elif word == "homotopy_setup":
            self._set_homotopy(statement)
        elif word == "steady":
            self._steady(piece)
        elif word == "save_params_and_steady_state":
            workspace.interpreter.library.written.append(piece.text)
            self._skipped.append(piece)
        elif word == "load_params_and_steady_state":
            self._load(statement)
        elif word in SIMULATIONS and covariance_of(workspace).any():
            self._stop(statement)
        elif word in PERFECT_FORESIGHT:
            self._foresight = self._foresight or piece
        elif word in ("estimated_params", "estimated_params_init", "estimated_params_remove"):
            self._estimated.read(statement)
        elif word in ESTIMATIONS or ("parameter_set" in options and options["parameter_set"].text != "calibration"):
            given = workspace.shared["options_"]
            searches = given.get("mode_compute", 4.0) != 0 or given.get("mh_replic", 1.0) != 0
            self._estimated.leave(statement, word == "estimation" and not (searches or self._is_on("mode_file")))
        elif word == "osr_params":
            self._optimized = re.findall(r"\w+", statement.rest.text)
        elif word == "osr":
            for name in set(self._optimized) & set(workspace.names["parameters"]):
                workspace.interpreter.set_parameter(name, Missing(f"{piece.line} `osr` changes it, and is not run"))
        elif word == "initval_file":
            raise piece.error(f"`initval_file` is not followed; {WAY_OUT}")
        elif word == "external_function" and "name" in options and options["name"].text == "logncdf":
            if workspace.file.files.find(self._file.path.with_name("logncdf.m")) is not None:
                raise piece.error("logncdf.m beside the model is not run; write out its formula in the model block")
        else:
            self._skipped.append(piece)

    def _options(self, statement: Statement) -> dict[str, Piece]:
        """As in Dynare, the options of a command hold for the later ones too."""
        word, workspace = statement.word, self._workspace
        if word == "planner_objective":
            parse(statement.rest, "expression")
        if word in ("sigma_e", "planner_objective", "model_comparison"):
            return {}
        numbers = re.findall(r"=?\d+|=", statement.rest.text) if word in ("periods", "dsample") else []
        options = statement.options(() if word in (*BLOCKS, "steady", "check") else {*self._file.kinds, *numbers})
        for name, piece in options.items():
            if name in (*_KEPT, "tolf", "mode_file", "load_mh_file") and (name != "tolf" or word == "steady"):
                is_number = re.fullmatch(r"[\d.]+([eE][-+]?\d+)?", piece.text)
                name = {"tolf": "solve_tolf", "load_mh_file": "mode_file"}.get(name, name)
                workspace.put("options_", name, workspace.evaluate(None, piece) if is_number else 1.0)
        if options.keys() & {"nocheck", "diffuse_filter"} or word == "unit_root_vars":
            workspace.put("options_", "steadystate", {"nocheck": 1.0})
        return options

    def _set_homotopy(self, block: Statement) -> None:
        self._homotopy = {}
        for item in block.items:
            name, *fields = split_commas(item)
            values = [self._workspace.evaluate(None, field) for field in fields]
            if self._file.kinds.get(name.text, "var") == "var" or len(values) not in (1, 2):
                raise item.error("syntax error: write a parameter or a shock, perhaps its first value, and its last")
            self._homotopy[name.text] = [value if isinstance(value, float) else math.nan for value in values]

    def _steady(self, piece: Piece) -> None:
        """A homotopy moves parameters and exogenous variables to their last values, and leaves them there."""
        workspace, steps = self._workspace, self._workspace.shared["options_"].get("homotopy_steps", 10.0)
        if self._homotopy and not (self._is_on("homotopy_mode") and isinstance(steps, float)):
            raise piece.error("whether `homotopy_setup` is used depends on Dynare's version; give `homotopy_mode=1`")
        before = {kind: workspace.values(kind) for kind in workspace.names if kind != "var"}
        for share in np.linspace(0, 1, int(min(max(steps, 1), _MOST_HOMOTOPY_STEPS)) + 1) if self._homotopy else [1]:
            for kind, values in before.items():
                ends = {name: [values[name], *path][-2:] for name, path in self._homotopy.items() if name in values}
                moved = {name: (1 - share) * first + share * last for name, (first, last) in ends.items()}
                workspace.store(kind, workspace.values(kind) | moved)
            workspace.interpreter.evaluator.spend(300)
            find_steady_state(workspace)

    def _set_parameter(self, piece: Piece, doubt: str | None) -> None:
        workspace = self._workspace
        name, tree = workspace.interpreter.tree(piece, "assignment").children
        value = workspace.pinned.get(name, Missing(doubt) if doubt else workspace.evaluate(tree, piece))
        if self._file.kinds.get(name) == "parameters":
            workspace.interpreter.set_parameter(str(name), value)
        workspace.scope.set(name, value)

    def _start_values(self, block: Statement) -> None:
        workspace = self._workspace
        scope = workspace.dynare_scope(starting=True)
        values = {kind: workspace.values(kind) for kind in ("var", "varexo", "varexo_det")}
        for item in block.items:
            name, tree = parse(item, "assignment").children
            if not is_name(name):
                raise item.error("syntax error: write `name = value;`", position(name))
            value, kind = workspace.evaluate(tree, item, scope), self._file.kinds.get(name)
            if kind == "parameters":
                raise item.error(f"{name} is a parameter, which `{block.word}` cannot set; assign it outside the block")
            if isinstance(value, Missing):
                workspace.interpreter.reasons["steady_state"] = value.reason
            if kind in values:
                values[kind][str(name)] = math.nan if isinstance(value, Missing) else value
            scope.set(name, value)
        for kind, found in values.items():
            workspace.store(kind, found)

    def _load(self, statement: Statement) -> None:
        """A text file with a name and a number on each line."""
        name = statement.rest.text.strip("() \t\n'\"")
        if self._workspace.interpreter.library.is_stale(name):
            raise statement.piece.error(f"an earlier statement may write {name[:80]!r}, and is not run; remove it")
        try:
            pairs = [line.split() for line in self._file.files.lines(self._file.path.parent / name) if line.strip()]
            given = {key: float(value) for key, value in pairs}
        except ValueError as error:
            why = str(error) if isinstance(error, ModelError) else "each line must hold a name and a number"
            raise statement.piece.error(f"the values in {name[:80]!r} are needed: {why}") from None
        for kind in self._workspace.names:
            self._workspace.store(kind, self._workspace.values(kind) | given)

    def _stop(self, statement: Statement) -> None:
        piece = statement.piece
        later = [other for other in self._file.program if other.piece.start > piece.start]
        if later:
            self._notes.append(f"the model is taken as it stands at {piece.line}; what follows there is skipped")
        self._listed = re.findall(r"\w+", statement.listed.text)
        raise _Reached
