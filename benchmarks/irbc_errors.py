"""The errors of any policy in the IRBC model, as Brumm and Scheidegger (2017) define them in their appendix C.

This is plain NumPy and imports nothing of ours, so one judge serves our solutions and those of other codes. A policy
takes rows of (k, z) to rows of (tomorrow's k, lambda, and mu if investment is irreversible).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Policy = Callable[[Array], Array]

PERIODS, BURN_IN = 10_000, 1_000
_BATCH = 4_000_000  # numbers in one call of a policy


@dataclass(frozen=True)
class Economy:
    """The fields are the parameters of the built-in model `irbc`."""

    countries: int
    irreversible: bool = False
    beta: float = 0.99
    zeta: float = 0.36
    delta: float = 0.01
    rho: float = 0.95
    sigma: float = 0.01
    phi: float = 0.5

    @property
    def A(self) -> float:
        return (1 - self.beta * (1 - self.delta)) / (self.zeta * self.beta)

    @property
    def gamma(self) -> Array:
        return np.linspace(0.25, 1, self.countries)

    @property
    def box(self) -> Array:
        """The lower bounds, and the upper ones."""
        return np.repeat([[0.8, -0.16], [1.2, 0.16]], self.countries, axis=1)

    @property
    def steady_lambda(self) -> float:
        log = 0.0
        for _ in range(30):  # Newton's method on the resource constraint
            consumption = self.A * np.exp(-self.gamma * log)
            log += (consumption.mean() - self.A + self.delta) / (self.gamma * consumption).mean()
        return float(np.exp(log))

    def payoff(self, k: Array, z: Array, k_next: Array, lambda_: Array) -> Array:
        """What a unit of capital that was installed yesterday is worth today, in utility."""
        growth = k_next / k - 1
        product = np.exp(z) * self.A * self.zeta * k ** (self.zeta - 1)
        return lambda_ * (product + 1 - self.delta + self.phi / 2 * growth * (growth + 2))

    def price(self, k: Array, k_next: Array, lambda_: Array) -> Array:
        return lambda_ * (1 + self.phi * (k_next / k - 1))

    def excess_supply(self, k: Array, z: Array, k_next: Array, lambda_: Array) -> Array:
        """As a share of the world's output."""
        output = np.exp(z) * self.A * k**self.zeta - self.phi / 2 * k * (k_next / k - 1) ** 2
        left = output + (1 - self.delta) * k - k_next - self.A * lambda_**-self.gamma
        return left.sum(axis=-1, keepdims=True) / output.sum(axis=-1, keepdims=True)


class Errors(NamedTuple):
    largest: float  # log10 of the maximum along a path, or of the 99.9% quantile over the box
    mean: float  # log10
    least_investment: float


def judge(economy: Economy, policy: Policy, seeds: int = 1) -> Errors:
    """Along a simulation if investment is reversible, and else over the box. Each error is the median over the seeds.

    Beyond 10 countries the states are thinned, since each takes two evaluations of the policy for each country.
    """
    count, found = min(PERIODS, max(200, PERIODS * 100 // economy.countries**2)), []
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        if economy.irreversible:
            states = random.uniform(*economy.box, (count, 2 * economy.countries))
        else:
            states = simulate(economy, policy, random)[:: PERIODS // count]
        batches = np.array_split(states, -(-states.size * 2 * (economy.countries + 1) // _BATCH))
        errors = np.concatenate([errors_at(economy, policy, batch) for batch in batches])
        investment = policy(states)[:, : economy.countries] - (1 - economy.delta) * states[:, : economy.countries]
        largest = np.quantile(errors, 0.999) if economy.irreversible else errors.max()
        found.append((np.log10(largest), np.log10(errors.mean()), investment.min()))
    largest, mean, _ = np.median(found, axis=0).tolist()
    return Errors(largest, mean, float(np.min(found, axis=0)[2]))


def simulate(economy: Economy, policy: Policy, random: np.random.Generator) -> Array:
    n = economy.countries
    shocks = economy.sigma * random.standard_normal((BURN_IN + PERIODS, n + 1))
    states = np.tile(np.repeat([1.0, 0.0], n), (len(shocks), 1))
    for t, shock in enumerate(shocks[1:], 1):
        states[t, :n] = policy(states[t - 1 : t])[0, :n]
        states[t, n:] = economy.rho * states[t - 1, n:] + shock[:n] + shock[n]
    return states[BURN_IN:]


def errors_at(economy: Economy, policy: Policy, states: Array) -> Array:
    """For each state, one error for each country and one for the resource constraint, by the paper's monomial rule."""
    n, keep = economy.countries, 1 - economy.delta
    k, z = np.hsplit(states, 2)
    k_next, lambda_, _ = np.split(policy(states), [n, n + 1], axis=-1)
    nodes = economy.sigma * np.sqrt(n + 1) * np.vstack([np.eye(n + 1), -np.eye(n + 1)])
    z_next = economy.rho * z + (nodes[:, :n] + nodes[:, n:])[:, None]
    tomorrow = np.concatenate([np.broadcast_to(k_next, z_next.shape), z_next], axis=-1)
    chosen = policy(tomorrow.reshape(-1, 2 * n)).reshape(len(nodes), len(states), -1)
    k_after, lambda_next, mu_next = np.split(chosen, [n, n + 1], axis=-1)
    payoff = economy.payoff(k_next, z_next, k_after, lambda_next) - (keep * mu_next if economy.irreversible else 0)
    euler = economy.beta * payoff.mean(axis=0) / economy.price(k, k_next, lambda_) - 1
    if economy.irreversible:
        violation = 1 - k_next / (keep * k)
        euler = np.maximum(np.maximum(euler, violation), np.minimum(-euler, -violation))
    return np.abs(np.hstack([euler, economy.excess_supply(k, z, k_next, lambda_)]))
