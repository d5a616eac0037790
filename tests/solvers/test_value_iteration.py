from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import sparsegrid as sg
from sparsegrid.models import AmericanOption, Growth, MenuCost, Ramsey, RamseyPlanner
from sparsegrid.solvers import BellmanModel, MarkovChain, ModelError, SolveWarning, Unknown, value_iteration
from sparsegrid.solvers.expectation.tables import Tables


def solve(model, **options):
    return value_iteration(model, verbose=False, **options)


@dataclass(frozen=True)
class Cake(BellmanModel):
    beta: float = 0.9
    periods: int = 0

    def states(self):
        return {"w": (0.2, 2)}

    def horizon(self):
        return self.periods or None

    def discount_factor(self, s):
        return self.beta

    def controls(self, s):
        return {"c": Unknown(s.w / 2, lower=0, upper=s.w)}

    def reward(self, s, x):
        return np.log(x.c)

    def transition(self, s, x, e):
        return {"w": (s.w - x.c) ** 0.5 * 2}

    def terminal_value(self, s):
        return np.log(s.w)


def variant(**methods):
    return type("Variant", (Cake,), methods)


def test_an_infinite_horizon_has_its_closed_form_and_howard_steps_pay():
    solution, w = solve(Cake(), level=7, degree=3), np.linspace(0.3, 2, 9)
    assert_allclose(solution(w)[:, 1], (1 - 0.45) * w, atol=2e-4)
    plain = solve(Cake(), level=7, degree=3, accelerate=False, tol=1e-8)
    assert_allclose(solution(w)[:, 0], plain(w)[:, 0], atol=1e-5)
    assert solution.iterations < plain.iterations / 10


def test_a_finite_horizon_may_leave_the_future_undiscounted(tmp_path):
    solve(Cake(beta=1, periods=4), level=5, refine=1e-6, degree=2).save(tmp_path / "cake.npz")
    solution, slope = sg.load(tmp_path / "cake.npz"), 1
    for period in (3, 2, 1, 0):
        slope = 1 + slope / 2
        assert_allclose(solution([1.3], period=period)[1], 1.3 / slope, rtol=1e-3)
        assert_allclose(solution.resolve([1.3], period=period)[1], 1.3 / slope, rtol=1e-3)
    path = solution.simulate(4, start=[1.3])
    assert_allclose(path["c"][-1], path["w"][-1] / 1.5, rtol=1e-3)
    assert solution.errors(period=2).max < -4
    with pytest.raises(ValueError, match="period is 4"):
        solution([1.3], period=4)
    with pytest.raises(ModelError, match=r"discount_factor\(\): it is 1 .*below 1 unless there is a horizon"):
        solve(Cake(beta=1))


@pytest.mark.parametrize("point_solver", ["newton", "ipopt"])
@pytest.mark.parametrize("seed", range(3))
def test_constrained_maxima_match_scipy(point_solver, seed):
    target = np.random.default_rng(seed).normal(size=4)

    def reward(w, x):
        return -np.sum((x - w * target) ** 2) - np.exp(x[0] * x[1] / 4)

    model = variant(
        controls=lambda self, s: {"x": Unknown(0.3, lower=-0.6, size=4)},
        reward=lambda self, s, x: reward(s.w, x.x),
        constraints=lambda self, s, x: {"ball": np.sum(x.x**2) <= s.w, "plane": np.sum(x.x) == 0.5},
        transition=lambda self, s, x, e: {"w": s.w},
    )(beta=0)
    solution = solve(model, level=3, point_solver=point_solver)
    for w in solution.policy[0].grid.points[:, 0]:
        limits = [{"type": "ineq", "fun": lambda x, w=w: w - x @ x}, {"type": "eq", "fun": lambda x: x.sum() - 0.5}]
        best = minimize(
            lambda x, w=w: -reward(w, x), np.full(4, 0.125), bounds=[(-0.6, None)] * 4, constraints=limits, tol=1e-13
        )
        assert_allclose(solution([w]), [-best.fun, *best.x], atol=1e-4)


def test_maxima_on_the_kinks_of_an_interpolant_match_a_dense_search():
    solution, w = solve(Cake(), level=4), np.linspace(0.2, 2, 40)
    c = w[:, None] * np.linspace(0.2, 0.9, 50_001)
    dense = (np.log(c) + 0.9 * solution(2 * (w[:, None, None] - c[:, :, None]) ** 0.5)[:, :, 0]).max(axis=1)
    assert (solution.resolve(w)[:, 0] - dense).min() > -1e-8 and (solution.resolve(w)[:, 0] - dense).max() < 1e-5


def test_the_higher_of_two_maxima_is_found_without_being_told():
    model = variant(
        controls=lambda self, s: {"y": Unknown(-1, -2, 2)},
        reward=lambda self, s, x: -((x.y**2 - 1) ** 2) + (s.w - 1) * x.y,
        transition=lambda self, s, x, e: {"w": s.w},
    )()
    assert np.sign(solve(model, level=3)([[0.2], [2]])[:, 1]).tolist() == [-1, 1]


def test_discrete_choices_match_a_dense_solver():
    class Machine(BellmanModel):
        def states(self):
            return {"wear": (0, 10)}

        def markov(self):
            return MarkovChain([[0.9, 0.1], [0.3, 0.7]], price=[3, 6])

        def choices(self):
            return ["replace", "keep"]

        def discount_factor(self, s):
            return 0.9

        def reward(self, s, x):
            return -s.price if s.choice == "replace" else np.where(s.wear > 9, -np.inf, -0.3 * s.wear)

        def transition(self, s, x, e):
            return {"wear": 0 if s.choice == "replace" else 1 + 0.9 * s.wear}

    wear, value = np.linspace(0, 10, 5001), np.zeros((2, 5001))
    for _ in range(300):
        future = 0.9 * np.array([[0.9, 0.1], [0.3, 0.7]]) @ value
        keep = np.where(wear > 9, -np.inf, -0.3 * wear) + [np.interp(1 + 0.9 * wear, wear, row) for row in future]
        value = np.maximum(keep, future[:, :1] - [[3], [6]])
    solution = solve(Machine(), level=4, refine=1e-5, max_level=14)
    assert solution.output_names == ["value", "value_replace", "value_keep"]
    assert_allclose([solution(wear, state)[:, 0] for state in (0, 1)], value, atol=5e-4)
    path = solution.simulate(300)
    assert_array_equal(path["wear"][1:] == 0, (path["value_replace"] > path["value_keep"])[:-1])


def test_minus_infinity_counts_only_with_a_positive_probability():
    class Risky(Cake):
        def markov(self):
            return MarkovChain(self.matrix, alive=[1, 0])

        def terminal_value(self, s):
            return np.log(s.alive * s.w)

    Risky.matrix = [[1, 0], [1, 0]]
    assert_allclose(solve(Risky(periods=1), level=2)([2.0], 1), solve(Cake(periods=1), level=2)([2.0]))
    Risky.matrix = [[0.9, 0.1], [1, 0]]
    with pytest.warns(SolveWarning, match="3 of 6 points could not be solved"):
        assert not solve(Risky(periods=1), level=2).converged


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"markov": lambda self: MarkovChain([[0.5, 0.4], [0, 1]])}, "row 0 of the Markov matrix sums to 0.9"),
        ({"controls": lambda self, s: {"c": Unknown(1, 0.5, s.w)}}, "the feasible set is empty at w=0.2"),
        ({"constraints": lambda self, s, x: {"need": x.c >= 0.5}}, "the feasible set is empty at w=0.2"),
        (
            {"reward": lambda self, s, x: np.log(x.c - 0.3)},
            r"reward\(\), .*test_value_iteration.py:\d+ .*nan with the guess at w=0.2",
        ),
        ({"constraints": lambda self, s, x: {"need": x.c - 0.5}}, "must compare"),
        ({"horizon": lambda self: 2.5}, "whole number of periods"),
    ],
)
def test_bad_input_is_named_before_the_first_sweep(methods, message):
    with pytest.raises(ModelError, match=message):
        variant(**methods)().check(level=3)


def test_threads_agree_exactly():
    one, two = (solve(Growth(), level=5, threads=threads) for threads in (1, 2))
    assert_array_equal(one.policy[3].values, two.policy[3].values)


@pytest.mark.parametrize("model", [Growth(1), AmericanOption(1, dates=2)], ids=["growth", "option"])
def test_the_gpu_path_gives_the_same_solution(model, any_gpu):
    on_gpu, on_cpu = (solve(model, level=2, device=device) for device in ("gpu", "cpu"))
    assert "interpret" in any_gpu
    assert_allclose(on_gpu.policy[0].values[:, 0], on_cpu.policy[0].values[:, 0], atol=1e-6)


@pytest.mark.parametrize("level", [4, 5, 6, 7])
@pytest.mark.parametrize("start", [0.0, 1.0], ids=["from the reward", "from a constant"])
def test_howard_steps_do_not_diverge_while_tomorrow_is_far_outside_the_box(level, start):
    class Planner(RamseyPlanner):
        def guess(self, s):
            return start

    solution, euler = Planner().solve(level=level, verbose=False), Ramsey().solve(verbose=False)
    assert solution.converged and solution.iterations < 100
    states = solution.policy[0].grid.points
    assert_allclose(solution(states)[:, 1], euler(states)[:, 0], rtol=0.01)


def test_a_rough_search_does_not_depend_on_the_other_points_of_its_batch():
    model = MenuCost(1, aggregate=False, firms=100, weeks=300)  # its rare shocks are taken by their tangent plane
    solution = model.solve(level=6, refine=None, verbose=False)
    operator = solution.problem.operator()
    operator.set_tomorrow(Tables.of(solution.pieces, 3))

    def searched(starts):
        count, best = len(starts), np.full((len(starts), 2), np.nan)
        states, markov, rows = np.zeros((count, 1)), np.zeros(count, np.int32), np.arange(count)
        operator.choices[0].improve(states, markov, best, rows, np.array(starts)[:, None], 1e-8, thorough=False)
        return best

    alone = searched([0.03])
    assert np.isfinite(alone).all()
    assert_array_equal(searched([np.nan, 0.03])[1:], alone)
