"""Cut a source into statements, as Dynare does.

A statement that starts with one of Dynare's words, or with a parameter, runs to its semicolon. Anything else is MATLAB,
and runs to the end of its line.
"""

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass, field

from sparsegrid.solvers.dynare.language.source import Piece, Source
from sparsegrid.solvers.dynare.language.words import BLOCKS, COMMANDS, DECLARATIONS

MOST_STATEMENTS = 20_000

_WORD = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_COMMENT = r"/\*.*?(?:\*/|\Z)|//[^\n]*|%[^\n]*"
_BLANK = re.compile(r"(?:[\s;]+|/\*.*?\*/|//[^\n]*|%[^\n]*)*+", re.DOTALL)
_DYNARE_PART = re.compile(rf"""(?P<comment>{_COMMENT})|'[^'\n]*'|"[^"\n]*"|\$[^$\n]*\$|[^;'"$/%]+|.""", re.DOTALL)
_MATLAB_PART = re.compile(
    rf"""(?P<blank>{_COMMENT}|\#[^\n]*|\.\.\.[^\n]*\n|[^\S\n]+)|(?<![\w)\]}}.'])'(?:[^'\n]|'')*+'|"[^"\n]*"|\w+|.""",
    re.DOTALL,
)
_GROUPING = re.compile(r"""'[^'\n]*'|"[^"\n]*"|[(\[{)\]},]""")
_BLOCK_COMMENT = re.compile(r"(?m)^[ \t]*[%#]([{}])[ \t]*$")
_ASSIGNS = re.compile(r"\s*=(?!=)")
_NEW_ELEMENT = re.compile(r"""[\w(\[{'"@]|\.\d|[-+~](?![\s=])""")


@dataclass
class Statement:
    word: str  # Dynare's word in lower case; "=" if it sets a parameter; empty for MATLAB
    piece: Piece  # the whole statement, or the first line of a block
    items: list[Piece] = field(default_factory=list)  # the statements inside a block

    @property
    def rest(self) -> Piece:
        """What follows the word."""
        return self.piece[len(self.word) :].strip()

    @property
    def listed(self) -> Piece:
        """What follows the word and its options."""
        rest = self.rest
        ends = (found.end() for found, depth in _grouping(rest.text) if not depth)
        return rest[next(ends, 0) :].strip() if rest.text.startswith("(") else rest

    def options(self, names: Container[str] = ()) -> dict[str, Piece]:
        """Only these `names` may follow the options. Anything else is a next statement, swallowed for lack of a `;`."""
        rest, listed = self.rest, self.listed
        for found in re.finditer(r"[^\s,]+", listed.text):
            if found[0] not in names:
                raise listed.error(
                    f"syntax error: unexpected {found[0][:30]!r} after `{self.word}`; is a `;` missing before it, or "
                    "is it a name that is not declared?",
                    found.start(),
                )
        inside = rest[: len(rest.text) - len(listed.text)].strip()[1:-1]
        keyed = ((part.text.partition("=")[0], part) for part in split_commas(inside) if part.text)
        return {key.strip().lower(): part[len(key) + 1 :].strip() for key, part in keyed}


def _grouping(text: str) -> Iterator[tuple[re.Match[str], int]]:
    """Each bracket, comma and quoted text, and how many brackets are open after it."""
    depth = 0
    for found in _GROUPING.finditer(text):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        yield found, depth


def split_commas(piece: Piece) -> list[Piece]:
    cuts = [-1, *(found.start() for found, depth in _grouping(piece.text) if found[0] == "," and not depth)]
    return [piece[at + 1 : end].strip() for at, end in zip(cuts, [*cuts[1:], len(piece.text)], strict=True)]


def split_statements(source: Source) -> list[Statement]:
    text, at = source.text, 0
    statements: list[Statement] = []
    parameters: set[str] = set()
    while (at := _skip(text, at)) < len(text):
        if text.startswith("/*", at):
            raise Piece(source, at, "").error("this comment has no `*/`")
        if len(statements) > MOST_STATEMENTS:
            raise statements[-1].piece.error(f"the file has more than the limit of {MOST_STATEMENTS:,} statements")
        found = _WORD.match(text, at)
        name = found[0] if found else ""
        word, assigns = name.lower(), _ASSIGNS.match(text, at + len(name))
        if word == "verbatim" and not assigns:
            end = re.compile(r"(?im)^\s*end\s*;").search(text, at)
            statements += split_matlab(source, at + len(word), end.start() if end else len(text))
            at = end.end() if end else len(text)
        elif word == "sigma_e" and assigns and name not in parameters:
            piece = _matlab_line(source, at, len(text))[0][0]
            statements.append(Statement(word, piece))
            at += len(piece.text)
        elif (name in parameters) if assigns else (word in BLOCKS or word in COMMANDS or word in DECLARATIONS):
            piece, at = _to_semicolon(source, at)
            statements.append(statement := Statement("=" if assigns else word, piece))
            if statement.word == "parameters" or (word == "change_type" and "parameters" in piece.text):
                parameters.update(_WORD.findall(re.sub(r"""\$[^$]*\$|'[^']*'|"[^"]*"|\w+\s*=""", " ", piece.text)))
            while statement.word in BLOCKS:
                if (at := _skip(text, at)) == len(text):
                    raise piece.error(f"this `{word}` block has no `end;`")
                item, at = _to_semicolon(source, at)
                if item.text.lower() == "end":
                    break
                if re.match(r"(?i)end\s", item.text):
                    raise item.error("syntax error: a `;` is missing after `end`")
                statement.items.append(item)
        else:
            pieces, at = _matlab_line(source, at, len(text))
            statements += [Statement("", piece) for piece in pieces]
    return statements


def split_matlab(source: Source, at: int = 0, end: int | None = None) -> Iterator[Statement]:
    """The statements of text that is all MATLAB."""
    end = len(source.text) if end is None else end
    while at < end:
        depth = 0
        for mark in _BLOCK_COMMENT.finditer(source.text, at) if _BLOCK_COMMENT.match(source.text, at) else ():
            at, depth = mark.end(), depth + (1 if mark[1] == "{" else -1)
            if depth <= 0:
                break
        pieces, at = _matlab_line(source, at, end)
        yield from (Statement("", piece) for piece in pieces)


def _skip(text: str, at: int) -> int:
    found = _BLANK.match(text, at)
    return found.end() if found else at


def _to_semicolon(source: Source, start: int) -> tuple[Piece, int]:
    parts: list[str] = []
    for found in _DYNARE_PART.finditer(source.text, start):
        if found[0] == ";":
            return Piece(source, start, "".join(parts)).strip(), found.end()
        parts.append(re.sub(r"[^\n]", " ", found[0]) if found["comment"] else found[0])
    piece = Piece(source, start, "".join(parts)).strip()
    if piece.text.lower() == "end" or piece.text.lower().startswith("stoch_simul"):  # the last line of a file
        return piece, len(source.text)
    raise piece.error(f"syntax error: {piece.quoted} has no `;` at its end")


def _matlab_line(source: Source, start: int, end: int) -> tuple[list[Piece], int]:
    """The statements of one line, which `...` or an open bracket continues. Elements get commas between them."""
    pieces, parts, brackets, last = list[Piece](), list[str](), list[str](), ""
    for found in _MATLAB_PART.finditer(source.text, start, end):
        part, in_array = found[0], bool(brackets) and brackets[-1] != "("
        if found["blank"]:
            parts_elements = in_array and _NEW_ELEMENT.match(source.text, found.end())
            part = ("," if parts_elements and (last.isalnum() or last in tuple("_)]}'\".")) else "").ljust(len(part))
        elif part in "([{":
            brackets.append(part)
        elif part in ")]}":
            del brackets[-1:]
        elif part == "\n" and in_array:
            following = _WORD.match(source.text, _skip(source.text, found.end()))
            if not (following and following[0].lower() in (*BLOCKS, *DECLARATIONS, "stoch_simul")):
                part = ";"
        if part == "\n" or (part in ";," and not brackets):
            pieces.append(Piece(source, start, "".join(parts)).strip())
            parts, start = [], found.end()
            if part == "\n":
                return [piece for piece in pieces if piece.text], start
        else:
            parts.append(part)
        last = part.strip()[-1:] or last
    pieces.append(Piece(source, start, "".join(parts)).strip())
    return [piece for piece in pieces if piece.text], end
