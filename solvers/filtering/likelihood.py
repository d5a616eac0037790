"""The likelihood of some samples under one solution, and the choice of a filter that is precise enough."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.filtering.gaussian import Fitter, GaussianPass, NotGaussian, Start
from sparsegrid.solvers.filtering.particles import ISLANDS, ParticlePass, simulated
from sparsegrid.solvers.filtering.state_space import History, Sample, StateSpaceForm

_FEWEST = {True: 4, False: 32}  # particles on an island, with and without a lookahead
_MOST_MOVES = 2_000_000  # particles times periods
_FOR_HISTORY = 256  # particles on an island
_FOR_MOMENTS = 256  # draws


class Plan(NamedTuple):
    method: str  # "gaussian", "particle", "bootstrap" or "choices"
    size: int = 0  # the particles on an island
    lookahead: bool = False


class Value(NamedTuple):
    plan: Plan
    contributions: FloatArray  # of each period, to the log likelihood
    states: FloatArray  # a likely one for each period
    error: float = 0.0

    @property
    def total(self) -> float:
        return float(self.contributions.sum())


class Likelihood:
    def __init__(self, form: StateSpaceForm, samples: Sequence[Sample], seed: int) -> None:
        self.form, self.samples, self.seed = form, samples, seed
        self._passes: dict[int, GaussianPass] = {}

    def value(self, plan: Plan) -> Value:
        indices, count = range(len(self.samples)), len(self.form.problem.space.states)
        if plan.method == "gaussian":
            passes = list(map(self._gaussian, indices))
            means = np.concatenate([each.means[:, :count] for each in passes])
            return Value(plan, np.concatenate([each.contributions for each in passes]), means)
        parts, likeliest, variance = [], [], 0.0
        for index in indices:
            found = self._particles(index, plan).run()
            own, variance = found.contributions, variance + found.error**2
            if len(found.aheads) > (found.start.lead if found.start else 0) + 1:
                rough = self._gaussian(index).contributions  # to share the sum out among the periods
                own = rough + (own.sum() - rough.sum()) / len(own)
            parts.append(own)
            likeliest += found.likeliest
        return Value(plan, np.concatenate(parts), np.array(likeliest)[:, :count], np.sqrt(variance))

    def precise(self, target: float, method: str | None = None, particles: int | None = None) -> Value:
        """By the first way of drawing that meets the target, or else by the best, with more particles.

        A poor way gives too low a likelihood, so the best is the one that is surely highest.
        """
        guided = [("particle", True)] * self.is_gaussian + [("particle", False)] if method != "bootstrap" else []
        plans = [Plan(way, _FEWEST[ahead], ahead) for way, ahead in [*guided, ("bootstrap", False)]]
        if particles is not None:
            return self.value(plans[0]._replace(size=_even(particles / ISLANDS)))
        if (best := self.value(plans[0])).error > target and plans[0].lookahead:
            best = self.value(plans[0]._replace(size=min(_needed(best, target), _FEWEST[False])))
        if best.error > target:
            best = max([best, *map(self.value, plans[1:])], key=lambda value: value.total - 2 * value.error)
        most = _even(_MOST_MOVES / ISLANDS / sum(len(sample.values) for sample in self.samples))
        while best.error > target and best.plan.size < most:
            best = self.value(best.plan._replace(size=min(_needed(best, target), most)))
        return best

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether the Gaussian filter can follow the model and the data."""
        with suppress(NotGaussian):
            return all(map(self._gaussian, range(len(self.samples))))
        return False

    def history(self, index: int, plan: Plan, smoothed: bool) -> History:
        if plan.method == "gaussian":
            return self._gaussian(index).smoothed if smoothed else self._gaussian(index).filtered
        plan = Plan(plan.method, max(plan.size, _FOR_HISTORY), plan.lookahead and smoothed)
        return self._particles(index, plan, remember=True).run().history(smoothed)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """Roughly, the mean and the standard deviation that the model gives each series."""
        form, sample, random = self.form, self.samples[0], np.random.default_rng(0)
        problem, found = form.problem, []
        if sample.start is not None:
            particles = np.tile(sample.start, (_FOR_MOMENTS, 1))
            markov = form.first_markov(random, _FOR_MOMENTS, sample.markov)
        elif (start := self._long_run) is not None:
            particles = start.mean + random.standard_normal((_FOR_MOMENTS, form.size)) @ start.factor.T
            markov = np.zeros(_FOR_MOMENTS, dtype=np.int32)
        else:
            particles, markov = simulated(form, random, ISLANDS, _FOR_MOMENTS // ISLANDS)
        for period in range(1 if sample.start is None else len(sample.values)):
            moving = period > 0 or sample.start is None
            both = np.column_stack([markov, markov]).astype(np.int32)
            if moving and len(problem.space.chain) > 1:
                chances = problem.markov_chances(form.policy, particles[:, : len(problem.space.states)].copy(), markov)
                both[:, 1] = (random.random((len(markov), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
            outcomes = form.advance(particles, both, form.draw_shocks(random, _FOR_MOMENTS), period, moving)
            particles, markov = outcomes[:, : form.size].copy(), both[:, 1]
            found.append(outcomes[:, form.size :])
        series = np.ma.masked_invalid(np.concatenate(found))
        return series.mean(axis=0).filled(np.nan), series.std(axis=0).filled(np.nan)

    @cached_property
    def _fitter(self) -> Fitter:
        return Fitter(self.form)

    @cached_property
    def _long_run(self) -> Start | None:
        with suppress(NotGaussian):
            return self._fitter.long_run()
        return None

    def _gaussian(self, index: int) -> GaussianPass:
        if index not in self._passes:
            sample, fitter = self.samples[index], self._fitter
            start = (self._long_run or fitter.long_run()) if sample.start is None else fitter.known(sample.start)
            self._passes[index] = GaussianPass.run(fitter, sample, start)
        return self._passes[index]

    def _particles(self, index: int, plan: Plan, remember: bool = False) -> ParticlePass:
        """Without a lookahead, the first particles are still steered towards the first period's data."""
        sample, guided = self.samples[index], plan.method == "particle"
        start = self._long_run if sample.start is None else None
        periods = len(sample.values) if plan.lookahead else 1
        aheads = self._gaussian(index).lookaheads(periods) if guided and self.is_gaussian else ()
        return ParticlePass(self.form, sample, plan.size, (self.seed, index), start, aheads, guided, remember)


def _needed(value: Value, target: float) -> int:
    """The error falls with the root of the count. A large one is measured poorly, so the count grows in steps."""
    return _even(value.plan.size * min(2 * (value.error / target) ** 2, 8))


def _even(count: float) -> int:
    return 2 * max(int(np.ceil(count / 2)), 1)
