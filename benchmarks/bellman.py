"""Value iteration: the growth model beside Tasmanian with Ipopt, and the models' checks that take minutes.

Name the parts to run, or none for all: baseline, sectors, option, menu2, menu3.
"""

import sys
import time
from typing import Any

from common import CORES, best_time, header, row, timed  # isort: skip

import numpy as np

from sparsegrid.models import AmericanOption, Growth, MenuCost

MOMENTS = ["frequency", "regular_frequency", "size", "regular_size", "std", "regular_std", "regular_kurtosis"]
TABLE_VII = {2: [0.32, 0.025, 0.19, 0.13, 0.14, 0.08, 2.5], 3: [0.32, 0.027, 0.19, 0.11, 0.15, 0.08, 3.2]}
JUMPS: dict[int, dict[str, Any]] = {2: {}, 3: {"p_a": 0.029, "sigma_a": 0.131}}  # refitted, as in the paper
HOWARD_STEPS = 60  # 0.8 to this power is 1e-6
PRICES = {2: [8.075, 13.902, 21.345], 3: [11.29, 18.69, 27.58], 5: [16.63, 26.20, 36.77]}


class Point:
    """One point of the growth model for cyipopt, with exact gradients. Its variables are c, l and i."""

    def __init__(self, model: Growth, tomorrow: Any, k: Any, theta: float) -> None:
        self.m, self.tomorrow, self.k, self.scale = model, tomorrow, k, theta * model.A * k**model.psi

    def objective(self, x: Any) -> float:
        (c, work, i), m = x.reshape(3, -1), self.m
        utility = ((c / m.A) ** (1 - m.gamma) - 1) / (1 - m.gamma) - (1 - m.psi) * (work ** (1 + m.eta) - 1) / (
            1 + m.eta
        )
        return -utility.sum() - m.beta * self.tomorrow.evaluate((1 - m.delta) * self.k + i)[0]

    def gradient(self, x: Any) -> Any:
        (c, work, i), m = x.reshape(3, -1), self.m
        slopes = np.ravel(self.tomorrow.differentiate((1 - m.delta) * self.k + i))
        return -np.concatenate([(c / m.A) ** -m.gamma / m.A, -(1 - m.psi) * work**m.eta, m.beta * slopes])

    def constraints(self, x: Any) -> Any:
        (c, work, i), m, k = x.reshape(3, -1), self.m, self.k
        return [
            (self.scale * work ** (1 - m.psi) - m.zeta / 2 * k * (i / k - m.delta) ** 2 - c - i + m.delta * k).sum()
        ]

    def jacobian(self, x: Any) -> Any:
        (c, work, i), m = x.reshape(3, -1), self.m
        return np.concatenate(
            [-np.ones_like(c), (1 - m.psi) * self.scale * work**-m.psi, -1 - m.zeta * (i / self.k - m.delta)]
        )

    def solve(self, start: Any) -> tuple[Any, float]:
        import cyipopt

        kept, n = (1 - self.m.delta) * self.k, len(self.k)
        bounds = np.append(np.full(2 * n, 1e-3), np.maximum(0.2 - kept, 0)), np.append(np.full(2 * n, 1e19), 3 - kept)
        problem = cyipopt.Problem(3 * n, 1, self, *bounds, [0], [0])
        for name, value in {
            "print_level": 0,
            "sb": "yes",
            "max_iter": 50,
            "hessian_approximation": "limited-memory",
        }.items():
            problem.add_option(name, value)
        x, report = problem.solve(start)
        return x, -report["obj_val"]


def baseline(limit: float = 300.0) -> None:
    """Warm-started sweeps, each followed by Howard steps, until they stop gaining or `limit` seconds have passed."""
    import Tasmanian

    model, thetas, grid = Growth(), [0.9, 0.95, 1, 1.05, 1.1], Tasmanian.makeLocalPolynomialGrid(2, 1, 2, 1, "localp")
    grid.setDomainTransform(np.tile([0.2, 3], (2, 1)))
    points = grid.getPoints()
    values, controls = np.zeros((5, len(points))), np.tile([model.A, model.A, 1, 1, 0.03, 0.03], (5, len(points), 1))
    began, change, sweeps = time.perf_counter(), np.inf, 0
    last = np.inf  # Ipopt stalls at the kinks, so the baseline is stopped once a small change no longer halves
    while change >= 1e-6 and not last / 2 < change < 1e-2 and time.perf_counter() - began < limit:
        grid.loadNeededValues(values.mean(axis=0)[:, None])
        old, sweeps = values.copy(), sweeps + 1
        for state, index in np.ndindex(values.shape):
            controls[state, index], values[state, index] = Point(model, grid, points[index], thetas[state]).solve(
                controls[state, index]
            )
        last, change = change, float(np.abs(values - old).max())
        following = ((1 - model.delta) * points + controls[..., 4:]).reshape(-1, 2)
        rewards = values - model.beta * grid.evaluateBatch(following).reshape(values.shape)
        for _ in range(HOWARD_STEPS):
            grid.loadNeededValues(values.mean(axis=0)[:, None])
            values = rewards + model.beta * grid.evaluateBatch(following).reshape(values.shape)
    theirs, solution = time.perf_counter() - began, model.solve(level=3, verbose=False)
    ours = best_time(lambda: model.solve(level=3, verbose=False), 1.0)
    header(
        "growth, 2 sectors, level 3: baseline, s",
        "its sweeps",
        "its last change",
        "ours, s",
        "our sweeps",
        "ratio",
        "difference",
    )
    row(
        theirs,
        sweeps,
        change,
        ours,
        solution.iterations,
        theirs / ours,
        float(np.abs(solution(points, 2)[:, 0] - values[2]).max()),
    )


def sectors() -> None:
    solution, seconds = timed(lambda: Growth(10).solve(level=3, threads=CORES, verbose=False))
    header("growth, 10 sectors, level 3: points", "converged", "seconds")
    row(solution.points, solution.converged, seconds)


def option() -> None:
    header("assets", "points a date", "prices at 90, 100, 110", "published", "largest gap", "seconds")
    for assets, published in PRICES.items():
        solution, seconds = timed(lambda n=assets: AmericanOption(n).solve(degree=2, threads=CORES, verbose=False))
        prices = solution(np.log(np.outer([90, 100, 110], np.ones(assets))))[:, 0]
        row(
            assets,
            solution.points // 9,
            prices.round(3).tolist(),
            published,
            f"{np.abs(prices / published - 1).max():.2%}",
            seconds,
        )


def menu_cost(goods: int) -> None:
    solution, seconds = timed(lambda: MenuCost(goods, **JUMPS[goods]).solve(threads=CORES, verbose=False))
    header(f"{goods} goods", *MOMENTS, "consumption_std", "law", "R²", "points", "seconds")
    law = np.round(solution.b, 4).tolist()
    row(
        "ours",
        *(solution.moments[name] for name in [*MOMENTS, "consumption_std"]),
        law,
        f"{solution.r_squared:.5f}",
        solution.points,
        seconds,
    )
    row("paper", *TABLE_VII[goods], {2: 0.26, 3: 0.28}[goods], "", "", "", "")


if __name__ == "__main__":
    parts = {
        "baseline": baseline,
        "sectors": sectors,
        "option": option,
        "menu2": lambda: menu_cost(2),
        "menu3": lambda: menu_cost(3),
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
