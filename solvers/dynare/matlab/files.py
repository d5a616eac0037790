"""The MATLAB files beside a model: scripts, functions and data."""

from __future__ import annotations

import re
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from sparsegrid.solvers.dynare.language.source import MOST_CHARACTERS, Files, Source
from sparsegrid.solvers.dynare.language.statements import Statement, split_matlab
from sparsegrid.solvers.dynare.matlab.outline import Block, outline, statements_in
from sparsegrid.solvers.dynare.matlab.values import MOST_ELEMENTS, Failure, Missing, Row, Unavailable, limit, tidy
from sparsegrid.solvers.messages import ModelError


@dataclass(frozen=True)
class Function:
    inputs: list[str]
    outputs: list[str]
    body: list[Statement | Block]
    local: dict[str, Function]  # the functions in its file
    is_script: bool = False

    @property
    def text(self) -> str:
        """All the code in its file."""
        bodies = (each.body for each in (self, *self.local.values()))
        return "\n".join(statement.piece.text for body in bodies for statement in statements_in(body))


class Library:
    def __init__(self, folder: Path, files: Files) -> None:
        self.folders = [folder]  # the current one, then those of `addpath`
        self.written: list[str] = []  # the statements that would have written a file
        self._files = files
        self._read: dict[Path, Function] = {}

    def find(self, name: str) -> Function | None:
        """What NAME.m holds."""
        if (path := self._place(f"{name}.m")) and path not in self._read:
            try:
                items = outline(split_matlab(Source.of(self._files.lines(path), str(path))))
            except ModelError as error:
                raise Unavailable(str(error)) from None
            local: dict[str, Function] = {}
            self._read[path] = Function([], [], items, local, is_script=True)
            for item in items:
                if isinstance(item, Block) and item.branches[0].word == "function":
                    outputs, _, call = item.branches[0].head.text.rpartition("=")
                    own, *inputs = re.findall(r"\w+|~", call) or [""]
                    local[own] = Function(inputs, re.findall(r"\w+", outputs), item.branches[0].body, local)
                    if item is items[0]:
                        self._read[path] = local[own]
        return self._read[path] if path else None

    def load(self, *arguments: str) -> Any:
        """A struct of the numbers, text and structs in a `.mat` file; or the matrix in a text file."""
        from scipy.io import loadmat, whosmat

        name, *chosen = (each for each in arguments if each not in ("-mat", "-ascii"))
        name += "" if Path(name).suffix else ".mat"
        if self.is_stale(name):
            raise Unavailable(f"an earlier statement may write {name[:80]}, and is not run")
        if (path := self._place(name)) is None:
            raise Failure(f"there is no {name[:80]} beside the model")
        try:
            if len(data := self._files.find(path) or b"") > MOST_CHARACTERS or not all(map(str.isidentifier, chosen)):
                raise ValueError
            if "-ascii" in arguments or not (name.endswith(".mat") or "-mat" in arguments):
                rows = [row for line in self._files.lines(path) if (row := re.split("[%#]", line)[0].strip())]
                rows = [row for row in (row.replace(",", " ").split() for row in ";".join(rows).split(";")) if row]
                limit(sum(map(len, rows)))
                return tidy(np.array(rows, dtype=np.float64))
            sizes = {key: np.prod(size) for key, size, _ in whosmat(BytesIO(data)) if not chosen or key in chosen}
            found = loadmat(BytesIO(data), variable_names=[key for key in sizes if sizes[key] <= MOST_ELEMENTS])
        except Exception:  # SciPy raises many kinds on a damaged file
            raise Unavailable(f"{path.name} is too large, or not in a form that we read") from None
        return {key: _value(found.get(key), path) for key in sizes}

    def is_stale(self, name: str) -> bool:
        """Whether one of `written` names this file, or names its file by an expression."""
        pattern = rf"""^\w+\s*\((?!\s*['"])|^\w+\W+(\S*\W)?{re.escape(Path(name).stem)}\b"""
        return any(re.search(pattern, text) for text in self.written)

    def _place(self, name: str) -> Path | None:
        places = (folder / name.replace("\\", "/") for folder in self.folders if re.fullmatch(r"[^\0]{1,200}", name))
        return next((place for place in places if self._files.find(place) is not None), None)


def _value(array: Any, path: Path) -> Any:
    if isinstance(array, np.ndarray) and array.dtype.names and array.size == 1:
        return {name: _value(array[name].item(), path) for name in array.dtype.names}
    if isinstance(array, np.ndarray) and array.dtype.kind == "U":
        return str(array.item()) if array.size == 1 else array.tolist()
    if isinstance(array, np.ndarray) and array.dtype.kind in "fiub" and array.ndim == 2:
        return tidy(array)
    if isinstance(array, np.ndarray) and array.dtype == object and 1 in array.shape:
        return (Row if array.shape[0] == 1 else list)(_value(item, path) for item in array.ravel())
    return Missing(f"{path.name} holds it in a form that we do not read")
