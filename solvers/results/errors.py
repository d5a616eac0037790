"""Judge a solution off its grid, by the unit-free errors of its equations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid import Interpolant
from sparsegrid.arrays import as_integer
from sparsegrid.limits import check_memory
from sparsegrid.solvers.arrays import FloatArray, IntArray, Metadata
from sparsegrid.solvers.results.simulation import BURN_IN, draw_paths
from sparsegrid.solvers.results.table import Table, Tabular
from sparsegrid.solvers.runtime.problem import Problem

_SAMPLES = {"simulation": "along a simulation", "box": "drawn uniformly from the box"}


@dataclass(frozen=True, eq=False)
class Errors(Tabular):
    """How far the model's equations are from holding, as `solution.errors()` gives it. Print it for a table.

    Attributes
    ----------
    names : tuple of str
        The equations.
    states : ndarray, (samples, d)
        Where the errors were measured.
    values : ndarray, (samples, equations)
        The absolute errors, which are free of units.
    sample : str
        Where the states were drawn: from a "simulation", or over the "box".
    resolved : bool
        Whether each state was solved anew, and not interpolated.
    outside : float
        How often tomorrow's state is outside the box.
    period : int or None
        With a finite horizon, the one that was judged.
    """

    names: tuple[str, ...]
    states: FloatArray
    values: FloatArray
    sample: str
    resolved: bool
    outside: float
    period: int | None = None

    @property
    def max(self) -> float:
        """log10 of the largest error, over all equations."""
        return _summary(self.values)["max"]

    @property
    def mean(self) -> float:
        """log10 of the mean error, over all equations."""
        return _summary(self.values)["mean"]

    @property
    def q999(self) -> float:
        """log10 of the error that only one in 1,000 exceeds."""
        return _summary(self.values)["q999"]

    @property
    def by_equation(self) -> dict[str, dict[str, float]]:
        """For each equation, a dict of its "max", "q999" and "mean"."""
        return {name: _summary(column) for name, column in zip(self.names, self.values.T, strict=True)}

    def __getitem__(self, name: str) -> Any:
        return self.as_dict()[name]

    def table(self) -> Table:
        """A row for each equation."""
        rows = list(self.by_equation.values())
        return Table({"equation": self.names, **{title: [row[title] for row in rows] for title in rows[0]}})

    def as_dict(self) -> dict[str, Any]:
        """The summary, as JSON values."""
        about = {"sample": self.sample, "samples": len(self.values), "resolved": self.resolved, "outside": self.outside}
        return {**_summary(self.values), **about, "period": self.period, "by_equation": self.by_equation}

    def __repr__(self) -> str:
        policy = "re-solved" if self.resolved else "interpolated"
        rows = [*self.by_equation.values(), _summary(self.values)]
        titles = {"max": "max", "99.9%": "q999", "mean": "mean"}
        columns = {title: [row[key] for row in rows] for title, key in titles.items()}
        when = "" if self.period is None else f", in period {self.period}"
        lines = [
            f"log10 errors of the {policy} policy, at {len(self.values):,} states {_SAMPLES[self.sample]}{when}",
            Table({"equation": [*self.names, "all"], **columns}).shown(numbers=".2f"),
            f"tomorrow's state is outside the box {self.outside:.2%} of the time",
        ]
        if broken := int(np.isnan(self.values).any(axis=1).sum()):
            lines.append(f"the equations are NaN at {broken:,} of the states")
        return "\n".join(lines)


def measure_errors(
    problem: Problem,
    policy: Sequence[Interpolant],
    options: Metadata,
    sample: str | None,
    samples: int,
    seed: int,
    resolve: bool,
) -> Errors:
    sample = problem.settings["error_sample"] if sample is None else sample
    states, markov, outputs = draw_states(problem, policy, sample, as_integer(samples, "samples", 1, 10**7), seed)
    if resolve:
        outputs = problem.resolve(policy, states, markov, options)
        values = np.abs(problem.resolved_errors(policy, states, markov, outputs, options))
    else:
        values = np.abs(problem.errors(policy, states, markov, outputs))
    outside = problem.leaving(policy, states, markov)
    period = problem.horizon and problem.period_of(policy)
    return Errors(problem.variables["error"].names, states, values, sample, resolve, outside, period)


def draw_states(
    problem: Problem, policy: Sequence[Interpolant], sample: str, samples: int, seed: int
) -> tuple[FloatArray, IntArray, FloatArray]:
    """States, Markov states, and the interpolated outputs there."""
    if sample not in _SAMPLES:
        raise ValueError(f"sample is {sample!r}; choose from {', '.join(_SAMPLES)}")
    if sample == "simulation":
        if problem.horizon:
            raise ValueError("with a finite horizon, errors are taken over the box, in one period")
        paths = draw_paths(problem, policy, BURN_IN + samples, 1, seed)
        return paths.states[0, BURN_IN:], paths.markov_states[0, BURN_IN:], paths.outputs[0, BURN_IN:]
    space, random = problem.space, np.random.default_rng(as_integer(seed, "seed", 0, 2**63))
    check_memory(8 * samples * (len(space.states) + problem.stored_count), f"{samples:,} samples", "take fewer")
    states = space.box.draw(random, samples)
    markov = random.integers(len(space.chain), size=samples)
    if problem.inner is not problem and space.unbounded.any():  # most of a box that was found is then far off the grid
        states = problem.example_states(
            problem.inner.space.box.draw(random, samples), markov, problem.period_of(policy)
        )
    return states, markov, problem.evaluate(policy, states, markov)


def _summary(values: FloatArray) -> dict[str, float]:
    """NaN stays NaN. An error of exactly zero is shown as rounding, -16."""
    with np.errstate(invalid="ignore"):
        statistics = {"max": values.max(), "mean": values.mean(), "q999": np.quantile(values, 0.999)}
    return {name: float(np.log10(np.maximum(value, 1e-16))) for name, value in statistics.items()}
