"""Follow MATLAB statements as far as they are arithmetic.

A statement is understood in full, or known only to report, or else whatever it could set becomes missing. That is an
error once the model needs such a value. Scripts, functions and data beside the model are read in the same way. Nothing
is written, and no other program is started.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sparsegrid.solvers.dynare.language.parsing import is_name, is_rule, parse
from sparsegrid.solvers.dynare.language.source import Piece, Source
from sparsegrid.solvers.dynare.language.statements import Statement, split_matlab
from sparsegrid.solvers.dynare.matlab import values as mv
from sparsegrid.solvers.dynare.matlab.evaluation import MOST_STEPS, Evaluator, OutOfSteps, Scope, attempting
from sparsegrid.solvers.dynare.matlab.files import Function, Library
from sparsegrid.solvers.dynare.matlab.functions import FUNCTIONS, REPORTS
from sparsegrid.solvers.dynare.matlab.outline import Block, Branch, outline, statements_in
from sparsegrid.solvers.dynare.matlab.skipping import HOMES, NAME, Skipping, assignment_sign
from sparsegrid.solvers.dynare.matlab.values import Failure, Missing, Row, Unavailable
from sparsegrid.solvers.messages import ModelError

MOST_CALLS = 12  # scripts and functions inside one another
_NEVER_FAIL = ("disp", "display", "fprintf", "warning", "clc", "close", "format", "tic", "toc", "skipline")
_COMMAND = re.compile(rf"({NAME})(?:\s+([^=(\s].*))?$", re.DOTALL)


class _Jump(Exception):
    """`break`, `continue` or `return`."""


class _Undecided(Exception):
    """It is unknown whether a jump is taken, and so whether the rest of a loop or of a file runs."""

    def __init__(self, missing: Missing, returns: bool) -> None:
        self.missing, self.returns = missing, returns


class Interpreter(Skipping):
    def __init__(self, library: Library, base: Scope, on_dynare: Callable[[Statement, str | None], None]) -> None:
        """`on_dynare` is given each of Dynare's statements; and, if it is unknown whether it runs, the reason."""
        super().__init__(library, base)
        self.evaluator = Evaluator(self._find_function)
        self._on_dynare = on_dynare
        self._trees: dict[tuple[str, str], Any] = {}
        self._calls = self._tries = 0

    def run(self, items: list[Statement | Block], scope: Scope) -> None:
        """Follow a script, or the body of a function."""
        if self._calls >= MOST_CALLS:
            raise Unavailable(f"calls are nested more deeply than the limit of {MOST_CALLS}")
        self._calls += 1
        try:
            self._run(items, scope)
        except _Jump:
            pass
        except _Undecided as jump:
            self._skip_all(items, jump.missing, scope)
        finally:
            self._calls -= 1

    def call(self, function: Function, *arguments: Any, pinned: Mapping[str, float] | None = None) -> tuple[Any, ...]:
        given = dict(zip(function.inputs, arguments, strict=False))
        if "varargin" in function.inputs:
            given["varargin"] = Row(arguments[len(function.inputs) - 1 :])
        elif function.is_script or len(arguments) > len(function.inputs):
            raise Failure("a function is given too many arguments, or is a script")
        scope = Scope(self.shared, given | {"nargin": float(len(arguments))}, pinned)
        scope.functions = function.local
        self.run(function.body, scope)
        results = [(name, scope.get(name)) for name in function.outputs]
        return tuple(Missing(f"`{name}` is never set") if value is None else value for name, value in results)

    def tree(self, piece: Piece, start: str) -> Any:
        if (piece.text, start) not in self._trees:
            self.evaluator.spend(len(piece.text) // 4)
            self._trees[piece.text, start] = parse(piece, start)
        return self._trees[piece.text, start]

    def assign(self, tree: Any, piece: Piece, scope: Scope) -> None:
        """Follow a parsed assignment."""
        left, right = tree.children
        targets = left.children[0].children if is_rule(left, "matrix") else [left]
        for target, value in zip(targets, self.outcome(right, piece, scope, len(targets)), strict=True):
            try:
                with attempting():
                    self._store(target, lambda _: value, scope)  # noqa: B023
            except Unavailable as error:
                self._spoil(_path(target), self._missing(piece, error), scope)
        if "@" in piece.text and self._reaches(piece.text, scope):
            self._reaching.update(_path(left)[:1])

    def outcome(self, tree: Any, piece: Piece, scope: Scope, count: int = 1) -> list[Any]:
        """The first `count` values of an expression, any of which may be missing."""
        try:
            with attempting():
                values = list(self.evaluator.values(tree, scope, count))
            if len(values) < count:
                raise Unavailable("it gives too few results")
        except Unavailable as error:
            values = [self._missing(piece, error)] * count
            if self._reaches(piece.text, scope):
                self._spoil_all(values[0], scope)
        except OutOfSteps:
            raise _too_long(piece) from None
        return values[:count]

    def _missing(self, piece: Piece, error: Exception) -> Missing:
        """The first skipped statement is the one to name. Inside `try`, it may also have ended the block."""
        first = str(error).startswith("skipped ")
        reason = str(error) if first else f"skipped {piece.line} {piece.quoted}, since {error}"
        if self._tries:
            raise type(error)(reason)
        return Missing(reason)

    def _find_function(self, name: str, scope: Scope) -> Callable[..., Any] | None:
        if found := self._own(name, scope):
            return partial(self.call, found)
        match name:
            case "load":
                return self.library.load
            case "eval":
                return lambda text: self._value(Piece(Source.of([text], "eval"), 0, text.strip().rstrip(";")), scope)
            case "exist":
                return partial(self._exists, scope)
            case "get_param_by_name":
                model = self.shared["M_"]
                return lambda name: mv.pick(model["params"], [model["param_names"].index(name) + 1.0])
        return None

    def _exists(self, scope: Scope, name: str, kind: str = "") -> float:
        if isinstance(value := scope.get(name), Missing):
            raise Unavailable(value.reason)
        if name == "OCTAVE_VERSION" or (value is not None and kind in ("", "var")):
            return float(value is not None)
        if kind != "var" and (kind or not name.isidentifier() or name in FUNCTIONS or self._own(name, scope)):
            raise Unavailable("it asks whether a file exists")
        if not self.evaluator.knows_every_name:
            raise Unavailable(self.why_missing(""))
        return 0.0

    def _run(self, items: Iterable[Statement | Block], scope: Scope) -> None:
        for item in items:
            piece = item.piece if isinstance(item, Statement) else item.branches[0].head
            try:
                self.evaluator.spend(10)
                if isinstance(item, Block):
                    self._block(item.branches, scope)
                elif item.word:
                    self.evaluator.spend(10 + 10 * len(item.items))
                    self._on_dynare(item, None)
                else:
                    self._statement(piece, scope)
            except OutOfSteps:
                raise _too_long(piece) from None

    def _value(self, piece: Piece, scope: Scope) -> Any:
        with attempting():
            return self.evaluator.value(self._parsed(piece, "expression"), scope)

    def _parsed(self, piece: Piece, start: str) -> Any:
        try:
            return self.tree(piece, start)
        except ModelError:
            raise Unavailable("it is not plain arithmetic") from None

    def _block(self, branches: list[Branch], scope: Scope) -> None:
        first = branches[0]
        is_loop = first.word in ("for", "parfor", "while")
        try:
            if first.word == "try":
                self._try(branches, scope)
            elif first.word in ("if", "switch"):
                chosen = next((branch for branch in branches if self._is_taken(branch, first, scope)), None)
                self._run(chosen.body if chosen else [], scope)
            for _ in self._turns(first, scope) if is_loop else ():
                try:
                    self._run(first.body, scope)
                except _Jump as jump:
                    if str(jump) == "return":
                        raise
                    if str(jump) == "break":
                        break
        except _Undecided as jump:
            if jump.returns or not is_loop:
                raise
            self._skip_all([Block(branches)], jump.missing, scope)
        except Unavailable as error:
            self._skip_all([Block(branches)], missing := self._missing(first.head, error), scope)
            texts = {statement.piece.text for statement in statements_in([Block(branches)])}
            if "return" in texts or (not is_loop and texts & {"break", "continue"}):
                raise _Undecided(missing, "return" in texts) from None

    def _try(self, branches: list[Branch], scope: Scope) -> None:
        """What is merely beyond us may or may not fail in MATLAB, so it leaves the whole block unknown."""
        self._tries += 1
        try:
            try:
                self._run(branches[0].body, scope)
            finally:
                self._tries -= 1
        except Failure:
            for branch in branches[1:]:
                scope.set(branch.head.text, Missing("it is an error that was caught"))
                self._run(branch.body, scope)

    def _is_taken(self, branch: Branch, first: Branch, scope: Scope) -> bool:
        if branch.word == "case":
            value, cases = self._value(first.head, scope), self._value(branch.head, scope)
            with attempting():
                return value in (cases if isinstance(cases, list) else [cases])
        if branch.word in ("if", "elseif"):
            return mv.is_true(self._value(branch.head, scope))
        return branch.word in ("else", "otherwise")

    def _turns(self, loop: Branch, scope: Scope) -> Iterable[None]:
        if loop.word == "while":
            while mv.is_true(self._value(loop.head, scope)):
                self.evaluator.spend(5)
                yield None
            return
        head = loop.head[1:-1] if loop.head.text.startswith("(") else loop.head
        name, _, _ = head.text.partition("=")
        values = self._value(head[len(name) + 1 :], scope)
        for column in range(mv.shape(values)[1]):
            value = Row([values[column]]) if isinstance(values, Row) else mv.pick(values, [mv.EVERYTHING, column + 1.0])
            self.evaluator.spend()
            scope.set(name.strip(), value)
            yield None

    def _statement(self, piece: Piece, scope: Scope) -> None:
        if piece.text in ("break", "continue", "return"):
            raise _Jump(piece.text)
        try:
            if sign := assignment_sign(piece.text):
                left, right = piece.text[: sign.start()], piece.text[sign.end() :]
                text = piece.text if sign[0] == "=" else f"{left} = {left} {sign[0][0]} ({right})"
                self.assign(self._parsed(Piece(piece.source, piece.start, text), "assignment"), piece, scope)
            elif command := _COMMAND.match(piece.text):
                words = ["".join(parts) for parts in re.findall(r"""'([^']*)'|"([^"]*)"|(\S+)""", command[2] or "")]
                self._command(command[1], lambda: words, piece, scope)
            elif (call := re.match(rf"({NAME})\s*\(", piece.text)) and scope.get(call[1]) is None:

                def arguments() -> list[Any]:
                    trees = self._parsed(piece, "expression").children[1:]
                    if any(is_rule(tree, "cell") for tree in trees):
                        return self.evaluator.listed(trees, scope)
                    return [self.outcome(tree, piece, scope)[0] for tree in trees]

                self._command(call[1], arguments, piece, scope)
            else:
                self._value(piece, scope)
        except Unavailable as error:
            self._skip(piece, self._missing(piece, error), scope)

    def _command(self, name: str, arguments: Callable[[], list[Any]], piece: Piece, scope: Scope) -> None:
        """A statement that assigns nothing by itself."""
        folders = self.library.folders
        with attempting():
            if scope.get(name) is not None:
                self._value(piece, scope)
            elif found := self._own(arguments()[0].removesuffix(".m") if name == "run" else name, scope):
                if found.is_script:
                    scope.functions = {**scope.functions, **found.local}
                    self.run(found.body, scope)
                else:
                    self.call(found, *(() if name == "run" else arguments()))
            elif name == "error" or (name == "assert" and not mv.is_true(arguments()[0])):
                raise Failure(name) if self._tries else piece.error(f"the file stops here, at {piece.quoted}")
            elif name == "global":
                scope.globals.update(arguments())
            elif name == "set_param_value":
                parameter, value = arguments()
                self.set_parameter(parameter, self._base.pinned.get(parameter, value))
                self._base.set(parameter, value)
            elif name == "load":
                loaded = self.library.load(*(given := arguments()))
                stem = re.sub(r"\W", "_", Path(next(each for each in given if not each.startswith("-"))).stem)
                for key, value in (loaded if isinstance(loaded, dict) else {stem: loaded}).items():
                    if key in ("M_", "oo_", "options_"):
                        self._spoil([key], self._missing(piece, Unavailable(f"it replaces {key}")), scope)
                    else:
                        scope.set(key, value)
            elif name in ("eval", "evalc"):
                file, line, _ = piece.source.locate(piece.start)
                (text,) = arguments()
                if not isinstance(text, str):
                    raise Unavailable(text.reason)
                self.run(outline(split_matlab(Source.of([text], file, line))), scope)
            elif name in ("clear", "clearvars"):
                _clear(arguments(), scope)
            elif name == "cd":
                folders[0] /= arguments()[0].replace("\\", "/")
            elif name == "addpath":
                added = [folders[0] / each.replace("\\", "/") for each in arguments() if not each.startswith("-")]
                at = len(folders) if "-end" in arguments() else 1
                folders[at:at] = added
            elif name == "steady" and not arguments():
                self._on_dynare(Statement(name, piece), None)
            elif name == "assert" or (self._tries and name in _NEVER_FAIL):
                arguments()
            elif name in REPORTS or name in FUNCTIONS:
                raise Unavailable("it is not run")
            else:
                raise Unavailable(f"we do not know `{name}`, and no file of that name is beside the model")

    def _skip_all(self, items: list[Statement | Block], missing: Missing, scope: Scope) -> None:
        """Any of these statements may or may not run."""
        for item in items:
            if isinstance(item, Statement):
                self._on_dynare(item, missing.reason) if item.word else self._skip(item.piece, missing, scope)
            for branch in item.branches if isinstance(item, Block) and item.branches[0].word != "function" else ():
                if branch.word in ("for", "parfor"):
                    self._spoil(re.findall(NAME, branch.head.text)[:1], missing, scope)
                if self._reaches(branch.head.text, scope):
                    self._spoil_all(missing, scope)
                self._skip_all(branch.body, missing, scope)

    def _store(self, target: Any, change: Callable[[Any], Any], scope: Scope) -> None:
        """Replace what `target` names by `change` of it. Nothing is changed in place, since values are shared."""
        if is_name(target):
            value = change(scope.get(target))
            if target in ("M_", "oo_", "options_") and target in scope.globals:
                fields = [field for struct, field in HOMES.values() if struct == target]
                for part in (value, *(value.get(field) for field in fields if isinstance(value, dict))):
                    if not isinstance(part, dict if part is value else float | np.ndarray):
                        raise Unavailable(getattr(part, "reason", "it replaces one of Dynare's structures"))
            scope.set(target, value)
        elif is_rule(target, "field"):
            name = self.evaluator.field_name(target.children[1], scope)
            if name.endswith("_names") and _path(target)[0] == "M_":
                raise Unavailable("it renames the model's variables")
            self._store(target.children[0], lambda old: (old or {}) | {name: change((old or {}).get(name))}, scope)
        elif is_rule(target, "call", "cell"):

            def changed(old: Any) -> Any:
                if isinstance(old, Missing):
                    return old
                self.evaluator.spend(math.prod(mv.shape(old)) // 50)
                indices, new = self.evaluator.indices(old, target.children[1:], scope), change(None)
                if isinstance(new, Missing) and target.data == "call":
                    self.reasons[""], new = new.reason, math.nan
                if target.data == "call" and isinstance(old, list):
                    (new,) = new if isinstance(new, list) else [new]
                return mv.put([] if old is None and target.data == "cell" else old, indices, new)

            self._store(target.children[0], changed, scope)


def _clear(words: list[str], scope: Scope) -> None:
    cut = words.index("-except") if "-except" in words else len(words)
    if any(word.startswith("-") or word == "global" for word in words[:cut] if word != "-all"):
        raise Unavailable("its options are not worked out")
    chosen = [word for word in words[:cut] if word not in ("all", "-all", "variables")] or ["*"]
    for name in scope.own.keys() - scope.pinned.keys():
        if any(map(partial(fnmatchcase, name), chosen)) and not any(map(partial(fnmatchcase, name), words[cut:])):
            del scope.own[name]


def _path(target: Any) -> list[str]:
    """["a", "b"] for `a.b(1)`."""
    path: list[str] = []
    while is_rule(target, "call", "cell", "field"):
        named = target.data == "field" and getattr(target.children[1], "type", "") == "FIELD"
        path, target = [target.children[1][1:], *path] if named else [], target.children[0]
    return [str(target), *path] if is_name(target) else []


def _too_long(piece: Piece) -> ModelError:
    return piece.error(f"the MATLAB code takes more than the limit of {MOST_STEPS:,} steps")
