"""The firm's problem, and the loop on the law of the price level. A period is a week."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsegrid.models.menu_cost.panel import simulate_panel
from sparsegrid.solvers import (
    BellmanModel,
    Discrete,
    GaussHermite,
    MarkovChain,
    Normal,
    NotSettled,
    Solution,
    State,
    Unknown,
    parameter,
)

REACH = {"x": 0.5, "g": 0.004, "p_lag": 0.04}  # each state's bounds are plus and minus this
LAW = ("b0", "b1", "b2")


@dataclass(frozen=True)
class MenuCost(BellmanModel):
    """Each week a firm resets its regular prices, holds a sale, or does nothing. The states x are log markup gaps."""

    goods: int = parameter(2, "that each firm sells", at_least=1, at_most=10)
    aggregate: bool = parameter(True, "money growth is random")
    beta: float = parameter(0.96 ** (1 / 52), "discount factor", above=0, below=1)
    gamma: float = parameter(3.0, "elasticity of demand", above=1)
    kappa: float = parameter(0.012, "cost of a week at temporary prices", at_least=0)
    phi: float = parameter(0.12, "cost of a regular change", at_least=0)
    e_low: float = parameter(0.741, "the low cost", above=0, at_most=1)
    alpha: float = parameter(0.787, "share of weeks at the normal cost", at_least=0.5, below=1)
    rho: float = parameter(0.524, "chance that the cost stays low", at_least=0, below=1)
    p_a: float = parameter(0.03, "chance of a jump in productivity", at_least=0, at_most=1)
    sigma_a: float = parameter(0.13, "size of a jump", at_least=0)
    correlation: float = parameter(0.5, "of the jumps across goods", at_least=0, below=1)
    rho_g: float = parameter(0.884, "persistence of money growth", above=-1, below=1)
    sigma_g: float = parameter(0.0003, "size of its shock", above=0)
    b0: float = parameter(0.0, "the law is p = b0 + b1 p_lag + b2 g; these are its first guess")
    b1: float = parameter(0.967, "the weight on the lagged price level")
    b2: float = parameter(-0.6, "the weight on money growth")
    firms: int = parameter(10_000, "in the simulated panel", at_least=100, at_most=10**7)
    weeks: int = parameter(2_200, "of which the first 200 are dropped", at_least=300, at_most=10**6)
    seed: int = parameter(0, "of the panel", at_least=0)

    @property
    def markup(self) -> float:
        return self.gamma / (self.gamma - 1)

    @property
    def price_level(self) -> float:
        return self.markup * (self.alpha + (1 - self.alpha) * self.e_low ** (1 - self.gamma)) ** (1 / (1 - self.gamma))

    @property
    def jump_factor(self) -> Any:
        return self.sigma_a * np.linalg.cholesky(self.correlation + (1 - self.correlation) * np.eye(self.goods))

    def states(self) -> dict[str, Any]:
        money = {name: (-REACH[name], REACH[name]) for name in ("g", "p_lag")} if self.aggregate else {}
        return {"x": State(-REACH["x"], REACH["x"], size=self.goods), **money}

    def markov(self) -> MarkovChain:
        falls = (1 - self.alpha) * (1 - self.rho) / self.alpha
        return MarkovChain([[1 - falls, falls], [1 - self.rho, self.rho]], e=[1, self.e_low])

    def shocks(self) -> dict[str, Any]:
        from scipy.stats import norm, qmc

        # A jump takes one of 64 equally likely values: the first Sobol points, each moved to the middle of its cell.
        nodes, weights = norm.ppf(qmc.Sobol(self.goods, scramble=False).random(64) + 1 / 128), np.full(64, 1 / 64)
        jump = Discrete([np.zeros(self.goods), *nodes @ self.jump_factor.T], [1 - self.p_a, *self.p_a * weights])
        return {"jump": jump} | ({"money": Normal(self.sigma_g)} if self.aggregate else {})

    def quadrature(self) -> GaussHermite:
        return GaussHermite(3)

    def choices(self) -> list[str]:
        return ["regular", "temporary", "none"]

    def discount_factor(self, s: Any) -> Any:
        return self.beta

    def controls(self, s: Any) -> dict[str, Any]:
        return {"reset": Unknown(0, -REACH["x"], REACH["x"], size=self.goods)} if s.choice == "regular" else {}

    def restarts(self, s: Any) -> list[dict[str, Any]]:
        return [{"reset": np.log(s.e)}]

    def p(self, s: Any) -> Any:
        return self.b0 + self.b1 * s.p_lag + self.b2 * s.g if self.aggregate else 0

    def profit(self, s: Any, gaps: Any) -> Any:
        markups = self.markup * np.exp(gaps)
        return (self.price_level * np.exp(self.p(s))) ** (self.gamma - 1) * np.sum(
            (markups - s.e) * markups**-self.gamma
        )

    def reward(self, s: Any, x: Any) -> Any:
        if s.choice == "regular":
            return self.profit(s, x.reset) - self.phi
        if s.choice == "temporary":
            return self.profit(s, np.log(s.e) * np.ones(self.goods)) - self.kappa
        return self.profit(s, s.x)

    def transition(self, s: Any, x: Any, e: Any) -> dict[str, Any]:
        g = self.rho_g * s.g + e.money if self.aggregate else 0
        moved = {"x": (x.reset if s.choice == "regular" else s.x) + e.jump - g}
        moved |= {"g": g, "p_lag": self.p(s)} if self.aggregate else {}
        return {name: np.clip(value, -REACH[name], REACH[name]) for name, value in moved.items()}

    def outer_parameters(self) -> tuple[str, ...]:
        return LAW if self.aggregate else ()

    def outer_loop(self, solve: Callable[[Any], Solution]) -> dict[str, Any]:
        """Move the law towards the one that the panel shows: all the way while that helps, and by halves after."""
        model, share, last_gap = self, 1.0, np.inf
        for _ in range(25):
            panel = simulate_panel(model, solve(model))
            if not self.aggregate:
                return {"moments": panel.moments}
            law = np.array([getattr(model, name) for name in LAW])
            estimate, r_squared, gap = panel.regress(law)
            if gap < 2e-5:
                return {"b": law.tolist(), "r_squared": r_squared, "moments": panel.moments}
            share, last_gap = share / 2 if gap > last_gap / 2 and share > 0.25 else share, gap
            model = replace(model, **dict(zip(LAW, law + share * (estimate - law), strict=True)))
        raise NotSettled(f"the law of the price level did not settle: two successive laws still differ by {gap:.2g}")

    def default_options(self) -> dict[str, Any]:
        max_level = 20 if self.goods < 3 else 14  # with more goods, finer grids are not known to converge
        if not self.aggregate:
            return {"level": 5, "refine": 5e-4, "max_level": max_level}
        refine = 4e-3 if self.goods < 3 else 6e-3 if self.goods == 3 else 1e-2
        return {"level": 4, "refine": refine, "max_level": max_level, "degree": 2, "tol": 3e-4}
