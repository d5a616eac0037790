"""Households beside the specialists, on one core: `python households.py [saver] [life_cycle] [two_assets]`.

Each side gets the loosest settings that reach the error, which is the mean relative one of consumption. Times are of
the processor, and leave out compiling. Ours include tracing and the verdict. It needs
`pip install sequence-jacobian numba econ-ark`.
"""

import itertools
import runpy
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from common import header, row  # isort: skip

import numpy as np
from sequence_jacobian import grids
from sequence_jacobian.hetblocks import hh_sim, hh_twoasset

from sparsegrid.solvers import BellmanModel, EquilibriumModel, MarkovChain, Unknown

EARNINGS, _, MATRIX = grids.markov_rouwenhorst(0.975, 0.7, 7)
RATES, TOP, BETA, GAMMA = (0.0025, 0.0026), 200.0, 0.98, 2.0
ACCURACIES = [float(f"{first}e-{power}") for power in range(2, 8) for first in (5, 3, 2, 1)]
TITLES = "Task", "Our error", "Stated", "ms", "Peer's grid", "Its error", "ms", "Its time over ours"


@dataclass(frozen=True)
class Budget:
    r: float = RATES[0]

    def states(self):
        return {"a": (0, TOP)}

    def markov(self):
        return MarkovChain(MATRIX, y=EARNINGS)

    def cash(self, s):
        return (1 + self.r) * s.a + s.y

    def transition(self, s, x, e):
        return {"a": self.cash(s) - x.c}


@dataclass(frozen=True)
class Bellman(Budget, BellmanModel):
    def controls(self, s):
        return {"c": Unknown(s.y, lower=0, upper=self.cash(s))}

    def discount_factor(self, s):
        return BETA

    def reward(self, s, x):
        return x.c ** (1 - GAMMA) / (1 - GAMMA)


@dataclass(frozen=True)
class Euler(Budget, EquilibriumModel):
    def unknowns(self, s):
        return {"c": Unknown(s.y, lower=0, upper=self.cash(s))}

    def expected(self, s, x):
        return {"marginal": (1 + self.r) * x.c**-GAMMA}

    def equations(self, s, x, E):
        return {"c": BETA * E.marginal * x.c**GAMMA - 1}


def milliseconds(action: Callable[[], Any], budget: float = 0.4) -> float:
    times: list[float] = []
    while len(times) < 2 or sum(times) < budget:
        began = time.process_time()
        action()
        times.append(time.process_time() - began)
    return 1000 * min(times)


def loosest(settings: Iterable[Any], solve: Callable[..., Any], error: Callable[[Any], float], goal: float) -> Any:
    return next(each for each in settings if error(solve(each)) <= goal)


def saver(goal: float = 1e-6) -> None:
    random = np.random.default_rng(0)
    assets, markov = random.uniform(0, TOP, 20_000), random.integers(len(EARNINGS), size=20_000)

    def peer(points: int, tol: float, r: float = RATES[0], start: Any = None, top: float = TOP) -> Any:
        known = {"a_grid": grids.asset_grid(0, top, points), "y": EARNINGS, "Pi": MATRIX}
        known |= {"r": r, "beta": BETA, "eis": 1 / GAMMA}
        marginal = hh_sim.hh_init(known["a_grid"], EARNINGS, r, 1 / GAMMA) if start is None else start["Va"]
        return hh_sim.hh.backward_steady_state(known | {"Va": marginal}, tol=tol)

    def consumption(found: Any) -> Any:
        if not isinstance(found, dict):
            return found(assets[:, None], markov)[:, -1]
        return np.choose(markov, [np.interp(assets, found["a_grid"], own) for own in found["c"]])

    exact = {r: consumption(peer(24_000, 1e-10, r, top=2 * TOP)) for r in RATES}

    def error(found: Any, r: float = RATES[0]) -> float:
        return float(np.abs(consumption(found) / exact[r] - 1).mean())

    sizes, tols = [round(200 * 1.15**k) for k in range(30)], [10 ** (-k / 2) for k in range(6, 20)]
    points = loosest(sizes, partial(peer, tol=1e-9), error, 0.95 * goal)
    tol = loosest(tols, partial(peer, points), error, goal)
    cold = partial(peer, points, tol)
    again = partial(peer, points, r=RATES[1], start=cold())
    warm = partial(again, loosest(tols, again, partial(error, r=RATES[1]), goal))
    theirs = [(points, error(cold()), milliseconds(cold)), (points, error(warm(), RATES[1]), milliseconds(warm))]
    for kind in (Bellman, Euler):

        def solve(accuracy: float, kind: Any = kind) -> Any:
            return kind().solve(accuracy=accuracy, verbose=False)

        first = partial(solve, loosest(ACCURACIES, solve, error, goal))
        for task, action, r, other in zip(
            ("", ", `at`"), (first, partial(first().at, r=RATES[1])), RATES, theirs, strict=True
        ):
            ours = error(action(), r), action().record.verdict.error, milliseconds(action)
            row(f"Saver, {kind.__name__}{task}", *ours, *other, other[-1] / ours[-1])


def life_cycle(goal: float = 2.5e-4) -> None:
    """The reference is our own solution at a far smaller error. The peer could not reach it if it were wrong."""
    from HARK.ConsumptionSaving.ConsPortfolioModel import (
        make_portfolio_solution_terminal,
        solve_one_period_ConsPortfolio,
    )
    from HARK.distributions import DiscreteDistribution, DiscreteDistributionLabeled
    from HARK.utilities import make_grid_exp_mult

    file = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "gallery" / "life_cycle_portfolio.py"))
    model, random = file["LifeCyclePortfolio"](), np.random.default_rng(0)
    cash, periods = random.uniform(*model.states()["m"], (80, 200)), np.arange(80)

    def peer(points: int, shares: int, nodes: int = 3) -> list[Any]:
        """With Gauss-Hermite nodes, which are far better than its own."""
        normal, weights = np.polynomial.hermite_e.hermegauss(nodes)
        atoms = np.array(list(itertools.product(normal, repeat=3))).T
        chances = np.prod(list(itertools.product(weights / weights.sum(), repeat=3)), axis=1)
        spreads, names = np.sqrt([[model.var_permanent], [model.var_transitory]]), ["PermShk", "TranShk", "Risky"]
        returns = model.safe + model.premium + model.sigma_stock * atoms[2]
        risky = DiscreteDistribution(weights / weights.sum(), returns[None, :nodes])
        kinds = []
        for working in (0, 1):
            income, rows = np.exp(working * spreads * atoms[:2]), slice(None, None if working else 1)
            own = chances.reshape(-1, nodes).sum(axis=1)[rows]
            kinds.append((
                DiscreteDistributionLabeled(chances, np.vstack([income, returns]), var_names=names),
                DiscreteDistributionLabeled(own / own.sum(), income[:, ::nodes][:, rows], var_names=names[:2]),
            ))  # fmt: skip
        saved, found = make_grid_exp_mult(0.001, 100, points, 2), [make_portfolio_solution_terminal(model.gamma)]
        for t in reversed(periods):
            known = file["SURVIVAL"][t], model.beta, model.gamma, model.safe, np.exp(file["GROWTH"][t]), 0.0, saved
            choices = np.linspace(0, 1, shares), 1.0, model.premium / model.gamma / model.sigma_stock**2, False, False
            found.insert(
                0,
                solve_one_period_ConsPortfolio(
                    found[0], *kinds[int(file["WORKING"][t])], risky, *known, *choices, True
                ),
            )
        return found

    def consumption(found: Any) -> Any:
        if isinstance(found, list):
            return np.array([found[t].cFuncAdj(cash[t]) for t in periods])
        return np.array([found(cash[t, :, None], period=t)[:, 1] for t in periods])

    def solve(accuracy: float) -> Any:
        return model.solve(accuracy=accuracy, verbose=False)

    def error(found: Any) -> float:
        return float(np.abs(consumption(found) / exact - 1).mean())

    exact = consumption(solve(5e-5))
    ours = partial(solve, loosest(ACCURACIES, solve, error, goal))
    tried = sorted(itertools.product((96, 128, 160, 200), (25, 35, 50)), key=np.prod)
    theirs = partial(peer, *(grid := loosest(tried, lambda each: peer(*each), error, goal)))
    times = milliseconds(ours), milliseconds(theirs)
    size = "{} x {}".format(*grid)
    row(
        "Life cycle",
        error(ours()),
        ours().record.verdict.error,
        times[0],
        size,
        error(theirs()),
        times[1],
        times[1] / times[0],
    )


@dataclass(frozen=True)
class TwoAssets(BellmanModel):
    """The household of Auclert, Bardóczy, Rognlie and Straub (2021): b is liquid, and changing a is costly."""

    beta: float = 0.976
    rb: float = 0.0075
    ra: float = 0.0125
    chi0: float = 0.25
    chi1: float = 6.4

    def states(self):
        return {"b": (0, 20), "a": (0, 100)}

    def markov(self):
        earnings, _, matrix = grids.markov_rouwenhorst(0.966, 0.92, 3)
        return MarkovChain(matrix, y=0.425 * earnings)

    def controls(self, s):
        assets = {"b_next": Unknown(s.b, lower=0, upper=20), "a_next": Unknown(s.a, lower=0, upper=100)}
        return assets | {"c": Unknown(s.y + self.rb * s.b + 0.01 * s.a, lower=1e-4)}

    def constraints(self, s, x):
        held = (1 + self.ra) * s.a
        cost = self.chi1 / 2 * (x.a_next - held) ** 2 / (held + self.chi0)
        return {"budget": x.c + x.a_next + x.b_next + cost <= s.y + (1 + self.rb) * s.b + held}

    def discount_factor(self, s):
        return self.beta

    def reward(self, s, x):
        return -1 / x.c

    def transition(self, s, x, e):
        return {"b": x.b_next, "a": x.a_next}


def two_assets() -> None:
    """Two states are the general solver's. The peer is to come within our default target of our solution."""
    from scipy.interpolate import RegularGridInterpolator

    model, random = TwoAssets(), np.random.default_rng(0)
    states, markov, chain = random.uniform(0, [10, 50], (3000, 2)), random.integers(3, size=3000), model.markov()

    def peer(points: int) -> Any:
        known = {"b_grid": grids.agrid(20, points), "a_grid": grids.agrid(100, round(1.4 * points)), "Pi": chain.matrix}
        known |= {
            "k_grid": grids.agrid(1, points)[::-1].copy(),
            "z_grid": chain.table[:, 1].copy(),
            "e_grid": np.ones(3),
        }
        known |= vars(model) | {"eis": 0.5, "chi2": 2.0}
        known["Psi1"] = hh_twoasset.marginal_cost_grid(known["a_grid"], model.ra, model.chi0, model.chi1, 2.0)
        known["Va"], known["Vb"] = hh_twoasset.hh_init(known["b_grid"], known["a_grid"], known["z_grid"], 0.5)
        return hh_twoasset.hh.backward_steady_state(known, tol=1e-5)

    def consumption(found: Any) -> Any:
        if not isinstance(found, dict):
            return found(states, markov)[:, -1]
        return np.choose(
            markov, [RegularGridInterpolator((found["b_grid"], found["a_grid"]), c)(states) for c in found["c"]]
        )

    def error(found: Any) -> float:
        return float(np.abs(consumption(found) / exact - 1).mean())

    peer(10)  # to compile it
    began = time.process_time()
    ours, our_time = model.solve(verbose=False), 1000 * (time.process_time() - began)
    exact = consumption(ours)
    for points in (80, 120, 170, 240, 340):
        began = time.process_time()
        theirs, its_time = peer(points), 1000 * (time.process_time() - began)
        if error(theirs) <= ours.record.verdict.target:
            break
    size = f"{points} x {round(1.4 * points)}"
    row("Two assets", "", ours.record.verdict.error, our_time, size, error(theirs), its_time, its_time / our_time)


if __name__ == "__main__":
    header(*TITLES)
    for task in (saver, life_cycle, two_assets):
        if task.__name__ in sys.argv or len(sys.argv) == 1:
            task()
