"""An equation of the model, and the bounds that may go with it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from sparsegrid.solvers.dynare.expressions import Node, apply, variable
from sparsegrid.solvers.dynare.language.source import Piece


@dataclass(frozen=True, eq=False)
class Equation:
    """`left - right` is 0 in expectation.

    If a variable is `bounded`, then `left - right` may be positive at its lower bound, and negative at its upper one.
    """

    left: Node
    right: Node
    piece: Piece
    tags: Mapping[str, str] = field(default_factory=dict)
    bounded: str | None = None
    lower: Node | None = None
    upper: Node | None = None

    @cached_property
    def residual(self) -> Node:
        return self.left - self.right

    @cached_property
    def whole(self) -> Node:
        """What is 0 whether or not a bound binds."""
        result = self.residual
        for op, bound in (("minimum", self.lower), ("maximum", self.upper)):
            if self.bounded is not None and bound is not None:
                result = apply(op, result, variable(self.bounded) - bound)
        return result

    def changed(self, change: Callable[[Node], Node]) -> Equation:
        lower, upper = (bound and change(bound) for bound in (self.lower, self.upper))
        return replace(self, left=change(self.left), right=change(self.right), lower=lower, upper=upper)


def fresh_name(stem: str, taken: Mapping[str, object] | set[str] | list[str]) -> str:
    """`stem`, or else `stem` with a number, such that it is not taken."""
    return next(
        name for count in range(1, len(taken) + 2) if (name := f"{stem}{count if count > 1 else ''}") not in taken
    )
