"""Harold Zurcher's bus engines.

Source: Rust (1987), Econometrica 55, Table IX, group 4: RC 10.075, theta11 2.293, beta 0.9999, 90 mileage bins.
"""

from dataclasses import dataclass

import numpy as np

from sparsegrid.solvers import BellmanModel, Discrete


@dataclass(frozen=True)
class RustBus(BellmanModel):
    beta: float = 0.9999
    RC: float = 10.075  # the cost of a new engine
    theta: float = 2.293  # the slope of running costs

    def states(self):
        return {"mileage": (0, 89)}

    def shocks(self):
        return {"driven": Discrete([0, 1, 2], [0.3919, 0.5953, 0.0128])}

    def choices(self):
        return ["keep", "replace"]

    def taste_scale(self):
        return 1.0

    def discount_factor(self, s):
        return self.beta

    def reward(self, s, x):
        return -0.001 * self.theta * s.mileage if s.choice == "keep" else -self.RC

    def transition(self, s, x, e):
        start = s.mileage if s.choice == "keep" else 0
        return {"mileage": np.minimum(start + e.driven, 89)}
