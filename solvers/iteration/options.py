"""The options that all solvers share."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, TypedDict

import numpy as np

from sparsegrid.gpu.device import Device
from sparsegrid.solvers.arrays import Metadata
from sparsegrid.solvers.messages import unknown_name
from sparsegrid.solvers.results.verdict import check_accuracy
from sparsegrid.solvers.specification.quadrature import Quadrature, read_quadrature

_CHOICES = {
    "basis": ("boundary", "modified", "interior", "smolyak", "leja"),
    "degree": (1, 2, 3),
    "point_solver": ("newton", "ipopt"),
    "device": ("cpu", "gpu", "auto"),
    "interpolate": ("policy", "expectation"),
}
_COUNTS = ("max_level", "max_points", "max_iterations", "threads")
_FLAGS = ("accelerate", "fit_bounds", "keep_bounds", "verbose")
_FLAGS_OR_NONE = ("combine_states", "endogenous_points")

# A call that gives one of these names its grid, and gets it.
GRID_OPTIONS = ("level", "refine", "max_level", "max_points", "criterion", "basis", "degree", "grids")
# These say what the grid covers and holds.
POSING_OPTIONS = (
    "bounds",
    "log_scale",
    "region",
    "quadrature",
    "interpolate",
    "keep_bounds",
    "integer_states",
    "combine_states",
)


def is_automatic(given: Mapping[str, Any]) -> bool:
    """A call that names its grid gets that grid, unless it asks for an accuracy too."""
    named = any(given.get(name) is not None for name in GRID_OPTIONS) or bool(given.get("fit_bounds"))
    return given.get("accuracy") is not None or not named


class SolveOptions(TypedDict, total=False):
    """The options of `solve`, for editors and type checkers. `Model.solve` describes each."""

    accuracy: float | None
    effort: float
    level: int | Sequence[int] | Mapping[str, int]
    refine: float | None
    max_level: int
    max_points: int | None
    criterion: str | Callable[..., Any]
    basis: Literal["boundary", "modified", "interior", "smolyak", "leja"]
    degree: int
    grids: Sequence[Metadata] | None
    bounds: Mapping[str, Any] | None
    fit_bounds: bool
    log_scale: Sequence[str] | Mapping[str, float | Sequence[float]] | None
    region: Literal["box", "linear"] | Mapping[str, Any]
    quadrature: Quadrature | str | None
    interpolate: Literal["policy", "expectation"]
    keep_bounds: bool
    integer_states: Sequence[str] | None
    combine_states: bool | None
    endogenous_points: bool | None
    tol: float
    max_iterations: int
    point_solver: Literal["newton", "ipopt"]
    accelerate: bool
    threads: int | None
    device: Device
    comm: Any
    checkpoint: str | os.PathLike[str] | None
    checkpoint_every: float | None
    start_from: Any
    verbose: bool


@dataclass(frozen=True)
class Options:
    """`SolveOptions`, checked and with their defaults."""

    accuracy: float | None = None
    effort: float = 1.0
    level: int | Sequence[int] = 3
    refine: float | None = None
    max_level: int = 12
    max_points: int | None = None
    criterion: str | Callable[..., Any] = "surplus"
    basis: str = "boundary"
    degree: int = 1
    grids: Sequence[Metadata] | None = None
    bounds: Mapping[str, Any] | None = None
    fit_bounds: bool = False
    log_scale: Sequence[str] | Mapping[str, float | Sequence[float]] | None = None
    region: str | Mapping[str, Any] = "box"
    quadrature: Quadrature | str | None = None
    interpolate: str = "policy"
    keep_bounds: bool = False
    integer_states: Sequence[str] | None = None
    combine_states: bool | None = None
    endogenous_points: bool | None = None
    tol: float = 1e-6
    max_iterations: int = 3000
    point_solver: str = "newton"
    accelerate: bool = True
    threads: int | None = None
    device: Device = "cpu"
    comm: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float | None = None
    start_from: Any = None  # a solution, or its file
    verbose: bool = True
    trying: bool = False  # no user's option: this is one try of several, so it may give up early
    thorough: bool = False  # nor this: such a try still turns to Ipopt where Newton's method fails

    @classmethod
    def chosen(cls, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """The user's options over the model's own defaults.

        An `accuracy` sets the model's grid aside. A `level` on its own, or a polynomial basis, asks for a regular grid,
        and sets aside the model's way of refining. The defaults under "named_grid" count only if a grid is named.
        """
        defaults = dict(defaults)
        if not isinstance(named_grid := defaults.pop("named_grid", {}), Mapping):
            raise ValueError(f"named_grid is {named_grid!r}; give a dict of options")
        if not is_automatic(given) or not is_automatic({**defaults, **given}):
            defaults = {**named_grid, **defaults}
        for name in (*named_grid, *defaults, *given):
            if name not in SolveOptions.__annotations__:
                raise ValueError(unknown_name("option", name, SolveOptions.__annotations__))
        defaults = {
            name: value(given) if callable(value) and name != "criterion" else value for name, value in defaults.items()
        }
        refining = {"refine", "max_level", "max_points", "criterion"}
        aside: set[str] = set()
        if given.get("accuracy") is not None or given.get("grids") is not None:
            aside = set(GRID_OPTIONS)
        elif ("level" in given or given.get("basis") in ("smolyak", "leja")) and not refining & set(given):
            aside = refining
        aside |= {"accuracy"} if set(GRID_OPTIONS) & set(given) or given.get("fit_bounds") else set()
        defaults = {name: value for name, value in defaults.items() if name not in aside and value is not None}
        has_start = "level" in defaults or bool((refining - {"max_level"}) & {*defaults, *given})
        if has_start and "level" not in given and isinstance(given.get("max_level"), int):
            defaults["level"] = np.minimum(defaults.get("level", cls.level), max(given["max_level"], 1)).tolist()
        return {**defaults, **given}

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} is {getattr(self, name)!r}; choose from {', '.join(map(str, choices))}")
        for name in (*_FLAGS, *(name for name in _FLAGS_OR_NONE if getattr(self, name) is not None)):
            if not (np.ndim(getattr(self, name)) == 0 and getattr(self, name) in (True, False)):
                raise ValueError(f"{name} is {getattr(self, name)!r}; it must be True or False")
        if not callable(self.criterion) and not isinstance(self.criterion, str):
            raise ValueError(f"criterion is {self.criterion!r}; give its name, or a function")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise ValueError(f"checkpoint is {self.checkpoint!r}; give the name of a file")
        if not isinstance(self.integer_states, list | tuple | None):
            raise ValueError(f"integer_states is {self.integer_states!r}; give a list of the names of states")
        self._check_numbers()
        if self.quadrature is not None:
            read_quadrature(self.quadrature)
        if self.adaptive and self.basis in ("smolyak", "leja"):
            advice = "raise the level, or choose a local basis" if self.basis == "smolyak" else "give accuracy instead"
            raise ValueError(f"the basis {self.basis!r} cannot be refined; {advice}")
        if self.adaptive and self.refine is None and self.max_points is None and not callable(self.criterion):
            raise ValueError(f"criterion={self.criterion!r} needs refine or max_points, to know when to stop")
        if self.adaptive and self.max_level < np.max(self.level):
            raise ValueError(f"max_level is {self.max_level}, below level {self.level}; refinement starts at level")
        if self.fit_bounds and self.accuracy is not None:
            raise ValueError("with an accuracy the solver chooses the region itself, so drop fit_bounds")
        if self.fit_bounds and self.region != "box":
            raise ValueError("fit_bounds fits a box, and this region is none; drop one of the two")

    def _check_numbers(self) -> None:
        counts = [(name, getattr(self, name)) for name in _COUNTS if getattr(self, name) is not None]
        for name, value in (*counts, *(("level", level) for level in np.ravel(np.array(self.level, dtype=object)))):
            if not isinstance(value, numbers.Integral) or int(value) < 1:
                raise ValueError(f"{name} is {value!r}; it must be a whole number, at least 1")
        for name, number in (("tol", self.tol), ("effort", self.effort)):
            if not (isinstance(number, numbers.Real) and 0 < number < math.inf):
                raise ValueError(f"{name} is {number!r}; it must be a positive number")
        check_accuracy(self.accuracy)
        for name, limit in (("refine", self.refine), ("checkpoint_every", self.checkpoint_every)):
            if limit is not None and not (isinstance(limit, numbers.Real) and 0 <= limit < math.inf):
                raise ValueError(f"{name} is {limit!r}; it must be a number, at least 0")

    @property
    def adaptive(self) -> bool:
        return self.refine is not None or self.max_points is not None or self.criterion != "surplus"

    def recorded(self) -> Metadata:
        """The options that give this solve again, as JSON values. Those that pose it are left out where not given."""
        default = {field.name: field.default for field in fields(self)}
        names = [*GRID_OPTIONS[:-1], "tol", "max_iterations", "point_solver", "accelerate", "device"]
        names += [name for name in ("grids", *POSING_OPTIONS) if plain(getattr(self, name)) != default[name]]
        return {name: plain(getattr(self, name)) for name in names}


def plain(value: Any) -> Any:
    """An option as JSON values."""
    if isinstance(value, Quadrature):
        return value.describe()
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if hasattr(value, "lower") and hasattr(value, "upper") and not isinstance(value, str):  # a State
        return [plain(value.lower), plain(value.upper)]
    if isinstance(value, list | tuple) and not all(type(item) in (int, float, str) for item in value):
        return [plain(item) for item in value]
    return "function" if callable(value) else list(value) if isinstance(value, list) else np.asarray(value).tolist()
