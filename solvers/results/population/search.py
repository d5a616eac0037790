"""The long run on one lattice after another, each fitted to where the last one found the mass."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sparsegrid.arrays import as_floats
from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.messages import warn
from sparsegrid.solvers.results.box import too_small
from sparsegrid.solvers.results.moves import moves_from_each
from sparsegrid.solvers.results.population.crowd import Crowd, crowd_of, described, lattice_of
from sparsegrid.solvers.results.population.distribution import Distribution
from sparsegrid.solvers.results.population.lattice import Lattice, Law, axis_counts, even_lattice, rule_for
from sparsegrid.solvers.results.population.settling import by_elimination, by_iteration
from sparsegrid.solvers.results.variables import Solved

ROUGH, FEWEST = 65, 9  # points on an axis of the first lattice: at most, and at least
MOST_POINTS, _MOST_ENTRIES = 2_000_000, 60_000_000  # of a lattice, and of its law of motion
NARROWEST = 1e-4  # of the box's width: the least range, and the least spread against which an error is measured
_MOST_FITS = 12  # of the range
_TAIL = 1e-9  # of the mass: the range may cut off so much
_LOST = 1e-6  # of the mass: a move by more than this must be within the range, and be a number
_DIP = 1e-3  # of the box: so far an interpolated policy may overshoot a face that is a limit of the model
_EVEN_SHARE = 0.1  # of the points are spread evenly, and the rest follow the mass
_BESIDE = 1e-6  # of the range: a second point so near to each end leaves that end only the mass that is exactly there


@dataclass(frozen=True)
class Settled:
    lattice: Lattice
    mass: FloatArray  # (ages, points)
    outputs: FloatArray  # (ages, points, m)
    reach: FloatArray  # (2, d): the range that the next lattice should have
    undefined: float = 0.0  # the mass whose next state is not a number

    def marginal(self, k: int) -> FloatArray:
        mass = self.mass.sum(axis=0).reshape(self.lattice.shape)
        return np.moveaxis(mass, 1 + k, 0).reshape(mass.shape[1 + k], -1).sum(axis=1)

    def moments(self) -> FloatArray:
        """Each state's mean and standard deviation, (2, d)."""
        pairs = [(axis, self.marginal(k)) for k, axis in enumerate(self.lattice.axes)]
        return np.transpose([(x @ mass, math.sqrt((x - x @ mass) ** 2 @ mass)) for x, mass in pairs])


class Search(ABC):
    def __init__(self, solution: Solved, start: Any, cohort_sizes: ArrayLike | None) -> None:
        self.solution, self.problem, self.space = solution, solution.problem, solution.problem.space
        self.box = np.array([self.space.lower, self.space.upper])
        self.start = None if start is None else crowd_of(solution, start)
        if cohort_sizes is not None and not self.problem.horizon:
            raise ValueError("cohort_sizes is for a model with a finite horizon, and this one has none")

    def points(self, counts: IntArray) -> int:
        return (
            math.prod(axis_counts(self.problem, counts).tolist()) * len(self.space.chain) * (self.problem.horizon or 1)
        )

    def size(self, counts: IntArray) -> str:
        points = self.points(counts)
        return f"the full grid would have {f'{points:,}' if points < 10**12 else 'over a trillion'} points"

    def load(self, counts: IntArray) -> float:
        """The share of the limits that a lattice takes."""
        return self.points(counts) / MOST_POINTS

    def again(self, earlier: Distribution) -> Settled:
        """On the points of another distribution, unless the mass has moved beyond them."""
        lattice = lattice_of(self.problem, earlier)
        found = self.settled(lattice, self.start or crowd_of(self.solution, earlier))
        for _ in range(_MOST_FITS):
            held = found.lattice.ends
            if not (np.abs(found.reach - found.reach.clip(*held)) > np.ptp(held, axis=0) / 4).any():
                break
            found = self.finer(found, np.array(lattice.shape[1:]))
        return found

    @abstractmethod
    def given(self, counts: IntArray) -> Settled:
        """On as many points as the user asked for."""

    @abstractmethod
    def rough(self, counts: IntArray) -> Settled:
        """On a first lattice, which has found where the mass is."""

    @abstractmethod
    def settled(self, lattice: Lattice, crowd: Crowd | None) -> Settled:
        """The long run that this crowd leads to."""

    def finer(self, earlier: Settled, counts: IntArray) -> Settled:
        kept = zip(self.space.box.whole, earlier.lattice.axes, counts.tolist(), strict=True)
        axes = [old if whole else self.axis(earlier, k, count) for k, (whole, old, count) in enumerate(kept)]
        crowd = self.start or (earlier.lattice.states, earlier.lattice.markov, earlier.mass[0])
        return self.settled(Lattice(axes, len(self.space.chain)), crowd)

    def axis(self, earlier: Settled, k: int, count: int) -> FloatArray:
        """Sharing mass between two points costs the square of their gap, so gaps go with the density's cube root."""
        old, (low, high) = earlier.lattice.axes[k], earlier.reach[:, k]
        knots = np.array([low, *old[(old > low) & (old < high)], high])
        marginal = earlier.marginal(k)
        mass = np.diff(np.interp(knots, old, np.cumsum(marginal) - marginal / 2))
        gaps = np.diff(np.log(knots) if self.space.box.logs[k] and low > 0 else knots)
        wanted = np.cbrt(np.maximum(mass, 0) * gaps**2) + 1e-300
        shares = np.cumsum([0, *((1 - _EVEN_SHARE) * wanted / wanted.sum() + _EVEN_SHARE * gaps / gaps.sum())])
        return np.interp(np.linspace(0, shares[-1], count), shares, knots)

    def described(self, found: Settled) -> Distribution:
        return described(self.problem, found.lattice, found.mass, found.outputs)


class InContinuousTime(Search):
    def given(self, counts: IntArray) -> Settled:
        return self.settled(even_lattice(self.problem, counts), self.start)

    def rough(self, counts: IntArray) -> Settled:
        found = self.given(counts)
        return self.finer(self.finer(found, counts), counts)

    def settled(self, lattice: Lattice, crowd: Crowd | None) -> Settled:
        outputs, rates, ends = self.problem.jumps(self.solution.pieces, lattice.axes, lattice.states, lattice.markov)
        if ends is not None:
            raise ValueError("a stationary distribution in continuous time needs a model that never stops or ends")
        start = np.ones(len(lattice)) if crowd is None else lattice.holding(*crowd)
        return Settled(lattice, by_elimination(rates.T, start)[None], outputs[None], self.box)


class InDiscreteTime(Search):
    def __init__(self, solution: Solved, start: Any, cohort_sizes: ArrayLike | None) -> None:
        super().__init__(solution, start, cohort_sizes)
        horizon, self.renews = self.problem.horizon, "stopping_value" in self.problem.tapes
        if self.renews and start is None and not horizon:
            raise ValueError("agents stop in this model, so give start: the states of those who enter in their place")
        self.entrants = self.start or crowd_of(solution, None)
        self.start = self.entrants if horizon else self.start
        self.sizes = as_floats(np.ones(horizon or 1) if cohort_sizes is None else cohort_sizes, "cohort_sizes")
        if self.sizes.shape != (horizon or 1,) or not (self.sizes.min() >= 0 and 0 < self.sizes.max() < math.inf):
            raise ValueError(f"cohort_sizes needs {horizon} numbers, one for each period, and none of them negative")

    def load(self, counts: IntArray) -> float:
        each = moves_from_each(self.problem, rule_for(self.space.shocks, counts.max())) * 2 ** len(counts)
        return max(super().load(counts), self.points(counts) * each / _MOST_ENTRIES)

    def given(self, counts: IntArray) -> Settled:
        return self.finer(self.rough(np.minimum(counts, ROUGH)), counts)

    def rough(self, counts: IntArray) -> Settled:
        found = self.settled(even_lattice(self.problem, counts), self.entrants)
        for fits in range(_MOST_FITS):
            held = found.lattice.ends
            if fits and (np.abs(found.reach - held) < np.ptp(held, axis=0) / 4).all():
                break
            found = self.finer(found, counts)
        return found

    def axis(self, earlier: Settled, k: int, count: int) -> FloatArray:
        if count < FEWEST:
            return super().axis(earlier, k, count)
        low, *inner, high = super().axis(earlier, k, count - 2)
        beside = min(_BESIDE * (high - low), (inner[0] - low) / 2, (high - inner[-1]) / 2)
        return np.array([low, low + beside, *inner, high - beside, high])

    def settled(self, lattice: Lattice, crowd: Crowd | None) -> Settled:
        assert crowd is not None
        mass, masses, outputs, reaches, undefined = lattice.holding(*crowd), [], [], [], 0.0
        for period in range(len(self.sizes)):
            law = Law(self.problem, self.solution._from_period(period), lattice, period)
            mass = mass if self.problem.horizon else self.balanced(law, mass)
            masses.append(mass * self.sizes[period])
            outputs.append(law.outputs)
            if period + 1 != self.problem.horizon:
                reaches.append(self.reach(law, mass))
                undefined += mass[law.undefined].sum()
            mass = law.forward(mass) if self.problem.horizon else mass
        if self.renews or self.problem.horizon:
            states = self.entrants[0][self.entrants[2] > 0]
            reaches.append(np.array([states.min(axis=0), states.max(axis=0)]))
        low, high = np.min(reaches, axis=(0, 1)), np.max(reaches, axis=(0, 1))
        high = np.maximum(high, low + NARROWEST * np.ptp(self.box, axis=0))
        return Settled(lattice, np.array(masses) / np.sum(masses), np.array(outputs), np.array([low, high]), undefined)

    def balanced(self, law: Law, mass: FloatArray) -> FloatArray:
        """Entrants make up for those who drop out."""
        entrants = law.lattice.holding(*self.entrants)
        leaving = 1 - np.bincount(law.moves.rows, law.moves.chances, len(mass))
        leaks = bool(self.renews or len(law.undefined))
        found = by_iteration((lambda m: law.forward(m) + entrants * (leaving @ m)) if leaks else law.forward, mass)
        if found is not None:
            return found
        flows = [[law.matrix(), sparse.csr_array(entrants[:, None])], [sparse.csr_array(leaving[None].clip(0)), None]]
        found = by_elimination(sparse.block_array(flows) if leaks else flows[0][0], np.append(mass, [0.0] * leaks))
        return found[: len(mass)] / found[: len(mass)].sum()

    def reach(self, law: Law, mass: FloatArray) -> FloatArray:
        """The range of tomorrow's states but for a tail, and more where mass at the lattice's ends pushes on."""
        states, before = law.moves.states, law.lattice.states[law.moves.rows]
        mass, width = mass[law.moves.rows] * law.moves.chances, np.ptp(self.box, axis=0)
        held, sides = law.lattice.ends, np.array([[-1], [1]])
        if not len(kept := states[mass > _TAIL / max(len(mass), 1) ** 0.5]):
            return held
        pushing = (before == held[:, None]) & (sides[:, None] * (states - before) > _BESIDE * width)
        found = (
            np.array([kept.min(axis=0), kept.max(axis=0)]) + (mass @ pushing > _LOST) * sides * np.ptp(held, axis=0) / 2
        )
        found = np.where((sides * (found - self.box) > 0) & (np.abs(found - self.box) < _DIP * width), self.box, found)
        floor = np.where(self.space.domain.logs, (self.space.domain.origins + self.box[0]) / 2, self.box[0] - width)
        return found.clip(floor, self.box[1] + width)

    def described(self, found: Settled) -> Distribution:
        if found.undefined > _LOST:
            warn(f"tomorrow's state is NaN for {found.undefined:.2g} of the population, whom the distribution loses")
        outside = found.mass.sum(axis=0) @ self.space.is_outside(found.lattice.states)
        warn(too_small(dict(zip(self.space.states.names, outside.tolist(), strict=True)), of="the distribution"))
        return super().described(found)
