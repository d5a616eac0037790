"""The linear model whose coefficients switch with the Markov state, solved as a start.

With y and u the deviations of the states and the unknowns from the steady state, its policy in Markov state i is
u = levels[i] + slopes[i] y. Several may solve it. The one that counts is stable in mean square (Farmer, Waggoner and
Zha 2009), and need not be near the solution of the model at the chain's mean.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray
from sparsegrid.solvers.equilibrium.first_order import FirstOrder
from sparsegrid.solvers.equilibrium.steady_state import SteadyState
from sparsegrid.solvers.equilibrium.storing import bounded_sides, integrand
from sparsegrid.solvers.specification.chances import chances_at
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.derivatives import jacobian
from sparsegrid.solvers.tracing.tape import Tape

_LARGEST = 100_000  # pairs of Markov states times the square of the variables; a larger model starts from the mean
_MOST_STEPS = 2000
_SETTLED = 1e-7  # a change in slopes that are free of units
_PUSH, _PUSHES = 1e-2, 3  # off a solution that is not stable, in so many directions, and in their opposites
_EXPLODED, _NEUTRAL = 1e12, 1 + 1e-3  # a variance; and a growth of it in one step that a unit root may explain


@dataclass(frozen=True, eq=False)
class Switching:
    steady: SteadyState
    levels: FloatArray  # (Markov states, unknowns)
    slopes: FloatArray  # (Markov states, unknowns, states)
    is_determinate: bool  # a shift in tomorrow's unknowns moves today's less

    def policy(self, states: FloatArray, markov: IntArray | int) -> FloatArray:
        moved, markov = states - self.steady.state, np.broadcast_to(markov, len(states))
        found = self.steady.unknowns + self.levels[markov]
        for index, slopes in enumerate(self.slopes):
            found[markov == index] += moved[markov == index] @ slopes.T
        return found


_known: weakref.WeakKeyDictionary[Tape, Switching | None] = weakref.WeakKeyDictionary()


def switching(specification: Specification, linear: FirstOrder) -> Switching | None:
    """None without a chain, or if no stable solution is found. The tries of one solve share this work."""
    key, count = specification.tapes["equations"], len(specification.space.chain)
    if key not in _known:
        with np.errstate(all="ignore"):
            is_small = count > 1 and (count * len(linear.steady.sizes)) ** 2 <= _LARGEST
            _known[key] = _Equations(specification, linear.steady).solved(linear.slopes) if is_small else None
    return _known[key]


class _Equations:
    """In units of the variables' sizes. From Markov state i to j, tomorrow's state is y' = drift + G y + H u, and

        residual + A y + B u + sum over j of (C y' + D u') = 0.

    A and B have an entry for each i, and the other matrices for each i and j.
    """

    def __init__(self, specification: Specification, steady: SteadyState) -> None:
        space, tapes, self._steady = specification.space, specification.tapes, steady
        count, table, (d, n) = len(space.chain), space.chain.table, (len(steady.state), len(steady.unknowns))
        self._sizes = of_states, of_unknowns = np.split(steady.sizes, [d])
        sizes = {"state": of_states, "next_state": of_states, "unknown": of_unknowns, "stored": of_unknowns}
        today = {"state": steady.state, "unknown": steady.unknowns, "markov": table}
        pairs = today | {"markov": table.repeat(count, axis=0), "next_markov": np.tile(table, (count, 1))}
        pairs |= {"shock": space.shocks.mean, "next_state": steady.state, "stored": steady.unknowns}

        def of_pairs(tape: Tape, by: str = "") -> FloatArray:
            found = jacobian(tape, "value", by, **pairs) * sizes[by] if by else tape.evaluate(**pairs)["value"]
            found = found.reshape(count, count, *found.shape[1:])
            found[space.chain.matrix == 0] = 0
            return found

        def of_today(tape: Tape, output: str, by: str) -> FloatArray:
            return jacobian(tape, output, by, **today) * sizes.get(by, 1.0)

        self._chances, moves = chances_at(specification, today), tapes["transition"]
        self._drift = (of_pairs(moves) - steady.state) / of_states
        self._G, self._H = (of_pairs(moves, by) / of_states[:, None] for by in ("state", "unknown"))
        terms, equations = (
            integrand(specification, np.zeros(n, dtype=bool), bounded_sides(specification), False),
            tapes["equations"],
        )
        today["expected"] = np.einsum("ij,ijm->im", space.chain.matrix, of_pairs(terms))
        weights = of_today(equations, "value", "expected")[:, None] * space.chain.matrix[:, :, None, None]
        A, B, self._C, self._D = (weights @ of_pairs(terms, by) for by in ("state", "unknown", "next_state", "stored"))
        self._A, self._B = (
            of_today(equations, "value", by) + own.sum(axis=1) for by, own in (("state", A), ("unknown", B))
        )
        self._residual = equations.evaluate(**today)["value"]
        bounds = tapes["unknowns"].evaluate(**today)
        for side, sign in (("lower", 1), ("upper", -1)):  # an unknown that rests on a bound stays there
            gaps = steady.unknowns - bounds[side]
            held = sign * gaps <= _SETTLED * of_unknowns
            self._residual[held], self._A[held] = gaps[held], -of_today(tapes["unknowns"], side, "state")[held]
            self._B[held] = np.diag(of_unknowns)[np.nonzero(held)[1]]
            self._C, self._D = (np.where(held[:, None, :, None], 0, each) for each in (self._C, self._D))

    def solved(self, at_mean: FloatArray | None) -> Switching | None:
        of_states, of_unknowns = self._sizes
        for start in self._starts(at_mean):
            try:
                if (slopes := self._iterated(start)) is not None and self._is_stable(slopes):
                    levels, is_determinate = self._levels(slopes)
                    found = levels * of_unknowns, slopes * of_unknowns[:, None] / of_states
                    return Switching(self._steady, *found, is_determinate) if np.isfinite(levels).all() else None
            except np.linalg.LinAlgError:
                continue
        return None

    def _starts(self, at_mean: FloatArray | None) -> Iterator[FloatArray]:
        (of_states, of_unknowns), first = self._sizes, np.zeros_like(self._A)
        if at_mean is not None:
            first += at_mean[:, : len(of_states)] * of_states / of_unknowns[:, None]
        yield first
        for push in _PUSH * np.random.default_rng(0).standard_normal((_PUSHES, *first.shape[1:])):
            yield from (first + push, first - push)

    def _pulls(self, slopes: FloatArray) -> tuple[FloatArray, FloatArray]:
        """If these are tomorrow's: how the equations move with tomorrow's state, and in all with today's unknowns."""
        ahead = self._C + self._D @ slopes
        return ahead, self._B + (ahead @ self._H).sum(axis=1)

    def _iterated(self, slopes: FloatArray) -> FloatArray | None:
        """Time iteration."""
        for _ in range(_MOST_STEPS):
            ahead, own = self._pulls(slopes)
            slopes, last = -np.linalg.solve(own, self._A + (ahead @ self._G).sum(axis=1)), slopes
            if not (change := np.abs(slopes - last).max() / max(np.abs(slopes).max(), 1)) > _SETTLED:
                return slopes if np.isfinite(change) else None
        return None

    def _is_stable(self, slopes: FloatArray) -> bool:
        """Whether the mean of y y' dies out without shocks. It does, if it is ever below its start in all states."""
        motion = self._G + self._H @ slopes[:, None]
        squares, size, last = np.tile(np.eye(motion.shape[-1]), (len(motion), 1, 1)), 1.0, 1.0
        for _ in range(_MOST_STEPS):
            squares = np.einsum("ij,ijab->iab", self._chances, motion.swapaxes(2, 3) @ squares @ motion)
            size, last = np.abs(squares).sum(axis=2).max(), size
            if not 1 <= size < _EXPLODED:
                return bool(size < 1)
        return bool(size < _NEUTRAL * last)

    def _levels(self, slopes: FloatArray) -> tuple[FloatArray, bool]:
        """They solve levels = constant + shifts @ levels, in all Markov states at once."""
        ahead, own = self._pulls(slopes)
        pushes = self._residual[..., None] + (ahead @ self._drift[..., None]).sum(axis=1)
        constant = -np.linalg.solve(own, pushes).ravel()
        shifts = -np.linalg.solve(own[:, None], self._D).swapaxes(1, 2).reshape(len(constant), -1)
        levels = np.linalg.solve(np.eye(len(constant)) - shifts, constant)
        return levels.reshape(len(slopes), -1), bool(np.abs(np.linalg.eigvals(shifts)).max() < 1)
