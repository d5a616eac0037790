"""Estimate parameters by the maximum of their likelihood or posterior.

The Gaussian filter, where it can run, finds the way. The filter that is to be trusted then goes on from there, on a
fresh mesh, and so checks it. That is repeated until the estimate moves by less than a standard error. Then the
model is solved to the full accuracy, and if that changes the likelihood, the search goes on with a tighter mesh.
"""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from sparsegrid.arrays import as_floats, as_integer
from sparsegrid.solvers.arrays import FloatArray, Metadata
from sparsegrid.solvers.estimation.fit import Fit
from sparsegrid.solvers.estimation.free import Free
from sparsegrid.solvers.estimation.maximum import Surface
from sparsegrid.solvers.estimation.trials import Trials, attempt, heard_once, quietly
from sparsegrid.solvers.filtering.gaussian import NotGaussian
from sparsegrid.solvers.filtering.likelihood import Likelihood, Plan
from sparsegrid.solvers.messages import abridged
from sparsegrid.solvers.parallel.joining import join_team
from sparsegrid.solvers.results.filtered import ChoiceLikelihood, Filter, Filtered
from sparsegrid.solvers.results.observations import Observations, by_series
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.results.storage import problem_class

_MOST_MESHES = 8
_NEGLIGIBLE = 0.3  # standard errors
_BLOCKS = 256  # of periods, whose contributions are kept apart
_ROUGH = 256  # particles, while the estimate is far away


@dataclass(eq=False)
class _Measure:
    free: Free
    errors: dict[str, float]  # those that are fixed
    filter: Filter

    def likelihood(self, solution: Solution, x: FloatArray) -> Likelihood | ChoiceLikelihood:
        with quietly():
            return self.filter.on(solution, self.errors | self.free.of_errors(x))

    def agree(self, first: Solution, second: Solution, x: FloatArray) -> bool:
        """Whether these would give about the same estimate.

        A period's contribution moves by the solution's error in standard deviations of its data, times a standard
        normal. So the length of those moves is about the most standard errors by which the estimate can move.
        """
        value = self.filter.rough(self.likelihood(first, x), _ROUGH)
        with suppress(NotGaussian):
            moves = _in_blocks(value.contributions) - self(second, x, value.plan)
            return bool(np.linalg.norm(moves) < _NEGLIGIBLE)
        return False

    def __call__(self, solution: Solution, x: FloatArray, plan: Plan) -> FloatArray:
        return _in_blocks(self.likelihood(solution, x).value(plan).contributions)


@dataclass(eq=False, repr=False)
class LogPosterior:
    """The log likelihood plus the log prior, as a plain function of the free parameters that can be pickled.

    It solves on the search's last mesh and filters with the same draws, so a point always gives the same number.

    Attributes
    ----------
    names : list
        The parameters, in the order that it takes them.
    calls, rejected : int
        How often it was called in this process, and how often within the bounds it found no solution.
    """

    _solution: Solution
    _measure: _Measure
    _plan: Plan
    calls: int = 0
    rejected: int = 0

    @property
    def names(self) -> list[str]:
        """The parameters, in the order that the function takes them."""
        return list(self._measure.free.names)

    def __call__(self, parameters: ArrayLike | Mapping[str, float]) -> float:
        """The log posterior at one point, by this process alone.

        Parameters
        ----------
        parameters : array_like or dict
            A value for each of `names`.

        Returns
        -------
        float
            Minus infinity outside the bounds, or where there is no solution.
        """
        free, given = self._measure.free, cast(Any, parameters)
        if hasattr(given, "keys"):
            given = [given[name] for name in self.names] if set(given.keys()) == set(self.names) else []
        if (x := np.atleast_1d(as_floats(given, "parameters"))).shape != (len(free),):
            raise ValueError(f"give one value for each of {abridged(self.names)}")
        self.calls += 1
        if not np.isfinite(prior := free.log_prior(x)):
            return -np.inf
        found = attempt(self._solution, free, x, self._measure, self._plan)
        self.rejected += isinstance(found, str)
        return -np.inf if isinstance(found, str) else prior + float(found.sum())

    def __reduce__(self) -> tuple[Any, ...]:
        """A pool sends the function with every task. A worker then builds it only once."""
        return _unpickled, (self._pickled,)

    @cached_property
    def _pickled(self) -> bytes:
        return pickle.dumps((self._solution.model, self._solution.given, self._solution, self._measure, self._plan))


@lru_cache(maxsize=2)
def _unpickled(parts: bytes) -> LogPosterior:
    model, given, solution, *rest = pickle.loads(parts)
    solution.model, solution.given = model, given  # a solution is pickled as its file is, without these
    return LogPosterior(solution, *rest)


class Estimate(Fit):
    """What `estimate` gives. It has `parameters`, `standard_errors`, `solution` and all else that a fit has.

    Attributes
    ----------
    log_likelihood, sampling_error, log_prior : float
        At the estimate.
    filtered : Filtered
        What `solution.filter` gives there.
    log_posterior : LogPosterior
        The function for a sampler.
    """

    log_likelihood: float
    sampling_error: float
    log_prior: float
    filtered: Filtered
    log_posterior: LogPosterior

    def draw(self, count: int, seed: int = 0) -> FloatArray:
        """Points around the estimate, from which a sampler can start. They are no draws from the posterior.

        Parameters
        ----------
        count : int
            How many.
        seed : int
            The same seed gives the same points.

        Returns
        -------
        ndarray, (count, parameters)
            Normal with the estimate's covariance, and reflected at the bounds.
        """
        free, random = self._free, np.random.default_rng(as_integer(seed, "seed", 0, 2**63))
        floor = np.diag(np.where(np.isfinite(list(self.standard_errors.values())), 0, (free.scale / 100) ** 2))
        count = as_integer(count, "count", 1, 10**7)
        points = random.multivariate_normal(self._x, self.covariance + floor, count, method="eigh")
        return free.clip(2 * free.clip(points) - points)

    def summary(self) -> Metadata:
        """The result as JSON values."""
        found = {name: getattr(self, name) for name in ("log_likelihood", "sampling_error", "log_prior")}
        more = {"log_posterior": self.log_likelihood + self.log_prior, "filter": self.filtered.method}
        return super().summary() | found | more

    def __repr__(self) -> str:
        prior = f"; log posterior {self.log_likelihood + self.log_prior:.2f}" if any(self._free.priors) else ""
        return f"{self.table()}\n\n{repr(self.filtered)[1:-1].lower()}{prior}\n{self._outcome()}"


def estimate(
    model: Any,
    data: Any,
    free: Any,
    measurement_error: Any,
    observed: Any,
    start: Any,
    filtering: tuple[str | None, int | None, float, int],
    checkpoint: Any,
    verbose: bool,
    options: Mapping[str, Any],
) -> Estimate:
    """`filtering` holds the method, the particles, the sampling error and the seed."""
    errors = by_series(measurement_error)
    fixed: dict[str, Any] = {name: size for name, size in errors.items() if isinstance(size, Real | str | None)}
    chosen = Free(model, free, {name: size for name, size in errors.items() if name not in fixed})
    with join_team(options.get("comm"), options.get("threads")) as team:
        problem = problem_class(model.kind).traced(model)  # so that bad data are refused before any solve
        seen = team.on_master(lambda: Observations.of(problem, data, observed, errors))
        seen.errors(problem, fixed | chosen.of_errors(chosen.start))
        measure = _Measure(chosen, fixed, Filter(seen, start, *filtering))
        trials = Trials(model, chosen, measure, team, options, verbose)
        likelihood = measure.likelihood(trials.solution, x := chosen.start)
        for doubt in measure.filter.doubts(likelihood):
            trials.warn(f"at the start, {doubt}")
        value = measure.filter.rough(likelihood, _ROUGH)
        with trials.kept_in(checkpoint, _in_blocks(value.contributions)):
            surface = Surface(trials, value.plan, value.error)
            peak, converged = surface.climb(_first_point(surface), None), False
            for _ in range(_MOST_MESHES):
                if not trials.solve(x := peak.x):
                    break
                value = measure.filter.value(measure.likelihood(trials.solution, x))
                if not np.isfinite(value.total):
                    break
                surface = Surface(trials, value.plan, value.error)
                peak = surface.climb(x, peak.information)
                if converged := peak.converged and peak.distance(x) < 1:
                    solution = trials.finish(x := peak.x)
                    if not trials.rough or measure.agree(solution, trials.near(x), x):
                        break
                    trials.tighten(solution)
                    converged = False
            covariance, lost, doubt = surface.covariance(peak)
        solution, x = solution if converged else trials.finish(peak.x), peak.x
        result = Estimate(trials, x, solution, covariance, lost, converged)
        trials.warn(doubt)
        with heard_once(team):
            result.filtered = measure.filter.run(solution, fixed | chosen.of_errors(x))
    result.log_likelihood, result.sampling_error = result.filtered.log_likelihood, result.filtered.sampling_error
    result.log_prior = chosen.log_prior(x)
    result.log_posterior = LogPosterior(trials.solution, measure, surface.plan)
    return result


def _first_point(surface: Surface) -> FloatArray:
    free = surface.free
    for points in (lambda: free.start[None], free.others):
        if np.isfinite(heights := surface.heights(tried := points())).any():
            return tried[heights.argmax()]
    raise ValueError(
        f"the data are impossible at the start, {free.describe(free.start)}, and at {len(tried)} other points: "
        f"{surface.trials.reason}"
    )


def _in_blocks(contributions: FloatArray) -> FloatArray:
    return np.add.reduceat(contributions, np.arange(0, len(contributions), -(-len(contributions) // _BLOCKS)))
