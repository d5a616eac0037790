"""Follow MATLAB statements as far as they are arithmetic.

A statement that is beyond us is skipped, and whatever it sets becomes missing: it is an error only if the model turns
out to need it. Scripts, functions and `.mat` files beside the model are read in the same way. Nothing is written, and
no other program is started.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from sparsegrid.solvers.dynare.language.parsing import is_name, is_rule, parse
from sparsegrid.solvers.dynare.language.source import Piece, Source
from sparsegrid.solvers.dynare.language.statements import Statement, split_matlab
from sparsegrid.solvers.dynare.matlab import values as mv
from sparsegrid.solvers.dynare.matlab.evaluation import MOST_STEPS, Evaluator, OutOfSteps, Scope, attempting
from sparsegrid.solvers.dynare.matlab.files import Function, Library, read_data
from sparsegrid.solvers.dynare.matlab.functions import FUNCTIONS, REPORTS
from sparsegrid.solvers.dynare.matlab.outline import Block, Branch, outline, statements_in
from sparsegrid.solvers.dynare.matlab.values import Missing, Unavailable
from sparsegrid.solvers.messages import ModelError

MOST_CALLS = 12  # scripts and functions inside one another

_NAME = r"[A-Za-z_]\w*"
_PART = re.compile(r"""(?<![\w)\]}.'])'(?:[^']|'')*+'|"[^"]*"|[<>~!=]=|[-+*/]?=|[(\[{)\]}]""")
_COMMAND = re.compile(rf"({_NAME})(?:\s+([^=(\s].*))?$", re.DOTALL)


class _Jump(Exception):
    """`break`, `continue` or `return`."""


class Interpreter:
    def __init__(self, folder: Path, on_dynare: Callable[[Statement, str | None], None]) -> None:
        """`on_dynare` is given each of Dynare's statements; and, if it is unknown whether it runs, the reason."""
        self.shared: dict[str, Any] = {}
        self.skipped: list[Piece] = []  # what cannot have changed the model unnoticed
        self.doubts: list[str] = []  # what can have
        self.reasons: dict[str, str] = {}  # why a parameter was last set to NaN
        self.library = Library(folder)
        self.evaluator = Evaluator(self._find_function)
        self._on_dynare = on_dynare
        self._trees: dict[tuple[str, str], Any] = {}
        self._calls = 0
        self._last_reason = ""

    def run(self, items: Iterable[Statement | Block], scope: Scope) -> None:
        """Follow a script, or the body of a function."""
        if self._calls >= MOST_CALLS:
            raise Unavailable(f"calls are nested more deeply than the limit of {MOST_CALLS}")
        self._calls += 1
        try:
            self._run(items, scope)
        except _Jump:
            pass
        finally:
            self._calls -= 1

    def call(self, function: Function, *arguments: Any, pinned: Mapping[str, float] | None = None) -> tuple[Any, ...]:
        scope = Scope(self.shared, dict(zip(function.inputs, arguments, strict=False)), pinned)
        scope.set("nargin", float(len(arguments)))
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

    def outcome(self, tree: Any, piece: Piece, scope: Scope, count: int = 1) -> list[Any]:
        """The first `count` values of an expression, any of which may be missing."""
        try:
            with attempting():
                values = list(self.evaluator.values(tree, scope, count))
        except Unavailable as error:
            return [self._missing(piece, error)] * count
        except OutOfSteps:
            raise _too_long(piece) from None
        return [*values, *[Missing(f"{piece.line} {piece.quoted} gives too few results")] * count][:count]

    def set_parameter(self, name: str, value: Any) -> None:
        model = self.shared["M_"]
        if not isinstance(value, float):
            self.reasons[name] = value.reason if isinstance(value, Missing) else "it is set to more than one number"
        if not isinstance(model["params"], Missing):
            at = model["param_names"].index(name) + 1.0
            params = mv.put(model["params"], [at], value if isinstance(value, float) else math.nan)
            self.shared["M_"] = model | {"params": params}

    def why_missing(self, name: str) -> str:
        return self.reasons.get(name, self._last_reason)

    def _missing(self, piece: Piece, error: Exception) -> Missing:
        """The first skipped statement is the one to name."""
        first = str(error).startswith("skipped ")
        return Missing(str(error) if first else f"skipped {piece.line} {piece.quoted}, since {error}")

    def _find_function(self, name: str) -> Callable[..., Any] | None:
        if name == "load":
            return partial(read_data, self.library.folder)
        found = self.library.find(name)
        return partial(self.call, found) if isinstance(found, Function) else None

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
        try:
            if first.word in ("if", "switch", "try"):
                chosen = next((branch for branch in branches if self._is_taken(branch, first, scope)), None)
                self._run(chosen.body if chosen else [], scope)
            elif first.word != "function":
                for _ in self._turns(first, scope):
                    try:
                        self._run(first.body, scope)
                    except _Jump as jump:
                        if str(jump) == "return":
                            raise
                        if str(jump) == "break":
                            break
        except Unavailable as error:
            missing = self._missing(first.head, error)
            for statement in statements_in([Block(branches)]):
                self._on_dynare(statement, missing.reason) if statement.word else self._skip(
                    statement.piece, missing, scope
                )

    def _is_taken(self, branch: Branch, first: Branch, scope: Scope) -> bool:
        if branch.word == "case":
            value, cases = self._value(first.head, scope), self._value(branch.head, scope)
            with attempting():
                return value in (cases if isinstance(cases, list) else [cases])
        if branch.word in ("if", "elseif"):
            return mv.is_true(self._value(branch.head, scope))
        return branch.word in ("else", "otherwise", "try")

    def _turns(self, loop: Branch, scope: Scope) -> Iterable[None]:
        if loop.word == "while":
            while mv.is_true(self._value(loop.head, scope)):
                self.evaluator.spend(5)
                yield None
            return
        head = loop.head[1:-1] if loop.head.text.startswith("(") else loop.head
        name, _, _ = head.text.partition("=")
        values = self._value(head[len(name) + 1 :], scope)
        for value in (
            values if isinstance(values, list) else [mv.tidy(column[:, None]) for column in mv.matrix(values).T]
        ):
            self.evaluator.spend()
            scope.set(name.strip(), value)
            yield None

    def _statement(self, piece: Piece, scope: Scope) -> None:
        if piece.text in ("break", "continue", "return"):
            raise _Jump(piece.text)
        try:
            if sign := _assignment_sign(piece.text):
                left, right = piece.text[: sign.start()], piece.text[sign.end() :]
                text = piece.text if sign[0] == "=" else f"{left} = {left} {sign[0][0]} ({right})"
                self.assign(self._parsed(Piece(piece.source, piece.start, text), "assignment"), piece, scope)
            elif command := _COMMAND.match(piece.text):
                words = [word.strip("'\"") for word in (command[2] or "").split()]
                self._command(command[1], lambda: words, piece, scope)
            elif call := re.match(rf"({_NAME})\s*\(", piece.text):

                def arguments() -> list[Any]:
                    trees = self._parsed(piece, "expression").children[1:]
                    return [self.outcome(tree, piece, scope)[0] for tree in trees]

                self._command(call[1], arguments, piece, scope)
            else:
                self.skipped.append(piece)
        except Unavailable as error:
            self._skip(piece, self._missing(piece, error), scope)

    def _command(self, name: str, arguments: Callable[[], list[Any]], piece: Piece, scope: Scope) -> None:
        """A statement that assigns nothing by itself."""
        with attempting():
            if scope.get(name) is not None or name in REPORTS or name in FUNCTIONS:
                self.skipped.append(piece)
            elif name == "global":
                scope.globals.update(arguments())
            elif name == "error":
                raise piece.error(f"the file stops here, at {piece.quoted}")
            elif name == "set_param_value":
                parameter, value = arguments()
                self.set_parameter(parameter, value)
                scope.set(parameter, value) if parameter in scope.own else None
            elif name == "load":
                for key, value in read_data(self.library.folder, *arguments()).items():
                    self._spoil([key], Missing(f"it is loaded at {piece.line}"), scope) if key == "M_" else scope.set(
                        key, value
                    )
            elif name in ("eval", "evalc"):
                file, line, _ = piece.source.locate(piece.start)
                if not isinstance(text := arguments()[0], str):
                    raise Unavailable(text.reason)
                self.run(outline(split_matlab(Source.of([text], file, line))), scope)
            elif (found := self.library.find(arguments()[0].removesuffix(".m") if name == "run" else name)) is None:
                raise Unavailable(f"there is no {name}.m beside the model")
            elif isinstance(found, Function):
                self.call(found, *arguments())
            else:
                self.run(found, scope)

    def _skip(self, piece: Piece, missing: Missing, scope: Scope) -> None:
        """Mark what a statement might have set."""
        self.skipped.append(piece)
        first = re.match(r"\w*", piece.text)[0]  # type: ignore[index]
        named = re.match(rf"""set_param_value\s*\(\s*['"]({_NAME})['"]\s*,""", piece.text)
        if sign := _assignment_sign(piece.text):
            paths = re.findall(r"[A-Za-z_][\w.]*", piece.text[: sign.start()])
            for path in paths if piece.text.startswith("[") else paths[:1]:
                self._spoil(path.rstrip(".").split("."), missing, scope)
        elif named and named[1] in self.shared["M_"]["param_names"]:
            self.set_parameter(named[1], missing)
        elif first and scope.get(first) is None and first not in (*REPORTS, *FUNCTIONS, "error"):
            self._last_reason = missing.reason
            self.doubts.append(missing.reason)

    def _spoil(self, path: list[str], missing: Missing, scope: Scope) -> None:
        """Make a variable missing or, if it is a struct, one of its fields."""
        if path and isinstance(struct := scope.get(path[0]), dict) and (path[1:] or path[0] in ("M_", "oo_")):
            fields = path[1:2] or [key for key in struct if not key.endswith("_names")]
            scope.set(path[0], struct | dict.fromkeys(fields, missing))
        elif path:
            scope.set(path[0], missing)

    def _store(self, target: Any, change: Callable[[Any], Any], scope: Scope) -> None:
        """Replace what `target` names by `change` of it. Nothing is changed in place, since values are shared."""
        if is_name(target):
            value = change(scope.get(target))
            if target in ("M_", "oo_") and not (isinstance(value, dict) and value.keys() >= scope.get(target).keys()):
                raise Unavailable("it replaces one of Dynare's structures")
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
                    self._last_reason, new = new.reason, math.nan
                return mv.put([] if old is None and target.data == "cell" else old, indices, new)

            self._store(target.children[0], changed, scope)


def _assignment_sign(text: str) -> re.Match[str] | None:
    """The `=` or `+=` that stands outside all brackets and text."""
    depth = 0
    for part in _PART.finditer(text):
        depth += (part[0] in "([{") - (part[0] in ")]}")
        if not depth and part[0] in ("=", "+=", "-=", "*=", "/="):
            return part
    return None


def _path(target: Any) -> list[str]:
    """["a", "b"] for `a.b(1)`."""
    path: list[str] = []
    while is_rule(target, "call", "cell", "field"):
        named = target.data == "field" and getattr(target.children[1], "type", "") == "FIELD"
        path, target = [target.children[1][1:], *path] if named else [], target.children[0]
    return [str(target), *path] if is_name(target) else []


def _too_long(piece: Piece) -> ModelError:
    return piece.error(f"the MATLAB code takes more than the limit of {MOST_STEPS:,} steps")
