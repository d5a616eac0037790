"""Named numbers and vectors, laid out in one flat vector, and the namespaces through which a model reads them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, NoReturn

import numpy as np

from sparsegrid.limits import MAX_DIMENSIONS
from sparsegrid.solvers.messages import ModelError, abridged, as_python_reads, spelled_as, unknown_name
from sparsegrid.solvers.tracing.traced import broadcast, is_single


class Variable(NamedTuple):
    name: str
    size: int | None = None  # None for a single number
    first: int = 1

    @classmethod
    def fitting(cls, name: str, *values: Any, size: int | None = None, first: int = 1) -> Variable:
        """A variable of the given size or, failing that, of the size of the first vector among `values`."""
        if not isinstance(name, str) or not name.isidentifier():
            raise ModelError(f"{name!r} cannot be a variable's name; use letters, digits and underscores")
        shapes = (np.asarray(value, dtype=object).shape for value in values if not is_single(value))
        size = next((shape[0] for shape in shapes if shape), None) if size is None else size
        if size is not None and (not isinstance(size, int | np.integer) or size < 1):
            raise ModelError(f"{name!r} has size {size!r}; it must be a whole number, at least 1")
        if size is not None and size > MAX_DIMENSIONS:
            raise ModelError(f"{name!r} has {size:,} elements, and the limit is {MAX_DIMENSIONS:,}")
        if not isinstance(first, int | np.integer) or first < 0:
            raise ModelError(f"{name!r} is numbered from first={first!r}; it must be a whole number, at least 0")
        return cls(name, None if size is None else int(size), int(first))

    @property
    def names(self) -> list[str]:
        """`lambda_` is shown as lambda, and a vector `k_next` as k1_next, k2_next, ...."""
        shown = self.name.removesuffix("_")
        if self.size is None:
            return [shown]
        stem = shown.removesuffix("_next")
        return [f"{stem}{self.first + i}{shown[len(stem) :]}" for i in range(self.size)]


@lru_cache(256)
def _distinct_names(members: tuple[Variable, ...]) -> tuple[str, ...]:
    elements = tuple(name for member in members for name in member.names)
    for names in (elements, [member.name for member in members]):
        for twice, count in Counter(map(as_python_reads, names)).most_common(1):
            if count > 1:
                raise ModelError(f"the name {twice!r} is declared twice; rename one of the two")
    return elements


@dataclass(frozen=True)
class Variables:
    members: tuple[Variable, ...] = ()

    def __post_init__(self) -> None:
        self.names  # noqa: B018  # which refuses a name that is there twice

    @classmethod
    def fitting(cls, values: Mapping[str, Any]) -> Variables:
        return cls(tuple(Variable.fitting(name, value) for name, value in values.items()))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each element of the flat vector."""
        return _distinct_names(self.members)

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Variable]:
        return iter(self.members)

    def __add__(self, other: Variables) -> Variables:
        return Variables(self.members + other.members)

    def split(self, flat: Any) -> dict[str, Any]:
        """Each variable's part of an array whose last axis is the flat vector."""
        parts, start = {}, 0
        for name, size, _ in self.members:
            index = start if size is None else slice(start, start + size)
            parts[name] = flat[index] if flat.ndim == 1 else flat[..., index]
            start += size or 1
        return parts

    def flatten(self, values: Mapping[str, Any], what: str) -> list[Any]:
        """The flat vector of a dict with exactly one entry for each variable; `what` says what the variables are."""
        known = [member.name for member in self.members]
        for given in sorted(set(values) - set(known), key=list(values).index):
            if (name := spelled_as(given, known)) not in known:
                raise ModelError(unknown_name(what, name, known))
            if name in values:
                raise ModelError(f"there are two entries for the {what} {name!r}, one spelled {given!r}; keep one")
            values = {name if key == given else key: value for key, value in values.items()}
        flat: list[Any] = []
        for name, size, _ in self.members:
            if name not in values:
                raise ModelError(f"there is no entry for the {what} {name!r}; give one for each of {', '.join(known)}")
            try:
                flat.extend([value] * (size or 1) if is_single(value := values[name]) else broadcast(value, size))
            except ValueError as error:
                raise ModelError(f"the entry for {name!r} {error}") from None
        return flat

    def describe(self, flat: Any) -> str:
        """Show one flat vector in a message: "k=1, z=0.1"."""
        return abridged([f"{name}={value:.6g}" for name, value in zip(self.names, flat, strict=True)])

    def pack(self) -> list[list[Any]]:
        return [list(member) for member in self.members]

    @classmethod
    def unpack(cls, packed: list[list[Any]]) -> Variables:
        return cls(tuple(Variable.fitting(name, size=size, first=int(first)) for name, size, first in packed))


class Namespace:
    """The `s`, `x`, `e` and `E` of a model's methods: `s.k`, or `s["k"]`."""

    def __init__(self, what: str, values: Mapping[str, Any]) -> None:
        self.__dict__.update({as_python_reads(name): value for name, value in values.items()}, __what__=what)

    def __getattr__(self, name: str) -> Any:
        known = [key for key in self.__dict__ if key != "__what__"]
        raise AttributeError(unknown_name(self.__dict__.get("__what__", "name"), name, known))

    def __getitem__(self, name: str) -> Any:
        return getattr(self, as_python_reads(name))

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"{name!r} cannot be assigned here; use a local variable")
