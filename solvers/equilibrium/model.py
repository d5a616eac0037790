"""The declaration of a model by its equilibrium conditions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sparsegrid.solvers.modelling.model import Model
from sparsegrid.solvers.specification.declarations import Unknown

if TYPE_CHECKING:
    from sparsegrid.solvers.results.solution import Solution


class EquilibriumModel(Model):
    """At each state s, the unknowns x solve equations(s, x, E), where E is the mean of expected(s', policy(s')) and
    s' = transition(s, x, e).

    Each equation belongs to one unknown, and is complementary to that unknown's bounds: it is 0 between them, may be
    positive at the lower one, and negative at the upper one. Marginal cost minus marginal benefit has that sign.
    """

    kind = "equilibrium"
    criteria = ("surplus", "error")

    def unknowns(self, s: Any) -> Mapping[str, Unknown]:
        """What is chosen, or determined, at the state `s`."""
        raise NotImplementedError

    def transition(self, s: Any, x: Any, e: Any) -> Mapping[str, Any]:
        """Tomorrow's value of each state, given today's state and unknowns, and tomorrow's shocks."""
        raise NotImplementedError

    def expected(self, s: Any, x: Any) -> Mapping[str, Any]:
        """The terms whose expectations the equations need. Here `s` and `x` are tomorrow's."""
        raise NotImplementedError

    def equations(self, s: Any, x: Any, E: Any) -> Mapping[str, Any]:
        """One residual for each unknown. `E` holds the expectations."""
        raise NotImplementedError

    def errors(self, s: Any, x: Any, E: Any) -> Mapping[str, Any]:
        """Unit-free errors, under any names. By default, the residuals of the equations, allowing for the bounds."""
        return {}

    def error_sample(self) -> str:
        """Where `solution.errors()` looks by default: along a "simulation", or over the "box"."""
        return "simulation"

    def solve(self, **options: Any) -> Solution:
        from sparsegrid.solvers.equilibrium.method import time_iteration

        return time_iteration(self, **options)

    def check(self, **options: Any) -> str:
        from sparsegrid.solvers.equilibrium.method import TimeIteration
        from sparsegrid.solvers.modelling.solving import check

        return check(self, EquilibriumModel, TimeIteration, options)
