"""Simulate the Krusell-Smith distribution of wealth on its full grid, and fit the law of its moments."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg.lapack import dgbsv

from sparsegrid import Grid
from sparsegrid.solvers import Solution


class Economy(Protocol):
    """What a simulation needs of the model."""

    @property
    def coefficients(self) -> int: ...
    @property
    def wealth_points(self) -> int: ...
    @property
    def years(self) -> int: ...
    @property
    def k_max(self) -> float: ...
    @property
    def z_low(self) -> float: ...
    @property
    def z_high(self) -> float: ...
    @property
    def switch_rate(self) -> float: ...
    @property
    def theta(self) -> float: ...
    @property
    def sigma(self) -> float: ...

    def capital(self, a: Any) -> Any: ...
    def prices(self, capital: Any, productivity: Any) -> tuple[Any, Any]: ...


STEP = 0.25  # years
_RIDGES = 3e-4 * 4.0 ** np.arange(12)  # relative to the variance of the a's, which are nearly collinear
_DECAY = 0.2  # where the data are silent, the ridge pulls the law towards decay at this rate


@dataclass(frozen=True)
class Simulation:
    model: Economy
    productivity: Any  # (steps,)
    a: Any  # (steps + 1, coefficients)

    @classmethod
    def run(cls, model: Economy, solution: Solution, mass: Any, seed: int) -> Simulation:
        """From the stationary `mass`, (2, wealth points), by implicit steps."""
        wealth = np.linspace(0, model.k_max, model.wealth_points)
        polynomials = (
            2 * np.polynomial.chebyshev.chebvander(2 * wealth / model.k_max - 1, model.coefficients // 2)[:, 1:]
        )
        consumption, stationary = _by_aggregate_state(solution), (mass @ polynomials).ravel()
        shocks = np.random.default_rng(seed).standard_normal(int(model.years / STEP))
        persistence = np.exp(-model.theta * STEP)
        shocks *= model.sigma * np.sqrt((1 - persistence**2) / (2 * model.theta))
        # The transposed generator as LAPACK's bands, with the two incomes of each wealth adjacent.
        bands, mass = np.zeros((7, mass.size), order="F"), mass.T.ravel()
        bands[3, 1::2] = bands[5, ::2] = -STEP * model.switch_rate
        moments = np.einsum("kc,ij->kijc", polynomials, np.eye(2)).reshape(mass.size, -1)
        resources = np.column_stack([wealth.repeat(2), np.tile([model.z_low, model.z_high], len(wealth))])
        states = np.zeros((len(shocks) + 1, 1 + model.coefficients))
        productivity, a = states[:, 0], states[:, 1:]
        for t, shock in enumerate(shocks):
            saving = resources @ model.prices(model.capital(a[t]), productivity[t]) - consumption(states[t])
            moves = saving * (STEP / wealth[1])
            bands[2, 2:], bands[6, :-2] = np.minimum(moves[2:], 0), np.minimum(-moves[:-2], 0)
            bands[4] = 1 + STEP * model.switch_rate - bands[2] - bands[6]
            mass = dgbsv(2, 2, bands, mass)[2]
            a[t + 1], productivity[t + 1] = mass @ moments - stationary, persistence * productivity[t] + shock
        return cls(model, productivity[:-1], a)

    @property
    def capital(self) -> Any:
        return self.model.capital(self.a)

    def estimate(self) -> Any:
        """The law, by a ridge regression of each step's change on the a's at its end, as the steps are implicit."""
        regressors = np.column_stack([np.ones(len(self.productivity)), self.productivity, self.a[1:]])
        own = np.eye(2 + self.model.coefficients)[:, 2:]
        changes = regressors.T @ np.diff(self.a, axis=0) / STEP
        for ridge in _RIDGES * (self.a**2).sum(axis=0).mean():  # the least that gives a stable law
            law = np.linalg.solve(regressors.T @ regressors + ridge * own @ own.T, changes - _DECAY * ridge * own)
            if _is_stable(law):
                break
        return law

    def forecast(self, law: Any) -> Any:
        """Capital by the law alone, which is never reset."""
        implicit = np.linalg.inv(np.eye(self.model.coefficients) - STEP * law[2:])
        a = np.zeros_like(self.a)
        for t, push in enumerate(STEP * (law[0] + np.outer(self.productivity, law[1]))):
            a[t + 1] = (a[t] + push) @ implicit
        return self.model.capital(a)


def next_law(tried: list[tuple[Any, Any]]) -> Any:
    """Each try gives the gaps in a law's forecast, and a better law. Mix those laws as would cancel the gaps (Anderson
    1965), unless the mix is unstable."""
    gaps, laws = (np.array(part) for part in zip(*tried, strict=True))
    weights = np.linalg.lstsq((gaps[:-1] - gaps[-1]).T, -gaps[-1], rcond=None)[0]
    mixed = np.tensordot(np.append(weights, 1 - weights.sum()), laws, 1)
    return mixed if _is_stable(mixed) else laws[-1]


def _is_stable(law: Any) -> bool:
    return bool(np.linalg.eigvals(law[2:]).real.max() < 0)


def _by_aggregate_state(solution: Solution) -> Any:
    """Consumption at every wealth and income, as the outputs of one interpolant in (Z, a)."""
    whole, options = solution.pieces[0].grid, solution.summary()["options"]
    levels = np.broadcast_to(options["level"], whole.dimensions)[1:]
    grid = Grid(whole.lower[1:], whole.upper[1:], levels, degree=options["degree"])
    consumption = np.column_stack([piece.values[:, 1] for piece in solution.pieces])[np.lexsort(whole.points.T)]
    return grid.fit(consumption.reshape(len(grid), -1)[np.argsort(np.lexsort(grid.points.T))])
