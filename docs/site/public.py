"""The names that the reference shows. The tests hold their docstrings to account."""

import importlib
import inspect
import pkgutil
from functools import cached_property

MODULES = ("sparsegrid.solvers", "sparsegrid.models", "sparsegrid", "sparsegrid.differences")

GROUPS = {
    module: [f"{module}.{name}" for name in sorted(importlib.import_module(module).__all__, key=str.lower)]
    for module in MODULES
}
PUBLIC = {path: pkgutil.resolve_name(path) for paths in GROUPS.values() for path in paths}


def members_of(value: object) -> dict[str, object]:
    """A class's methods and properties, its own first, without those whose docstring begins with "Internal."."""
    owners = [owner for owner in getattr(value, "__mro__", ()) if owner.__module__.startswith("sparsegrid")]
    names = [name for owner in owners for name in vars(owner) if name[0] != "_" or name == "__call__"]
    return {
        name: member
        for name in names
        if inspect.isroutine(member := getattr(value, name)) or isinstance(member, property | cached_property)
        if not (inspect.getdoc(member) or "").startswith("Internal.")
    }
