"""The small records that a model's methods return."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class State:
    """A continuous state and its bounds. A plain pair `(lower, upper)` means the same.

    With `size`, or with vectors as bounds, it is a vector: `k` has the elements k1, k2, ..., numbered from `first`.
    """

    lower: ArrayLike
    upper: ArrayLike
    size: int | None = None
    first: int = 1


@dataclass(frozen=True)
class Unknown:
    """What the solver finds at each state. The guess and the bounds may depend on the state.

    With `size`, or with a vector as the guess or a bound, it is a vector: `a` has the elements a1, a2, ..., numbered
    from `first`, and `k_next` has k1_next, k2_next, .... Without a guess, it starts from its steady-state value.
    """

    guess: Any = None
    lower: Any = None
    upper: Any = None
    size: int | None = None
    first: int = 1


@dataclass(frozen=True)
class Normal:
    """A normal shock, independent of the others; with `size`, or vectors as arguments, a vector of them."""

    std: ArrayLike = 1.0
    mean: ArrayLike = 0.0
    size: int | None = None


@dataclass(frozen=True)
class Discrete:
    """A shock given by its nodes, (n,) or (n, size), and their probabilities (equal, if left out)."""

    nodes: ArrayLike
    weights: ArrayLike | None = None
