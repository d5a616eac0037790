"""States in logs, without bounds and on rotated axes; the full integrand; implicit states."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from closed_forms import LogGrowth

import sparsegrid
from sparsegrid.solvers import EquilibriumModel, MarkovChain, ModelError, Normal, SolveWarning, State, Unknown

pytestmark = pytest.mark.filterwarnings("error")


class Wide(LogGrowth):
    def capital(self):
        return State(1e-4, 2, scale="log")

    def consumption(self, y):
        return Unknown(y / 2, scale="log")


class Boundless(LogGrowth):
    def states(self):
        return {"k": State(), "z": State()}


@pytest.mark.parametrize("options", [{}, {"level": 3}], ids=["chosen", "named"])
def test_growth_in_logs_over_four_orders_of_magnitude(options, tmp_path):
    states = np.column_stack([np.geomspace(1e-4, 2, 50), np.linspace(-0.2, 0.2, 50)])
    solution = Wide().solve(verbose=False, **options)
    solution.save(tmp_path / "wide.npz")
    for each in (solution, sparsegrid.load(tmp_path / "wide.npz")):
        policy = each.policy[0]
        np.testing.assert_allclose(each(states), Wide().exact(states), rtol=2e-5)
        np.testing.assert_allclose(policy(states), Wide().exact(states), rtol=2e-5)
        np.testing.assert_allclose(policy.values, Wide().exact(policy.grid.points), rtol=2e-5)
        np.testing.assert_allclose(
            policy.gradient(states)[:, 0, 0], 0.36 * Wide().exact(states)[:, 0] / states[:, 0], 1e-4
        )
        assert (policy.grid.points[:, 0].min(), policy.grid.points[:, 0].max()) == (1e-4, 2)


@pytest.mark.parametrize("interpolate", ["policy", "expectation"])
def test_a_scale_with_a_core(interpolate, tmp_path):
    options = {"basis": "leja", "level": 12, "log_scale": {"k": 0, "z": (-0.1, 0.15)}, "interpolate": interpolate}
    solution = LogGrowth().solve(verbose=False, **options)
    solution.save(tmp_path / "core.npz")
    np.testing.assert_allclose(solution.problem.space.domain.box[1][1], np.arcsinh((0.2 - 0.025) / 0.125))
    for each in (solution, sparsegrid.load(tmp_path / "core.npz")):
        paths = each.simulate(200)
        np.testing.assert_allclose(paths.outputs, LogGrowth().exact(paths.states), rtol=1e-4)
    with pytest.raises(ValueError, match=r"give an origin, or \(low, high\)"):
        LogGrowth().solve(log_scale={"z": (0.1, 0.1)})


def test_a_policy_in_logs_still_integrates_and_pickles():
    policy = Wide().solve(level=3, verbose=False).policy[0]
    integral = (1 - 0.36 * 0.95) * 2 * np.sinh(0.2) * (2**1.36 - 1e-4**1.36) / 1.36
    np.testing.assert_allclose(policy.integral(), [integral], rtol=1e-4)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(policy))([1.0, 0.0]), [1 - 0.36 * 0.95], rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"level": 5, "degree": 2}], ids=["chosen", "named"])
def test_growth_with_no_bounds_at_all(options):
    solution = Boundless().solve(verbose=False, **options)
    paths = solution.simulate(2000)
    np.testing.assert_allclose(paths.outputs, Boundless().exact(paths.states), rtol=1e-4)


def test_a_rotated_domain_warns_far_from_where_the_economy_goes():
    solution = LogGrowth().solve(basis="leja", level=5, region="linear", verbose=False)
    states = solution.simulate(500).states
    np.testing.assert_allclose(solution(states), LogGrowth().exact(states), rtol=1e-5)
    with pytest.warns(SolveWarning, match="far from where the economy goes"):
        solution([0.45, -0.2])


@dataclass(frozen=True)
class Portfolio(EquilibriumModel):
    aversion: float = 2.0

    def states(self):
        return {"premium": (0.0, 0.1), "wealth": (0.0, 4.0)}

    def shocks(self):
        return {"surprise": Normal(0.2), "news": Normal(0.005)}

    def unknowns(self, s):
        return {"held": Unknown(0.0)}

    def transition(self, s, x, e):
        premium = 0.05 + 0.8 * (s.premium - 0.05) + e.news
        return {"premium": premium, "wealth": 1 + s.wealth / 2 + x.held * (s.premium + e.surprise) / 4}

    def expected(self, s, x, s0, x0, e):
        return {"gain": np.exp(-4 * self.aversion * s.wealth) * (s0.premium + e.surprise)}

    def equations(self, s, x, E):
        return {"held": -E.gain}


def test_exponential_utility_holds_the_premium_over_aversion_times_variance():
    states = np.random.default_rng(0).uniform([0.01, 0], [0.1, 4], (50, 2))
    np.testing.assert_allclose(Portfolio().solve(verbose=False)(states), states[:, :1] / (2 * 0.2**2), rtol=5e-5)


class Share(EquilibriumModel):
    """Tomorrow's w solves w = 0.1 + 0.2 w0 + y / price, where price = 4 + w: a quadratic."""

    def states(self):
        return {"w": (0.0, 1.0)}

    def markov(self):
        return MarkovChain([[0.5, 0.5, 0], [0.2, 0.6, 0.2], [0, 0.5, 0.5]], y=[1.0, 1.5, 2.0])

    def unknowns(self, s):
        return {"price": Unknown(4.0), "forecast": Unknown(0.5)}

    def implicit_transition(self, s, x, s0, x0, e):
        return {"w": s.w - 0.1 - 0.2 * s0.w - e.y / x.price}

    def expected(self, s, x):
        return {"w": s.w}

    def equations(self, s, x, E):
        return {"price": x.price - 4 - s.w, "forecast": x.forecast - E.w}


def test_an_implicit_state_solves_its_condition_in_each_next_markov_state():
    def following(w, y):
        known = 0.1 + 0.2 * w
        return (known - 4 + np.sqrt((4 + known) ** 2 + 4 * y)) / 2

    solution, w = Share().solve(verbose=False), np.linspace(0, 1, 7)
    np.testing.assert_allclose(solution(w, 0)[:, 1], (following(w, 1.0) + following(w, 1.5)) / 2, rtol=1e-5)
    path = solution.simulate(50)
    np.testing.assert_allclose(path["w"][1:], following(path["w"][:-1], path["y"][1:]), rtol=1e-5)


@pytest.mark.parametrize(
    ("methods", "advice"),
    [
        ({"capital": lambda self: State(0, 2, scale="log")}, "write a small positive bound"),
        ({"consumption": lambda self, y: Unknown(0.3, lower=-1, scale="log")}, "write a positive lower bound"),
        ({"consumption": lambda self, y: Unknown(0.0, scale="log")}, "write a positive guess"),
        ({"capital": lambda self: State(0.1, 1, scale="ln")}, "write scale='log'"),
        ({"expected": lambda self, s, x, e: {"gain": x.c}}, r"write expected\(self, s, x\)"),
        ({"implicit_transition": lambda self, s, x, s0, x0, e: {"q": s.k}}, "unknown state 'q'"),
        (
            {"capital": lambda self: State(), "transition": lambda self, s, x, e: {"k": s.k + 1, "z": e.e}},
            r"no steady state.*write State\(lower, upper\)",
        ),
    ],
)
def test_a_declaration_that_cannot_work_says_what_to_write(methods, advice):
    with pytest.raises(ModelError, match=advice):
        type("Wrong", (LogGrowth,), methods)().solve(verbose=False)
