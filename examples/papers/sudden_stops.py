"""Bianchi (2011): how often crises come, what they look like, and what a planner would gain."""

import sys
from dataclasses import dataclass
from pathlib import Path

from sparsegrid.solvers import consumption_equivalent, stationary_distribution

sys.path.append(str(Path(__file__).parents[1] / "gallery"))
from bianchi import Bianchi


@dataclass(frozen=True)
class Market(Bianchi):
    def derived(self, s, x):
        v = super().derived(s, x)
        c = (self.omega * x.cT**-self.eta + (1 - self.omega) * s.yN**-self.eta) ** (-1 / self.eta)
        return v | {"c": c, "current_account": (v["b_next"] - s.b) / v["gdp"]}


@dataclass(frozen=True)
class Planner(Market):
    """The planner knows that more consumption raises the price of nontradables, and so loosens the limit."""

    def loosening(self, s, x):
        return self.kappa * (1 + self.eta) * self.derived(s, x)["price"] * s.yN / x.cT

    def expected(self, s, x):
        return {"u": self.marginal_utility(s, x) * (1 + x.mu * self.loosening(s, x))}

    def equations(self, s, x, E):
        private = super().equations(s, x, E)
        return private | {"cT": private["cT"] - x.mu * self.loosening(s, x)}


grid = {"level": 10, "keep_bounds": True, "verbose": False}
market, planner = Market().solve(**grid), Planner().solve(**grid)
long_run = {"market": stationary_distribution(market, 4000), "planner": stationary_distribution(planner, 4000)}
reversal = long_run["market"].std("current_account")


def crisis(v):
    """The limit binds, and the current account exceeds its standard deviation in the market economy."""
    return (v["mu"] > 0) & (v["current_account"] > reversal)


crises = {name: distribution.mean(crisis) for name, distribution in long_run.items()}
gain = consumption_equivalent(market, planner, "c", risk_aversion=2, discount=0.91).mean()
print(f"a crisis comes in {crises['market']:.2%} of years, and under the planner in {crises['planner']:.2%}")
print(f"the planner's mean gain is {gain:.3%} of consumption")

both = {"label": "market", "compare": {"planner": planner}, "title": ""}
words = {"b": "bonds", "c": "consumption", "price": "price of nontradables", "current_account": "current account / GDP"}
events = market.plot("events", condition=crisis, variables=list(words), names=words, before=3, after=3, **both)
events.savefig("crises.png")
market.plot("distribution", names={"b": "bonds"}, **both).savefig("debt.png")
