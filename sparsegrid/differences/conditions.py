"""The conditions that may hold on a face of the box.

For `Differences`, a `value` is a number, or a function that maps places on the face, (q, d), to (q,). In a model's
`boundaries(s)`, it is any expression in the state.
"""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Condition:
    value: Any


@dataclass(frozen=True)
class Neumann(Condition):
    """The slope across the face is given: V_x = value."""


@dataclass(frozen=True)
class Reflecting(Neumann):
    """V_x = 0: the state is turned back at the face."""

    value: Any = field(default=0.0, init=False, repr=False)


@dataclass(frozen=True)
class Dirichlet(Condition):
    """The function itself is given: V = value."""


@dataclass(frozen=True)
class AssetPricing(Condition):
    """The curvature is proportional to the slope: V_xx = value * V_x."""
