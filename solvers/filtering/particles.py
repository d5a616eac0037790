"""The particle filter. Its estimate of the likelihood holds whatever the model's shape; only its noise does not.

Three things keep the noise small. Shocks are drawn given the period's data: see _period.pyx. The Gaussian filter's
lookahead, where there is one, steers particles towards later data, and its weight is taken off again a period later
(Guarniero, Johansen and Lee 2017). And draws come in opposite pairs. In a linear model no noise is left.

The particles live on islands that never mix. The spread of the islands' estimates gives the sampling error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.filtering.gaussian import Lookahead, Start, given
from sparsegrid.solvers.filtering.state_space import History, Sample, StateSpaceForm

ISLANDS = 8
_BURN_IN, _PATHS, _FIRST_CLOUD = 500, 8, 8  # periods; paths of an island; and first particles for each later one
_SURPRISE = 2.0  # a log weight this far from a linear model's shows that the guided draws may miss something
_BLIND = 0.3  # then this share is drawn without guidance


class Cloud(NamedTuple):
    """Each array begins with the axes (islands, particles)."""

    particles: FloatArray
    markov: IntArray
    logs: FloatArray  # of the weights. Their mean on an island is its estimate of the likelihood so far


@dataclass(eq=False)
class ParticlePass:
    """`aheads` begin with the lead-in, the periods before the data in which a normal `start` takes the model's shape.

    They may end before the data do. Without a `start`, the first particles come from the sample, or a simulation.
    """

    form: StateSpaceForm
    sample: Sample
    count: int  # of particles on an island; even
    seed: Sequence[int]
    start: Start | None = None
    aheads: Sequence[Lookahead] = ()
    guided: bool = True
    remember: bool = False
    totals: list[FloatArray] = field(default_factory=list)  # each island's log likelihood after each period
    likeliest: list[FloatArray] = field(default_factory=list)  # the particle of most weight in each period of the data
    _steps: list[tuple[FloatArray, IntArray, FloatArray, FloatArray, IntArray]] = field(default_factory=list)

    def run(self) -> ParticlePass:
        # With a stream for each purpose, the draws of a period stay the same when the parameters change.
        first, before, random, self._spare = (np.random.default_rng([*self.seed, stream]) for stream in range(4))
        lead, (self._precisions, self._aims, self._constants) = self._lead, self.sample.standardized()
        leading = [self._draw(before, self.count) for _ in range(lead)]
        with np.errstate(all="ignore"):  # a particle that is NaN has the weight 0
            cloud = self._first_cloud(first)
            for period in range(-lead, len(self._aims)):
                draws = leading.pop() if period < 0 else self._draw(random, cloud.logs.shape[1])
                cloud = self._move(period, cloud, draws, random.random(ISLANDS) if period >= 0 else draws[:, 0, -1])
        return self

    @property
    def contributions(self) -> FloatArray:
        """Of each period to the log likelihood. With a lookahead, only their sum has a meaning."""
        with np.errstate(all="ignore"):
            changes = np.diff(_log_mean(np.array(self.totals[self._lead :])), prepend=0)
        return np.where(np.isnan(changes), 0, changes)

    @property
    def error(self) -> float:
        return float(self.totals[-1].std(ddof=1) / np.sqrt(ISLANDS)) if np.isfinite(self.totals[-1]).all() else np.inf

    def history(self, smoothed: bool) -> History:
        """Weighted by the data so far; or, if `smoothed`, the ancestors of the last particles."""
        found, size = [], ISLANDS * self.count
        *_, logs, _ = self._steps[-1]
        rows = np.arange(logs.size)
        for index, (particles, markov, shocks, own, parents) in enumerate(reversed(self._steps)):
            if smoothed:
                rows = parents[rows] if index else rows
            else:
                rows, logs = (
                    (np.arange(size), own) if own.size == size else (parents, np.repeat(_log_mean(own), self.count))
                )
            weights = np.exp(logs - logs.max()).ravel()
            found.append((particles[rows], markov[rows], shocks[rows], weights / weights.sum()))
        return History(*map(np.array, zip(*found[::-1], strict=True)))

    @property
    def _lead(self) -> int:
        return self.start.lead if self.start else 0

    def _ahead(self, period: int) -> Lookahead | None:
        return self.aheads[index] if (index := period + self._lead) < len(self.aheads) else None

    def _first_cloud(self, random: np.random.Generator) -> Cloud:
        form, sample, shape = self.form, self.sample, (ISLANDS, self.count)
        if sample.start is not None:
            markov = form.first_markov(random, ISLANDS * self.count, sample.markov).reshape(shape)
            particles = np.tile(sample.start, (*shape, 1))
            return Cloud(particles, markov, _log_density(self._ahead(0), particles))
        if self.start is None:
            particles, markov = simulated(form, random, ISLANDS * _PATHS, self.count * _FIRST_CLOUD // _PATHS)
            markov = markov.reshape(ISLANDS, -1)
            return Cloud(particles.reshape(ISLANDS, -1, form.size), markov, np.zeros(markov.shape))
        start, log_mean = given(self.start, self.aheads[0]) if self.aheads else (self.start, 0.0)
        particles = start.mean + _paired(random, self.count, form.size) @ start.factor.T
        return Cloud(particles, np.zeros(shape, dtype=np.int32), np.full(shape, log_mean))

    def _draw(self, random: np.random.Generator, count: int) -> FloatArray:
        """For each particle: two uniforms, the normal shocks, and a uniform for a discrete choice."""
        draws = np.empty((ISLANDS, count, self.form.problem.space.shocks.normals + 3))
        evenly = (random.random((3, ISLANDS, 1)) + np.arange(count)) / count
        draws[..., 0], draws[..., 1], draws[..., -1] = random.permuted(evenly, axis=2)
        draws[..., 2:-1] = _paired(random, count, draws.shape[2] - 3)
        return draws

    def _move(self, period: int, cloud: Cloud, draws: FloatArray, shifts: FloatArray) -> Cloud:
        form, size, shape = self.form, self.form.size, cloud.logs.shape
        particles, count = cloud.particles.reshape(-1, size), cloud.logs.size
        markov, shocks = np.empty((count, 2), dtype=np.int32), np.empty((count, len(form.problem.space.shocks.std) + 1))
        markov[:, 0], shocks[:, -1] = cloud.markov.ravel(), draws[..., -1].ravel()
        if (chances := self._chances(period - 1, particles, markov[:, 0])) is not None:
            shocks[:, -1] = chances[0] + chances[1] / 2  # the draw that makes the choice which was seen
        rows, aims = np.zeros((form.width, form.width)), np.zeros(form.width)
        if period >= 0:
            rows[size:, size:], aims[size:] = np.diag(self._precisions[period]), self._aims[period]
        if (later := self._ahead(period + 1)) is not None:
            rows[:size, :size], aims[:size] = later.rows, later.aims
        normals, ahead = draws.shape[2] - 3, self._ahead(period)
        guesses = ahead.offset[:normals] + particles @ ahead.gain[:normals].T if ahead else np.zeros((count, normals))
        outcomes, weights, moving = np.empty((count, form.width)), np.empty((count, 2)), self.sample.start is None
        for blind in (0.0, _BLIND) if self.guided else (1.0,):
            draws = self._draw(self._spare, shape[1]) if blind == _BLIND else draws
            now = max(period, 0), moving or period > 0, rows, aims, blind
            form.kernel.propose(*now, particles, markov, guesses, draws.reshape(count, -1), shocks, outcomes, weights)
            if weights[:, 1].max() < _SURPRISE:
                break
        moved = outcomes[:, :size]
        logs = weights[:, 0] - _log_density(ahead, particles) + (self._constants[period] if period >= 0 else 0)
        if (chances := self._chances(period, moved, markov[:, 1])) is not None:
            logs += np.log(chances[1])
        logs = np.fmax(cloud.logs + logs.reshape(shape), -np.inf)
        self.totals.append(total := _log_mean(logs))
        parents, kept = self._resample(logs, total, moved, markov[:, 1], shifts)
        self.likeliest += [moved[logs.argmax()].copy()] * (period >= 0)
        if self.remember and period >= 0:
            self._steps.append((particles, markov, shocks, logs, parents.ravel()))
        return Cloud(moved[parents], markov[parents, 1], kept)

    def _resample(
        self, logs: FloatArray, total: FloatArray, particles: FloatArray, markov: IntArray, shifts: FloatArray
    ) -> tuple[IntArray, FloatArray]:
        """The rows that go on, and their log weights. An island is drawn afresh once half of it has stopped counting.

        The draw is systematic, along the first state: a small change in the weights then swaps only neighbours.
        """
        count, weights = logs.shape[1], np.exp(logs - total[:, None])
        parents, kept = np.arange(logs.size).reshape(logs.shape)[:, : self.count], logs[:, : self.count].copy()
        due = np.isfinite(total) & ((np.square(weights).sum(axis=1) > 2 * count) | (count > self.count))
        for island in np.flatnonzero(due):
            own = slice(island * count, (island + 1) * count)
            order = np.lexsort((particles[own, 0], markov[own]))
            edges = weights[island, order].cumsum()
            places = np.searchsorted(edges, (np.arange(self.count) + shifts[island]) * edges[-1] / self.count, "right")
            parents[island], kept[island] = own.start + order[places.clip(max=count - 1)], total[island]
        return parents, kept

    def _chances(self, period: int, particles: FloatArray, markov: IntArray) -> tuple[FloatArray, FloatArray] | None:
        """If a choice was seen in that period: the probability of those before it, and its own."""
        if self.sample.choices is None or period < 0 or (choice := self.sample.choices[period]) < 0:
            return None
        problem, policy = self.form.problem, self.form.policy
        policy = policy[period * len(problem.space.chain) :] if problem.horizon else policy
        chances = problem.choice_probabilities(policy, np.ascontiguousarray(particles), markov)
        return chances[:, :choice].sum(axis=1), chances[:, choice]


def simulated(form: StateSpaceForm, random: np.random.Generator, paths: int, each: int) -> tuple[FloatArray, IntArray]:
    """Particles of the long run and their Markov states: `each` from the second half of every path."""
    problem, periods = form.problem, _BURN_IN + max(each, _BURN_IN)
    markov, shocks = problem.space.chain.draw(random, paths, periods), problem.draw_shocks(random, (paths, periods))
    found = problem.simulate(form.policy, problem.typical_state(), markov, shocks)
    names = np.array(problem.variables["tracked"].names)[form.carried] if form.carried.any() else ()
    kept = np.linspace(_BURN_IN, periods - 1, each).astype(int)
    particles = np.dstack([found.states, *(found.further[name] for name in names)])
    return particles[:, kept].reshape(-1, form.size), found.markov_states[:, kept].ravel()


def _paired(random: np.random.Generator, count: int, size: int) -> FloatArray:
    """Standard normals (islands, count, size), each followed by its opposite."""
    half = random.standard_normal((ISLANDS, count // 2, size))
    return np.concatenate([half, -half], axis=2).reshape(ISLANDS, count, size)


def _log_density(ahead: Lookahead | None, particles: FloatArray) -> FloatArray:
    if ahead is None:
        return np.zeros(particles.shape[:-1])
    return np.square(particles @ ahead.rows.T - ahead.aims).sum(axis=-1) / -2


def _log_mean(logs: FloatArray) -> FloatArray:
    """Of the exponentials in each row."""
    return np.logaddexp.reduce(logs, axis=1) - np.log(logs.shape[1])
