"""Each kind of model and of shock, simulated, against the moments and the responses of its closed form."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsegrid.solvers import (
    BellmanModel,
    Discrete,
    EquilibriumModel,
    HJBModel,
    MarkovChain,
    Normal,
    PoissonChain,
    Unknown,
)

pytestmark = pytest.mark.filterwarnings("error")


class Shocked:
    """Each state is yesterday's draw of one shock, but for z, which remembers half of its past."""

    def states(self):
        return dict.fromkeys(("z", "second", "rare", "left", "right", "lagged"), (-20, 20))

    def shocks(self):
        return {
            "e": Normal([0.3, 2.0], mean=[0.5, -1.0]),
            "jump": Discrete([0.0, -5.0], [0.9, 0.1]),
            "pair": Discrete([[1, 1], [-1, -1], [1, -1], [-1, 1]], [0.4, 0.4, 0.1, 0.1]),
        }

    def markov(self):
        return MarkovChain([[0.9, 0.1], [0.3, 0.7]], y=[0.0, 4.0])

    def transition(self, s, x, e):
        drawn = {"second": e.e[1], "rare": e.jump, "left": e.pair[0], "right": e.pair[1]}
        return {"z": 0.5 * s.z + e.e[0], **drawn, "lagged": e.y}


class Priced(Shocked, EquilibriumModel):
    def unknowns(self, s):
        return {"value": Unknown(1.0)}

    def expected(self, s, x):
        return {"value": x.value}

    def equations(self, s, x, E):
        return {"value": x.value - s.z - 0.5 * E.value}


class Valued(Shocked, BellmanModel):
    def discount_factor(self, s):
        return 0.5

    def reward(self, s, x):
        return s.z


@pytest.mark.parametrize("model", [Priced(), Valued()], ids=["equilibrium", "bellman"])
def test_discrete_time(model):
    solution, spread = model.solve(level=2, verbose=False), 0.3 / np.sqrt(0.75)
    simulation = solution.simulate(500, paths=400, burn_in=30)
    moments = simulation.moments().to_pandas().set_index("variable")
    for name, right in {  # the mean, standard deviation, skewness and autocorrelation
        "z": (1, spread, 0, 0.5),
        "value": (2, spread / 0.75, 0, 0.5),
        "second": (-1, 2, 0, 0),
        "rare": (-0.5, 1.5, -0.8 / 0.3, 0),
        "y": (1, np.sqrt(3), 2 / np.sqrt(3), 0.6),
    }.items():
        assert_allclose(moments.loc[name, ["mean", "std", "skewness", "autocorrelation"]], right, atol=0.03)
    correlations = simulation.correlations().to_pandas().set_index("variable")
    assert_allclose(correlations.loc["left", ["right", "z", "rare", "y"]], [0.6, 0, 0, 0], atol=0.01)
    assert_allclose(simulation["lagged"], simulation["y"])  # e.y is tomorrow's value
    for shock, name, right in (("e1", "value", [-0.8, -0.4]), ("e2", "second", [-4, 0]), ("jump", "rare", [-3, 0])):
        assert_allclose(solution.impulse_response(shock, -2, 2, paths=5, burn_in=5)[name], right, atol=1e-4)


@dataclass(frozen=True)
class Reverting(HJBModel):
    """dz = -z dt + 0.5 dW, beside an income that rises at the rate 0.5 and falls at the rate 1.5."""

    def states(self):
        return {"z": (-3, 3)}

    def markov(self):
        return PoissonChain([[-0.5, 0.5], [1.5, -1.5]], y=[0.0, 4.0])

    def discount_rate(self, s):
        return 0.05

    def payoff(self, s, x):
        return s.z + s.y

    def drift(self, s, x):
        return {"z": -s.z}

    def volatility(self, s, x):
        return {"z": 0.5}

    def time_step(self):
        return 0.05


def test_continuous_time():
    solution, time = Reverting().solve(level=4, verbose=False), 0.05 * np.arange(20)
    moments = solution.simulate(400, paths=1000, burn_in=100).moments().to_pandas().set_index("variable")
    for name, right in {"z": (0, 0.5 / np.sqrt(2), np.exp(-0.05)), "y": (1, np.sqrt(3), np.exp(-0.1))}.items():
        assert_allclose(moments.loc[name, ["mean", "std", "autocorrelation"]], right, rtol=0.02, atol=0.01)
    response = solution.impulse_response("z", periods=20, paths=10, burn_in=20)
    assert_allclose(response["z"], 0.5 * np.sqrt(0.05) * np.exp(-time), rtol=0.04)
    response = solution.impulse_response("markov_state", 1, 20, paths=20_000, burn_in=1)
    assert_allclose(response["y"], 3 * np.exp(-2 * time), atol=0.05)
