"""A model's parameters are its dataclass fields. This module declares their ranges, checks them, and records them."""

import dataclasses
import math
import numbers
import operator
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
    """A parameter with a description and a range: `beta: float = parameter(0.99, "discount factor", below=1)`."""
    limits = dict(zip(_LIMITS, (above, at_least, below, at_most), strict=True))
    metadata = {"doc": doc, "limits": {word: limit for word, limit in limits.items() if limit is not None}}
    return dataclasses.field(default=default, metadata=metadata)


def parameter_fields(model: Any) -> list[dataclasses.Field[Any]]:
    """The parameters of a model or of its class."""
    return [field for field in dataclasses.fields(model) if field.init] if dataclasses.is_dataclass(model) else []


def parameter_type(field: dataclasses.Field[Any]) -> type | None:
    """bool, int, float or str, if the field is annotated as one of them."""
    return _TYPES.get(getattr(field.type, "__name__", str(field.type)))


def check_parameters(model: Any) -> None:
    """Give each parameter its declared type (`gamma=2` becomes 2.0), or refuse it."""
    for name, value in vars(type(model)).items():
        if isinstance(value, dataclasses.Field):
            raise ModelError(f"{name!r} is a parameter, so put @dataclass(frozen=True) above {type(model).__name__}")
    for field in parameter_fields(model):
        value = _converted(field.name, getattr(model, field.name), parameter_type(field))
        limits = field.metadata.get("limits", {})
        if value is not None and not all(np.all(_LIMITS[word](value, limit)) for word, limit in limits.items()):
            allowed = " and ".join(f"{word.replace('_', ' ')} {limit:g}" for word, limit in limits.items())
            raise ModelError(f"parameter {field.name!r} is {value}; it must be {allowed}")
        object.__setattr__(model, field.name, value)


def parameter_values(model: Any) -> dict[str, Any]:
    """The parameters as JSON values."""
    return {field.name: _plain(getattr(model, field.name)) for field in parameter_fields(model)}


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
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return getattr(value, "__qualname__", None) or repr(value)
