from dataclasses import dataclass

import numpy as np
import pytest
from brute_force import FAMILIES, random_grid
from numpy.testing import assert_allclose, assert_array_equal
from processes import output_of, run_script

import sparsegrid as sg
from sparsegrid.models import IRBC, OLG, Ramsey
from sparsegrid.solvers import EquilibriumModel, MarkovChain, SolveWarning, Unknown, time_iteration
from sparsegrid.solvers.equilibrium.problem import EquilibriumProblem

KINKED = IRBC(irreversible=True)


def solve(model, **options):
    return time_iteration(model, verbose=False, **options)


@dataclass(frozen=True)
class Static(EquilibriumModel):
    """One equation in one unknown, with no future."""

    equation: object
    unknown: Unknown

    def states(self):
        return {"w": (1, 2)}

    def unknowns(self, s):
        return {"x": self.unknown}

    def transition(self, s, x, e):
        return {"w": s.w}

    def expected(self, s, x):
        return {"x": x.x}

    def equations(self, s, x, E):
        return {"x": self.equation(s.w, x.x)}


def test_newton_and_ipopt_agree_and_threads_do_not_matter():
    newton = solve(KINKED, level=3, tol=1e-9)
    options = {"level": 3, "start_from": solve(KINKED, level=3, tol=1e-6), "tol": 1e-9, "max_iterations": 3}
    with pytest.warns(SolveWarning, match="max_iterations"):
        one, four = (solve(KINKED, point_solver="ipopt", threads=threads, **options) for threads in (1, 4))
        assert_allclose(one.policy[0].values, solve(KINKED, **options).policy[0].values, atol=1e-6, rtol=0)
    assert_array_equal(one.policy[0].values, four.policy[0].values)
    states = newton.errors(samples=60).states
    by_ipopt = newton.problem.resolve(newton.policy, states, np.zeros(60, int), {"point_solver": "ipopt"})
    assert_allclose(by_ipopt, newton.resolve(states), atol=1e-6, rtol=0)
    for outputs in (by_ipopt, newton.resolve(states)):  # Ipopt loosens bounds by 1e-8, unless told not to
        assert outputs[:, 3:].min() == 0 and (outputs[:, :2] - 0.99 * states[:, :2]).min() > -1e-9


def test_a_whole_solve_by_ipopt():
    by_ipopt, newton = (solve(Ramsey(), level=2, tol=1e-9, point_solver=name) for name in ("ipopt", "newton"))
    assert_allclose(by_ipopt.policy[0].values, newton.policy[0].values, atol=1e-6, rtol=0)


def test_threads_agree_exactly_and_acceleration_finds_the_plain_fixed_point():
    one, two = (solve(KINKED, level=4, tol=1e-10, threads=threads) for threads in (1, 2))
    assert_array_equal(one.policy[0].values, two.policy[0].values)
    plain = solve(KINKED, level=4, tol=1e-10, accelerate=False)
    assert_allclose(one.policy[0].values, plain.policy[0].values, atol=1e-7, rtol=0)
    assert one.iterations < plain.iterations / 3


@pytest.mark.parametrize("family", [*FAMILIES, ("smolyak", 1)], ids=str)
def test_the_fused_expectation_and_its_jacobian_on_any_grid(family):
    rng, problem = np.random.default_rng(family[1]), EquilibriumProblem.traced(KINKED)
    space = problem.space
    if family[0] == "smolyak":
        grid = sg.SmolyakGrid(space.lower, space.upper, [4, 3, 4, 2])
    else:
        grid = sg.Grid.from_sparse_coordinates(
            space.lower, space.upper, *random_grid(rng, *family, 4).sparse_coordinates(), *family
        )
    f = grid.fit(1 + 0.01 * rng.normal(size=(len(grid), 5)))
    states, x, markov = (
        rng.uniform(space.lower, space.upper, (20, 4)),
        rng.uniform(0.75, 1.25, (20, 5)),
        np.zeros(20, int),
    )
    expected = 0
    for node, weight in zip(*space.shocks.rule, strict=True):
        tomorrow = np.hstack([x[:, :2], 0.95 * states[:, 2:] + node[:2] + node[2]])
        expected += (
            weight * problem.tapes["expected"].evaluate(state=tomorrow, markov=[0], unknown=f(tomorrow))["value"]
        )
    solver = problem.point_solver((f,))
    assert_allclose(solver.expectation(states, markov, x), expected, atol=1e-12)
    assert_allclose(solver.expectation.in_batches(states, markov, x), expected, atol=1e-12)
    residual = [
        [solver._newton.residual_at(states[0], 0, x[0] + sign * h) for h in 1e-7 * np.eye(5)] for sign in (1, -1)
    ]
    assert_allclose(
        solver._newton.jacobian_at(states[0], 0, x[0]), np.subtract(*residual).T / 2e-7, atol=1e-5, rtol=1e-6
    )


@pytest.mark.parametrize(("basis", "degree"), [family for family in FAMILIES if family[0] != "interior"])
def test_every_basis_solves_a_closed_form(basis, degree):
    solution = solve(Ramsey(delta=1, gamma=1), level=6, basis=basis, degree=degree)
    assert_allclose(solution([0.2, 0.03]), 0.36 * 0.95 * np.exp(0.03) * 0.2**0.36, rtol=1e-3)


def test_the_interior_basis_solves_a_policy_that_vanishes_on_the_boundary():
    solution = solve(Static(lambda w, x: x - (w - 1) * (2 - w), Unknown(0)), basis="interior", degree=2, level=2)
    assert_allclose(solution([1.3]), 0.21)


@pytest.mark.parametrize("model", [KINKED, OLG(ages=3)], ids=["irbc", "olg"])
def test_the_gpu_path_gives_the_same_solution(model, any_gpu):
    on_cpu = solve(model, level=2 if model is not KINKED else 3, tol=1e-9)
    on_gpu = solve(
        model,
        level=on_cpu.record.options["level"],
        tol=1e-9,
        device="gpu",
        start_from=solve(model, level=on_cpu.record.options["level"]),
    )
    assert on_gpu.converged and any_gpu.count("advance") >= on_gpu.iterations
    assert_allclose(on_gpu.policy[0].values, on_cpu.policy[0].values, atol=1e-7, rtol=0)


def test_a_point_without_a_solution_is_counted_and_named():
    with pytest.warns(SolveWarning, match="1 of 5 points could not be solved, the first at w=2"):
        solution = solve(Static(lambda w, x: x**2 + w - 1.9, Unknown(1)), level=3)
    assert (solution.converged, solution.failed_points, solution.record.failed_states) == (False, 1, [[2.0]])
    with pytest.warns(SolveWarning, match="did not converge"):
        solution([1.5])


def test_a_point_is_rescued_from_its_neighbours():
    solution = solve(Static(lambda w, x: np.log(x - w), Unknown(1.9)), level=3)
    assert solution.converged and solution([2.0]) == pytest.approx(3)


@pytest.mark.parametrize("unknown", [Unknown(5, lower=0), Unknown(0, lower=0), Unknown(5, 0.001, 10)])
def test_it_steps_back_from_a_pole_at_a_bound(unknown):
    assert solve(Static(lambda w, x: 50 * x - w / x, unknown), level=2)([2.0]) == pytest.approx(0.2)


def test_a_zero_probability_adds_nothing():
    class Absorbing(Static):
        def markov(self):
            return MarkovChain([[1, 0], [1, 0]], y=[1, 0])

        def expected(self, s, x):
            return {"log": np.log(s.y * s.w)}

        def equations(self, s, x, E):
            return {"x": x.x - E.log}

    assert solve(Absorbing(None, Unknown(0)), level=2)([2.0], 1) == pytest.approx(np.log(2))


def test_a_new_calibration_compiles_nothing_and_a_new_equation_does(tmp_path):
    script = """
        from sparsegrid.models import Ramsey
        class Mine(Ramsey):
            def equations(self, s, x, E):
                return {{"k_next": {}super().equations(s, x, E)["k_next"]}}
        assert Mine(beta={}).solve(level=2).converged
    """
    counts = []
    for index, (edit, beta) in enumerate([("", 0.95), ("", 0.9), ("s.k * ", 0.9)]):
        (folder := tmp_path / str(index)).mkdir()
        output_of(run_script(script.format(edit, beta), folder, SPARSEGRID_CACHE=tmp_path / "cache"))
        counts.append(len(list((tmp_path / "cache").glob("*.so"))))
    assert counts == [1, 1, 2]


def test_a_warm_start_from_another_grid_and_calibration_saves_iterations():
    cold, earlier = solve(KINKED, level=5), solve(IRBC(irreversible=True, phi=0.51), level=5)
    warm = solve(KINKED, level=5, start_from=earlier)
    assert warm.iterations < cold.iterations
    assert_allclose(warm.policy[0].values, cold.policy[0].values, atol=1e-4)
    with pytest.raises(ValueError, match="start_from has the states k, z"):
        solve(KINKED, start_from=solve(Ramsey(), level=2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levle": 3}, "did you mean 'level'"),
        ({"level": 0}, "level is 0"),
        ({"level": 40}, "from 1 to 30"),
        ({"level": 25}, "the limit is 100,000,000"),
        ({"tol": np.nan}, "tol is nan"),
        ({"refine": -1}, "refine is -1"),
        ({"basis": "smolyak", "refine": 0.1}, "cannot be refined"),
        ({"criterion": "error"}, "needs refine or max_points"),
        ({"criterion": "difference", "refine": 1}, "choose from surplus, error"),
        ({"level": 5, "max_points": 100}, "more than max_points"),
        ({"bounds": {"k1": (2, 1)}}, "put the smaller first"),
        ({"bounds": {"kk1": (1, 2)}}, "did you mean 'k1'"),
        ({"comm": 2}, "mpi4py communicator"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        solve(IRBC(), **options)
