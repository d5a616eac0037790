"""Competitive storage with a supply response: Wright and Williams (1982), Deaton and Laroque (1992).

Source: the calibration of the demo STO1 of RECS (christophe-gouel/RECS), with yields of mean 1 and deviation 0.1.
Farmers need E[price * yield], so `expected` takes the form that also sees the shock.
"""

from dataclasses import dataclass

from sparsegrid.solvers import EquilibriumModel, Normal, Unknown


@dataclass(frozen=True)
class Storage(EquilibriumModel):
    cost: float = 0.06  # of storing one unit
    delta: float = 0.02
    r: float = 0.03
    demand_elasticity: float = -0.2
    supply_elasticity: float = 0.2
    sigma: float = 0.1

    def states(self):
        return {"available": (0.6, 1.8)}

    def shocks(self):
        return {"crop": Normal(self.sigma, mean=1.0)}

    def unknowns(self, s):
        return {"stock": Unknown(0.0, lower=0), "planted": Unknown(1.0), "price": Unknown(1.0)}

    def transition(self, s, x, e):
        return {"available": (1 - self.delta) * x.stock + x.planted * e.crop}

    def expected(self, s, x, s0, x0, e):
        return {"price": x.price, "revenue": x.price * e.crop}

    def equations(self, s, x, E):
        return {
            "stock": x.price + self.cost - (1 - self.delta) / (1 + self.r) * E.price,
            "planted": x.planted ** (1 / self.supply_elasticity) - E.revenue,
            "price": s.available - x.stock - x.price**self.demand_elasticity,
        }
