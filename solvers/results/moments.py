"""Moments of simulated series as papers give them: in logs, filtered or as growth rates, with standard errors."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.arrays import as_integer
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.results.table import Table
from sparsegrid.solvers.results.variables import known_name, known_names

Chosen = bool | str | Sequence[str] | None  # all variables, none, or some

RESPONSE_PERIODS = 4096  # enough for `filtered_std`
_BATCHES = 20  # of paths or, if there are fewer, of periods: the standard errors come from leaving out one at a time


@dataclass(frozen=True)
class Series:
    """Variables (paths, periods) as they were asked for."""

    levels: dict[str, FloatArray]  # in logs or as growth rates, but not filtered
    cycles: dict[str, FloatArray]
    logged: list[str] | None  # None if no logs were asked for

    @classmethod
    def of(
        cls,
        variables: Mapping[str, FloatArray],
        usual: Mapping[str, Any],
        chosen: Sequence[str] | None,
        log: Chosen,
        hp: float | None,
        growth: Chosen,
        also: Sequence[str] = (),
    ) -> Series:
        """`usual` is what a .mod file asks for: its "variables", "log" and "hp"."""
        names = known_names("variable", (usual.get("variables") or variables) if chosen is None else chosen, variables)
        series = {name: np.atleast_2d(variables[name]).astype(np.float64) for name in [*names, *also]}
        log, hp = usual.get("log") if log is None else log, usual.get("hp") if hp is None and not growth else hp
        if hp is True or not (hp is None or (isinstance(hp, numbers.Real) and 0 <= float(hp) < math.inf)):
            raise ValueError(f"hp is {hp!r}; give the filter's smoothing parameter, such as 1600 for quarters")
        growing = _some(growth, series, variables)
        logged = [name for name in {*_some(log, series, variables), *growing} if (series[name] > 0).all()]
        for name in set(() if isinstance(log, bool | None) else _some(log, series, variables)) - set(logged):
            raise ValueError(f"{name} has no logarithm, since it falls to {series[name].min():.3g}")
        if (periods := next(iter(series.values())).shape[1]) < (fewest := 3 * bool(hp) + 2 * bool(growing)):
            raise ValueError(f"a filter or a growth rate needs at least {fewest} periods, and there are {periods}")
        levels = {name: np.log(values) if name in logged else values for name, values in series.items()}
        if growing:
            levels = {name: np.diff(values) if name in growing else values[:, 1:] for name, values in levels.items()}
        cycles = {name: hp_cycle(values, hp) if hp else values for name, values in levels.items()}
        return cls(levels, cycles, logged if log or growth else None)

    def moments(self, standard_errors: bool) -> Table:
        rows = []
        for name, cycle in self.cycles.items():
            x = _deviations(cycle)
            mean = _estimate(lambda m: m, standard_errors, self.levels[name])
            shape = _estimate(_shape, standard_errors, x, x**2, x**3, x**4)
            lagged = _estimate(lambda m: m[:1] / m[1], standard_errors, x[:, 1:] * x[:, :-1], x**2)
            rows.append(np.hstack([mean, shape, lagged]))
        titles = ("mean", "std", "skewness", "kurtosis", "autocorrelation")
        ends = {end: [getattr(cycle, end)() for cycle in self.cycles.values()] for end in ("min", "max")}
        logged = {} if self.logged is None else {"in_logs": [name in self.logged for name in self.cycles]}
        return Table({"variable": list(self.cycles), **_columns(titles, rows), **ends, **logged})

    def correlations(self) -> Table:
        with np.errstate(all="ignore"):
            matrix = np.atleast_2d(np.corrcoef([_deviations(cycle).ravel() for cycle in self.cycles.values()]))
        label = "variable_" if "variable" in self.cycles else "variable"
        return Table({label: list(self.cycles), **dict(zip(self.cycles, matrix, strict=True))})

    def cross_correlations(self, reference: str, lags: int, standard_errors: bool) -> Table:
        y = _deviations(self.cycles[known_name("variable", reference, self.cycles)])
        shifts, rows = range(-as_integer(lags, "lags", 0, y.shape[1] - 1), lags + 1), []
        for x in map(_deviations, self.cycles.values()):
            pairs = ((x[:, k:] * y[:, : y.shape[1] - k]) if k >= 0 else (x[:, :k] * y[:, -k:]) for k in shifts)
            found = (_estimate(lambda m: m[:1] / np.sqrt(m[1] * m[2]), standard_errors, xy, x**2, y**2) for xy in pairs)
            rows.append(np.hstack(list(found)))
        return Table({"variable": list(self.cycles), **_columns([f"t{k:+}" if k else "t" for k in shifts], rows)})


def hp_cycle(series: FloatArray, smoothing: float) -> FloatArray:
    """Each row less its trend, which minimizes the squared gaps plus `smoothing` times its squared second differences.

    With D for those differences, the cycle is D'(I / smoothing + DD')⁻¹D series (Hodrick and Prescott 1997).
    """
    from scipy.linalg import solveh_banded

    bands = np.repeat([[1.0], [-4.0], [6 + 1 / smoothing]], series.shape[1] - 2, axis=1)
    weights = solveh_banded(bands, np.diff(series, 2).T, check_finite=False).T
    return np.diff(np.pad(weights, ((0, 0), (2, 2))), 2)


def filtered_std(responses: FloatArray, smoothing: float) -> FloatArray:
    """Of a linear model's cycles, from its responses (shocks, periods, variables) to one standard deviation.

    It works on their changes, which die out even under a unit root.
    """
    spectra = (np.abs(np.fft.fft(np.diff(responses, axis=1, prepend=0), axis=1)) ** 2).sum(axis=0)
    bend = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(len(spectra)))  # the power of a difference at each frequency
    return np.sqrt(smoothing**2 * bend**3 / (1 + smoothing * bend**2) ** 2 @ spectra / len(spectra))


def _some(chosen: Chosen, among: Mapping[str, Any], known: Mapping[str, Any]) -> list[str]:
    if chosen is None or isinstance(chosen, bool):
        return list(among) if chosen else []
    names = known_names("variable", chosen, known)
    for name in set(names) - set(among):
        raise ValueError(f"{name} is to be transformed, but is not among the variables that are shown; add it to them")
    return names


def _deviations(series: FloatArray) -> FloatArray:
    """From the mean. Those of a constant are exactly zero, so that rounding does not pass for variation."""
    return series - (series.mean() if np.ptp(series) else series.min())


def _shape(means: FloatArray) -> FloatArray:
    """The standard deviation, the skewness and the kurtosis, from the means of the first four powers."""
    a, b, c, d = means
    variance = b - a**2
    third, fourth = c - 3 * a * b + 2 * a**3, d - 4 * a * c + 6 * a**2 * b - 3 * a**4
    return np.array([np.sqrt(variance), third / variance**1.5, fourth / variance**2])


def _estimate(formula: Callable[[FloatArray], FloatArray], with_errors: bool, *terms: FloatArray) -> FloatArray:
    """A formula in the terms' means, as a row; and below it the jackknife's standard errors, if they are wanted."""
    with np.errstate(all="ignore"):  # a constant has no skewness
        value = formula(np.array([term.sum() / np.float64(term.size) for term in terms]))
        if not with_errors:
            return value[None]
        means = []
        for term in terms:
            batches = np.array_split(term if len(term) >= _BATCHES else term.ravel(), _BATCHES)
            sums, sizes = np.array([(batch.sum(), batch.size) for batch in batches]).T
            means.append((sums.sum() - sums) / (sizes.sum() - sizes))
        return np.array([value, math.sqrt(_BATCHES - 1) * formula(np.array(means)).std(axis=1)])


def _columns(titles: Sequence[str], rows: Sequence[Any]) -> dict[str, FloatArray]:
    """From an array (1 or 2, titles) for each variable."""
    found = np.array(rows)
    return {
        title + suffix: found[:, kind, place]
        for place, title in enumerate(titles)
        for kind, suffix in enumerate(("", "_se")[: found.shape[1]])
    }
