"""What `solution.filter` gives."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from sparsegrid.arrays import as_integer
from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.filtering.gaussian import NotGaussian
from sparsegrid.solvers.filtering.likelihood import Likelihood, Plan, Value
from sparsegrid.solvers.filtering.particles import ISLANDS
from sparsegrid.solvers.filtering.state_space import StateSpaceForm, observable
from sparsegrid.solvers.messages import unknown_name, warn
from sparsegrid.solvers.results.observations import Observations
from sparsegrid.solvers.results.table import Table, Tabular
from sparsegrid.solvers.runtime.problem import Policy, Problem

_METHODS = ("particle", "gaussian", "bootstrap")
_OUTSIDE = 0.05  # the share of the periods that may lie outside the solved region


class Filter:
    """Data, and how they are to be filtered, apart from any one solution."""

    observations: Observations
    start: Any
    method: str | None
    particles: int | None
    target: float
    seed: int

    def __init__(
        self,
        observations: Observations,
        start: Any,
        method: str | None,
        particles: int | None,
        sampling_error: float,
        seed: int,
    ) -> None:
        if method not in (None, *_METHODS):
            raise ValueError(unknown_name("method", str(method), _METHODS))
        if not isinstance(sampling_error, Real) or not 0 < sampling_error < np.inf:
            raise ValueError(f"sampling_error is {sampling_error!r}; it must be a number above 0")
        if method == "gaussian" and particles is not None:
            raise ValueError("the Gaussian filter has no particles; leave out `particles`, or `method`")
        if observations.states is not None and (method or particles or start is not None):
            raise ValueError("the data hold every state and the choice, so method, particles and start have no use")
        self.observations, self.start, self.method, self.target = observations, start, method, sampling_error
        self.particles = None if particles is None else as_integer(particles, "particles", 2 * ISLANDS, 10**7)
        self.seed = as_integer(seed, "seed", 0, 2**63)

    def on(self, solution: Any, errors: Mapping[str, float]) -> Likelihood | ChoiceLikelihood:
        problem, policy, count = solution.problem, solution._from_period(0), len(self.observations.paths)
        sizes = self.observations.errors(problem, errors)
        if self.observations.states is not None:
            return ChoiceLikelihood(problem, policy, self.observations)
        form = StateSpaceForm(problem, policy, self.observations.names)
        states, markov, tracked = (None, None, None) if self.start is None else solution._start(self.start, None, count)
        states = problem.typical_state()[None] if states is None and problem.horizon else states
        first = None if states is None else form.particles_at(states, tracked)
        return Likelihood(form, self.observations.samples(sizes, first, markov), self.seed)

    def run(self, solution: Any, errors: Mapping[str, float]) -> Filtered:
        likelihood = self.on(solution, errors)
        for doubt in self.doubts(likelihood):
            warn(doubt)
        if (
            isinstance(likelihood, Likelihood)
            and solution.problem.kind == "bellman"
            and solution.problem.solves_queries
        ):
            warn(
                "the filter interpolates the controls, which this solution finds at each query, so it is less accurate"
            )
        if (value := self.value(likelihood)).total == -np.inf:
            row = np.isinf(value.contributions).argmax()
            what = "the choice has the probability 0" if value.plan.method == "choices" else "no particle is left"
            warn(f"the data are impossible under this model: in row {row}, {what}")
        elif value.error > self.target and self.particles is None:
            warn(
                f"the log likelihood has a sampling error of {value.error:.2g}, and is then too low on average. The "
                "data may be far from what the model can give; if not, raise `particles` or the measurement errors"
            )
        name, share = max(solution.problem.space.shares_outside(value.states).items(), key=lambda item: item[1])
        if share > _OUTSIDE and np.isfinite(value.total):
            warn(
                f"the data put {name} outside the region that was solved in {share:.0%} of the periods, where the "
                "solution is only extrapolated; give it wider bounds, or check the data's units"
            )
        return Filtered(self.observations, likelihood, value)

    def value(self, likelihood: Likelihood | ChoiceLikelihood) -> Value:
        if isinstance(likelihood, Likelihood) and self.method != "gaussian":
            return likelihood.precise(self.target, self.method, self.particles)
        try:
            return likelihood.value(Plan("gaussian"))
        except NotGaussian as error:
            raise ValueError(f"the Gaussian filter cannot be used: {error}. Leave `method` out") from None

    def rough(self, likelihood: Likelihood | ChoiceLikelihood, particles: int) -> Value:
        """For parameters that may be far from the data's, where precision would be dear and of no use."""
        if isinstance(likelihood, ChoiceLikelihood) or self.method == "gaussian":
            return self.value(likelihood)
        if self.method is None and likelihood.is_gaussian:
            return likelihood.value(Plan("gaussian"))
        return likelihood.precise(self.target, self.method, self.particles or particles)

    def doubts(self, likelihood: Likelihood | ChoiceLikelihood) -> list[str]:
        if isinstance(likelihood, ChoiceLikelihood):
            return []
        means, spreads = likelihood.moments()
        return self.observations.far_from(means, np.hypot(spreads, likelihood.samples[0].errors))


class ChoiceLikelihood:
    """The probability of the choices, given the states at which they were made."""

    is_gaussian = False

    def __init__(self, problem: Problem, policy: Policy, observations: Observations) -> None:
        self._problem, self._policy, self._observations = problem, policy, observations

    def value(self, plan: Plan) -> Value:
        problem, states, choices = self._problem, self._observations.states, self._observations.choices
        assert states is not None and choices is not None

        def probabilities(rows: FloatArray, markov: Any, period: int) -> FloatArray:
            return problem.choice_probabilities(self._policy[period * len(problem.space.chain) :], rows, markov)

        with np.errstate(divide="ignore"):
            logs = np.log(states.answered(probabilities)[np.arange(len(choices)), choices])
        return Value(Plan("choices"), logs, states.states)


class Filtered(Tabular):
    """What a solution makes of some data, as `solution.filter` gives it. Its table is `smoothed`.

    Attributes
    ----------
    log_likelihood : float
        The log of the data's density.
    sampling_error : float
        Its standard deviation from one seed to the next; 0 if nothing was drawn.
    method : str
        "particle", "gaussian", "bootstrap" or "choices".
    particles : int
        How many there were.
    """

    def __init__(self, observations: Observations, likelihood: Likelihood | ChoiceLikelihood, value: Value) -> None:
        self._observations, self._likelihood, self._plan = observations, likelihood, value.plan
        self.log_likelihood, self.sampling_error = value.total, float(value.error)
        self.method, self.particles = value.plan.method, value.plan.size * ISLANDS

    @cached_property
    def filtered(self) -> Table:
        """Each period's mean of every variable, and of the shocks that arrived in it, given the data up to then."""
        return self._means(smoothed=False)

    @cached_property
    def smoothed(self) -> Table:
        """The same, given all the data."""
        return self._means(smoothed=True)

    def table(self) -> Table:
        """The same as `smoothed`."""
        return self.smoothed

    def __repr__(self) -> str:
        noise = f" ± {self.sampling_error:.2g}, from {self.particles:,} particles" if self.particles else ""
        return f"<Log likelihood {self.log_likelihood:.2f}{noise} ({self.method})>"

    def _means(self, smoothed: bool) -> Table:
        if isinstance(likelihood := self._likelihood, ChoiceLikelihood):
            raise ValueError("the data hold every state, so there is nothing to filter or to smooth")
        if not np.isfinite(self.log_likelihood):
            raise ValueError("the data are impossible under this model, so they cannot be filtered or smoothed")
        problem, observed, parts = likelihood.form.problem, self._observations.names, []
        form = StateSpaceForm(problem, likelihood.form.policy, observed, observable(problem, observed))
        shocks = [f"{name}_shock" if name in form.shown else name for name in problem.space.shocks.variables.names]
        for index, (path, sample) in enumerate(zip(self._observations.paths, likelihood.samples, strict=True)):
            means = []
            for period, (*way, weights) in enumerate(
                zip(*likelihood.history(index, self._plan, smoothed), strict=True)
            ):
                moving, counts = period > 0 or sample.start is None, weights > 0
                values = np.hstack(
                    [form.advance(way[0], way[1], way[2], period, moving)[:, form.size :], way[2][:, :-1]]
                )
                means.append(np.einsum("p,pv->v", weights[counts], values[counts]))
                means[-1][len(form.shown) :] *= 1 if moving else np.nan
            labels = {"path": np.full(len(means), path.label)} if path.label is not None else {}
            labels |= {"period": np.arange(len(means))} | ({} if path.dates is None else {"date": path.dates})
            parts.append(labels | dict(zip([*form.shown, *shocks], np.transpose(means), strict=True)))
        return Table({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
