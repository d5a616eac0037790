"""The small records that a model's methods return."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.specification.given import in_order_of, row_labels


class _Labelled:
    """Arguments that are pandas series all take the order of the first one."""

    def __post_init__(self) -> None:
        labels = next(filter(None, map(row_labels, vars(self).values())), None)
        for name, value in vars(self).items():
            object.__setattr__(self, name, in_order_of(labels, value, f"{type(self).__name__}'s {name}"))


@dataclass(frozen=True)
class State(_Labelled):
    """A state. A plain pair `(lower, upper)` means the same as `State(lower, upper)`.

    Parameters
    ----------
    lower, upper : float or array
        The range over which the model is solved. Leave one or both out, and the solver finds them from the steady
        state and a simulation.
    size : int
        Makes it a vector, as vectors for the bounds do: `k` has the elements k1, k2, ....
    first : int
        The number of a vector's first element.
    guess : float or array
        Where the search for the steady state starts.
    scale : "log" or "linear"
        With "log", the grid is even in the logarithm of the state, which suits a positive state that spans orders of
        magnitude. You still see the state itself everywhere. If left out, the solver may choose.
    integer : bool
        In a Bellman model: it stays on whole numbers, as years of schooling do, and is solved on those alone. If left
        out, the solver finds that from the transition, unless a `scale` is given.
    """

    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    size: int | None = None
    first: int = 1
    guess: ArrayLike | None = field(default=None, kw_only=True)
    scale: str | None = field(default=None, kw_only=True)
    integer: bool = field(default=False, kw_only=True)


@dataclass(frozen=True)
class Unknown(_Labelled):
    """What the solver finds at each state. The guess and the bounds may depend on the state.

    Parameters
    ----------
    guess : float or array
        Where the solver starts. If left out, it starts from the steady state.
    lower, upper : float or array
        Bounds that the unknown never leaves, such as 0 for investment that cannot be undone.
    size : int
        Makes it a vector, as a vector for the guess or a bound does: `a` has the elements a1, a2, ..., and `k_next`
        has k1_next, k2_next, ....
    first : int
        The number of a vector's first element.
    scale : "log" or "linear"
        With "log", the logarithm of the unknown is interpolated, so it stays positive. You still see the unknown itself
        everywhere. If left out, the solver may choose.
    """

    guess: Any = None
    lower: Any = None
    upper: Any = None
    size: int | None = None
    first: int = 1
    scale: str | None = field(default=None, kw_only=True)


def is_log(name: str, scale: object) -> bool:
    if scale is not None and not (isinstance(scale, str) and scale in ("log", "linear")):
        raise ModelError(f"{name!r} has scale={scale!r}; write scale='log' or scale='linear', or leave it out")
    return scale == "log"


@dataclass(frozen=True)
class Normal(_Labelled):
    """A normal shock, independent of the others and over time.

    Parameters
    ----------
    std, mean : float or array
        Its standard deviation and its mean.
    size : int
        Makes it a vector of independent shocks, as a vector for `std` or `mean` does.
    """

    std: ArrayLike = 1.0
    mean: ArrayLike = 0.0
    size: int | None = None


@dataclass(frozen=True, init=False)
class Discrete:
    """A shock that takes one of n values, independent of the others and over time.

    Parameters
    ----------
    values, nodes : array_like, (n,) or (n, size)
        The values, under either name.
    probabilities, weights : array_like, (n,)
        Their probabilities, under either name. If left out, they are equal.
    """

    nodes: Any
    weights: Any

    def __init__(
        self,
        values: ArrayLike | None = None,
        probabilities: ArrayLike | None = None,
        *,
        nodes: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        if (values is None) == (nodes is None) or not (probabilities is None or weights is None):
            raise ModelError("give Discrete its values once, and their probabilities at most once")
        object.__setattr__(self, "nodes", nodes if values is None else values)
        object.__setattr__(self, "weights", weights if probabilities is None else probabilities)
