"""The linearized model under the user's own names: what `model.linearize()` returns."""

from functools import cached_property

import numpy as np

from sparsegrid.arrays import as_integer
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.equilibrium.first_order import FirstOrder
from sparsegrid.solvers.equilibrium.klein import UNIT_ROOT, count_stable, count_unit_roots
from sparsegrid.solvers.equilibrium.tracked import steady_tracked, with_tracked
from sparsegrid.solvers.messages import ModelError, unknown_name
from sparsegrid.solvers.results.table import Table
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.derivatives import jacobian


class Linearization:
    """A model's first-order solution around its steady state, with the variables named as in a simulation.

    Attributes
    ----------
    steady_state : dict
        The value of each state, unknown and derived variable.
    eigenvalues : ndarray or None
        Their moduli, in order. None if the linearized equations do not determine the unknowns.
    stable, needed : int
        How many are at most 1, and how many must be for there to be exactly one stable solution: one for each state
        and Markov variable. As in Dynare, a unit root counts as stable.
    determinate : bool
        Whether there is exactly one. If not, `std` and `impulse_response` raise ModelError.
    """

    def __init__(self, specification: Specification, linear: FirstOrder) -> None:
        if specification.space.chain.endogenous:
            raise ModelError(
                f"{specification.name} is not linearized, since its Markov chain's probabilities depend on the "
                "economy, and no steady state shows that; solve it, and simulate"
            )
        self._specification, self._linear = specification, linear
        self.eigenvalues, self.stable, self.needed = linear.moduli, linear.stable, linear.needed
        self.determinate = linear.slopes is not None
        self._at = {"state": linear.steady.state, "unknown": linear.steady.unknowns, "markov": linear.fixed["markov"]}
        derived = specification.tapes["derived"].evaluate(**self._at)["value"][0]
        self.steady_state: dict[str, float] = {}
        for group, variables, values in (
            ("state", specification.space.states, linear.steady.state),
            ("output", specification.variables["unknown"], linear.steady.unknowns),
            ("derived", specification.variables["derived"], derived),
        ):
            for name, value in zip(variables.names, values.tolist(), strict=True):
                taken = name in self.steady_state or name in ("path", "period")
                self.steady_state[f"{name}_{group}" if taken else name] = value
        if "tracked" in specification.tapes:
            self._at["tracked"] = steady_tracked(specification)
            self.steady_state.update(
                zip(specification.variables["tracked"].names, self._at["tracked"].tolist(), strict=True)
            )

    @property
    def persistence(self) -> float:
        """The modulus of the largest eigenvalue below 1: the share of a slow deviation that is left a period later."""
        moduli = np.zeros(0) if self.eigenvalues is None else self.eigenvalues
        return float(moduli[moduli < 1 - UNIT_ROOT].max(initial=0))

    @property
    def std(self) -> dict[str, float]:
        """Each variable's standard deviation in the long run; infinite if it has a unit root."""
        loadings, covariance = self._loadings, self._whole.covariance
        assert covariance is not None
        spread = np.sqrt(((loadings @ covariance) * loadings).sum(axis=1).clip(0))
        return dict(
            zip(self.steady_state, np.where(self._whole.wanders(loadings), np.inf, spread).tolist(), strict=True)
        )

    def impulse_response(self, shock: str, size: float = 1.0, periods: int = 40) -> Table:
        """The effect of one shock on every variable, timed as in `Solution.impulse_response`.

        Parameters
        ----------
        shock : str
            Its name.
        size : float
            In standard deviations.
        periods : int
            How many to give.

        Returns
        -------
        Table
            A row for each period, and a column for each variable.
        """
        names, loadings, linear = self._specification.space.shocks.variables.names, self._loadings, self._whole
        if shock not in names:
            raise ValueError(unknown_name("shock", shock, names))
        assert linear.impact is not None and linear.motion is not None
        path = [size * linear.impact[:, names.index(shock)]]
        for _ in range(as_integer(periods, "periods", 1, 10**6) - 1):
            path.append(linear.motion @ path[-1])
        return Table(
            {"period": np.arange(len(path)), **dict(zip(self.steady_state, loadings @ np.transpose(path), strict=True))}
        )

    def describe(self) -> str:
        """The count of Blanchard and Kahn, in words."""
        return describe_count(self._linear)

    def __repr__(self) -> str:
        return f"<Linearization of {self._specification.name}: {self.describe()}>"

    def _on_draws(self, shocks: FloatArray, dropped: int) -> dict[str, FloatArray]:
        """Deviations (paths, periods) from the steady state under a simulation's shocks, if they are all normal."""
        space, loadings, linear = self._specification.space, self._loadings, self._whole
        if len(space.chain) > 1 or len(space.shocks.outcomes) > 1:
            return {}
        assert linear.impact is not None and linear.motion is not None
        normals = (shocks - space.shocks.mean) / np.where(space.shocks.std > 0, space.shocks.std, 1)
        path = [np.zeros((len(shocks), len(linear.motion)))]
        for period in range(shocks.shape[1] - 1):
            path.append(path[-1] @ linear.motion.T + normals[:, period] @ linear.impact.T)
        return dict(zip(self.steady_state, np.einsum("vy,tpy->vpt", loadings, path[dropped:]), strict=True))

    @cached_property
    def _whole(self) -> FirstOrder:
        """With any tracked variables after the states."""
        return with_tracked(self._specification, self._linear) if "tracked" in self._at else self._linear

    @cached_property
    def _loadings(self) -> FloatArray:
        """Each variable's slopes by the states, the Markov variables and the tracked ones."""
        if (slopes := self._linear.slopes) is None:
            raise ModelError(f"{self._specification.name} has no first-order solution: {self.describe()}")
        by = {
            name: jacobian(self._specification.tapes["derived"], "value", name, **self._at)[0]
            for name in ("state", "markov", "unknown")
        }
        derived = np.hstack([by["state"], by["markov"][:, 1:]]) + by["unknown"] @ slopes
        own, more = (
            np.vstack([np.eye(len(self._at["state"]), slopes.shape[1]), slopes, derived]),
            len(self._at.get("tracked", ())),
        )
        return np.block([[own, np.zeros((len(own), more))], [np.zeros((more, own.shape[1])), np.eye(more)]])


def describe_count(linear: FirstOrder) -> str:
    """The Markov variables bring eigenvalues of their own, which are left out."""
    if linear.moduli is None:
        return "the linearized equations are singular, so the Blanchard-Kahn count cannot be taken"
    states, markov = len(linear.steady.state), len(linear.chain_moduli)
    stable = count_stable(linear.moduli) - markov
    units = count_unit_roots(linear.moduli) - count_unit_roots(linear.chain_moduli)
    count = f"the Blanchard-Kahn count is {stable - units} stable eigenvalue(s)"
    count += f" and {units} unit root(s)" * (units > 0) + f" for {states} state(s)"
    count = "with the Markov variables near their means, " * (markov > 0) + count
    if stable - units > states:
        return f"{count}, so the model is indeterminate: many solutions stay near the steady state"
    if linear.steady.is_at_kink:
        return f"{count}, but that holds on one side only: a constraint just begins to bind at this steady state"
    if stable < states:
        return f"{count}, so no solution stays near the steady state"
    if stable == states and linear.slopes is None:
        return f"{count}, but the rank condition fails"
    if units:
        return (
            f"{count}, so the count settles nothing: there may be many steady states, and paths need not return to one"
        )
    return f"{count}, so there is one stable solution near the steady state"
