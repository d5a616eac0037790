"""Text that remembers where it came from, so that an error can name the file, line and column."""

from __future__ import annotations

import math
import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from uuid import uuid4

from charset_normalizer import from_bytes

from sparsegrid.solvers.messages import ModelError

MOST_CHARACTERS = 4_000_000  # of one file, and of the text that its macros expand to
_ENCODINGS = ["utf_8", "utf_16", "cp1252", "latin_1"]


class Files:
    """The files of a model as they were when first read, so that no later edit changes it or a copy of it."""

    def __init__(self) -> None:
        self.key, self._home = uuid4(), Path.cwd()
        self._contents: dict[Path, bytes | None] = {}

    def find(self, path: Path) -> bytes | None:
        """None if there is no such file. One that is too long is cut just past the limit."""
        if path not in self._contents:
            try:
                self._contents[path] = None
                if (self._home / path).is_file():
                    with (self._home / path).open("rb") as file:
                        self._contents[path] = file.read(MOST_CHARACTERS + 1)
            except (OSError, ValueError) as error:
                raise ModelError(f"cannot read {str(path)[:300]}: {getattr(error, 'strerror', error)}") from None
        return self._contents[path]

    def lines(self, path: Path) -> list[str]:
        if (data := self.find(path)) is None:
            raise ModelError(f"cannot read {path}: there is no such file")
        if len(data) > MOST_CHARACTERS:
            raise ModelError(f"cannot read {path}: it is longer than the limit of {MOST_CHARACTERS:,} characters")
        # Code does not look like prose, so nothing is judged by its looks: the first encoding that fits is taken.
        text = str(from_bytes(data, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=_ENCODINGS).best())
        return re.split(r"\r\n|\r|\n", re.sub("[\xa0\u200b\ufeff]|^\xef\xbb\xbf", " ", text).rstrip("\x1a"))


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
