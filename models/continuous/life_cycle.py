"""A saver with a finite life. Age is one more state."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegrid.differences import Dirichlet
from sparsegrid.models.continuous.household import Household
from sparsegrid.models.utility import crra
from sparsegrid.solvers import parameter

FIRST_AGE, LAST_AGE = 25, 80


@dataclass(frozen=True)
class LifeCycle(Household):
    """The Aiyagari household lives from 25 to 80, and leaves what it has not consumed as a bequest."""

    bequest: float = parameter(1e-8, "weight of the bequest", at_least=0)
    shift: float = parameter(1e-5, "added to the bequest, so that leaving nothing has a finite value", above=0)

    def states(self) -> dict[str, Any]:
        return super().states() | {"age": (FIRST_AGE, LAST_AGE)}

    def drift(self, s: Any, x: Any) -> dict[str, Any]:
        return super().drift(s, x) | {"age": 1}

    def boundaries(self, s: Any) -> dict[str, Any]:
        return {"age": (None, Dirichlet(self.bequest * crra(self.shift + s.k, self.gamma)))}

    def guess(self, s: Any) -> Any:
        """The value of spreading wealth evenly over the years that are left."""
        years = (1 - np.exp(-self.rho * (LAST_AGE - s.age))) / self.rho + 1e-4
        return years * crra(self.wage * s.z + s.k / years, self.gamma)

    def default_options(self) -> dict[str, Any]:
        """V is steep at the end of life, so the usual accuracy would take minutes."""
        return {"accuracy": 1e-2, "named_grid": {"level": 4, "refine": 1e-2, "max_level": 14, "degree": 2}}
