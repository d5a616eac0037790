"""The declaration of a model by its equilibrium conditions."""

from collections.abc import Mapping
from typing import Any, Unpack

from sparsegrid.solvers.equilibrium.first_order import first_order
from sparsegrid.solvers.equilibrium.linearization import Linearization
from sparsegrid.solvers.equilibrium.method import TimeIteration
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem
from sparsegrid.solvers.equilibrium.tracing import specify
from sparsegrid.solvers.iteration.driver import Solver
from sparsegrid.solvers.iteration.options import SolveOptions
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.modelling import solving
from sparsegrid.solvers.modelling.model import Model
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.specification.declarations import Unknown
from sparsegrid.solvers.specification.specification import Specification

_SOLVER = Solver(EquilibriumProblem, TimeIteration)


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
        if type(self).implicit_transition is EquilibriumModel.implicit_transition:
            raise NotImplementedError
        return {}

    def expected(self, s: Any, x: Any) -> Mapping[str, Any]:
        """The terms whose expectations the equations need. Here `s` and `x` are tomorrow's.

        Written as `expected(self, s, x, s0, x0, e)`, it also gets today's state and unknowns, and the shocks.
        """
        raise NotImplementedError

    def implicit_transition(self, s: Any, x: Any, s0: Any, x0: Any, e: Any) -> Mapping[str, Any]:
        """For each state that `transition` cannot give, a residual that is 0 at its next value.

        `s` and `x` are tomorrow's, `s0` and `x0` today's, and `e` holds tomorrow's Markov variables.
        """
        return {}

    def equations(self, s: Any, x: Any, E: Any) -> Mapping[str, Any]:
        """One residual for each unknown. `E` holds the expectations."""
        raise NotImplementedError

    def errors(self, s: Any, x: Any, E: Any) -> Mapping[str, Any]:
        """Unit-free errors, under any names. By default, how far each unknown is from solving the equations."""
        return {}

    def error_sample(self) -> str:
        """Where `solution.errors()` looks by default: along a "simulation", or over the "box"."""
        return "simulation"

    def solve(self, **options: Unpack[SolveOptions]) -> Solution:
        return time_iteration(self, **options)

    def check(self, **options: Unpack[SolveOptions]) -> str:
        return solving.check(self, EquilibriumModel, _SOLVER, options)

    def linearize(self) -> Linearization:
        """The steady state and the first-order solution around it. Raises ModelError if no steady state is found."""
        specification = self._specify()
        if (linear := first_order(specification)) is None:
            raise ModelError(f"no steady state of {specification.name} was found; give guesses that are nearer to it")
        return Linearization(specification, linear)

    def _specify(self) -> Specification:
        return specify(self)


def time_iteration(model: EquilibriumModel, **options: Unpack[SolveOptions]) -> Solution:
    """Solve an equilibrium model, as `model.solve(**options)` does.

    Parameters
    ----------
    model : EquilibriumModel
        An instance of your class.
    **options
        As for `Model.solve`.

    Returns
    -------
    Solution
    """
    return solving.solve(model, EquilibriumModel, _SOLVER, None, options)
