"""Krusell and Smith (1998), with the calibration of Den Haan, Judd and Juillard (2010), and Den Haan's (2010) test."""

from dataclasses import dataclass

import numpy as np

from sparsegrid.solvers import EquilibriumModel, MarkovChain, Unknown

# The Markov states: bad times without and with a job, and then good times without and with one.
MOVES = np.array([
    [0.525, 0.35, 0.03125, 0.09375], [0.038889, 0.836111, 0.002083, 0.122917],
    [0.09375, 0.03125, 0.291667, 0.583333], [0.009115, 0.115885, 0.024306, 0.850694],
])  # fmt: skip
WEALTH = np.expm1(np.linspace(0, np.log1p(600), 400))


@dataclass(frozen=True)
class Household(EquilibriumModel):
    law: tuple = ((0.0, 0.965), (0.0, 0.965))  # in bad and good times: log(K' / 39) = a + b log(K / 39)

    def states(self):
        return {"a": (0, 600), "K": (34, 45)}

    def markov(self):
        return MarkovChain(MOVES, z=[0.99, 0.99, 1.01, 1.01], u=[0.1, 0.1, 0.04, 0.04], job=[0, 1, 0, 1])

    def budget(self, s):
        ratio = s.K / ((1 - s.u) / 0.9)  # of capital to labour
        R, w = 0.975 + 0.36 * s.z * ratio**-0.64, 0.64 * s.z * ratio**0.36
        return R, R * s.a + w * np.where(s.job == 1, 1 / 0.9 - 0.15 * s.u / (1 - s.u), 0.15)

    def unknowns(self, s):
        return {"a_next": Unknown(0.98 * s.a, lower=0, upper=self.budget(s)[1])}

    def transition(self, s, x, e):
        a, b = np.where(s.z > 1, self.law[1], self.law[0])
        return {"a": x.a_next, "K": 39 * np.exp(a + b * np.log(s.K / 39))}

    def expected(self, s, x):
        return {"gain": self.budget(s)[0] / (self.budget(s)[1] - x.a_next)}

    def equations(self, s, x, E):
        return {"a_next": 1 - 0.99 * E.gain * (self.budget(s)[1] - x.a_next)}


def history(solution, periods, seed):
    """Good times, and log(K / 39), from moving the whole distribution. The first 500 periods are dropped."""
    good = np.cumsum(np.random.default_rng(seed).random(periods + 501) < 1 / 8) % 2
    mass, capital = np.outer([0.04, 0.96] if good[0] else [0.1, 0.9], np.abs(WEALTH - 39) < 0.3), []
    for today, tomorrow in zip(2 * good[:-1], 2 * good[1:], strict=True):
        capital.append(K := np.average(WEALTH, weights=mass.sum(axis=0)))
        states = np.column_stack([WEALTH, np.full(400, np.clip(K, 34, 45))])
        for job in (0, 1):  # those who land between two points are shared between them
            place = np.interp(solution(states, today + job)[:, 0], WEALTH, np.arange(400)).clip(max=398.999)
            below, up = place.astype(int), place % 1
            mass[job] = np.bincount(below, mass[job] * (1 - up), 400) + np.bincount(below + 1, mass[job] * up, 400)
        jobs = MOVES[today : today + 2, tomorrow : tomorrow + 2]
        mass = (jobs / jobs.sum(axis=1, keepdims=True)).T @ mass
    return good[500:-1], np.log(np.array(capital[500:]) / 39)


law, solution = np.array(Household.law), None
for _ in range(60):
    grid = {"level": {"a": 8, "K": 3}, "degree": 3, "log_scale": {"a": -1}, "tol": 1e-8, "verbose": False}
    solution = Household(law).solve(**grid, start_from=solution)
    good, k = history(solution, 2000, seed=0)
    fitted = np.array([np.polyfit(k[:-1][good[:-1] == z], k[1:][good[:-1] == z], 1)[::-1] for z in (0, 1)])
    if np.abs(fitted - law).max() < 1e-5:
        break
    law = law + 0.4 * (fitted - law)

# Den Haan's test: on fresh shocks, the law runs by itself, and is never corrected by the true capital.
good, k = history(solution, 10_000, seed=1)
forecast = solution.simulate(markov_states=2 * good, start={"a": 0, "K": 39 * np.exp(k[0])})["K"]
errors = np.abs(np.log(forecast / 39) - k)
print(f"the law is {law.round(5).tolist()}, and mean capital {39 * np.exp(k).mean():.2f}")
print(f"Den Haan's errors: {errors.mean():.3%} on average, and {errors.max():.3%} at most")
