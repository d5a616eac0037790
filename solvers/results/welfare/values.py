"""Present values and consumption equivalents, as functions of the state."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import warn
from sparsegrid.solvers.results.population.distribution import Distribution
from sparsegrid.solvers.results.population.stationary import stationary_distribution
from sparsegrid.solvers.results.queries import read_queries
from sparsegrid.solvers.results.simulation import BURN_IN, draw_paths
from sparsegrid.solvers.results.variables import Formula, Named, Solved, known_names, values_of
from sparsegrid.solvers.results.welfare.continuous import InContinuousTime
from sparsegrid.solvers.results.welfare.discrete import InDiscreteTime
from sparsegrid.solvers.results.welfare.flows import Flows

_ACCURACY, _TOLERATED = 1e-5, 0.05  # of a present value's spread over the states: aimed at, and warned of
_ROUGH = 1e-3  # of that spread: with a larger error, a full grid is tried too
_FEW_STATES = 2  # with more, a full grid is too dear
_PATHS = 200
_NEGLIGIBLE = 1e-14  # of the mass
_FIRST_REACH, _LAST_REACH, _DEGREE = 0.125, 8.0, 6  # of the polynomial in log(1 + gain)


class StateFunction:
    """A number for each state: a present value, or a gain in consumption. Call it as you call a solution.

    Attributes
    ----------
    error : float
        A cautious estimate of its mean error, in its own units. It leaves out the solution's own error.
    """

    def __init__(self, solution: Solved, function: Callable[[FloatArray, Any, int], FloatArray], error: float) -> None:
        self._solution, self._function, self.error = solution, function, error

    def __call__(self, states: Any, markov_state: ArrayLike | None = None, *, period: ArrayLike | None = None) -> Any:
        """Its values at these states.

        Parameters
        ----------
        states, markov_state, period
            As in a call of the solution.

        Returns
        -------
        ndarray (q,) or float
            One number for each state.
        """
        return self._solution._at(states, markov_state, period).answered(self._function)[..., 0][()]

    def mean(self, over: Any = None) -> float:
        """Average it.

        Parameters
        ----------
        over : Distribution, Simulation or states, optional
            By default the solution's long run or, with a horizon, its newborns.

        Returns
        -------
        float
            The mean.
        """
        solution, problem = self._solution, self._solution.problem
        if over is None and (problem.horizon or len(problem.space.states) <= _FEW_STATES):
            over = stationary_distribution(solution).cohort(0) if problem.horizon else stationary_distribution(solution)
        if over is None:
            paths = draw_paths(problem, solution.pieces, 2 * BURN_IN, _PATHS, 0)
            return float(np.mean(self(paths.states[:, BURN_IN:], paths.markov_states[:, BURN_IN:])))
        if not isinstance(over, Distribution):
            return float(np.mean(self(over)))
        held = over.mass > _NEGLIGIBLE
        names = [name for name in (*over.axes, "markov_state", "period") if name in over.variables]
        given = read_queries(problem, {name: over.variables[name][held] for name in names})
        return float(given.answered(self._function)[:, 0] @ over.mass[held])

    def __repr__(self) -> str:
        return f"<Function of the states of {self._solution.problem.model_name}, error {self.error:.1e}>"


def present_value(
    solution: Solved, variable: Formula, discount: float | Formula | None, accuracy: float | None
) -> StateFunction:
    found = _present_values(solution, [variable], discount, accuracy)
    return StateFunction(solution, found, found.error)


def _present_values(
    solution: Solved, formulas: Sequence[Formula], discount: float | Formula | None, accuracy: float | None
) -> InContinuousTime | InDiscreteTime:
    if accuracy is not None and not 0 < accuracy < 1:
        raise ValueError(f"accuracy is {accuracy!r}; give a number between 0 and 1")
    warn(solution.record.caveat)
    problem, task = solution.problem, (Flows(solution, formulas, discount), accuracy or _ACCURACY, accuracy is not None)
    found = InContinuousTime(*task) if problem.kind == "hjb" else InDiscreteTime(*task)
    if problem.kind != "hjb" and len(problem.space.states) <= _FEW_STATES and not found.error < _ROUGH * found.spread:
        found = min(InDiscreteTime(*task, full=True), found, key=lambda each: each.error)
    if not found.error <= (accuracy or _TOLERATED) * found.spread:
        warn(
            f"the present value may be off by {found.error:.2g}, and its standard deviation over the states is "
            f"{found.spread:.2g}; "
            + ("a wider box may help" if accuracy else "ask for an accuracy, which allows more work")
        )
    return found


def consumption_equivalent(
    base: Solved,
    other: Solved,
    consumption: Formula | Sequence[str],
    *,
    risk_aversion: float | None = None,
    utility: Callable[[Mapping[str, Any]], Any] | None = None,
    discount: float | Formula | None = None,
    accuracy: float | None = None,
) -> StateFunction:
    """The share by which consumption under `base` must rise, in all periods and events, to be as good as `other`.

    Parameters
    ----------
    base, other : Solution
        Two solutions with the same states and Markov states. Both start from the same state.
    consumption : str, function or list of str
        The variable that is scaled. With `risk_aversion` it may be a function of the variables, and with `utility` a
        list of several goods.
    risk_aversion : float, optional
        For the utility c^(1 - risk_aversion) / (1 - risk_aversion), or log c if it is 1.
    utility : function, optional
        Any other utility of one period, such as `lambda v: np.log(v["c"]) - v["hours"] ** 2`. Give one of the two.
    discount, accuracy : optional
        As in `solution.present_value`.

    Returns
    -------
    StateFunction
        The gain at each state: 0.01 is 1%. Its `mean()` is over the long run of `base`.
    """
    if (risk_aversion is None) == (utility is None):
        raise ValueError("give either risk_aversion, or utility as a function of the variables")
    if not (callable(utility) if risk_aversion is None else 0 <= risk_aversion < math.inf):
        raise ValueError("risk_aversion must be a number of at least 0, and utility a function of the variables")
    shapes = [(s.problem.space.states.names, len(s.problem.space.chain), s.problem.horizon) for s in (base, other)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"the solutions differ in their states, Markov states or horizon: {shapes[0]} and {shapes[1]}")

    good: Any = consumption

    def scaled(log_factor: float, v: Mapping[str, Any]) -> Any:
        if utility is None:
            c = math.exp(log_factor) * values_of(good, v, np.shape(next(iter(v.values()))))
            power = 1 - (risk_aversion or 0)
            return c**power / power if power else np.log(c)
        if callable(consumption):
            raise ValueError("with utility, consumption must name the variables that utility reads and that are scaled")
        goods = known_names("variable", consumption, v)
        return utility(Named({**v, **{name: math.exp(log_factor) * v[name] for name in goods}}))

    wanted, known = _present_values(other, [partial(scaled, 0.0)], discount, accuracy), {}

    def polynomial(reach: float) -> tuple[FloatArray, Any]:
        """Present values under `base` with consumption scaled by several factors, which are Chebyshev points."""
        if reach not in known:
            nodes = chebyshev.chebpts2(_DEGREE + 1 + 4 * round(math.log2(reach / _FIRST_REACH)))
            known[reach] = nodes, _present_values(base, [partial(scaled, reach * x) for x in nodes], discount, accuracy)
        return known[reach]

    def gain(states: FloatArray, markov: Any, period: int) -> FloatArray:
        target, reach = wanted(states, markov, period), _FIRST_REACH
        while (((gaps := polynomial(reach)[1](states, markov, period) - target)[:, [0, -1]] * [1, -1]) > 0).any():
            if (reach := 4 * reach) > _LAST_REACH or (gaps[:, -1] <= gaps[:, 0]).all():
                raise ValueError(
                    "no change in consumption makes the two solutions equally good; does utility rise with it?"
                )
        nodes = polynomial(reach)[0]
        terms = np.linalg.solve(chebyshev.chebvander(nodes, len(nodes) - 1), gaps.T)
        low, high = np.full(len(states), -1.0), np.ones(len(states))
        for _ in range(50):  # bisection, to rounding
            above = chebyshev.chebval(middle := (low + high) / 2, terms, tensor=False) > 0
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return np.where(np.isnan(gaps[:, :1]), np.nan, np.expm1(reach * middle)[:, None])

    _, own = polynomial(_FIRST_REACH)
    slope = np.diff(own(base.problem.typical_state()[None], 0, 0)[0, [0, -1]])[0] / (2 * _FIRST_REACH)
    if not slope > 0:
        raise ValueError(f"utility does not rise with {consumption!r}, so no change in that can measure a gain")
    return StateFunction(base, gain, float((own.error + wanted.error) / slope))
