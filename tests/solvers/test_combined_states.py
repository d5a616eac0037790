"""States that matter only through fewer expressions, against closed forms, brute force and models reduced by hand."""

from dataclasses import dataclass

import numpy as np
import pytest

import sparsegrid
from sparsegrid import solvers
from sparsegrid.solvers import BellmanModel, Discrete, EquilibriumModel, MarkovChain, ModelError, Normal, State, Unknown
from sparsegrid.solvers.combining.rewriting import with_fewer_states
from sparsegrid.solvers.results.storage import problem_class

QUIET = {"verbose": False}


@dataclass(frozen=True)
class Planner(EquilibriumModel):
    """Two kinds of capital, one with a passing shock and one with a Markov return."""

    beta: float = 0.6
    scrap: float = 0.0  # the share of h that must be kept

    def states(self):
        return {"k": (0.05, 0.6), "h": (0.05, 0.6), "z": (-0.3, 0.3)}

    def markov(self):
        return MarkovChain([[0.8, 0.2], [0.3, 0.7]], share=[0.3, 0.4])

    def shocks(self):
        return {"e": Normal(0.05)}

    def unknowns(self, s):
        return {"k_next": Unknown(s.k / 2, lower=self.scrap * s.h), "c": Unknown(0.3, lower=0)}

    def transition(self, s, x, e):
        return {"k": x.k_next, "h": x.k_next, "z": e.e}

    def wealth(self, s):
        return s.k**0.3 * np.exp(s.z) + s.share * s.h

    def expected(self, s, x):
        return {"gain": (0.3 * s.k**-0.7 * np.exp(s.z) + s.share) / x.c}

    def equations(self, s, x, E):
        return {"k_next": 1 - self.beta * E.gain * x.c, "c": x.c + x.k_next - self.wealth(s)}

    def derived(self, s, x):
        return {"growth": np.log(x.k_next / s.k)}


@dataclass(frozen=True)
class Investor(EquilibriumModel):
    """Bonds and equity, whose payoff follows a chain. Output is the root of that, and with logs beta / 2 is saved."""

    beta: float = 0.9
    rate: float = 1.1

    def states(self):
        return {"b": (0.01, 0.2), "equity": (0.1, 0.4)}

    def markov(self):
        return MarkovChain([[0.5, 0.5], [0.5, 0.5]], payoff=[0.9, 1.4])

    def unknowns(self, s):
        return {"bonds": Unknown(0.02), "shares": Unknown(0.3 * self.output(s))}

    def output(self, s):
        return np.sqrt(self.rate * s.b + s.payoff * s.equity)

    def derived(self, s, x):
        return {"c": self.output(s) - x.bonds - x.shares}

    def transition(self, s, x, e):
        return {"b": x.bonds, "equity": x.shares}

    def expected(self, s, x):
        gain = 0.5 / self.output(s) / self.derived(s, x)["c"]
        return {"safe": self.rate * gain, "risky": s.payoff * gain}

    def equations(self, s, x, E):
        c = self.derived(s, x)["c"]
        return {"bonds": 1 - self.beta * E.safe * c, "shares": 1 - self.beta * E.risky * c}


@dataclass(frozen=True)
class Worker(BellmanModel):
    """Passing income whose scale rises with age, and a choice to rest."""

    def states(self):
        return {"a": (0, 4), "y": (0.5, 1.5)}

    def shocks(self):
        return {"e": Discrete([0.5, 1.5], [0.5, 0.5])}

    def horizon(self):
        return 3

    def choices(self):
        return ["rest", "work"]

    def taste_scale(self):
        return 0.2

    def discount_factor(self, s):
        return 0.9

    def cash(self, s):
        return 1.05 * s.a + np.take([1.0, 1.5, 0.7], s.period) * s.y

    def controls(self, s):
        return {"saved": Unknown(s.a / 3, lower=0, upper=0.9 * self.cash(s))}

    def reward(self, s, x):
        return np.log(self.cash(s) - x.saved) - 0.2 * (s.choice == "work")

    def transition(self, s, x, e):
        return {"a": x.saved + 0.4 * (s.choice == "work"), "y": e.e}


def grid_states(model):
    whole = model._specify()
    fewer = with_fewer_states(problem_class(whole.kind), whole)
    return (fewer or whole).space.states.names


def reading(expression, **states):
    """A model whose reward reads the states through this list of expressions."""

    class Reader(BellmanModel):
        def states(self):
            return {name: State(1, 2) for name in "abcd"} | states

        def discount_factor(self, s):
            return 0.5

        def controls(self, s):
            return {"u": Unknown(s.a)}

        def reward(self, s, x):
            return sum(np.sin(x.u + each) for each in expression(s, x))

        def transition(self, s, x, e):
            return dict.fromkeys("abcd", x.u)

    return dataclass(frozen=True)(Reader)()


@pytest.mark.parametrize(
    ("expression", "found"),
    [
        (lambda s, x: [s.a - x.u + 2 * s.b, s.c, s.d], "a_and_b c d"),
        (lambda s, x: [s.a + s.b, np.log(s.c * s.d)], "a_and_b c_and_d"),
        (lambda s, x: [s.a + s.d, s.b - s.d, s.c], "a_and_d b_and_d c"),
        (lambda s, x: [s.a - s.c * (x.u - s.b), s.d], "a_and_b c d"),
        (lambda s, x: [np.maximum(s.a + s.b**2, 3), 2 * s.a + 2 * s.b**2, s.c, s.d], "a_and_b c d"),
        (lambda s, x: [s.a + np.maximum(s.b, 1.5) + s.c, s.d], "a_and_b_and_c d"),
        (lambda s, x: [s.a + s.b, s.a + s.b + s.c, s.d], "a_and_b c d"),
        (lambda s, x: [s.a + s.b, s.a + 1.000001 * s.b, s.c, s.d], "a b c d"),
        (lambda s, x: [s.a + x.u * s.b, s.c, s.d], "a b c d"),
        (lambda s, x: [s.a + s.b, s.a + s.b + (s.b > 50), s.c, s.d], "a b c d"),
        (lambda s, x: [s.a + s.b, s.a + s.b + (s.c > 50) * s.b, s.d], "a b c d"),
        (lambda s, x: [np.maximum(s.a, -50) + s.b**2, s.c, s.d], "a b c d"),
        (lambda s, x: [(s.c - 1.5) * s.a + s.b**2, s.c, s.d], "a b c d"),
    ],
)
def test_states_are_combined_only_if_nothing_tells_them_apart(expression, found):
    assert grid_states(reading(expression)) == tuple(found.split())


def test_a_whole_number_and_a_state_in_a_bound_stay():
    assert len(grid_states(reading(lambda s, x: [s.a + s.b, s.c, s.d], b=State(1, 5, integer=True)))) == 4
    assert grid_states(Planner()) == ("k_and_h_and_z",)
    assert grid_states(Planner(scrap=0.01)) == ("k", "h", "z")
    with pytest.raises(ModelError, match="no states of Planner matter only through fewer"):
        Planner(scrap=0.01).solve(combine_states=True, **QUIET)


def test_states_that_keep_to_whole_numbers_are_solved_on_those():
    @dataclass(frozen=True)
    class Queue(BellmanModel):
        def states(self):
            return {"old": (0, 3), "new": (0, 3)}

        def shocks(self):
            return {"arrivals": Discrete([0, 3], [0.5, 0.5])}

        def discount_factor(self, s):
            return 0.5

        def reward(self, s, x):
            return -np.floor(0.7 * s.old + s.new)

        def transition(self, s, x, e):
            return {"old": 3 - e.arrivals, "new": e.arrivals}

    solution = Queue().solve(**QUIET)
    assert grid_states(Queue()) == ("old_and_new",) and solution.options["integer_states"] == ["old", "new"]
    assert solution([3, 1])[0] == pytest.approx(-3 - 2.5, abs=1e-4)


@pytest.fixture(scope="module")
def planner():
    return Planner().solve(**QUIET)


@pytest.fixture(scope="module")
def in_three():
    return Planner().solve(combine_states=False, **QUIET)


@pytest.fixture(scope="module")
def states():
    return np.random.default_rng(0).uniform([0.05, 0.05, -0.3], [0.6, 0.6, 0.3], (50, 3))


def test_queries_are_in_the_users_states(planner, in_three, states):
    markov = np.arange(50) % 2
    assert planner.accurate and planner.state_names == ["k", "h", "z"] and planner.points < in_three.points
    assert "with k, h, z combined" in planner.summary()["grid"]
    for query in ("__call__", "resolve"):
        assert getattr(planner, query)(states, markov) == pytest.approx(in_three(states, markov), rel=2e-3)
    outputs = planner(states, markov)
    assert planner.derived(states, markov)["growth"] == pytest.approx(np.log(outputs[:, 0] / states[:, 0]))
    assert planner.policy[1](states) == pytest.approx(planner(states, 1))
    points = planner.policy[1].grid.points
    assert points.shape[1] == 3 and planner.policy[1].values == pytest.approx(
        planner.policy[1](points, outside="extrapolate")
    )
    assert planner.errors().max < -3 and planner.error_at(states, markov)["c"].max() < 1e-3


def test_paths_and_all_that_follows_from_them(planner, in_three):
    ours, theirs = (each.simulate(30, paths=3, start=[0.2, 0.5, 0.1]) for each in (planner, in_three))
    for name in ("k", "h", "z", "c", "growth"):
        assert ours[name] == pytest.approx(theirs[name], abs=3e-4)
    data, errors = {"c": theirs["c"][0], "h": theirs["h"][0]}, {"c": 0.01, "h": 0.01}
    ours, theirs = (each.filter(data, errors, particles=2000).log_likelihood for each in (planner, in_three))
    assert ours == pytest.approx(theirs, abs=0.5)
    ours, theirs = (each.present_value("growth", 0.5, accuracy=1e-2)([0.2, 0.5, 0.1]) for each in (planner, in_three))
    assert ours == pytest.approx(theirs, abs=1e-2)


def test_files_options_and_starts(planner, in_three, states, tmp_path):
    planner.save(tmp_path / "planner.npz")
    loaded = sparsegrid.load(tmp_path / "planner.npz")
    assert np.array_equal(loaded(states, 1), planner(states, 1)) and loaded.summary() == planner.summary()
    assert np.array_equal(loaded.simulate(5).states, planner.simulate(5).states)
    again = Planner().solve(**planner.options, **QUIET)
    assert again.points == planner.points and again(states) == pytest.approx(planner(states), rel=1e-4)
    named = Planner().solve(level=3, basis="smolyak", start_from=planner, **QUIET)
    assert named.pieces[0].grid.dimensions == 3 and named(states) == pytest.approx(planner(states), rel=2e-2)
    for _ in range(2):  # the second resumes
        found = Planner().solve(start_from=in_three, checkpoint=tmp_path / "saved.npz", **QUIET)
        assert found.options["combine_states"] and found(states) == pytest.approx(planner(states), rel=1e-3)


def test_bounds_of_a_solve_are_the_users_states(planner, states):
    bounds = {"h": (0.05, 2.0)}
    wider = Planner().solve(bounds=bounds, **QUIET)
    assert wider.pieces[0].grid.dimensions == 1 and wider.summary()["bounds"]["h"] == bounds["h"]
    far, near = [0.3, 1.9, 0], [0.3 * (1 + 0.3 * 1.4 / 0.3**0.3) ** (1 / 0.3), 0.5, 0]  # they have the same wealth
    with pytest.warns(solvers.SolveWarning, match="outside the box"):
        assert wider(far) == pytest.approx(wider(near))
    again = Planner().solve(**wider.options, **QUIET)
    assert again(far) == pytest.approx(wider(far), rel=1e-4) and wider(states) == pytest.approx(
        planner(states), rel=1e-3
    )
    assert wider.at(beta=0.61)(far) == pytest.approx(Planner(beta=0.61).solve(bounds=bounds, **QUIET)(far), rel=1e-3)


def test_the_grid_covers_the_box_and_no_more():
    """With the highest income, the least cash of the other Markov state would not meet the limit."""

    @dataclass(frozen=True)
    class Borrower(BellmanModel):
        def states(self):
            return {"a": (-0.5, 10), "y": (0.8, 1.2)}

        def shocks(self):
            return {"e": Discrete([0.8, 1.2], [0.5, 0.5])}

        def markov(self):
            return MarkovChain([[0.9, 0.1], [0.1, 0.9]], z=[0.4, 1.4], limit=[-0.5, 0])

        def discount_factor(self, s):
            return 0.9

        def controls(self, s):
            return {"saved": Unknown(s.limit, lower=s.limit, upper=1.02 * s.a + s.z * s.y - 1e-3)}

        def reward(self, s, x):
            return np.log(1.02 * s.a + s.z * s.y - x.saved)

        def transition(self, s, x, e):
            return {"a": x.saved, "y": e.e}

    ours, theirs = (Borrower().solve(combine_states=each, **QUIET) for each in (True, False))
    corners = np.array([[-0.5, 0.8], [-0.5, 1.2], [10, 0.8], [10, 1.2]] * 2), np.arange(8) // 4
    assert ours.accurate and ours(*corners) == pytest.approx(theirs(*corners), rel=5e-3, abs=5e-3)


def test_other_parameters_move_the_coordinate(tmp_path):
    solution, states = Investor().solve(**QUIET), np.array([[0.03, 0.3], [0.15, 0.15]])
    assert solution.pieces[0].grid.dimensions == 1 and solution.pieces[0].values.shape[1] == 3  # c is stored too
    assert list(solution.errors("box", samples=100).by_equation) == ["bonds", "shares"]
    assert solution.errors("box", samples=100, resolve=True).max < -3
    assert list(solution.error_at(states)) == ["bonds", "shares", "c"] and solution.simulate(3).outputs.shape == (3, 2)
    solution.save(tmp_path / "investor.npz")
    loaded = sparsegrid.load(tmp_path / "investor.npz")
    started = Investor().solve(start_from=Investor().solve(start_from=loaded, level=2, **QUIET), **QUIET)
    for found, rate in ((loaded, 1.1), (started, 1.1), (solution.at(rate=1.11), 1.11)):
        assert found(states, 1).sum(axis=1) == pytest.approx(0.45 * np.sqrt(states @ [rate, 1.4]), rel=2e-4)
    slopes = 0.225 * states[:, 0] / np.sqrt(states @ [1.1, 1.4])
    assert solution.sensitivity(states, "rate", 1).sum(axis=1) == pytest.approx(slopes, rel=1e-2)
    path = solution.transition_path({"rate": [1.12, 1.11]}, start=states[0], verbose=False)
    for date, rate in enumerate((1.12, 1.11)):
        assert path(states, 0, date=date).sum(axis=1) == pytest.approx(0.45 * np.sqrt(states @ [rate, 0.9]), rel=2e-4)


def test_a_parameter_that_parts_the_states(planner, states):
    parted = planner.at(scrap=0.01)
    assert parted.pieces[0].grid.dimensions == 3 and parted(states) == pytest.approx(planner(states), rel=2e-3)
    with pytest.raises(ValueError, match="combine_states=False"):
        planner.transition_path({"scrap": [0.1]}, start=states[0], verbose=False)


def test_a_life_cycle_with_choices_matches_brute_force():
    solution, scales, shares = (
        Worker().solve(endogenous_points=False, **QUIET),
        [1.0, 1.5, 0.7],
        np.linspace(0, 0.9, 901),
    )
    assert solution.pieces[0].grid.dimensions == 1
    cash, value = np.geomspace(0.3, 12, 600), None
    for period in (2, 1, 0):
        saved, values = np.outer(cash, shares), []
        for works in (0, 1):
            ahead = [1.05 * (saved + 0.4 * works) + y * scales[(period + 1) % 3] for y in (0.5, 1.5)]
            later = 0 if value is None else np.mean([np.interp(each, cash, value) for each in ahead], axis=0)
            values.append((np.log(cash[:, None] - saved) - 0.2 * works + 0.9 * later).max(axis=1))
        value = 0.2 * np.logaddexp(*np.divide(values, 0.2))
        states = np.array([[0, 0.5], [1, 1.4], [3.9, 0.7]])
        known = np.interp(states @ [1.05, scales[period]], cash, value)
        assert solution(states, period=period)[:, 0] == pytest.approx(known, abs=2e-3)
    paths = solution.simulate(3, paths=40, start=[1, 1])
    saved = np.where(paths["choice"], paths["saved_work"] + 0.4, paths["saved_rest"])
    assert 0 < paths["choice"].mean() < 1 and paths["a"][:, 1:] == pytest.approx(saved[:, :-1])
    ages = solvers.stationary_distribution(solution, start=[1, 1])
    many = solution.simulate(3, paths=20_000, start=[1, 1])
    assert ages.mean("a") == pytest.approx(many["a"].mean(), rel=1e-2)
