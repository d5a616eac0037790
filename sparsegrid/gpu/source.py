"""CUDA source as one text, and the structs that its kernels take."""

import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).parents[1]


def read_source(path: Path) -> str:
    """With its headers written in, so that the cache sees a change to any. They lie beside it, or in the package."""

    def header(line: re.Match[str]) -> str:
        return read_source(beside if (beside := path.parent / line[1]).exists() else _PACKAGE / line[1])

    return re.sub(r'^#include "(.+)"', header, path.read_text("utf-8"), flags=re.MULTILINE)


def packed(source: str, struct: str, values: Mapping[str, Any]) -> np.void:
    """A struct of that source, as a kernel's argument. All its fields must be pointers or int64_t."""
    return np.void(np.array([int(values[name]) for name in _fields(source, struct)], np.int64).tobytes())


@cache
def _fields(source: str, struct: str) -> list[str]:
    body = source.partition(f"struct {struct} {{")[2].partition("};")[0]
    return re.findall(r"(\w+)[,;]", re.sub(r"/\*.*?\*/", "", body, flags=re.DOTALL))
