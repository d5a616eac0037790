"""CUDA source as one text, and the launch of its kernels."""

import re
import struct
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

THREADS, WARP = 128, 32  # as in arrays.cu
_MOST_BLOCKS = 2**31 - 1
_PACKAGE = Path(__file__).parents[1]


class GpuFailure(ValueError):
    """The GPU cannot do this work, which the CPU may."""


@cache
def read_source(path: Path) -> str:
    """With its headers written in, so that the cache sees a change to any. They lie beside it, or in the package."""

    def header(line: re.Match[str]) -> str:
        return read_source(beside if (beside := path.parent / line[1]).exists() else _PACKAGE / line[1])

    return re.sub(r'^#include "(.+)"', header, path.read_text("utf-8"), flags=re.MULTILINE)


class Kernels:
    """Those of one source. Each takes one struct, which starts with its numbers of `rows` and `tasks`."""

    def __init__(self, source: str, functions: Callable[[str], Any]) -> None:
        text, self._functions = re.sub(r"/\*.*?\*/", "", source, flags=re.DOTALL), functions
        self._takes = dict(re.findall(r"^KERNEL (\w+)\(const (\w+) ", text, re.MULTILINE))
        self._structs = {
            name: [field for statement in body.split(";")[:-1] for field in _declared(statement)]
            for name, body in re.findall(r"^struct (\w+) \{([^{}]*)\};", text, re.MULTILINE)
        }

    def launch(self, kernel: str, rows: int, tasks: int, stream: Any = None, **fields: Any) -> None:
        """With a thread for each row and task."""
        self._start(kernel, -(-rows * tasks // THREADS), THREADS, stream, fields | {"rows": rows, "tasks": tasks})

    def launch_blocks(self, kernel: str, rows: int, tasks: int, **fields: Any) -> None:
        """With a block for each row, whose threads share out about so many tasks."""
        self._start(kernel, rows, block_size(tasks), None, fields)

    def packed(self, name: str, fields: Mapping[str, Any]) -> bytes:
        """A field is an int64_t, a double, a pointer, an array as a View, or the bytes of a struct. None is null."""
        return b"".join([pack(fields[field]) for field, pack in self._structs[name]])

    def _start(self, kernel: str, blocks: int, threads: int, stream: Any, fields: Mapping[str, Any]) -> None:
        if blocks > _MOST_BLOCKS:
            raise GpuFailure('the work is too large for one launch on the GPU; use device="cpu"')
        if blocks:
            job = np.void(self.packed(self._takes[kernel], fields))
            self._functions(kernel)(job, block=(threads, 1, 1), grid=(int(blocks), 1), stream=stream)


def block_size(tasks: int) -> int:
    return min(-(-max(int(tasks), 1) // WARP) * WARP, THREADS)


def _declared(statement: str) -> list[tuple[str, Callable[[Any], bytes]]]:
    """The name of each field and what packs it, for a statement such as "const double *lower, *span"."""
    kind, _, names = statement.replace("const ", "").strip().partition(" ")
    packers: dict[str, Callable[[Any], bytes]] = {"int64_t": _whole, "double": struct.Struct("d").pack, "View": _view}
    fields = re.findall(r"(\*?)(\w+)(\[\w+\])?", names)
    return [(name, _whole if star else bytes if many else packers.get(kind, bytes)) for star, name, many in fields]


def _whole(value: Any) -> bytes:
    return struct.pack("q", value or 0)


def _view(array: Any) -> bytes:
    return bytes(32) if array is None else array.view
