"""Group statements into MATLAB's blocks: `if`, `for`, `function` and their kin."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from sparsegrid.solvers.dynare.language.source import Piece
from sparsegrid.solvers.dynare.language.statements import Statement

MOST_BLOCKS = 30  # inside one another

_OPENERS = ("if", "for", "parfor", "while", "switch", "try", "function")
_BRANCHES = ("elseif", "else", "case", "otherwise", "catch")
_ENDS = ("end", "endif", "endfor", "endparfor", "endwhile", "endswitch", "end_try_catch", "endfunction")
_WORD = re.compile(r"[a-z_]+\b(?!\s*=[^=])")
# Where a statement follows a condition on its line: `if (a > 1) b = 2`.
_FOLLOWER = re.compile(r"(?<=[\w)\]'])\s+(?=[A-Za-z_])")


@dataclass
class Branch:
    word: str
    head: Piece  # what follows the word
    body: list[Statement | Block] = field(default_factory=list)


@dataclass
class Block:
    branches: list[Branch]


def outline(statements: Iterable[Statement]) -> list[Statement | Block]:
    top: list[Statement | Block] = []
    opened: list[Block] = []
    waiting = list(statements)[::-1]
    while waiting:
        statement = waiting.pop()
        word = found[0] if not statement.word and (found := _WORD.match(statement.piece.text)) else ""
        head = statement.piece[len(word) :].strip()
        if word in (*_OPENERS, *_BRANCHES, *_ENDS) and word != "function" and head.text:
            bare = word in ("else", "otherwise", "try", *_ENDS) or (word == "catch" and not head.text.isidentifier())
            cut = 0 if bare else _end_of_condition(head.text)
            waiting += [Statement("", head[cut:].strip())] if cut < len(head.text) else []
            head = head[:cut]
        if word == "function" and len(opened) == 1 and opened[0].branches[0].word == "function":
            opened.clear()  # the last one needs no `end`. If this one was inside it, an `end` is left over
        if word in (*_BRANCHES, *_ENDS) and not opened:
            raise statement.piece.error(f"this `{word}` belongs to no block, or to a function with another inside it")
        body = opened[-1].branches[-1].body if opened else top
        if word in _OPENERS:
            opened.append(Block([Branch(word, head)]))
            body.append(opened[-1])
            if len(opened) > MOST_BLOCKS:
                raise statement.piece.error(f"MATLAB blocks are nested more deeply than the limit of {MOST_BLOCKS}")
        elif word in _BRANCHES:
            opened[-1].branches.append(Branch(word, head))
        elif word in _ENDS:
            del opened[-1:]
        else:
            body.append(statement)
    for first in (block.branches[0] for block in opened if block.branches[0].word != "function"):
        raise first.head.error(f"this `{first.word}` has no `end`")
    return top


def _end_of_condition(text: str) -> int:
    for found in _FOLLOWER.finditer(text[:2000]):
        before = text[: found.start()]
        if sum(map(before.count, "([{")) == sum(map(before.count, ")]}")) and before.count("'") % 2 == 0:
            return found.start()
    return len(text)


def statements_in(items: Iterable[Statement | Block]) -> Iterator[Statement]:
    for item in items:
        if isinstance(item, Statement):
            yield item
        else:
            for branch in item.branches:
                yield from statements_in(branch.body)
