"""The conditions that may hold on a face of the box."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Condition:
    value: Any


@dataclass(frozen=True)
class Neumann(Condition):
    """The slope across the face is given: V_x = value.

    Parameters
    ----------
    value : float
        The slope. For `Differences`, a function from places on the face, (q, d), to (q,) will do too. In a model's
        `boundaries(s)`, it is any expression in the state.
    """


@dataclass(frozen=True)
class Reflecting(Neumann):
    """V_x = 0: the state is turned back at the face."""

    value: Any = field(default=0.0, init=False, repr=False)


@dataclass(frozen=True)
class Dirichlet(Condition):
    """The function itself is given: V = value.

    Parameters
    ----------
    value : float
        The function's value on the face. For `Differences`, a function from places on the face, (q, d), to (q,) will do
        too. In a model's `boundaries(s)`, it is any expression in the state.
    """


@dataclass(frozen=True)
class AssetPricing(Condition):
    """The curvature is proportional to the slope: V_xx = value * V_x.

    Parameters
    ----------
    value : float
        The second derivative over the first. For `Differences`, a function from places on the face, (q, d), to (q,)
        will do too. In a model's `boundaries(s)`, it is any expression in the state.
    """
