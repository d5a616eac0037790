"""Nothing is assumed in silence, and a refusal names its cause."""

import copy
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

import sparsegrid as sg
from sparsegrid.models import Ramsey
from sparsegrid.solvers import BellmanModel, Discrete, ModelError, Monomial, Solution, SolveWarning, State, Unknown

pytestmark = pytest.mark.filterwarnings("error")


class Ruin(BellmanModel):
    def states(self):
        return {"a": (0, 1)}

    def shocks(self):
        return {"other": Discrete([-1, 1]), "disaster": Discrete(values=[0, 1], probabilities=[0.9, 0.1])}

    def discount_factor(self, s):
        return 0.9

    def reward(self, s, x):
        return s.a

    def transition(self, s, x, e):
        return {"a": np.where(e.disaster == 1, 0, 0.5 * s.a + 0.5)}


def ruin(**methods):
    return type("Ruin", (Ruin,), methods)()


@pytest.mark.parametrize("options", [{"level": 3}, {"accuracy": 1e-4}, {"level": 3, "log_scale": ["k"]}])
def test_a_query_outside_the_declared_box_warns(options, tmp_path):
    Ramsey().solve(bounds={"k": (2.0, 7.0)}, verbose=False, **options).save(tmp_path / "s.npz")
    solution = sg.load(tmp_path / "s.npz")
    for query in (solution, solution.resolve, solution.derived, solution.policy[0], solution.policy[0].gradient):
        query([[2.0, 0], [7.0, 0]])
        with pytest.warns(SolveWarning, match="1 of 2 states are outside the box.* k is declared from 2 to 7"):
            query([[3.0, 0], [7.1, 0]])
    assert_array_equal(solution.policy[0]([7.1, 0], outside="clip"), solution.policy[0]([7.0, 0]))


def test_the_box_is_the_users_even_if_the_solver_widened_it():
    wide, specification = Ruin().solve(level=2, bounds={"a": (0, 2)}, verbose=False), Ruin()._specify()
    widened = replace(specification, space=specification.space.with_bounds({"a": (0, 2)}))  # as a search does
    wide([1.5])
    with pytest.warns(SolveWarning, match="a is declared from 0 to 1"):
        Solution(type(wide.problem)(widened), wide.pieces, wide.record)([1.5])


def test_no_output_is_nan_in_silence():
    solution = Ramsey().solve(level=2, log_scale=["k"], verbose=False)
    with pytest.warns(SolveWarning) as caught:
        assert np.isnan(solution([[4.0, 0], [-1.0, 0]])[:, 0]).tolist() == [False, True]
    assert "1 of 2 states could not be solved, and are NaN" in str(caught[-1].message)


def test_an_outer_loop_may_look_beyond_the_box():
    model = ruin(outer_loop=lambda self, solve: {"beyond": float(solve(self)([2.0])[0])})
    assert model.solve(level=2, verbose=False).beyond > 0


@pytest.mark.parametrize(("size", "effect"), [(1, -0.3), (3, -0.9), (-1 / 3, 0.1), (0, 0)])
def test_an_impulse_changes_the_odds_of_a_discrete_shock(size, effect):
    solution = Ruin().solve(level=3, verbose=False)
    assert solution.impulse_response("disaster", size, 1, start=[1.0])["a"][0] == pytest.approx(effect, abs=1e-3)
    assert solution.impulse_response("other", 1, 1, start=[1.0])["a"][0] == 0
    with pytest.raises(ValueError, match="'disaster' keeps to its values"):
        solution.impulse_response("disaster", -1)


def test_a_simulation_says_what_was_done():
    stand = ruin(
        choices=lambda self: ["grow", "cut"],
        reward=lambda self, s, x: s.a - 0.4 if s.choice == "cut" else 0 * s.a,
        transition=lambda self, s, x, e: {"a": 0.1 if s.choice == "cut" else 0.9 * s.a + 0.1},
    )
    path = stand.solve(level=6, verbose=False).simulate(30, start=[0.1])
    assert path["choice"].any() and path["choice"][:-1].tolist() == (path["a"][1:] == 0.1).tolist()
    seller = ruin(
        reward=lambda self, s, x: 0 * s.a,
        stopping_value=lambda self, s: s.a,
        transition=lambda self, s, x, e: {"a": 0.5 * s.a + 0.5},
    )
    path = seller.solve(level=6, verbose=False).simulate(6, start=[0.0])
    assert path["stopped"].tolist() == [0, 0, 0, 1, 1, 1]  # at 0.875, since 0.9 (a + 1) / 2 < a from 0.818


def test_with_a_horizon_refusals_and_reports_name_the_period():
    stuck = ruin(
        horizon=lambda self: 3,
        controls=lambda self, s: {"c": Unknown(0.1, lower=0, upper=1)},
        constraints=lambda self, s, x: {"limit": x.c >= s.period},
    )
    with pytest.raises(ModelError, match="in period 2"):
        stuck.solve(level=2, verbose=False)
    errors = ruin(horizon=lambda self: 3).solve(level=2, verbose=False).errors("box", samples=5, period=1)
    assert "in period 1" in repr(errors) and "<td>bellman</td>" in errors._repr_html_()


def test_an_interpolant_in_a_model_is_refused_at_the_users_line():
    solution = Ruin().solve(level=2, verbose=False)
    for function in (solution.policy[0], solution.pieces[0], CubicSpline([0, 1], [0, 1])):
        with pytest.raises(ModelError, match=r"function\(\[s.a\]\).*np.interp"):
            ruin(reward=lambda self, s, x, function=function: function([s.a])[0]).solve()


@pytest.mark.parametrize("name", ["taste_scale", "horizon", "guess", "kind"])
def test_a_parameter_that_hides_a_method_is_named(name):
    with pytest.raises(ModelError, match=f"'{name}'.*rename it"):
        dataclass(frozen=True)(type("M", (Ruin,), {"__annotations__": {name: float}, name: 0.5}))().solve()


@pytest.mark.parametrize("options", [{}, {"log_scale": ["k"]}])
def test_a_copied_policy_still_knows_its_states_by_name(options):
    solution = Ramsey().solve(level=3, verbose=False, **options)
    for policy in (*pickle.loads(pickle.dumps(solution.policy)), copy.deepcopy(solution.policy[0])):
        assert_allclose(policy({"z": 0.01, "k": 4.0}), solution([4.0, 0.01]), rtol=1e-12)
        assert hasattr(policy.grid, "fit") == (not options)  # it would fit in logs


@pytest.mark.parametrize("options", [{"level": 3}, {}], ids=["named", "chosen"])
@pytest.mark.parametrize(
    "change",
    [
        {"states": lambda self: {"a": (0, 2)}},
        {"stopping_value": Ruin.stopping_value},
        {"derived": lambda self, s, x: {"debt": s.a}},
    ],
    ids=["bounds", "a method removed", "a name"],
)
def test_a_checkpoint_belongs_to_all_that_defines_the_model(change, options, tmp_path):
    methods = {"stopping_value": lambda self, s: s.a, "derived": lambda self, s, x: {"wealth": s.a}}
    ruin(**methods).solve(checkpoint=tmp_path / "c.npz", verbose=False, **options)
    with pytest.raises(ValueError, match="from another solve"):
        ruin(**methods | change).solve(checkpoint=tmp_path / "c.npz", verbose=False, **options)


def test_sizes_past_a_limit_are_refused_before_they_are_allocated():
    def wide(x):
        assert len(x) < 100
        return np.zeros((len(x), 10_000))

    grid, table = sg.Grid([0], [1], 20), np.broadcast_to(0.0, (2**19 + 1, 10_000))
    vast = ruin(states=lambda self: dict.fromkeys("ab", State(0, 1, size=60_000)))
    for action, message in (
        (lambda: grid.fit(wide), "10,000 outputs .* the limit is 2"),
        (lambda: grid.fit(table), "10,000 outputs .* the limit is 2"),
        (lambda: sg.Interpolant(grid, table), "10,000 outputs .* the limit is 2"),
        (lambda: sg.approximate(wide, [0], [1], level=20, max_level=21), "10,000 outputs .* the limit is 2"),
        (lambda: sg.Grid([0], [1], 1).fit(np.zeros((1, 10**6)))(np.zeros((10**7, 1))), "fewer queries"),
        (lambda: Monomial(5).rule(40_000), "the limits are 1 and 100,000"),
        (vast.solve, "120,000 states, and the limit"),
    ):
        with pytest.raises(ValueError, match=message):
            action()
