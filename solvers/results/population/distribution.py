"""A distribution over states, and the statistics that papers give of one."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.arrays import as_floats, as_integer
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.messages import abridged
from sparsegrid.solvers.results.charts import chosen, histograms, lorenz_curves, shared
from sparsegrid.solvers.results.table import Table, Tabular
from sparsegrid.solvers.results.variables import Formula, known_name, known_names, values_of

_NEGLIGIBLE = 1e-9  # of the mass: so much may lie where a variable is not a number
_SAME = 1e-9  # of a variable's range: values this close to its limit are at it
_QUANTILES = {"p10": 0.1, "median": 0.5, "p90": 0.9, "p99": 0.99}


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Tabular):
    """A distribution over a full grid of states, as `stationary_distribution` gives it.

    Its methods take a variable's name, or a function of the variables such as `lambda v: v["a"] / v["income"]`.

    Attributes
    ----------
    axes : dict
        The values of each state.
    mass : ndarray
        The probabilities, with an axis for the Markov state and then one for each state. They sum to 1. With a
        horizon, an axis for the period comes first.
    variables : dict
        The states, outputs, derived and Markov variables, each in the shape of `mass`.
    error : float
        How far half the points would move a state's mean or standard deviation, as a share of the latter. It leaves
        out the solution's own error, and is NaN if you chose the points.
    """

    axes: dict[str, FloatArray]
    mass: FloatArray
    variables: dict[str, FloatArray]
    error: float = math.nan

    def mean(self, name: Formula) -> float:
        """Average a variable over the distribution. The mean of a condition is the share of those who meet it.

        Parameters
        ----------
        name : str or function
            A state, an output or a derived variable; or a function of them.

        Returns
        -------
        float
            Its mean.
        """
        values, mass = self._weighted(name)
        return float((values * mass).sum())

    def std(self, name: Formula) -> float:
        """Measure a variable's spread.

        Parameters
        ----------
        name : str or function
            As for `mean`.

        Returns
        -------
        float
            Its standard deviation.
        """
        values, mass = self._weighted(name)
        return math.sqrt((mass * (values - (values * mass).sum()) ** 2).sum())

    def quantile(self, name: Formula, shares: ArrayLike) -> Any:
        """Find the value below which a share of the population lies.

        Parameters
        ----------
        name : str or function
            As for `mean`.
        shares : float or array_like
            From 0 to 1. The median is at 0.5.

        Returns
        -------
        float or ndarray
            A value for each share.
        """
        values, mass = self._ranked(name)
        shares, below = _shares(shares, "shares"), np.cumsum(mass)
        if len(values) <= self.mass.shape[-1 - len(self.axes)] or not (values % 1).any():  # it takes no value between
            return values[np.minimum(np.searchsorted(below, shares), len(values) - 1)]
        inner = (below - mass / 2)[1:-1]  # the mass at either end is exactly there, and any other lies around its point
        return np.interp(shares, [below[0], *inner, below[-2]], values)

    def lorenz(self, name: Formula, shares: ArrayLike) -> Any:
        """Trace a variable's Lorenz curve.

        Parameters
        ----------
        name : str or function
            As for `mean`. Its mean must be positive.
        shares : float or array_like
            Of the population, from 0 to 1, counted from those who have least.

        Returns
        -------
        float or ndarray
            The share of the total that they hold.
        """
        return np.interp(_shares(shares, "shares"), *self._lorenz(name))

    def share(self, name: Formula, *, top: float | None = None, bottom: float | None = None) -> float:
        """Find the share of the total that the richest or the poorest hold.

        Parameters
        ----------
        name : str or function
            As for `mean`. Its mean must be positive.
        top, bottom : float
            Give one: `top=0.1` is the richest tenth.

        Returns
        -------
        float
            From 0 to 1, unless some hold less than nothing.
        """
        if (top is None) == (bottom is None):
            raise ValueError("give either top or bottom, such as top=0.1 for the richest tenth")
        if top is None:
            return float(self.lorenz(name, _shares(bottom, "bottom")))
        return 1 - float(self.lorenz(name, 1 - _shares(top, "top")))

    def gini(self, name: Formula) -> float:
        """Measure a variable's inequality.

        Parameters
        ----------
        name : str or function
            As for `mean`. Its mean must be positive.

        Returns
        -------
        float
            The Gini coefficient: 0 if all have the same, and 1 if one has all.
        """
        people, held = self._lorenz(name)
        return float(1 - (np.diff(people) * (held[1:] + held[:-1])).sum())

    def at_limit(self, name: Formula, side: str = "lower") -> float:
        """Find the mass at a limit, such as the share of households who cannot borrow more.

        Parameters
        ----------
        name : str or function
            As for `mean`.
        side : {"lower", "upper"}
            Which end.

        Returns
        -------
        float
            The share of the population at the variable's least value, or its greatest.
        """
        if side not in ("lower", "upper"):
            raise ValueError(f"side is {side!r}; choose 'lower' or 'upper'")
        values, mass = self._weighted(name)
        limit = values.min() if side == "lower" else values.max()
        return float(mass[np.abs(values - limit) <= _SAME * np.ptp(values)].sum())

    def where(self, condition: Formula) -> Distribution:
        """Keep a part of the population.

        Parameters
        ----------
        condition : function
            Of the variables, such as `lambda v: v["income"] < 1`.

        Returns
        -------
        Distribution
            That of those who meet the condition. Its mass sums to 1 again.
        """
        mass = self.mass * (values_of(condition, self.variables, self.mass.shape) > 0)
        if not mass.any():
            raise ValueError("nobody in the distribution meets this condition")
        return replace(self, mass=mass / mass.sum())

    def cohort(self, period: int) -> Distribution:
        """Keep those of one age, in a model with a horizon.

        Parameters
        ----------
        period : int
            Their period of life, from 0.

        Returns
        -------
        Distribution
            Its mass sums to 1 again.
        """
        if "period" not in self.variables:
            raise ValueError("this distribution has no cohorts, since its model has no finite horizon")
        period = as_integer(period, "period", 0, len(self.mass) - 1)
        part = {name: values[period : period + 1] for name, values in self.variables.items()}
        return replace(self, mass=self.mass[period : period + 1], variables=part).where(lambda _: True)

    def moments(self, variables: Sequence[str] | None = None) -> Table:
        """Summarize the variables.

        Parameters
        ----------
        variables : list of str, optional
            By default, all.

        Returns
        -------
        Table
            Each one's mean, std, quantiles, Gini coefficient, the share of the top tenth, and the mass at its lower
            limit. The Gini coefficient and the share are NaN unless the mean is positive.
        """
        names = known_names("variable", self.variables if variables is None else variables, self.variables)
        rows = []
        for name in names:
            mean, std = self.mean(name), self.std(name)
            unequal = (self.gini(name), self.share(name, top=0.1)) if mean > _SAME * std else (math.nan, math.nan)
            rows.append((mean, std, *self.quantile(name, list(_QUANTILES.values())), *unequal, self.at_limit(name)))
        titles = ("mean", "std", *_QUANTILES, "gini", "top_tenth", "at_lower_limit")
        return Table({"variable": names, **dict(zip(titles, np.transpose(rows), strict=True))})

    def plot(
        self,
        variables: Sequence[str] | None = None,
        kind: str = "density",
        compare: Mapping[str, Distribution] | None = None,
        label: str = "this",
    ) -> Any:
        """Draw the distribution. It needs matplotlib.

        Parameters
        ----------
        variables : list of str, optional
            By default the states.
        kind : {"density", "lorenz"}
            What to draw.
        compare : dict, optional
            Other distributions to draw beside it, each under its label.
        label : str
            This one's, in the legend.

        Returns
        -------
        matplotlib.figure.Figure
            To show, to change or to save.
        """
        shown = {label: self, **(compare or {})}
        names = chosen(shared([each.variables for each in shown.values()]), variables or list(self.axes))
        if known_name("kind of plot", kind, ("density", "lorenz")) == "density":
            return histograms({key: {name: each._ranked(name) for name in names} for key, each in shown.items()})
        shares = np.linspace(0, 1, 501)
        return lorenz_curves({key: {name: each.lorenz(name, shares) for name in names} for key, each in shown.items()})

    def table(self) -> Table:
        """A row for each point of the grid, with its variables and its mass."""
        return Table({name: column.ravel() for name, column in (self.variables | {"mass": self.mass}).items()})

    def __repr__(self) -> str:
        error = "" if math.isnan(self.error) else f", error {self.error:.1e}"
        return f"<Distribution of {abridged(list(self.axes))} on {self.mass.size:,} points{error}>"

    def _weighted(self, name: Formula) -> tuple[FloatArray, FloatArray]:
        """The variable's values where there is mass, and that mass."""
        values = values_of(name, self.variables, self.mass.shape)
        known = np.isfinite(values)
        if (lost := self.mass[~known].sum()) > _NEGLIGIBLE:
            what = repr(name) if isinstance(name, str) else "the function"
            raise ValueError(f"{what} is not a finite number for {lost:.2g} of the population")
        held = known & (self.mass > 0)
        return values[held], self.mass[held]

    def _ranked(self, name: Formula) -> tuple[FloatArray, FloatArray]:
        values, mass = self._weighted(name)
        distinct, kinds = np.unique(values, return_inverse=True)
        return distinct, np.bincount(kinds, mass).astype(np.float64)

    def _lorenz(self, name: Formula) -> tuple[FloatArray, FloatArray]:
        values, mass = self._ranked(name)
        people, held = (np.cumsum([0, *part]) for part in (mass, mass * values))
        if not held[-1] > 0:
            raise ValueError(f"shares of the total need a positive mean, and it is {held[-1]:.3g}")
        return people / people[-1], held / held[-1]


def _shares(given: Any, name: str) -> FloatArray:
    shares = as_floats(given, name)
    if not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(f"{name} is {given!r}; give shares from 0 to 1, such as 0.1 for a tenth")
    return shares
