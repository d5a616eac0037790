"""Let `np.take(table, s.period)` work on a plain table.

NumPy hands a call of `take` to the type of its table alone, never to that of its index. So while a model's method
runs, the name `np.take` stands for a function that looks at the index first. All other calls reach NumPy's own.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import numpy as np

from sparsegrid.solvers.tracing.values import as_array, holds_traced

_NUMPYS = np.take
_lock = threading.Lock()
_open_blocks = 0


@wraps(_NUMPYS)
def _take(a: Any, indices: Any, *args: Any, **options: Any) -> Any:
    return _NUMPYS(as_array(a) if holds_traced(indices) else a, indices, *args, **options)


@contextmanager
def traced_take() -> Iterator[None]:
    """Within this block, `np.take` accepts a traced index. Blocks may overlap, on one thread or several."""
    global _open_blocks
    with _lock:
        _open_blocks += 1
        vars(np)["take"] = _take
    try:
        yield
    finally:
        with _lock:
            _open_blocks -= 1
            vars(np)["take"] = _take if _open_blocks else _NUMPYS
