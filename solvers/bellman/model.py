"""The declaration of a model by its Bellman equation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from sparsegrid.solvers.bellman.mesher import BellmanMesher
from sparsegrid.solvers.bellman.tracing import specify
from sparsegrid.solvers.iteration.options import SolveOptions
from sparsegrid.solvers.modelling.model import Model
from sparsegrid.solvers.modelling.solving import check, solve
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.specification.declarations import Unknown
from sparsegrid.solvers.specification.specification import Specification


class BellmanModel(Model):
    """V(s) = max over x of reward(s, x) + discount_factor(s) E V(transition(s, x, e)), within the constraints.

    With `choices`, each has its own controls, reward, constraints and transition, and `s.choice` is its name: a plain
    string, on which Python may branch. With a `horizon`, `s.period` counts from 0.

    The solution's outputs are `value`, then `value_<choice>` for each choice, then the controls.
    """

    kind = "bellman"
    criteria = ("surplus", "difference", "error")

    def discount_factor(self, s: Any) -> Any:
        """The weight on tomorrow's value.

        Parameters
        ----------
        s
            The state, by name: `s.k`.

        Returns
        -------
        float
            Below 1, unless the horizon is finite.
        """
        raise NotImplementedError

    def controls(self, s: Any) -> Mapping[str, Unknown]:
        """What is chosen.

        Parameters
        ----------
        s
            The state, by name: `s.k`.

        Returns
        -------
        dict
            An `Unknown` under each name, with its guess and its bounds.
        """
        return {}

    def reward(self, s: Any, x: Any) -> Any:
        """This period's utility or profit.

        Parameters
        ----------
        s
            The state, by name: `s.k`.
        x
            The controls, by name: `x.c`.

        Returns
        -------
        float
            It should be smooth in the controls: write a kink as one more control and two constraints. `-np.inf` marks
            what is infeasible.
        """
        raise NotImplementedError

    def constraints(self, s: Any, x: Any) -> Mapping[str, Any]:
        """What the controls must satisfy, beyond their bounds.

        Parameters
        ----------
        s
            The state, by name: `s.k`.
        x
            The controls, by name: `x.c`.

        Returns
        -------
        dict
            Comparisons, under any names: `{"budget": x.c + x.a == s.y, "limit": x.a >= -s.y}`.
        """
        return {}

    def transition(self, s: Any, x: Any, e: Any) -> Mapping[str, Any]:
        """Tomorrow's value of each state.

        Parameters
        ----------
        s
            The state, by name: `s.k`.
        x
            The controls, by name: `x.c`.
        e
            Tomorrow's shocks and Markov variables, by name.

        Returns
        -------
        dict
            An entry under each state's name.
        """
        raise NotImplementedError

    def restarts(self, s: Any) -> Sequence[Mapping[str, Any]]:
        """Further guesses for the controls, one near each local maximum that you know of.

        Parameters
        ----------
        s
            The state, by name: `s.k`.

        Returns
        -------
        list of dict
            Each holds a guess under each control's name.
        """
        return ()

    def choices(self) -> Sequence[str]:
        """The names of the discrete choices. A tie goes to the later one."""
        return ()

    def taste_scale(self) -> float:
        """The scale of extreme-value shocks to each choice's value, which are seen before choosing and have mean 0.

        V is then scale * log(sum(exp(value of a choice / scale))), and `solution.choice_probabilities` are logits.
        """
        return 0.0

    def stopping_value(self, s: Any) -> Any:
        """What stopping for good pays, in place of this period's reward and all later ones.

        Parameters
        ----------
        s
            The state, by name: `s.k`.

        Returns
        -------
        float or None
            `-np.inf` in the states in which one may not. None if one never may.
        """
        return None

    def horizon(self) -> int | None:
        """The number of periods, if it is finite."""
        return None

    def terminal_value(self, s: Any) -> Any:
        """The value after the last period of a finite horizon.

        Parameters
        ----------
        s
            The state, by name: `s.k`.

        Returns
        -------
        float
            A bequest motive, say. By default, 0.
        """
        return 0.0

    def guess(self, s: Any) -> Any:
        """A first value function.

        Parameters
        ----------
        s
            The state, by name: `s.k`.

        Returns
        -------
        float
            If it is 0, a model without choices starts from what its guessed controls are worth.
        """
        return 0.0

    def error_sample(self) -> str:
        """Where `solution.errors()` looks by default: over the "box", or along a "simulation"."""
        return "box"

    def solve(self, **options: Unpack[SolveOptions]) -> Solution:
        return value_iteration(self, **options)

    def check(self, **options: Unpack[SolveOptions]) -> str:
        return check(self, BellmanModel, BellmanMesher, options)

    def _specify(self) -> Specification:
        return specify(self)


def value_iteration(model: BellmanModel, **options: Unpack[SolveOptions]) -> Solution:
    """Solve a Bellman model; by backward induction if its horizon is finite.

    Parameters
    ----------
    model : BellmanModel
        The model.
    **options
        Those of `model.solve`, which does the same.

    Returns
    -------
    Solution
        The value and the controls, as functions of the state.
    """
    return solve(model, BellmanModel, BellmanMesher, options)
