"""What happens around an event, such as a crisis, in simulated paths."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.arrays import as_integer
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.results.charts import Line, over_time
from sparsegrid.solvers.results.table import Table, Tabular
from sparsegrid.solvers.results.variables import known_name, values_of


@dataclass(frozen=True, eq=False, repr=False)
class Events(Tabular):
    """Windows around each period that meets a condition, as `simulation.events` gives them.

    `events["c"]` is a variable's mean over the windows.

    Attributes
    ----------
    frequency : float
        The share of all periods that are events.
    periods : ndarray of int
        Those of a window, with the event at 0.
    windows : dict
        For each variable an array (events, periods). Events too near to either end of a path are left out.
    usual : dict
        Each variable's mean over all simulated periods.
    """

    frequency: float
    periods: IntArray
    windows: dict[str, FloatArray]
    usual: dict[str, float]

    @classmethod
    def of(cls, variables: Mapping[str, FloatArray], condition: Any, before: int, after: int, onset: bool) -> Events:
        """Internal."""
        shape = next(iter(variables.values())).shape
        truth = values_of(
            condition if isinstance(condition, str) or callable(condition) else lambda _: condition, variables, shape
        )
        if not np.isin(truth, (0, 1)).all():
            raise ValueError("the condition must be true or false in each period, as lambda v: v['mu'] > 0 is")
        met = np.atleast_2d(truth > 0)
        if onset:
            met[:, 1:] &= ~met[:, :-1].copy()
        periods = np.arange(-as_integer(before, "before", 0, shape[-1]), as_integer(after, "after", 0, shape[-1]) + 1)
        paths, dates = np.nonzero(met)
        whole = (dates >= max(before, onset)) & (dates + after < shape[-1])
        if not whole.any():
            found = "only too near to the ends of the paths" if met.any() else f"in none of the {met.size:,} periods"
            raise ValueError(f"the condition is met {found}; simulate more periods, or change it")
        rows = paths[whole, None], dates[whole, None] + periods
        windows = {name: np.atleast_2d(series)[rows] for name, series in variables.items()}
        return cls(float(met.mean()), periods, windows, {name: float(x.mean()) for name, x in variables.items()})

    def __len__(self) -> int:
        return len(next(iter(self.windows.values())))

    def __getitem__(self, name: str) -> FloatArray:
        return self.windows[known_name("variable", name, self.windows)].mean(axis=0)

    def table(self, bands: float | None = None) -> Table:
        """Average the windows.

        Parameters
        ----------
        bands : float, optional
            A share, such as 0.68. The columns `c_low` and `c_high` then enclose that share of the events.

        Returns
        -------
        Table
            A row for each period of the window, and a column for each variable.
        """
        return Table({"period": self.periods, **with_bands(self.windows, bands)})

    def plot(self, variables: Sequence[str] | None = None, bands: float | None = 0.68) -> Any:
        """Draw the mean path around the event. A dotted line is the mean over all periods.

        Parameters
        ----------
        variables : list of str, optional
            By default the first six.
        bands : float or None
            The share of the events that the shaded band encloses.

        Returns
        -------
        matplotlib.figure.Figure
            To show, to change or to save.
        """
        return over_time([self.line("", bands)], variables, "periods since the event")

    def line(self, label: str, bands: float | None) -> Line:
        """Internal."""
        return Line(label, self.table(bands), list(self.windows), self.usual)

    def __repr__(self) -> str:
        return f"{len(self):,} events, in {self.frequency:.2%} of the periods; their means:\n{self.table()!r}"


def with_bands(samples: Mapping[str, FloatArray], bands: float | None) -> dict[str, FloatArray]:
    """The means over the first axis and, after each, the two quantiles that enclose the share `bands`."""
    if bands is not None and (not isinstance(bands, numbers.Real) or not 0 < bands < 1):
        raise ValueError(f"bands is {bands!r}; give the share that they enclose, such as 0.9")
    columns = {}
    for name, values in samples.items():
        columns[name] = values.mean(axis=0)
        if bands is not None:
            if taken := {f"{name}_low", f"{name}_high"} & set(samples):
                raise ValueError(f"the band of {name} would hide the variable {taken.pop()}; rename that one")
            columns[f"{name}_low"], columns[f"{name}_high"] = np.quantile(
                values, [0.5 - bands / 2, 0.5 + bands / 2], axis=0
            )
    return columns
