"""The built-in models. Each file is written just as a user would write it."""

from sparsegrid.models.american_option import AmericanOption
from sparsegrid.models.continuous.aiyagari import Aiyagari, CapitalTax
from sparsegrid.models.continuous.growth import CTGrowth
from sparsegrid.models.continuous.krusell_smith import KrusellSmith
from sparsegrid.models.continuous.life_cycle import LifeCycle
from sparsegrid.models.continuous.optimal_stopping import OptimalStopping
from sparsegrid.models.growth import Growth
from sparsegrid.models.irbc import IRBC
from sparsegrid.models.menu_cost.model import MenuCost
from sparsegrid.models.olg import OLG
from sparsegrid.models.ramsey import Ramsey, RamseyPlanner

__all__ = [
    "IRBC",
    "OLG",
    "Aiyagari",
    "AmericanOption",
    "CTGrowth",
    "CapitalTax",
    "Growth",
    "KrusellSmith",
    "LifeCycle",
    "MenuCost",
    "OptimalStopping",
    "Ramsey",
    "RamseyPlanner",
]

# The names that the command knows.
BUILT_IN = {
    "irbc": IRBC,
    "ramsey": Ramsey,
    "ramsey_planner": RamseyPlanner,
    "olg": OLG,
    "growth": Growth,
    "american_option": AmericanOption,
    "menu_cost": MenuCost,
    "ct_growth": CTGrowth,
    "aiyagari": Aiyagari,
    "capital_tax": CapitalTax,
    "optimal_stopping": OptimalStopping,
    "life_cycle": LifeCycle,
    "krusell_smith": KrusellSmith,
}
