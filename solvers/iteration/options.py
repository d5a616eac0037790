"""The options that all solvers share."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from sparsegrid.gpu.device import Device
from sparsegrid.solvers.arrays import Metadata
from sparsegrid.solvers.messages import unknown_name

_CHOICES = {
    "basis": ("boundary", "modified", "interior", "smolyak"),
    "degree": (1, 2, 3),
    "point_solver": ("newton", "ipopt"),
    "device": ("cpu", "gpu", "auto"),
}
_COUNTS = ("max_level", "max_points", "max_iterations", "threads")

# The options that decide which grid a solve ends on.
GRID_OPTIONS = ("level", "refine", "max_level", "max_points", "criterion", "basis", "degree")


@dataclass(frozen=True)
class Options:
    """docs/solving.md describes each."""

    level: int | Sequence[int] = 3
    refine: float | None = None
    max_level: int = 12
    max_points: int | None = None
    criterion: str | Callable[..., Any] = "surplus"
    basis: str = "boundary"
    degree: int = 1
    tol: float = 1e-6
    max_iterations: int = 3000
    point_solver: str = "newton"
    accelerate: bool = True
    threads: int | None = None
    device: Device = "cpu"
    comm: Any = None
    bounds: Mapping[str, Any] | None = None
    fit_bounds: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float | None = None
    start_from: Any = None  # a solution, or its file
    verbose: bool = True

    @classmethod
    def chosen(cls, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> Options:
        """The user's options over the model's own defaults.

        A `level` on its own, or the Smolyak basis, asks for a regular grid, and sets aside the model's way of refining.
        """
        known = [field.name for field in fields(cls)]
        for name in (*defaults, *given):
            if name not in known:
                raise ValueError(unknown_name("option", name, known))
        defaults = {
            name: value(given) if callable(value) and name != "criterion" else value for name, value in defaults.items()
        }
        refining = {"refine", "max_level", "max_points", "criterion"}
        if ("level" in given or given.get("basis") == "smolyak") and not refining & set(given):
            defaults = {name: value for name, value in defaults.items() if name not in refining}
        if "max_level" in given and "level" not in given and isinstance(given["max_level"], int):
            defaults = {
                **defaults,
                "level": np.minimum(defaults.get("level", cls.level), max(given["max_level"], 1)).tolist(),
            }
        return cls(**{**defaults, **given})

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} is {getattr(self, name)!r}; choose from {', '.join(map(str, choices))}")
        if not callable(self.criterion) and not isinstance(self.criterion, str):
            raise ValueError(f"criterion is {self.criterion!r}; give its name, or a function")
        counts = [(name, getattr(self, name)) for name in _COUNTS if getattr(self, name) is not None]
        for name, value in (*counts, *(("level", level) for level in np.ravel(np.array(self.level, dtype=object)))):
            if not isinstance(value, numbers.Integral) or int(value) < 1:
                raise ValueError(f"{name} is {value!r}; it must be a whole number, at least 1")
        if not (isinstance(self.tol, numbers.Real) and 0 < self.tol < math.inf):
            raise ValueError(f"tol is {self.tol!r}; it must be a positive number")
        for name, number in (("refine", self.refine), ("checkpoint_every", self.checkpoint_every)):
            if number is not None and not (isinstance(number, numbers.Real) and 0 <= number < math.inf):
                raise ValueError(f"{name} is {number!r}; it must be a number, at least 0")
        if self.adaptive and self.basis == "smolyak":
            raise ValueError("the basis 'smolyak' cannot be refined; raise the level, or choose a local basis")
        if self.adaptive and self.refine is None and self.max_points is None and not callable(self.criterion):
            raise ValueError(f"criterion={self.criterion!r} needs refine or max_points, to know when to stop")
        if self.adaptive and self.max_level < np.max(self.level):
            raise ValueError(f"max_level is {self.max_level}, below level {self.level}; refinement starts at level")

    @property
    def adaptive(self) -> bool:
        return self.refine is not None or self.max_points is not None or self.criterion != "surplus"

    def recorded(self) -> Metadata:
        """The settings that a solution records, as JSON values."""
        names = (*GRID_OPTIONS, "tol", "max_iterations", "point_solver", "accelerate", "device")
        values = {name: getattr(self, name) for name in names}
        return {name: "function" if callable(value) else np.asarray(value).tolist() for name, value in values.items()}
