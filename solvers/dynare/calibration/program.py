"""Follow a file's statements in order. The model is taken as it stands at the first stochastic simulation."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.dynare.calibration.estimated import fill_from_estimation
from sparsegrid.solvers.dynare.calibration.shocks import cholesky_factor, covariance_of, read_shocks
from sparsegrid.solvers.dynare.calibration.steady_state import find_steady_state
from sparsegrid.solvers.dynare.calibration.workspace import Workspace
from sparsegrid.solvers.dynare.language.mod_file import ModFile
from sparsegrid.solvers.dynare.language.parsing import is_name, parse, position
from sparsegrid.solvers.dynare.language.source import Piece, read_lines
from sparsegrid.solvers.dynare.language.statements import Statement
from sparsegrid.solvers.dynare.language.words import ESTIMATIONS, PERFECT_FORESIGHT, SIMULATIONS
from sparsegrid.solvers.dynare.matlab.outline import outline
from sparsegrid.solvers.dynare.matlab.values import Missing
from sparsegrid.solvers.messages import ModelError, abridged

_CHANGE_THE_MODEL = ("=", "shocks", "initval", "load_params_and_steady_state")
_MOST_STEADY_STATES = 20  # a loop over `steady` may be long; later ones are left to the last


@dataclass(frozen=True)
class Calibration:
    parameters: dict[str, float]  # and the plain numbers of the loose code
    steady: dict[str, float]  # of the variables and the exogenous ones
    shocks: list[str]
    factor: FloatArray  # the shocks are this lower triangle times standard normals
    listed: list[str]  # the variables that `stoch_simul` names
    notes: list[str]  # what was left out, and cannot have changed the model
    warnings: list[str]  # what may have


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
        self._notes, self._warnings = list(file.notes), list[str]()
        self._skipped: list[Piece] = []
        self._estimated: list[Piece] = []
        self._foresight: Piece | None = None
        self._listed: list[str] = []
        self._steady_states = 0

    def run(self) -> Calibration:
        file, workspace, interpreter = self._file, self._workspace, self._workspace.interpreter
        with suppress(_Reached):
            interpreter.run(outline(file.program), workspace.scope)
        if filled := fill_from_estimation(self._estimated, workspace):
            self._warnings.append(f"{abridged(filled)}: the file gives no value, so the estimation's first one is used")
        if self._foresight is not None and not covariance_of(workspace).any():
            raise self._foresight.error(
                "this file simulates under perfect foresight, and a global solution needs random shocks; give them "
                "a `stderr` in the `shocks` block, and replace this command by `stoch_simul`"
            )
        steady = find_steady_state(workspace)
        skipped = {piece.line: piece for piece in (*self._skipped, *interpreter.skipped)}.values()
        if words := list(
            dict.fromkeys(word for piece in skipped for word in re.findall(r"[A-Za-z_][\w.]*", piece.text)[:1])
        ):
            self._notes.append(f"skipped, since the model does not depend on them: {abridged(words)}")
        doubts = [f"{doubt}; if that changes the model, write its effect in the file" for doubt in interpreter.doubts]
        parameters = workspace.values("parameters")
        numbers = {name: value for name, value in workspace.scope.own.items() if isinstance(value, float)}
        factor = cholesky_factor(covariance_of(workspace), str(file.path))
        warnings = list(dict.fromkeys([*self._warnings, *steady.warnings, *doubts]))
        return Calibration(
            numbers | parameters, steady.values, workspace.names["varexo"], factor, self._listed, self._notes, warnings
        )

    def _follow(self, statement: Statement, doubt: str | None) -> None:
        """`doubt` says why it is unknown whether the statement runs."""
        word, piece, workspace = statement.word, statement.piece, self._workspace
        if word == "=":
            self._set_parameter(piece, doubt)
        elif doubt and word in _CHANGE_THE_MODEL:
            raise piece.error(f"it is unknown whether this `{word}` runs: {doubt}")
        elif word == "initval" or (word == "endval" and self._only_endval()):
            self._start_values(statement)
        elif word == "shocks":
            if (paths := read_shocks(statement, workspace)) and "surprise" not in statement.rest.text:
                self._notes.append(f"{paths[0].line}: a shock's known path is left out; only random shocks are used")
        elif word == "steady" and self._steady_states < _MOST_STEADY_STATES:
            self._steady_states += 1
            with suppress(ModelError):  # later statements may mend it, and the last search reports
                find_steady_state(workspace)
        elif word == "load_params_and_steady_state":
            self._load(statement)
        elif word in SIMULATIONS and covariance_of(workspace).any():
            self._stop(statement)
        elif word in PERFECT_FORESIGHT:
            self._foresight = self._foresight or piece
        elif word in ("estimated_params", "estimated_params_init"):
            first = word.endswith("init")
            self._estimated = statement.items + self._estimated if first else self._estimated + statement.items
        elif word in (*ESTIMATIONS, "osr"):
            self._warnings.append(f"{piece.line}: `{word}` is not run, so the parameters keep the file's own values")
        elif word in ("sigma_e", "initval_file", "homotopy_setup"):
            self._warnings.append(f"{piece.line}: `{word}` is not followed; give its values in the file itself")
        else:
            self._skipped.append(piece)

    def _only_endval(self) -> bool:
        return not any(statement.word == "initval" for statement in self._file.program)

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
            if isinstance(value, Missing) and kind in ("varexo", "varexo_det"):
                raise item.error(f"the value of {str(name)!r} is not known: {value.reason}")
            if isinstance(value, Missing):
                self._notes.append(f"{item.line}: {name} has no starting value: {value.reason}")
            elif kind in values:
                values[kind][str(name)] = value
            elif kind == "parameters":
                self._warnings.append(f"{item.line}: {name} is a parameter, which `{block.word}` cannot set")
            scope.set(name, value) if kind != "parameters" else None
        for kind, found in values.items():
            workspace.store(kind, found)

    def _load(self, statement: Statement) -> None:
        """A text file with a name and a number on each line."""
        name = statement.rest.text.strip("() \t\n'\"")
        try:
            pairs = [line.split() for line in read_lines(self._file.path.parent / name) if line.strip()]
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
        if found := re.search(r"\b(loglinear|(one_sided_)?hp_filter|bandpass_filter)\b", piece.text):
            self._notes.append(f"{piece.line}: `{found[0]}` is not applied: moments are of the variables as declared")
        self._listed = re.findall(r"\w+", statement.rest.text.rpartition(")")[2])
        raise _Reached
