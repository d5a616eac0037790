"""The declaration of a model in continuous time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from sparsegrid.solvers.hjb.mesher import HJBMesher
from sparsegrid.solvers.hjb.tracing import trace
from sparsegrid.solvers.iteration.options import SolveOptions
from sparsegrid.solvers.modelling.model import Model
from sparsegrid.solvers.modelling.solving import check, solve
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.specification.specification import Specification


class HJBModel(Model):
    """The value V solves, with the controls x that maximize the right-hand side,

        discount_rate V = payoff + sum_j drift_j V_j + 1/2 sum_ij (volatility volatility')_ij V_ij + Poisson jumps.

    `markov()` returns a `PoissonChain`. The solution's outputs are `value`, and then the controls.
    """

    kind = "hjb"
    criteria = ("surplus", "relative", "product")

    def discount_rate(self, s: Any) -> Any:
        """The rate at which the future is discounted.

        Parameters
        ----------
        s
            The state, by name: `s.k`.

        Returns
        -------
        float
            Per unit of time.
        """
        raise NotImplementedError

    def controls(self, s: Any, dV: Any) -> Mapping[str, Any]:
        """The best controls, from their first-order conditions.

        Parameters
        ----------
        s
            The state, by name: `s.k`.
        dV
            The value function's derivatives: `dV.k` is its slope in the state k, `dV.k_z` a second derivative, and
            `dV.value` V itself.

        Returns
        -------
        dict
            A formula under each control's name.
        """
        return {}

    def payoff(self, s: Any, x: Any) -> Any:
        """The flow of utility or profit.

        Parameters
        ----------
        s
            The state, by name: `s.k`.
        x
            The controls, by name: `x.c`.

        Returns
        -------
        float
            Per unit of time.
        """
        raise NotImplementedError

    def drift(self, s: Any, x: Any) -> Mapping[str, Any]:
        """The expected change of each state, per unit of time.

        Parameters
        ----------
        s
            The state, by name: `s.k`.
        x
            The controls, by name: `x.c`.

        Returns
        -------
        dict
            An entry under each state's name.
        """
        raise NotImplementedError

    def volatility(self, s: Any, x: Any) -> Mapping[str, Any]:
        """The states that diffuse.

        Parameters
        ----------
        s
            The state, by name: `s.k`.
        x
            The controls, by name: `x.c`.

        Returns
        -------
        dict
            `{"z": sigma}` gives z a Brownian motion of its own. States share one by naming it: `{"k": {"market": 0.2 *
            s.k}, "z": {"market": 0.01, "own": 0.02}}`.
        """
        return {}

    def boundaries(self, s: Any) -> Mapping[str, Any]:
        """What holds at the bounds of the states.

        Parameters
        ----------
        s
            The state, by name: `s.k`.

        Returns
        -------
        dict
            For any state, one condition for both its bounds, or a pair (lower, upper). The default, also for `None`, is
            a `StateConstraint` if the controls steer the state, and else `Reflecting`.
        """
        return {}

    def stopping_value(self, s: Any) -> Any:
        """What stopping pays, if one may stop at any time.

        Parameters
        ----------
        s
            The state, by name: `s.k`.

        Returns
        -------
        float or None
            None if one may not stop.
        """
        return None

    def guess(self, s: Any) -> Any:
        """A first value function.

        Parameters
        ----------
        s
            The state, by name: `s.k`.

        Returns
        -------
        float
            For a saver, u(income + rho * wealth) / rho is safe.
        """
        return 0.0

    def increasing_states(self) -> Sequence[str]:
        """The states in which V must increase. The solver checks it, and gives `controls` only positive slopes."""
        return ()

    def central_states(self) -> Sequence[str]:
        """States in which V is smooth, and that take central differences in place of upwind ones."""
        return ()

    def full_states(self) -> Mapping[str, int]:
        """States that keep this many evenly spaced points, 2^l + 1, at each point of a sparse grid in the others."""
        return {}

    def time_step(self) -> float:
        """The length of a period of `solution.simulate`, which takes shorter steps within it where it must."""
        return 1 / 12

    def solve(self, **options: Unpack[SolveOptions]) -> Solution:
        return hjb_iteration(self, **options)

    def check(self, **options: Unpack[SolveOptions]) -> str:
        return check(self, HJBModel, HJBMesher, options)

    def _specify(self) -> Specification:
        return trace(self)


def hjb_iteration(model: HJBModel, **options: Unpack[SolveOptions]) -> Solution:
    """Solve a model in continuous time, as `model.solve(**options)` does.

    Parameters
    ----------
    model : HJBModel
        An instance of your model.
    **options
        Those of `Model.solve`.

    Returns
    -------
    Solution
        Its outputs are `value`, and then the controls.
    """
    return solve(model, HJBModel, HJBMesher, options)
