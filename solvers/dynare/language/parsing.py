"""Parse a piece of text by one of our two grammars."""

from functools import cache
from importlib.resources import files
from typing import Any

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken

from sparsegrid.solvers.dynare.language.source import Piece

MOST_NESTING = 100  # operations inside one another: whatever walks a tree may then recurse

_STARTS = {
    "macros": ["expression", "definition", "loop"],
    "statements": ["expression", "declaration", "options", "model_line", "assignment", "matlab_line", "shock"],
}


@cache
def _parser(grammar: str) -> Lark:
    text = files(__package__).joinpath(f"{grammar}.lark").read_text("utf-8")
    return Lark(text, parser="lalr", start=_STARTS[grammar])


def parse(piece: Piece, start: str, grammar: str = "statements") -> Any:
    """A tree, or a single token. The positions of tokens count from the start of the piece."""
    try:
        tree = _parser(grammar).parse(piece.text, start=start)
    except UnexpectedCharacters as error:
        raise piece.error(f"syntax error: unexpected character {error.char!r}", error.pos_in_stream or 0) from None
    except UnexpectedToken as error:
        if error.token.type == "$END":
            advice = "a `)` is missing" if piece.text.count("(") > piece.text.count(")") else "it ends too soon"
            raise piece.error(f"syntax error in {piece.quoted}: {advice}", len(piece.text.rstrip())) from None
        at = error.token.start_pos or 0
        opens_line = "\n" in piece.text[len(piece.text[:at].rstrip()) : at]
        advice = "; is a `;` missing on the line before?" if opens_line else ""
        raise piece.error(f"syntax error: unexpected {error.token[:30]!r}{advice}", at) from None
    level: list[Any] = [tree]
    for _ in range(MOST_NESTING + 1):
        for signs in (set(node.children[1::2]) for node in level if is_rule(node, "chain")):
            if signs & {"==", "!=", "~="} and signs & {
                "<",
                ">",
                "<=",
                ">=",
            }:  # Dynare and MATLAB group them differently
                raise piece.error(f"syntax error in {piece.quoted}: a comparison of a comparison needs brackets")
        if not (level := [child for node in level if isinstance(node, Tree) for child in node.children]):
            return tree
    raise piece.error(f"this expression is nested more deeply than the limit of {MOST_NESTING} levels")


def position(tree: Any) -> int:
    """Where the first token of a tree stands in its piece."""
    tokens = tree.scan_values(lambda value: isinstance(value, Token)) if isinstance(tree, Tree) else iter([tree])
    return next((token.start_pos or 0 for token in tokens), 0)


def is_name(tree: Any) -> bool:
    return isinstance(tree, Token) and tree.type == "NAME"


def is_rule(tree: Any, *rules: str) -> bool:
    return isinstance(tree, Tree) and tree.data in rules


def number(token: str) -> float:
    """Dynare also writes 1e3 as 1d3."""
    return float(token.lower().replace("d", "e"))
