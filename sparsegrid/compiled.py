"""Import a compiled module, or say how to build it."""

from importlib import import_module
from types import ModuleType

_GRID = (
    "tree._trie",
    "kernels._evaluate",
    "kernels._groups",
    "kernels._hierarchize",
    "fused._walk",
    "leja._updates",
    "differences._sweeps",
)
_SOLVERS = (
    *("tracing._interpreter", "expectation._kernel", "expectation._paths"),
    *("iteration._sums", "equilibrium._newton", "bellman._maximize", "hjb._ilu", "results.transitions._endogenous"),
    *("filtering._period", "knots._curves", "knots._linear", "knots._sweeps"),
)
MODULES = (*(f"sparsegrid.{name}" for name in _GRID), *(f"sparsegrid.solvers.{name}" for name in _SOLVERS))


def require(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"the compiled module {name} cannot be loaded ({error}); "
            "build it with `python -m pip install --editable .` in sparsegrid's source folder",
            name=name,
        ) from None
