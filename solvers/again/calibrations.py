"""One model at several calibrations: making one, going from one to another, and how far apart two are."""

from collections.abc import Mapping
from dataclasses import replace
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import ModelError, abridged, spelled_as, unknown_name
from sparsegrid.solvers.specification.specification import Specification


def field_name(model: Any, known: Mapping[str, Any], name: str) -> str:
    """The field of the parameter `name`. In a .mod file, `lambda` is the field `lambda_`."""
    spelled = spelled_as(name, known)
    for candidate in (spelled, f"{spelled}_"):
        if candidate in known:
            return candidate
    raise ModelError(f"{type(model).__name__} has the {unknown_name('parameter', name, known)}")


def changed(model: Any, known: Mapping[str, Any], values: Mapping[str, Any]) -> Any:
    """With these values for some of its `known` parameters. The model's class checks their types and ranges."""
    return replace(model, **{field_name(model, known, name): value for name, value in values.items()})


def differing(old: Specification, new: Specification) -> list[str]:
    return [name for name, value in new.parameters.items() if value != old.parameters.get(name)]


def halfway(old: Any, new: Any, names: list[str]) -> Any:
    """The model between two that differ in these parameters. None if there is none, as when one is a whole number."""
    values = {}
    for name in names:
        first, last = getattr(old, name), getattr(new, name)
        if not all(np.asarray(each).dtype.kind == "f" for each in (first, last)) or np.shape(first) != np.shape(last):
            return None
        if type(last).__module__ in ("builtins", "numpy"):  # a .mod file marks what it works out from the others
            middle = (np.asarray(first) + np.asarray(last)) / 2
            values[name] = middle if isinstance(last, np.ndarray) else type(last)(middle.tolist())
    try:
        return replace(new, **values)
    except ValueError:
        return None


def distance(first: Mapping[str, Any], second: Mapping[str, Any]) -> float:
    """The largest relative change of a parameter. Near 1 it is that of the gap to 1, as for a discount factor."""
    return max((_gap(value, second.get(name)) for name, value in first.items() if value != second.get(name)), default=0)


def _gap(first: Any, second: Any) -> float:
    if isinstance(first, list) and isinstance(second, list) and len(first) == len(second):
        return max(_gap(a, b) for a, b in zip(first, second, strict=True) if a != b)
    if not (isinstance(first, Real) and isinstance(second, Real)):
        return np.inf
    a, b = float(first), float(second)
    return abs(a - b) / (float(own_sizes(np.array([a, b])).min()) or 1e-300)


def own_sizes(values: FloatArray) -> FloatArray:
    """What a change in each is relative to: its distance from 0 or 1, whichever is nearer."""
    return np.minimum(np.abs(values), np.abs(1 - np.abs(values)))


def numbers(parameters: Mapping[str, Any]) -> FloatArray:
    """All the finite ones among the parameters, in a row."""

    def within(value: Any) -> list[Any]:
        if isinstance(value, list):
            return [number for each in value for number in within(each)]
        return [value] if isinstance(value, float | int) and isfinite(value) else []

    return np.array(within(list(parameters.values())), dtype=np.float64)


def size_change(old: Specification, new: Specification) -> str:
    """In words, how the second model's size differs; empty if it does not."""
    pairs: dict[str, tuple[Any, Any]] = {
        "states": (old.space.states.names, new.space.states.names),
        "outputs": (old.variables["output"].names, new.variables["output"].names),
        "Markov states": (len(old.space.chain), len(new.space.chain)),
        "periods": (old.settings.get("horizon"), new.settings.get("horizon")),
    }
    for what, (before, after) in pairs.items():
        if before != after:
            before, after = (abridged(each) if isinstance(each, list | tuple) else each for each in (before, after))
            return f"its {what} would be {after}, and are {before}"
    return ""


def in_words(old: Specification, new: Specification) -> str:
    return abridged([f"{name}={new.parameters[name]}"[:40] for name in differing(old, new)], 6)
