"""The deterministic steady state: no shocks, and the Markov variables at their long-run means."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.equilibrium.roots import Local, newton
from sparsegrid.solvers.equilibrium.units import largest_terms, measure_units
from sparsegrid.solvers.specification.chances import CHANCES, chain_under, chances_at
from sparsegrid.solvers.specification.markov import MarkovChain
from sparsegrid.solvers.specification.specification import Specification
from sparsegrid.solvers.tracing.derivatives import differentiate
from sparsegrid.solvers.tracing.traced import Recorder

_INPUTS = ("today", "tomorrow", "markov", "next_markov", "shock")
_MOST_STEPS = 80
_ROUNDING = 1e-13  # a variable below this share of its size is 0
_AT_KINK = 1e-8  # of an unknown's size
_LARGEST_FIT = 100  # variables, for the slow search by least squares


@dataclass(frozen=True, eq=False)
class SteadyState:
    state: FloatArray
    unknowns: FloatArray
    sizes: FloatArray  # of the states and then the unknowns: what a change in each is small or large against
    is_at_kink: bool  # an unknown is at a bound, and its equation holds too


class Expansion(NamedTuple):
    """The system at one point. Its rows are the transition, and for each unknown its equation or its bound."""

    slopes: dict[str, FloatArray]  # by each input
    sizes: FloatArray
    weights: FloatArray  # turn each equation's residual into a change in its own unknown
    residual: FloatArray  # so weighted


def _typical_chain(specification: Specification) -> MarkovChain:
    """Probabilities that depend on the economy are taken at the centre of the box, with the guesses."""
    space = specification.space
    if CHANCES not in specification.tapes:
        return space.chain
    today = {"state": np.where(np.isnan(space.guess), space.centre, space.guess), "markov": space.chain.table}
    today["unknown"] = specification.tapes["unknowns"].evaluate(**today)["guess"]
    return chain_under(space.chain, chances_at(specification, today))


class Deterministic:
    """The transition and the equations without shocks, in the states and unknowns of today and of tomorrow."""

    def __init__(self, specification: Specification) -> None:
        space, tapes = specification.space, specification.tapes
        self.space, self.dimensions, self._declared = space, len(space.states), tapes["unknowns"]
        self.chain = _typical_chain(specification)
        markov = self.chain.stationary() @ space.chain.table
        markov[0] = np.round(markov[0])
        self.fixed = {"markov": markov, "next_markov": markov, "shock": space.shocks.mean}
        d, size = self.dimensions, self.dimensions + len(specification.variables["unknown"])
        recorder = Recorder({"today": size, "tomorrow": size} | {name: len(row) for name, row in self.fixed.items()})
        given = {name: recorder.input(name) for name in _INPUTS}
        now = given | {"state": given["today"][:d], "unknown": given["today"][d:]}
        then = {"state": given["tomorrow"][:d], "unknown": given["tomorrow"][d:], "markov": given["next_markov"]}
        both = now | {"next_state": then["state"], "next_unknown": then["unknown"]}
        expected = recorder.replay(tapes["expected"], **(both if "next_state" in tapes["expected"].inputs else then))
        equations = recorder.replay(tapes["equations"], **now, expected=expected["value"])["value"]
        drift = recorder.replay(tapes["transition"], **now)["value"] - then["state"]
        bounds = recorder.replay(tapes["unknowns"], **now)
        gaps = {side: now["unknown"] - bounds[side] for side in ("lower", "upper")}
        self._tape = recorder.finish({"value": [*drift, *equations], **gaps})
        self._pairs = [(output, by) for output in ("value", "lower", "upper") for by in _INPUTS]
        self._slopes, self._patterns = differentiate(self._tape, self._pairs)

    def residuals(self, rows: FloatArray, weights: FloatArray) -> FloatArray:
        found, d = self._tape.evaluate(today=rows, tomorrow=rows, **self.fixed), self.dimensions
        scaled = found["value"] * weights
        scaled[:, d:] = np.clip(scaled[:, d:], found["upper"], found["lower"])
        return scaled

    def expand(self, at: FloatArray) -> Expansion:
        inputs, d = {"today": at, "tomorrow": at, **self.fixed}, self.dimensions
        values, dense = self._slopes.evaluate(**inputs), {}
        for (output, by), pattern, row in zip(self._pairs, self._patterns, values.values(), strict=True):
            dense[output, by] = np.zeros((len(self._tape.outputs[output]), len(inputs[by])))
            dense[output, by][pattern] = row[0]
        steepest = np.nan_to_num(
            np.maximum(np.abs(dense["value", "today"]), np.abs(dense["value", "tomorrow"])), posinf=0
        )
        widths = np.where(self.space.unbounded, 0, (self.space.upper - self.space.lower) / 4)
        known = np.maximum(np.abs(at), np.concatenate([np.where(self.space.box.logs, 0, widths), 0 * at[d:]]))
        terms = largest_terms(self._tape, "value", inputs)
        terms = np.fmax(terms, np.nan_to_num(np.abs(dense["value", "shock"]) @ self.space.shocks.spread, posinf=0))
        units = measure_units(terms, steepest[None], known[None])
        sizes = units.of(known)
        weights = sizes / np.maximum((steepest * sizes).max(axis=1), 1e-300)
        found = {name: row[0] for name, row in self._tape.evaluate(**inputs).items()}
        scaled, slopes = (found["value"] * weights)[d:], {}
        for by in _INPUTS:
            slopes[by] = dense["value", by] * weights[:, None]
            for side, held in (("lower", scaled > found["lower"]), ("upper", scaled < found["upper"])):
                slopes[by][d:][held] = dense[side, by][held]
        residual = np.concatenate([(found["value"] * weights)[:d], np.clip(scaled, found["upper"], found["lower"])])
        return Expansion(slopes, sizes, weights, residual)

    def steady_states(self, persevere: bool) -> Iterator[SteadyState]:
        """Those found from the guesses and other starts. With `persevere`, by a slower method too."""
        for search in (self._newton, self._least_squares)[: 1 + persevere]:
            for start in self._starts():
                with np.errstate(all="ignore"):
                    root = search(start)
                if root is not None:
                    yield root

    def _starts(self) -> Iterator[FloatArray]:
        space = self.space
        blind = space.unbounded & np.isnan(space.guess) & np.isinf(space.limits).all(axis=0)
        first = np.where(np.isnan(space.guess), space.centre, space.guess)
        for factor in (1.0, 0.1, 10.0, 0.0) if blind.any() else (1.0,):
            state = np.where(blind, factor * first, first)
            declared = {name: row[0] for name, row in self._declared.evaluate(state=state, **self.fixed).items()}
            lower, upper, absent = declared["lower"], declared["upper"], np.isnan(declared["guess"])
            for size in (1.0, 0.1, 0.01, 10.0, 0.0) if absent.any() else (0.0,):
                with np.errstate(all="ignore"):
                    x = np.where(np.isfinite(lower), lower + size, np.where(np.isfinite(upper), upper - size, size))
                    x = np.where(np.isfinite(upper - lower), lower + (upper - lower) * size / (1 + size), x)
                yield np.concatenate([state, np.where(absent, x, declared["guess"])])

    def _near(self, at: FloatArray) -> Local:
        slopes, sizes, weights, residual = self.expand(at)
        matrix = (slopes["today"] + slopes["tomorrow"]) * sizes / sizes[:, None]
        return Local(residual / sizes, matrix, sizes, lambda rows: self.residuals(rows, weights) / sizes)

    def _newton(self, start: FloatArray) -> SteadyState | None:
        if (at := newton(self._near, start, _MOST_STEPS, _ROUNDING)) is None:
            return None
        (_, sizes, weights, _), d = self.expand(at), self.dimensions
        at = np.where(np.abs(at) < _ROUNDING * sizes, 0.0, at)
        found = {name: np.abs(row[0]) for name, row in self._tape.evaluate(today=at, tomorrow=at, **self.fixed).items()}
        from_kink = np.maximum((found["value"] * weights)[d:], np.minimum(found["lower"], found["upper"]))
        return SteadyState(at[:d], at[d:], sizes, bool((from_kink < _AT_KINK * sizes[d:]).any()))

    def _least_squares(self, start: FloatArray) -> SteadyState | None:
        from scipy.optimize import least_squares

        _, sizes, weights, residual = self.expand(start)
        if len(start) > _LARGEST_FIT or not np.isfinite(residual).all():
            return None

        def residuals(rows: FloatArray) -> FloatArray:
            return self.residuals(np.atleast_2d(rows) * sizes, weights) / sizes

        def differences(at: FloatArray) -> FloatArray:
            found = residuals(np.vstack([at, at + 1e-7 * np.eye(len(at))]))
            return np.nan_to_num(found[1:] - found[0], posinf=0, neginf=0).T / 1e-7

        fit = least_squares(lambda at: residuals(at)[0], start / sizes, differences, max_nfev=300)
        return self._newton(fit.x * sizes)
