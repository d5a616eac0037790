"""The slowest built-in models, on one thread.

The errors of `menu_cost` come from its Bellman equation, written here in plain NumPy.
"""

import argparse
from typing import Any

from common import header, row, timed  # isort: skip

import numpy as np
from scipy.stats import norm, qmc

from sparsegrid.models import KrusellSmith, MenuCost

MODELS = ("menu_cost", "krusell_smith")
BOX = np.array([0.5, 0.5, 0.004, 0.04])


def bellman_errors(solution: Any, states: Any, low: int) -> Any:
    """Of the best choice's value, at states (x1, x2, g, p_lag), with the normal cost or the `low` one."""
    m, (x, g, lag) = MenuCost(2), np.hsplit(states, [2, 3])
    p, cost = solution.b[0] + solution.b[1] * lag + solution.b[2] * g, m.e_low if low else 1.0
    stays_low = m.rho if low else (1 - m.alpha) * (1 - m.rho) / m.alpha
    draws = norm.ppf(qmc.Sobol(2, scramble=False).random(64) + 1 / 128) @ m.jump_factor.T
    jumps, chances = np.vstack([np.zeros(2), draws]), np.append(1 - m.p_a, np.full(64, m.p_a / 64))

    def profit(gaps: Any) -> Any:
        markups = m.markup * np.exp(gaps)
        return (m.price_level * np.exp(p[:, 0])) ** (m.gamma - 1) * ((markups - cost) * markups**-m.gamma).sum(axis=1)

    def tomorrow(kept: Any) -> Any:
        total = np.zeros(len(states))
        for shock, weight in ((-(3**0.5), 1 / 6), (0, 2 / 3), (3**0.5, 1 / 6)):
            growth = m.rho_g * g + m.sigma_g * shock
            for jump, chance in zip(jumps, chances, strict=True):
                following = np.clip(np.hstack([kept + jump - growth, growth, p]), -BOX, BOX)
                values = [solution(following, markov)[:, 0] for markov in (0, 1)]
                total += weight * chance * ((1 - stays_low) * values[0] + stays_low * values[1])
        return m.beta * total

    answer, keeping = solution(states, low), tomorrow(x)
    regular = profit(answer[:, 4:]) - m.phi + tomorrow(answer[:, 4:])
    best = np.max([regular, profit(np.log(cost) + 0 * x) - m.kappa + keeping, profit(x) + keeping], axis=0)
    return np.abs(best - answer[:, 0])


def menu_cost_errors(solution: Any) -> dict[str, float]:
    random, found = np.random.default_rng(0), {}
    usual = np.clip(random.standard_normal((2000, 4)) * [0.05, 0.05, 0.0007, 0.005], -BOX, BOX)
    for place, states in (("where firms are", usual), ("over the box", random.uniform(-BOX, BOX, (2000, 4)))):
        errors = np.concatenate([bellman_errors(solution, states, low) for low in (0, 1)])
        found |= {f"mean error {place}": errors.mean(), f"99% quantile {place}": np.quantile(errors, 0.99)}
    return found


def measured(name: str) -> dict[str, float]:
    model = MenuCost(2) if name == "menu_cost" else KrusellSmith()
    solution, seconds = timed(lambda: model.solve(threads=1, verbose=False))
    errors = {"Den Haan error, mean": solution.den_haan_mean} if name != "menu_cost" else menu_cost_errors(solution)
    return {"seconds": seconds, "points": solution.points, **errors}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS)
    for name in parser.parse_args().only:
        header(name, "measured")
        for what, value in measured(name).items():
            row(what, value)
