"""Import a compiled module, or say how to build it."""

from importlib import import_module
from types import ModuleType


def require(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"the compiled module {name} cannot be loaded ({error}); "
            "build it with `python -m pip install --editable .` in sparsegrid's source folder",
            name=name,
        ) from None
