"""A model as a system v = T(v), where T solves today's problem given that tomorrow's interpolants hold v.

T reads tomorrow at a few places for each state: one for each quadrature node and Markov state. So its derivative is a
list of *links*, each a place and a weight: dT(s) = sum over the links of s of weight @ dv(place). The weights come from
the tapes, and are exact. See jacobian.py for what is done with them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sparsegrid.solvers.arrays import BoolArray, FloatArray, IntArray
from sparsegrid.solvers.iteration.central import Leap
from sparsegrid.solvers.parallel.team import Team
from sparsegrid.solvers.runtime.problem import Policy, Problem
from sparsegrid.solvers.specification.quadrature import Rule
from sparsegrid.solvers.tracing.derivatives import jacobian
from sparsegrid.solvers.tracing.tape import Tape

T = TypeVar("T")

_LINKS_FOR_A_RANK = 100  # fewer take less time than sending them


class Sample(NamedTuple):
    states: FloatArray
    pieces: IntArray  # which interpolant holds each state: its period times the number of Markov states, plus its own

    def at(self, rows: Any) -> Sample:
        return Sample(self.states[rows], self.pieces[rows])

    @classmethod
    def joined(cls, parts: Sequence[Sample]) -> Sample:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Links(NamedTuple):
    rows: IntArray  # of the sample
    places: Sample
    weights: FloatArray  # (links, today's values, tomorrow's)

    def at(self, some: Any) -> Links:
        return Links(self.rows[some], self.places.at(some), self.weights[some])

    @classmethod
    def joined(cls, parts: Sequence[Links]) -> Links:
        rows, places, weights = zip(*parts, strict=True)
        return cls(np.concatenate(rows), Sample.joined(places), np.concatenate(weights))


class System(ABC):
    """The operator T against one policy. No result for a state depends on the other states of a call."""

    columns: slice  # of the stored values: those that tomorrow matters through

    def __init__(self, problem: Any, policy: Policy) -> None:
        self.problem, self.policy = problem, tuple(policy)

    @property
    def width(self) -> int:
        return len(range(self.problem.stored_count)[self.columns])

    @property
    def read(self) -> BoolArray:
        """Which of the `columns` have any weight in a link."""
        return np.ones(self.width, dtype=bool)

    @property
    def links_each(self) -> float:
        """About how many links a state has."""
        space = self.problem.space
        return len(space.shocks.rule[1]) * np.count_nonzero(space.chain.matrix) / len(space.chain)

    @property
    def centres(self) -> Sample:
        """The middle of the region, in each piece."""
        count = len(self.policy)
        return Sample(np.tile(self.problem.space.domain.centre, (count, 1)), np.arange(count))

    @property
    def is_large(self) -> bool:
        """Whether it has polynomials in so many states that the slopes at the centre must stand for all."""
        return False

    def is_nearly_linear(self, sample: Sample) -> bool:
        """Whether one step by the slopes at the centre nearly solves today's problem at most of these states."""
        return False

    def leaps(self) -> list[Leap]:
        """For a system that `is_large`: see central.py."""
        return []

    def against(self, policy: Policy) -> System:
        return type(self)(self.problem, policy)

    def stored(self, sample: Sample) -> FloatArray:
        """What the interpolants give."""
        return self.problem.stored(self.policy, *sample)

    def within_bounds(self) -> System:
        """The same, but a value that has been put back within its bounds is taken to be free to move from there."""
        return self

    @abstractmethod
    def updated(self, sample: Sample, start: FloatArray) -> FloatArray:
        """What T would store at these states, searching from `start`. NaN where no solution is found."""

    def nearly_updated(self, sample: Sample, start: FloatArray, distance: float) -> FloatArray:
        """The same, to a small share of the relative `distance` at which `start` is thought to be."""
        return self.updated(sample, start)

    def estimated(self, sample: Sample, start: FloatArray) -> FloatArray:
        """The same, roughly, for a smooth model that `is_large`. Only its differences between states count."""
        return self.updated(sample, start)

    def sharpened(self, sample: Sample, stored: FloatArray) -> FloatArray:
        """What `updated` gave, but with what it finds only roughly taken to rounding."""
        return stored

    def corrected(self, sample: Sample, start: FloatArray) -> FloatArray:
        """The same in the `columns`, to first order, for a `start` that nearly solves today's problem."""
        return self.updated(sample, start)

    @abstractmethod
    def links(self, sample: Sample, stored: FloatArray) -> Links:
        """Those of states at which T gives `stored`."""

    def node_links(
        self, sample: Sample, x: FloatArray, transition: Tape, integrand: Tape, rule: Rule, later: int = 0
    ) -> Links:
        """The slopes of a mean of `integrand` by what is stored tomorrow, which is so many pieces `later`."""
        problem, chain, (nodes, weights) = self.problem, self.problem.space.chain, rule
        period, markov = np.divmod(sample.pieces, len(chain))
        following, rows = (part.repeat(len(nodes)) for part in np.nonzero(chain.matrix[markov].T))
        node = np.arange(len(rows)) % len(nodes)
        inputs = problem.today(sample.states[rows], markov[rows], period[rows])
        inputs |= {"unknown": x[rows], "shock": nodes[node], "next_markov": chain.table[following]}
        states = np.broadcast_to(transition.evaluate(**inputs)["value"], inputs["state"].shape)
        places = Sample(states, period[rows] * len(chain) + later + following)
        stored = self.stored(places)[:, : integrand.inputs["stored"]]
        slopes = jacobian(integrand, "value", "stored", **inputs, next_state=states, stored=stored)
        return Links(rows, places, slopes * (chain.matrix[markov[rows], following] * weights[node])[:, None, None])


def shared(
    team: Team, problem: Problem, sample: Sample, width: int, work: Callable[[IntArray], FloatArray], kind: object
) -> FloatArray:
    """The array whose rows `work` gives, by all the ranks together. Each takes few periods at a time."""
    order = np.argsort(sample.pieces // len(problem.space.chain), kind="stable")
    return team.sweep(len(order), width, lambda rows: work(order[rows]), kind=kind)[np.argsort(order)]


def with_help(team: Team, system: System, action: Callable[[Any], T]) -> T:
    """Run `action` on the master, with a system whose `links` and `updated` all the ranks work out together."""

    def task(job: tuple[str, Sample, FloatArray]) -> Any:
        with np.errstate(all="ignore"):
            return getattr(system, job[0])(*job[1:])

    return team.led(task, lambda each: action(_Helped(system, each, team.size)))


class _Helped:
    def __init__(self, system: System, each: Callable[[list[Any]], list[Any]], ranks: int) -> None:
        self._system, self._each, self._ranks = system, each, ranks

    def __getattr__(self, name: str) -> Any:
        return getattr(self._system, name)

    def updated(self, sample: Sample, start: FloatArray) -> FloatArray:
        return np.concatenate([found for _, found in self._parts("updated", sample, start)])

    def links(self, sample: Sample, stored: FloatArray) -> Links:
        """In an order that does not depend on the ranks."""
        parts = self._parts("links", sample, stored)
        links = Links.joined([part._replace(rows=part.rows + first) for first, part in parts])
        return links.at(np.lexsort((links.rows, links.places.pieces)))

    def _parts(self, method: str, sample: Sample, values: FloatArray) -> list[tuple[int, Any]]:
        count = int(min(self._ranks, len(values), len(values) * self._system.links_each / _LINKS_FOR_A_RANK))
        if not count:
            return [(0, getattr(self._system, method)(sample, values))]
        ends = (np.arange(count + 1) * len(values) // count).tolist()
        jobs = [(method, sample.at(slice(*rows)), values[slice(*rows)]) for rows in pairwise(ends)]
        return list(zip(ends, self._each(jobs), strict=False))


def by_period(problem: Problem, sample: Sample, function: Callable[[Any, IntArray, int], FloatArray]) -> FloatArray:
    """The rows of `function(rows, markov, period)`, which is called for one period at a time."""
    period, markov = np.divmod(sample.pieces, len(problem.space.chain))
    if not period.any():
        return function(slice(None), markov, 0)
    order = np.argsort(period, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(period[order])) + 1)
    return np.concatenate([function(rows, markov[rows], int(period[rows[0]])) for rows in groups])[np.argsort(order)]
