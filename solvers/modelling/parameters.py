"""A model's parameters are its dataclass fields. This module declares their ranges, checks them, and records them."""

import dataclasses
import math
import numbers
import operator
import re
from functools import lru_cache
from typing import Any

import numpy as np

from sparsegrid.solvers.messages import ModelError

_LIMITS = {"above": operator.gt, "at_least": operator.ge, "below": operator.lt, "at_most": operator.le}
_TYPES = {"bool": bool, "int": int, "float": float, "str": str}


def parameter(
    default: Any,
    doc: str = "",
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> Any:
    """Declare a parameter with a description and a range: `beta: float = parameter(0.99, "discount factor", below=1)`.

    Parameters
    ----------
    default
        Its value, unless another is given to the model's class or on the command line.
    doc : str
        What it means. `sparsegrid models` shows this.
    above, at_least, below, at_most : float, optional
        Its range. A value outside is refused when the model is made. For a vector, the range holds for each element.

    Returns
    -------
    dataclasses.Field
        To assign in the body of a class marked `@dataclass(frozen=True)`.
    """
    limits = dict(zip(_LIMITS, (above, at_least, below, at_most), strict=True))
    metadata = {"doc": doc, "limits": {word: limit for word, limit in limits.items() if limit is not None}}
    return dataclasses.field(default=default, metadata=metadata)


def parameter_fields(model: Any) -> list[dataclasses.Field[Any]]:
    """The parameters of a model or of its class."""
    return [field for field in dataclasses.fields(model) if field.init] if dataclasses.is_dataclass(model) else []


def parameter_type(field: dataclasses.Field[Any]) -> type | None:
    """bool, int, float or str, if the field is annotated as one of them, alone or with None."""
    kinds = set(_alternatives(field)) - {"None"}
    return float if kinds == {"int", "float"} else _TYPES.get(kinds.pop()) if len(kinds) == 1 else None


def allows_none(field: dataclasses.Field[Any]) -> bool:
    """Whether the parameter may be None."""
    return "None" in _alternatives(field) or field.default is None


def check_parameters(model: Any) -> None:
    """Give each parameter its declared type (`gamma=2` becomes 2.0), or refuse it."""
    for owner in type(model).__mro__:
        for name in (name for name, value in vars(owner).items() if isinstance(value, dataclasses.Field)):
            raise ModelError(f"{name!r} is a parameter, so put @dataclass(frozen=True) above {owner.__name__}")
    for field in parameter_fields(model):
        if field.name == "kind":
            raise ModelError("a parameter cannot be named 'kind', which says what kind of model this is; rename it")
        _refuse_unused_default(model, field)
        value, kind = getattr(model, field.name), parameter_type(field)
        if value is None and allows_none(field):
            continue
        if len(_alternatives(field)) > 1 and (isinstance(value, numbers.Integral) or not np.isscalar(value)):
            kind = None  # among several types, a whole number stays one
        value = _converted(field.name, value, kind)
        limits = field.metadata.get("limits", {})
        if value is not None and not _is_within(value, limits):
            allowed = " and ".join(f"{word.replace('_', ' ')} {limit:g}" for word, limit in limits.items())
            raise ModelError(f"parameter {field.name!r} is {value}; it must be {allowed}")
        object.__setattr__(model, field.name, value)


def parameter_values(model: Any) -> dict[str, Any]:
    """The parameters as JSON values."""
    return {field.name: _plain(getattr(model, field.name)) for field in parameter_fields(model)}


@lru_cache(4096)
def _alternatives(field: dataclasses.Field[Any]) -> frozenset[str]:
    """The names of the types in an annotation such as `float | None` or `Optional[float]`, which may be text."""
    text = field.type.__name__ if isinstance(field.type, type) else str(field.type)
    text = re.sub(r"\w+\.|['\" ]", "", text).replace("NoneType", "None")
    text = re.sub(r"^Optional\[(.*)\]$", r"\1|None", text)
    return frozenset(re.sub(r"^Union\[([\w,]*)\]$", lambda match: match[1].replace(",", "|"), text).split("|"))


def _refuse_unused_default(model: Any, field: dataclasses.Field[Any]) -> None:
    """A dataclass ignores a new default that lacks its type or its decorator, or that comes from a second parent."""
    for owner in type(model).__mro__:
        own = vars(owner).get("__dataclass_fields__", {}).get(field.name)
        inherited = (getattr(parent, "__dataclass_fields__", {}).get(field.name) for parent in owner.__mro__[1:])
        if own is field and all(other is not field for other in inherited):
            return
        value = vars(owner).get(field.name, dataclasses.MISSING)
        if value is dataclasses.MISSING or hasattr(value, "__set__"):
            continue
        if not np.array_equal(np.array(value, dtype=object), np.array(getattr(model, field.name), dtype=object)):
            kind = getattr(field.type, "__name__", field.type)
            raise ModelError(
                f"{owner.__name__} sets {field.name} to {value!r}, which Python would not use; in "
                f"{type(model).__name__}, write `{field.name}: {kind} = {value!r}`, under @dataclass(frozen=True)"
            )
        return


def _is_within(value: Any, limits: dict[str, float]) -> bool:
    try:
        if isinstance(value, float):
            return all(_LIMITS[word](value, limit) for word, limit in limits.items())
        return all(np.all(_LIMITS[word](np.asarray(value), limit)) for word, limit in limits.items())
    except (TypeError, ValueError):  # it is no number
        return False


def _converted(name: str, value: Any, kind: type | None) -> Any:
    is_flag = isinstance(value, bool | np.bool_)
    is_number = isinstance(value, numbers.Real) and not is_flag
    if is_number and (math.isnan(value) or (math.isinf(value) and kind is not float)):
        raise ModelError(f"parameter {name!r} is {value}; it must be a number")
    if kind is bool and (is_flag or (is_number and value in (0, 1))):
        return bool(value)
    if is_number and (kind is float or (kind is int and value == int(value))):
        return kind(value)
    if kind is None or (kind is str and isinstance(value, str)):
        return value
    expected = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}[kind]
    raise ModelError(f"parameter {name!r} is {value!r}; it must be {expected}")


def _plain(value: Any) -> Any:
    if hasattr(value, "__array__") and not isinstance(value, type):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return getattr(value, "__qualname__", None) or repr(value)
