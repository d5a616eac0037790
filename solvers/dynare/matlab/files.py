"""The MATLAB files beside a model: scripts, functions and data."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sparsegrid.solvers.dynare.language.source import MOST_CHARACTERS, Source, read_lines
from sparsegrid.solvers.dynare.language.statements import Statement, split_matlab
from sparsegrid.solvers.dynare.matlab.outline import Block, outline
from sparsegrid.solvers.dynare.matlab.values import MOST_ELEMENTS, Missing, Unavailable, tidy

Script = list[Statement | Block]


@dataclass(frozen=True)
class Function:
    inputs: list[str]
    outputs: list[str]
    body: Script


class Library:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._found: dict[str, Function | Script | None] = {}

    def find(self, name: str) -> Function | Script | None:
        """What NAME.m holds, or a function of that name in a file that was read before."""
        if name not in self._found:
            self._found[name] = None
            if re.fullmatch(r"[\w .-]{1,200}", name) and (path := self.folder / f"{name}.m").is_file():
                self._read(name, path)
        return self._found[name]

    def _read(self, name: str, path: Path) -> None:
        lines, depth = [], 0
        for line in read_lines(path):
            depth = max(depth + (line.strip() == "%{") - (line.strip() == "%}"), 0)
            lines.append("" if depth else line)
        self._found[name] = items = outline(split_matlab(Source.of(lines, str(path))))
        for item in items:
            if isinstance(item, Block) and item.branches[0].word == "function":
                outputs, _, call = item.branches[0].head.text.rpartition("=")
                own, *inputs = re.findall(r"\w+|~", call) or [""]
                function = Function(inputs, re.findall(r"\w+", outputs), item.branches[0].body)
                self._found[name if item is items[0] else own] = function


def read_data(folder: Path, name: str, *chosen: str) -> dict[str, Any]:
    """The numbers, text and structs in a `.mat` file."""
    from scipy.io import loadmat, whosmat

    path = folder / (name if name.endswith(".mat") else f"{name}.mat")
    try:
        if not path.is_file() or path.stat().st_size > MOST_CHARACTERS:
            raise FileNotFoundError
        small = [key for key, size, _ in whosmat(path) if np.prod(size) <= MOST_ELEMENTS]
        data = loadmat(path, variable_names=small)
    except Exception:  # SciPy raises many kinds on a damaged file
        raise Unavailable(f"{path.name} is absent, too large, or not in a format that we read") from None
    wanted = [key for key in chosen if not key.startswith("-")]
    return {key: _value(data[key], path) for key in small if key in data and (not wanted or key in wanted)}


def _value(array: Any, path: Path) -> Any:
    if isinstance(array, np.ndarray) and array.dtype.names and array.size == 1:
        return {name: _value(array[name].item(), path) for name in array.dtype.names}
    if isinstance(array, np.ndarray) and array.dtype.kind == "U":
        return str(array.item()) if array.size == 1 else array.tolist()
    if isinstance(array, np.ndarray) and array.dtype.kind in "fiub" and array.ndim == 2:
        return tidy(array)
    if isinstance(array, np.ndarray) and array.dtype == object and 1 in array.shape:
        return [_value(item, path) for item in array.ravel()]
    return Missing(f"{path.name} holds it in a form that we do not read")
