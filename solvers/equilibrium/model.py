"""The declaration of a model by its equilibrium conditions."""

from collections.abc import Mapping
from typing import Any, Unpack

from sparsegrid.solvers.equilibrium.first_order import first_order
from sparsegrid.solvers.equilibrium.linearization import Linearization
from sparsegrid.solvers.equilibrium.mesher import EquilibriumMesher
from sparsegrid.solvers.equilibrium.tracing import specify
from sparsegrid.solvers.iteration.options import SolveOptions
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.modelling import solving
from sparsegrid.solvers.modelling.model import Model
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.specification.declarations import Unknown
from sparsegrid.solvers.specification.specification import Specification


class EquilibriumModel(Model):
    """A model that is stated by its equilibrium conditions. Derive your own from it, as a frozen dataclass.

    At each state `s`, the unknowns `x` solve `equations(s, x, E)`. `E` is the mean of `expected` at tomorrow's state,
    which `transition` gives, and at tomorrow's unknowns.
    """

    kind = "equilibrium"
    criteria = ("surplus", "error")

    def unknowns(self, s: Any) -> Mapping[str, Unknown]:
        """What is chosen, or determined, within a period.

        Parameters
        ----------
        s
            The state, by name: `s.k`.

        Returns
        -------
        dict
            An `Unknown` under each name, with its guess and its bounds.
        """
        raise NotImplementedError

    def transition(self, s: Any, x: Any, e: Any) -> Mapping[str, Any]:
        """Tomorrow's value of each state.

        Parameters
        ----------
        s
            The state, by name: `s.k`.
        x
            The unknowns, by name: `x.c`.
        e
            Tomorrow's shocks and Markov variables, by name.

        Returns
        -------
        dict
            An entry under each state's name.
        """
        if type(self).implicit_transition is EquilibriumModel.implicit_transition:
            raise NotImplementedError
        return {}

    def expected(self, s: Any, x: Any) -> Mapping[str, Any]:
        """The terms whose expectations the equations need. Here `s` and `x` are tomorrow's.

        Written as `expected(self, s, x, s0, x0, e)`, it also gets today's state and unknowns, and the shocks.

        Parameters
        ----------
        s, x
            Tomorrow's state and unknowns, by name.

        Returns
        -------
        dict
            The terms, under any names. `equations` reads the mean of `{"gain": ...}` as `E.gain`.
        """
        raise NotImplementedError

    def implicit_transition(self, s: Any, x: Any, s0: Any, x0: Any, e: Any) -> Mapping[str, Any]:
        """Define a state whose next value depends on tomorrow's unknowns, as a share of wealth depends on prices.

        Parameters
        ----------
        s, x
            Tomorrow's state and unknowns, by name.
        s0, x0
            Today's.
        e
            Tomorrow's Markov variables.

        Returns
        -------
        dict
            For each state that `transition` leaves out, a residual that is 0 at its next value.
        """
        return {}

    def equations(self, s: Any, x: Any, E: Any) -> Mapping[str, Any]:
        """The equilibrium conditions, as residuals.

        Each is 0 while its unknown is between its bounds. It may be positive at the lower bound, and negative at the
        upper one. Marginal cost minus marginal benefit has that sign.

        Parameters
        ----------
        s
            The state, by name: `s.k`.
        x
            The unknowns, by name: `x.c`.
        E
            The expectation of each term of `expected`, by its name.

        Returns
        -------
        dict
            A residual under each unknown's name.
        """
        raise NotImplementedError

    def errors(self, s: Any, x: Any, E: Any) -> Mapping[str, Any]:
        """Your own measures of error, such as a paper's. By default, how far each unknown is from solving the
        equations.

        Parameters
        ----------
        s
            The state, by name: `s.k`.
        x
            The unknowns, by name: `x.c`.
        E
            The expectation of each term of `expected`, by its name.

        Returns
        -------
        dict
            Errors that are free of units, under any names.
        """
        return {}

    def error_sample(self) -> str:
        """Where `solution.errors()` looks by default: along a "simulation", or over the "box"."""
        return "simulation"

    def solve(self, **options: Unpack[SolveOptions]) -> Solution:
        return time_iteration(self, **options)

    def check(self, **options: Unpack[SolveOptions]) -> str:
        return solving.check(self, EquilibriumModel, EquilibriumMesher, options)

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
    return solving.solve(model, EquilibriumModel, EquilibriumMesher, options)
