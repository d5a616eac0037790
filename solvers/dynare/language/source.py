"""Text that remembers where it came from, so that an error can name the file, line and column."""

from __future__ import annotations

import codecs
import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

from sparsegrid.solvers.messages import ModelError

MOST_CHARACTERS = 4_000_000  # of one file, and of the text that its macros expand to


def read_lines(path: Path) -> list[str]:
    """The lines of a file in UTF-8, UTF-16 or Latin-1, with any system's line ends."""
    try:
        if not path.is_file():
            raise ModelError(f"cannot read {path}: there is no such file")
        if path.stat().st_size > MOST_CHARACTERS:
            raise ModelError(f"cannot read {path}: it is longer than the limit of {MOST_CHARACTERS:,} characters")
        data = path.read_bytes()
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}") from None
    try:
        text = data.decode("utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    return re.split(r"\r\n|\r|\n", re.sub("[\xa0\u200b\ufeff]", " ", text).rstrip("\x1a"))


class Source:
    """Lines joined into one text. `origins` holds the file and the line number of each."""

    def __init__(self, lines: Sequence[str], origins: Sequence[tuple[str, int]]) -> None:
        self.text = "\n".join(lines) + "\n"
        self._origins = origins
        self._starts = [0, *accumulate(len(line) + 1 for line in lines[:-1])]

    @classmethod
    def of(cls, lines: Sequence[str], file: str, first: int = 1) -> Source:
        return cls(lines, [(file, first + index) for index in range(len(lines))])

    def locate(self, offset: int) -> tuple[str, int, int]:
        index = bisect_right(self._starts, offset) - 1
        return *self._origins[index], offset - self._starts[index] + 1


@dataclass(frozen=True)
class Piece:
    """A stretch of a source, with its comments turned into spaces."""

    source: Source
    start: int
    text: str

    def __getitem__(self, part: slice) -> Piece:
        return Piece(self.source, self.start + (part.start or 0), self.text[part])

    def strip(self) -> Piece:
        return self[len(self.text) - len(self.text.lstrip()) : len(self.text.rstrip())]

    @property
    def line(self) -> str:
        """The place, as "file:line"."""
        return "{}:{}".format(*self.source.locate(self.start))

    @property
    def quoted(self) -> str:
        text = " ".join("".join(c if c.isprintable() else " " for c in self.text[:400]).split())
        return f"`{text if len(text) <= 60 else text[:57] + '...'}`"

    def error(self, message: str, offset: int = 0) -> ModelError:
        return ModelError("{}:{}:{}: ".format(*self.source.locate(self.start + offset)) + " ".join(message.split()))
