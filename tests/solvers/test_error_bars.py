"""`judge`, `error_at` and `statistics`, against exact solutions."""

import json
from pathlib import Path

import numpy as np
import pytest
from commands import command, refusal, succeeds
from exact import Borrower, Cake, Claim, Growth, Planner, Spender, Wave, queries, true_errors
from numpy.testing import assert_allclose

import sparsegrid as sg
from sparsegrid.solvers import EquilibriumModel, ModelError, Normal, SolveWarning, Unknown, read_dynare
from sparsegrid.solvers.iteration.options import Options

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*outside its bounds")


def is_near(estimate, truth, factor=3):
    return truth / factor < estimate < truth * factor


@pytest.mark.parametrize("family", [Claim, Growth, Borrower, Planner, Spender, Wave])
def test_the_error_of_a_named_grid_is_known_from_its_file(family, tmp_path):
    family().solve(level=5, verbose=False).save(tmp_path / "named.npz")
    solution, (states, markov, period) = sg.load(tmp_path / "named.npz"), queries(family())
    ((name, true),) = true_errors(family(), solution, states, markov, period).items()
    verdict, estimate = solution.judge(), solution.error_at(states, markov, period=period)[name]
    assert not verdict.accurate and solution.accurate is None and solution.judge(accuracy=0.5).accurate
    assert is_near(verdict.error, true.mean()) and is_near(estimate.mean(), true.mean(), 2)
    if solution.problem.kind != "hjb":  # which is compared with a coarser grid, and so is right only on average
        assert np.abs(estimate - true).mean() < 0.5 * true.mean()


@pytest.mark.parametrize("family", [Claim, Borrower, Planner, Wave])
def test_error_bars_of_a_solution_that_the_solver_chose(family):
    solution, (states, markov, period) = family().solve(verbose=False), queries(family())
    ((name, true),) = true_errors(family(), solution, states, markov, period).items()
    assert is_near(solution.error_at(states, markov, period=period)[name].mean(), true.mean())
    assert solution.judge() == solution.record.verdict


def test_a_derived_variable_has_its_own_error():
    model, (states, _, _) = Growth(), queries(Growth())
    solution = model.solve(level=4, verbose=False)
    exact = model.output(*states.T) - model.exact(states)["saving"]
    errors = solution.error_at({"z": states[:, 1], "k": states[:, 0]})
    assert is_near(errors["c"].mean(), np.abs(solution.derived(states)["c"] / exact - 1).mean(), 1.5)
    assert list(errors) == ["saving", "c"] and solution.error_at(states[0])["c"] == errors["c"][0]


def test_a_grid_whose_fixed_point_is_no_solution_is_found_out():
    """Finer grids on the same box agree with it, since the cake leaves the box."""
    solution, (states, markov, period) = Cake().solve(level=5, verbose=False), queries(Cake())
    assert true_errors(Cake(), solution, states, markov, period)["c"].min() > 1
    assert solution.judge().error > 0.9 and solution.error_at(states)["c"].min() > 0.9


def test_an_hjb_grid_with_no_coarser_one_is_not_taken_to_be_exact():
    solution = Spender().solve(level=1, verbose=False)
    assert true_errors(Spender(), solution, *queries(Spender()))["c"].min() > 1
    assert solution.judge().error > 0.9  # an error counts as 1 at most


def test_a_mod_file_gets_error_bars_from_a_start_of_its_own(tmp_path):
    (tmp_path / "growth.mod").write_text("""
        var c k z; varexo e;
        model;
          1 / c = 0.95 * 0.36 * exp(z(+1)) * k^(0.36 - 1) / c(+1);
          k = exp(z) * k(-1)^0.36 - c;
          z = 0.9 * z(-1) + e;
        end;
        initval; k = 0.2; c = 0.35; z = 0; end;
        shocks; var e; stderr 0.02; end;
    """)
    solution = read_dynare(tmp_path / "growth.mod").solve(level=3, verbose=False)
    paths = solution.simulate(50, paths=40, burn_in=100)
    true = np.abs(paths["k"] / (0.36 * 0.95 * np.exp(paths["z"]) * paths["k_lag"] ** 0.36) - 1)
    assert is_near(solution.error_at(paths)["k"].mean(), true.mean(), 1.5)
    table = solution.statistics(lambda p: {"k": p["k"][:, 0].mean()}, 5, start={"k_lag": 0.17, "z": 0.01}).to_pandas()
    exact = 0.36 * 0.95 * np.exp(0.01) * 0.17**0.36
    assert is_near(table["solution_error"].iloc[0], abs(table["value"].iloc[0] - exact), 1.5)


def row(table, name):
    return {column: table[column][list(table["statistic"]).index(name)] for column in table.columns}


@pytest.mark.parametrize(("paths", "periods"), [(100, 400), (1, 40_000)])
def test_the_sampling_error_is_that_of_the_mean_of_an_autoregression(paths, periods):
    model = Growth()
    table = model.solve(verbose=False).statistics(lambda p: {"z": p["z"].mean()}, periods, paths=paths)
    assert is_near(row(table, "z")["sampling_error"], model.sigma / (1 - model.rho) / np.sqrt(paths * periods), 1.5)
    assert row(table, "z")["solution_error"] == 0


def test_the_solution_error_is_the_distance_from_the_exact_policy_under_the_same_shocks():
    model, given = Growth(), {"paths": 30, "start": [0.15, 0.0], "seed": 3}
    solution = model.solve(level=3, verbose=False)
    table = solution.statistics(lambda p: {"mean": p["k"].mean(), "std": p["k"].std()}, 100, **given)
    capital = [np.full(30, 0.15)]
    for z in solution.simulate(100, **given)["z"].T[:-1]:
        capital.append(model.alpha * model.beta * model.output(capital[-1], z))
    for name, exact in (("mean", np.mean(capital)), ("std", np.std(capital))):
        assert is_near(row(table, name)["solution_error"], abs(row(table, name)["value"] - exact), 1.5)


def test_under_a_horizon_both_solutions_begin_at_the_same_state_and_run_to_the_end():
    model = Planner()
    solution = model.solve(level=4, verbose=False)
    found = row(solution.statistics(lambda p: {"c": p["c"][:, -1].mean()}), "c")
    paths = solution.simulate(model.periods, paths=100)
    capital = paths["k"][:, 0]
    for period, markov in enumerate(paths.markov_states.T):
        c = model.exact(capital[:, None], markov, period)["c"]
        capital = paths["level"][:, period] * capital**model.alpha - c
    assert_allclose(found["value"], paths["c"][:, -1].mean())
    errors = paths["c"][:, -1] - c  # of both signs, so that their mean is nearly 0
    assert abs(errors.mean()) < found["solution_error"] < np.abs(errors).mean()


def test_statistics_in_continuous_time():
    model = Spender()
    found = row(model.solve(level=5, verbose=False).statistics(lambda p: {"c": p["c"].mean()}, 1, start=[4.0]), "c")
    assert is_near(found["solution_error"], abs(found["value"] - model.exact(np.array([[4.0]]))["c"][0]))


def test_bad_calls_name_their_cause():
    solution = Growth().solve(level=3, verbose=False)
    with pytest.warns(SolveWarning, match="did not converge"):
        unfinished = Growth().solve(level=3, max_iterations=1, verbose=False)
    for action, message in (
        (lambda: solution.statistics("k"), "give a function"),
        (lambda: solution.statistics(lambda p: p["k"].mean()), "return a dict"),
        (lambda: solution.statistics(lambda p: {"k": p["k"]}), "'k' must be one number"),
        (lambda: solution.statistics(lambda p: {str(len(p["k"])): 0}), "the same statistics"),
        (lambda: solution.statistics(lambda p: {"k": 0}, paths=None), "paths"),
        (lambda: solution.statistics(lambda p: {"k": 0}, burn_in=-1), "burn_in"),
        (lambda: solution.judge(accuracy=4), "between 0 and 1"),
        (lambda: solution.error_at([0.2]), "shape"),
        (unfinished.judge, "did not converge"),
    ):
        with pytest.raises(ValueError, match=message):
            action()


def test_a_verdict_of_the_old_kind_is_marked_and_judged_anew():
    solution = sg.load(Path(__file__).parents[1] / "stored" / "v2" / "automatic.npz")
    assert "of one period" in solution.record.verdict.describe()
    assert solution.judge().is_true_error and solution.judge().error > solution.record.verdict.error


def test_the_command_judges_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (solution := Borrower().solve(level=5, verbose=False)).save("named.npz")
    true = true_errors(Borrower(), solution, *queries(Borrower()))["c"].mean()
    status, out, _ = command("judge named.npz --json")
    assert (status, json.loads(out)["accurate"]) == (1, False) and is_near(json.loads(out)["error"], true)
    assert succeeds("judge named.npz --accuracy 0.1").startswith("accurate")
    assert "between 0 and 1" in refusal("judge named.npz --accuracy 2")
    Path("states.csv").write_text("a\n0.1\n")
    header, line = succeeds("evaluate named.npz states.csv --errors").split()
    c, error = map(float, line.split(","))
    assert header == "c,c_error" and is_near(error, abs(c / Borrower().exact(np.array([[0.1]]))["c"][0] - 1), 1.5)


class Band(EquilibriumModel):
    """Two states that move together. Where they are over 0.2 apart, there is no solution."""

    def states(self):
        return {"a": (-1, 1), "b": (-1, 1)}

    def shocks(self):
        return {"e": Normal(0.1), "u": Normal(0.01)}

    def unknowns(self, s):
        return {"p": Unknown(1.0)}

    def transition(self, s, x, e):
        return {"a": 0.8 * s.a + e.e, "b": 0.8 * s.b + e.e + e.u}

    def expected(self, s, x):
        return {"p": x.p}

    def equations(self, s, x, E):
        return {"p": x.p - 0.5 * E.p - np.sqrt(1 - 25 * (s.a - s.b) ** 2)}


def test_a_query_in_what_the_verdict_leaves_out_warns(tmp_path):
    Band().solve(verbose=False).save(tmp_path / "band.npz")
    solution = sg.load(tmp_path / "band.npz")
    assert solution.accurate and "leaves out the corners" in solution.record.verdict.describe()
    solution([[0.3, 0.31], [0.0, 0.02]])
    for ask in (solution, solution.policy[0], solution.error_at):
        for state in ([0.06, -0.06], [0.9, -0.9]):
            with pytest.warns(SolveWarning, match="outside the region that was solved"):
                ask(state)


def test_a_horizon_may_be_longer_than_the_usual_limit_on_iterations(monkeypatch):
    defaults = [4 if each == Options.max_iterations else each for each in Options.__init__.__defaults__]
    monkeypatch.setattr(Options.__init__, "__defaults__", tuple(defaults))
    monkeypatch.setattr(Options, "max_iterations", 4)
    for options in ({"level": 3}, {}):
        assert Planner(periods=5).solve(verbose=False, **options).converged
    with pytest.raises(ModelError, match=r"1,000,000,000 periods, and the limit"):
        Planner(periods=10**9).solve(verbose=False)
