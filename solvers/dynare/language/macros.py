"""The macro processor: `@#define`, `@#if`, `@#for`, `@#include` and `@{...}`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sparsegrid.solvers.dynare.language.macro_values import MacroFunction, MacroValues, bind, shown, truth
from sparsegrid.solvers.dynare.language.parsing import is_name, parse
from sparsegrid.solvers.dynare.language.source import MOST_CHARACTERS, Files, Piece, Source
from sparsegrid.solvers.messages import ModelError, unknown_name

MOST_INCLUDES = 20  # files inside one another
MOST_BLOCKS = 50  # `@#if`, `@#for` and included files inside one another

_DIRECTIVE = re.compile(r"\s*@#\s*([A-Za-z]*)")
_SUBSTITUTION = re.compile(r'@\{((?:"[^"]*"|[^}"])*+)(\}?)')
_OPTIONS_LINE = re.compile(r"\s*//\s*--\+\s*options:([^+]*)\+--")
_CLOSERS = {"if": "endif", "ifdef": "endif", "ifndef": "endif", "for": "endfor"}
_SIMPLE = ("define", "include", "includepath", "error", "echo", "echomacrovars", "line")


@dataclass
class _Line:
    word: str  # the directive; empty for a line of text
    piece: Piece
    body: list[_Line] = field(default_factory=list)
    otherwise: _Line | None = None  # the `elseif` or `else` that follows


def expand_macros(path: Path, defines: Mapping[str, Any], files: Files) -> Source:
    """The text of a file once its macros have run. `defines` win over the file's own `@#define`."""
    processor = _Processor(path.parent, {name: _given(name, value) for name, value in defines.items()}, files)
    processor.take_options(Source.of(files.lines(path), str(path)))
    processor.include(path)
    for name in defines:
        if name not in processor.values.used:
            raise ModelError(f"{path} never uses the {unknown_name('macro variable', name, processor.values.used)}")
    return Source(processor.lines or [""], processor.origins or [(str(path), 1)])


def _given(name: str, value: Any) -> Any:
    """A Python value, or text in the macro language. A bare word is a string, since shells drop quotes."""
    if isinstance(value, list | tuple):
        return type(value)(item if isinstance(item, str) else _given(name, item) for item in value)
    if isinstance(value, bool | int | float):
        return value if isinstance(value, bool) else float(value)
    piece = Piece(Source.of([str(value)], f"--define {name}"), 0, str(value))
    if re.fullmatch(r"[A-Za-z_][\w./-]*", piece.text) and piece.text.lower() not in ("true", "false"):
        return piece.text
    with _blaming(piece):
        return MacroValues().evaluate(parse(piece, "expression", "macros"), {})


@contextmanager
def _blaming(piece: Piece) -> Iterator[None]:
    try:
        yield
    except ModelError:
        raise
    except RecursionError:
        raise piece.error("macro functions or arrays are nested too deeply") from None
    except (ValueError, TypeError, ArithmeticError) as error:
        raise piece.error(f"in the macro {piece.quoted}: {error}") from None


def _outline(path: Path, lines: list[str]) -> list[_Line]:
    """The lines of a file, with those of each `@#if` and `@#for` inside it."""
    source, start, index = Source.of(lines, str(path)), 0, 0
    top = _Line("", Piece(source, 0, ""))
    opened = [(top, top)]  # each open block, and the branch of it that is being filled
    while index < len(lines):
        parts, index = [lines[index]], index + 1
        found = _DIRECTIVE.match(parts[0])
        while found and index < len(lines) and (joint := re.search(r"\\\\\s*(//.*)?$", parts[-1])):
            parts[-1:], index = [parts[-1][: joint.start()].ljust(len(parts[-1])), lines[index]], index + 1
        piece = Piece(source, start, "\n".join(parts))
        start += len(piece.text) + 1
        block, branch = opened[-1]
        line = _Line(found[1].lower(), piece[found.end() :].strip()) if found else _Line("", piece)
        if line.word == "else" and line.piece.text and not line.piece.text.startswith(("//", "/*", "%")):
            raise line.piece.error("syntax error: nothing may follow @#else; a further condition needs @#elseif")
        if not found or line.word in (*_SIMPLE, *_CLOSERS):
            branch.body.append(line)
            opened += [(line, line)] if line.word in _CLOSERS else []
        elif line.word == _CLOSERS.get(block.word):
            opened.pop()
        elif line.word in ("else", "elseif") and block.word.startswith("if") and branch.word != "else":
            branch.otherwise, opened[-1] = line, (block, line)
        elif line.word in ("else", "elseif", "endif", "endfor"):
            raise piece.strip().error(f"@#{line.word} has no @#{'for' if line.word == 'endfor' else 'if'} to belong to")
        else:
            raise piece.strip().error(unknown_name("macro directive", line.word, [*_SIMPLE, *_CLOSERS, "else"]))
        if len(opened) > MOST_BLOCKS:
            raise piece.error(f"macro blocks are nested more deeply than the limit of {MOST_BLOCKS}")
    if len(opened) > 1:
        raise opened[-1][0].piece.error(f"this @#{opened[-1][0].word} has no @#{_CLOSERS[opened[-1][0].word]}")
    return top.body


class _Processor:
    def __init__(self, folder: Path, given: dict[str, Any], files: Files) -> None:
        self.values, self._files = MacroValues(), files
        self.lines: list[str] = []
        self.origins: list[tuple[str, int]] = []
        self._given, self._scope = given, dict(given)
        self._folders = [folder]
        self._including: list[Path] = []
        self._outlines: dict[Path, list[_Line]] = {}
        self._trees: dict[tuple[str, str], Any] = {}
        self._characters = self._depth = 0

    def take_options(self, source: Source) -> None:
        """The first line may hold options for Dynare. Only -D and -I bear on the model."""
        if line := _OPTIONS_LINE.fullmatch(source.text.lstrip("\n").partition("+--")[0] + "+--"):
            start = source.text.index("options:") + len("options:")
            for found in re.finditer(r"(?<![^,\s])-([DI])([^,\s]+)", line[1]):
                piece = Piece(source, start + found.start(2), found[2])
                if found[1] == "D":
                    self._run([_Line("define", piece)])
                else:
                    self._folders.append(self._folders[0] / piece.text.strip("'\""))

    def include(self, path: Path) -> None:
        if path not in self._outlines:
            self._outlines[path] = _outline(path, self._files.lines(path))
        self._including.append(path)
        self._run(self._outlines[path])
        self._including.pop()

    def _run(self, lines: list[_Line]) -> None:
        self._depth += 1
        for line in lines:
            with _blaming(line.piece):
                if self._depth > MOST_BLOCKS:
                    raise ValueError(f"macro blocks are nested more deeply than the limit of {MOST_BLOCKS}")
                self.values.spend(5)
                self._directive(line) if line.word else self._write(line.piece)
        self._depth -= 1

    def _tree(self, piece: Piece, start: str = "expression") -> Any:
        if (piece.text, start) not in self._trees:
            self._trees[piece.text, start] = parse(piece, start, "macros")
        return self._trees[piece.text, start]

    def _value(self, piece: Piece) -> Any:
        with _blaming(piece):
            return self.values.evaluate(self._tree(piece), self._scope)

    def _write(self, piece: Piece) -> None:
        def substitute(found: re.Match[str]) -> str:
            try:
                if not found[2]:
                    raise piece.error("this `@{` has no `}`", found.start())
                text = shown(self._value(piece[found.start(1) : found.end(1)]))
            except ModelError:
                if piece.text.lstrip().startswith(("//", "%")):
                    return found[0]
                raise
            self.values.spend(len(text) // 4)
            return text

        self.lines.append(_SUBSTITUTION.sub(substitute, piece.text))
        self.origins.append(piece.source.locate(piece.start)[:2])
        self._characters += len(self.lines[-1]) + 1
        if self._characters > MOST_CHARACTERS:
            raise piece.error(f"the macros expand to more than the limit of {MOST_CHARACTERS:,} characters")

    def _directive(self, line: _Line) -> None:
        match line.word:
            case "define":
                self._define(*self._tree(line.piece, "definition").children)
            case "for":
                loop = self._tree(line.piece, "loop").children
                for element in list(self.values.turns(loop, self._scope)):
                    bind(loop[0], element, self._scope)
                    self._run(line.body)
            case "if" | "ifdef" | "ifndef":
                branch: _Line | None = line
                while branch is not None and not self._holds(branch):
                    branch = branch.otherwise
                self._run(branch.body if branch else [])
            case "includepath":
                self._folders.append(self._folders[0] / shown(self._value(line.piece)).replace("\\", "/"))
            case "include":
                if len(self._including) >= MOST_INCLUDES:
                    raise ValueError(f"files are included more deeply than the limit of {MOST_INCLUDES}")
                name = shown(self._value(line.piece)).replace("\\", "/")
                places = [folder / name for folder in (*self._folders, self._including[-1].parent)]
                if (path := next((place for place in places if self._files.find(place) is not None), None)) is None:
                    raise line.piece.error(f"cannot include {name[:200]!r}: there is no such file")
                self.include(path)
            case "error":
                raise line.piece.error(f"the file stops with @#error: {shown(self._value(line.piece))[:200]}")

    def _define(self, name: str, formals: Any, body: Any) -> None:
        if formals is not None and body is not None:
            self._scope[str(name)] = MacroFunction([str(formal) for formal in formals.children], body)
            return
        tokens = [body] if body is None or isinstance(body, str) else body.scan_values(is_name)
        if name not in self._given or name in tokens:  # `@#define n = n + 1` builds on a given value
            self._scope[str(name)] = 1.0 if body is None else self.values.evaluate(body, self._scope)

    def _holds(self, line: _Line) -> bool:
        if line.word in ("ifdef", "ifndef"):
            if not is_name(name := self._tree(line.piece)):
                raise line.piece.error(f"@#{line.word} takes the name of a macro variable")
            self.values.used.add(str(name))
            return (name in self._scope) == (line.word == "ifdef")
        return line.word == "else" or truth(self._value(line.piece))
