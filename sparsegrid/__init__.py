"""Adaptive sparse grids: interpolate, differentiate and integrate functions of many variables."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sparsegrid.adaptive.approximation import approximate
    from sparsegrid.adaptive.refinement import Refinement
    from sparsegrid.files import load
    from sparsegrid.grid import Grid
    from sparsegrid.interpolant import Interpolant
    from sparsegrid.leja.grid import LejaGrid
    from sparsegrid.smolyak.grid import SmolyakGrid
    from sparsegrid.threads import use_threads

__all__ = ["Grid", "Interpolant", "LejaGrid", "Refinement", "SmolyakGrid", "approximate", "load", "use_threads"]

# Each name is imported on first use, so that the command starts quickly, and `doctor` runs even on a broken build.
_HOMES = {
    "Grid": "grid",
    "Interpolant": "interpolant",
    "LejaGrid": "leja.grid",
    "Refinement": "adaptive.refinement",
    "SmolyakGrid": "smolyak.grid",
    "approximate": "adaptive.approximation",
    "load": "files",
    "use_threads": "threads",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sparsegrid' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"sparsegrid.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
